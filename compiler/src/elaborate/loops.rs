//! `for`, and the values that it goes through.

use super::value::{Scalar, Value, elements};
use super::{Elaborator, mistyped};
use crate::error::Result;
use crate::syntax::Literal;
use crate::syntax::ast::{Binary, ExprId, ExprKind};
use crate::term::Term;

/// Each member of a range will cost a few steps, and is charged those before any is made.
const STEPS_PER_MEMBER: usize = 4;

impl Elaborator<'_> {
    /// `for name in values do body`
    pub fn repeat(&mut self, name: ExprId, values: ExprId, body: ExprId) -> Result<Value> {
        self.varying_loops += usize::from(!self.is_fixed(values));
        let (count, members) = self.members(values)?;
        let mut bodies = Vec::new();
        for member in members {
            let (steps, varying_loops) = (self.steps, self.varying_loops);
            bodies.push(self.with_binding(name, member, |this| this.policy(body))?);
            // Without an inner loop that varies, every later round costs what the second did. So a loop that
            // cannot be afforded is refused now, before it has taken the time and the memory.
            if bodies.len() == 2 && self.varying_loops == varying_loops {
                self.afford((self.steps - steps).saturating_mul(count - 2), self.span(values))?;
            }
        }
        Ok(self.made(Term::Union(bodies.into())))
    }

    /// Whether these values are surely the same each time that they are evaluated.
    fn is_fixed(&self, values: ExprId) -> bool {
        let is_fixed = |part: ExprId| match self.module.ast[part].kind {
            ExprKind::Literal(_) => true,
            ExprKind::Name => self.scope.binding(self.text(part)).is_none(),
            _ => false,
        };
        match self.module.ast[values].kind {
            ExprKind::Binary(Binary::Range, low, high) => is_fixed(low) && is_fixed(high),
            _ => is_fixed(values),
        }
    }

    /// How many values a set or a range has, and each of them. Anything else stands for itself.
    pub fn members(&mut self, expr: ExprId) -> Result<(usize, impl Iterator<Item = Value> + use<>)> {
        let (value, span) = (self.evaluate(expr)?, self.span(expr));
        let mut runs = Vec::new();
        for (element, span) in elements(&value, span) {
            let length = match *element {
                Value::Range(Scalar::Literal(low), Scalar::Literal(high)) => {
                    let Some(width) = high.value.checked_sub(low.value) else { continue };
                    let width = usize::try_from(width).unwrap_or(usize::MAX);
                    self.spend(width.saturating_mul(STEPS_PER_MEMBER), span)?;
                    width.saturating_add(1)
                }
                Value::Range(..) => {
                    return Err(mistyped(span, "this range must be between numbers or addresses"));
                }
                _ => 1,
            };
            runs.push((element.clone(), length));
        }
        let count = runs.iter().fold(0, |sum: usize, (_, length)| sum.saturating_add(*length));
        let members = runs.into_iter().flat_map(|(element, length)| {
            (0..length as u128).map(move |offset| match element {
                Value::Range(Scalar::Literal(low), _) => {
                    Value::Scalar(Scalar::Literal(Literal { value: low.value + offset, ..low }))
                }
                ref single => single.clone(),
            })
        });
        Ok((count, members))
    }
}
