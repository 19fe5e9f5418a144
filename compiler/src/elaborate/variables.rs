//! Switch and network variables: their declarations, and the places that write them.

use super::value::Value;
use super::{Elaborator, mistyped};
use crate::amount::{Amount, AmountId, Operator};
use crate::error::{ErrorKind, Problem, Result};
use crate::options::descend;
use crate::source::Span;
use crate::tables::{Change, Scope, Variable, VariableId};
use crate::term::{AfterId, Site, Term, TermId, Write};

impl Elaborator<'_> {
    pub fn declare_variable(&mut self, name: Span, scope: Scope, initial: u64) -> Result<Value> {
        let text = self.sources.text(name);
        // Reports and state files know a variable by its name alone.
        if let Some(&(_, first)) = self.variables.iter().find(|(other, _)| other.name == text) {
            let problem = Problem::new(ErrorKind::Name, format!("there are two variables called `{text}`"));
            return Err(problem.at(name).also(first, "the other"));
        }
        self.variables.push((Variable { name: text.to_owned(), scope, initial }, name));
        let id = VariableId(self.variables.len() as u32 - 1);
        Ok(Value::Amount(self.terms.amounts.add(Amount::Shared(id))))
    }

    pub fn write(
        &mut self,
        variable: VariableId,
        operator: Option<Operator>,
        amount: AmountId,
        span: Span,
    ) -> Value {
        let change = match operator {
            None => Change::Set,
            Some(Operator::Add) => Change::Add,
            Some(_) => Change::Subtract,
        };
        let (site, line) = (self.new_site(span), Some(self.sources.line(span)));
        self.made(Term::Write(Write {
            site,
            variable,
            change,
            amount,
            line,
            after: AfterId::NONE,
            is_late: false,
        }))
    }

    fn new_site(&mut self, span: Span) -> Site {
        self.provenance.writes.push(span);
        Site(self.provenance.writes.len() as u32 - 1)
    }

    /// Gives each use of a write a site of its own, from left to right, since a `let` that is used twice writes twice.
    pub fn number_writes(&mut self, term: TermId, span: Span) -> Result<TermId> {
        /// A write's share of the limit on terms. Each later read lists the writes before it.
        const COST: usize = 200;
        if !self.terms.facts(term).has_write {
            return Ok(term);
        }
        let numbered = match self.terms[term].clone() {
            Term::Write(write) => {
                self.spend(COST, span)?;
                Term::Write(Write {
                    site: self.new_site(self.provenance.writes[write.site.0 as usize]),
                    ..write
                })
            }
            other => other.map_parts(|part| descend(|| self.number_writes(part, span)))?,
        };
        Ok(self.terms.term(numbered))
    }

    pub fn first_value(&mut self, initial: &Value, span: Span) -> Result<u64> {
        let initial = self.amount_of(initial, span)?;
        self.terms.amounts.constant(initial).ok_or_else(|| mistyped(span, "a variable starts as a number"))
    }
}
