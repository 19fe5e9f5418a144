//! Local variables and temporal formulas, as hidden variables.

use super::{Hidden, PAST, Translator};
use crate::Pattern;
use crate::netkat::{Expr, Rel, Result, Var};
use crate::term::{LocalId, LocalSource, Pred};

impl Translator<'_, '_> {
    /// A local variable is only ever tested, so it holds the number of its value's class, from 1. No value is 0.
    pub(super) fn class(&self, value: u128) -> u64 {
        self.classes.partition_point(|&least| least <= value) as u64
    }

    pub(super) fn set_local(&mut self, local: LocalId, source: LocalSource) -> Result<Rel> {
        let (var, mut cases) = (self.var(Hidden::Local(local)), Vec::new());
        match source {
            LocalSource::Constant(value) => return self.engine.assign(var, self.class(value)),
            LocalSource::Field(field) => {
                for index in 0..self.class(field.all_ones()) as usize {
                    let high =
                        self.classes.get(index + 1).map_or(u128::MAX, |next| next - 1).min(field.all_ones());
                    cases.push((
                        self.test(field, Pattern::range(field, self.classes[index], high))?,
                        index as u64 + 1,
                    ));
                }
            }
            LocalSource::Local(other) => {
                let other = self.var(Hidden::Local(other));
                for class in 1..=self.classes.len() as u64 {
                    cases.push((self.engine.equals(other, class)?, class));
                }
            }
            // A side that takes a value from an earlier packet is tangled, so nothing is proved from this.
            LocalSource::Nothing | LocalSource::Earlier(..) | LocalSource::Answer(_) => {}
        }
        self.assign_by_case(var, &cases)
    }

    /// Gives a variable the value that goes with the packet's set, or 0 if it is in none.
    pub(super) fn assign_by_case(&mut self, var: Var, cases: &[(Rel, u64)]) -> Result<Rel> {
        let covered = self.engine.union_all(cases.iter().map(|&(set, _)| set))?;
        let rest = (self.engine.not(covered)?, 0);
        let each = cases.iter().chain([&rest]).map(|&(set, value)| {
            self.engine.assign(var, value).and_then(|assignment| self.engine.compose(set, assignment))
        });
        let each = each.collect::<Result<Vec<_>>>()?;
        self.engine.union_all(each)
    }

    /// Brings each formula up to date with a new record, its parts before it.
    pub(super) fn recording(&mut self) -> Result<Rel> {
        let (side, mut updates) = (self.side, Vec::new());
        for formula in side.formulas() {
            let truth = self.var(Hidden::Truth(formula));
            match side.cx.core.terms[formula] {
                Pred::Last(inner) => {
                    let operand = self.var(Hidden::Operand(formula));
                    let (held, holds) = (self.is_set(operand)?, self.pred(inner)?);
                    updates.push(self.assign_by_case(truth, &[(held, 1)])?);
                    updates.push(self.assign_by_case(operand, &[(holds, 1)])?);
                }
                Pred::Since(kept, started) => {
                    let (held, kept, started) = (self.is_set(truth)?, self.pred(kept)?, self.pred(started)?);
                    let holds =
                        self.engine.and(held, kept).and_then(|still| self.engine.union(still, started))?;
                    updates.push(self.assign_by_case(truth, &[(holds, 1)])?);
                }
                _ => {}
            }
        }
        self.engine.compose_all(&updates)
    }

    /// Makes the packet one without records.
    pub(super) fn forget(&mut self) -> Result<Rel> {
        let side = self.side;
        let all = side.formulas().flat_map(|formula| [Hidden::Truth(formula), Hidden::Operand(formula)]);
        let known = Vec::from_iter(all.filter(|hidden| self.hidden.contains(hidden)));
        let each = self.each(&known, |this, hidden| {
            let var = this.var(hidden);
            this.engine.assign(var, 0)
        })?;
        self.engine.compose_all(&each)
    }

    /// Any earlier records, and then that of the packet as the term gets it.
    pub(super) fn past(&mut self) -> Result<Expr> {
        if !self.has_past {
            return Ok(Expr::ID);
        }
        let real = self.layout.real(self.engine)?;
        let (jump, record) = (self.marked_record(PAST)?, self.dup(false)?);
        let next = self.engine.after(real, record).and_then(|landing| self.engine.then(jump, landing))?;
        let later = self.engine.star(next)?;
        self.engine.then(record, later)
    }
}
