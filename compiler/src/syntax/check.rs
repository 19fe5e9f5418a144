//! The grammar of `check`, `minimum`, `maximum` and `maxflow`.

use super::ast::{Check, CheckForm, ExprId, ExprKind};
use super::parser::Parser;
use crate::error::{Problem, Result};

/// What may follow `check`, and the number of its arguments.
const CLAIMS: [(&str, CheckForm, usize); 8] = [
    ("equal", CheckForm::Equal, 2),
    ("subset", CheckForm::Subset, 2),
    ("empty", CheckForm::Empty, 1),
    ("isolated", CheckForm::Isolated, 2),
    ("reach", CheckForm::Reach, 2),
    ("waypoint", CheckForm::Waypoint, 3),
    ("delivers", CheckForm::Delivers, 2),
    ("loopfree", CheckForm::Loopfree, 0),
];

impl Parser<'_> {
    /// `check not .. claim(arguments)`
    pub fn check(&mut self) -> Result<Check> {
        let start = self.advance()?.span;
        let mut is_negated = false;
        while self.accept("not")? {
            is_negated = !is_negated;
        }
        let (form, arguments) = self.nested(|parser| parser.claim(&mut is_negated))?;
        Ok(Check { form, is_negated, arguments, span: self.span_from(start) })
    }

    fn claim(&mut self, is_negated: &mut bool) -> Result<(CheckForm, Vec<ExprId>)> {
        if self.accept("(")? {
            while self.accept("not")? {
                *is_negated = !*is_negated;
            }
            let claim = self.nested(|parser| parser.claim(is_negated))?;
            return self.expect(")").map(|()| claim);
        }
        let Some(&(name, form, count)) = CLAIMS.iter().find(|(name, ..)| *name == self.token.text) else {
            let names = CLAIMS.map(|(name, ..)| name);
            return Err(self.expected(&format!("one of `{}`", names.join("`, `")), &names));
        };
        let start = self.advance()?.span;
        let arguments = if count > 0 || (self.token.text == "(" && !self.token.starts_line) {
            self.expect("(")?;
            self.separated(")", Self::expression)?
        } else {
            Vec::new()
        };
        if arguments.len() != count {
            return Err(Problem::wrong_count(name, count, arguments.len(), self.span_from(start)));
        }
        Ok((form, arguments))
    }

    /// `minimum x from a to b`, and the like.
    pub fn question(&mut self, form: CheckForm) -> Result<Check> {
        let start = self.advance()?.span;
        let name = self.name()?;
        let variable = self.ast.add(ExprKind::Name, name);
        self.expect("from")?;
        let from = self.expression()?;
        self.expect("to")?;
        let arguments = vec![variable, from, self.expression()?];
        Ok(Check { form, is_negated: false, arguments, span: self.span_from(start) })
    }
}
