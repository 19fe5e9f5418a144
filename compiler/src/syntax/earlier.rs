//! The grammar of `seen` and `latest`.

use super::ast::{Binder, ExprKind};
use super::lexer::TokenKind;
use super::parser::Parser;
use crate::error::Result;
use crate::tables::Past;

impl Parser<'_> {
    /// What follows `seen(` or `latest(`. `None` if it names no packets, and so calls a `let` of that name.
    pub fn about_earlier_packets(&mut self, keyword: &str) -> Result<Option<ExprKind>> {
        if !self.names_packets()? {
            return Ok(None);
        }
        let (mut binders, mut past) = (Vec::new(), Past::Arrivals);
        loop {
            if self.token.text == "delivered" && self.peek()?.kind == TokenKind::Word {
                self.advance()?;
                past = Past::Deliveries;
            }
            let name = self.name()?;
            binders.push(Binder { name: self.ast.add(ExprKind::Name, name), past });
            if keyword == "latest" || !self.accept(",")? {
                break;
            }
        }
        self.expect(":")
            .map_err(|problem| problem.help("`latest` finds one packet; nest it to find several"))?;
        let condition = self.expression()?;
        let kind = if keyword == "seen" {
            ExprKind::Seen(binders.into(), condition)
        } else {
            let then = if self.accept(",")? { Some(self.expression()?) } else { None };
            ExprKind::Latest { binder: binders[0], condition, then }
        };
        self.expect(")").map(|()| Some(kind))
    }

    /// Whether names and commas lead up to a colon.
    fn names_packets(&self) -> Result<bool> {
        let (mut token, mut lexer) = (self.token, self.lexer.clone());
        while token.kind == TokenKind::Word || token.text == "," {
            token = lexer.next_token()?;
        }
        Ok(token.text == ":")
    }
}
