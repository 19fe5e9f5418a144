//! Which values of the packet variables a search must keep apart, and which are simply better than others.
//!
//! Tests cannot tell apart the values from a variable's [horizon](crate::compile::Horizons) on, so only a measured
//! variable, and those that it is computed from, are kept exactly. Beyond that, each variable has a *lean*. If a
//! greater value never fails a test that a smaller one passes, and never makes the measure worse, then a copy with the
//! greater value *covers* one with the smaller: it can go wherever that goes, and end at least as well. A search drops
//! covered copies, which is what lets it end on cycles that only add cost.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::guise::Tallies;
use crate::amount::{Amount, AmountId, Amounts, Counter, Operator, Order};
use crate::compile::Horizons;
use crate::term::{Pred, PredId, Term, TermId, Terms};

/// Which way a value, or a predicate's truth, should go for a packet to do well.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lean {
    up: bool,
    down: bool,
}

impl Lean {
    pub const UP: Self = Self { up: true, down: false };
    pub const DOWN: Self = Self { up: false, down: true };
    const BOTH: Self = Self { up: true, down: true };

    const fn flipped(self) -> Self {
        Self { up: self.down, down: self.up }
    }

    /// Says whether that changed it.
    fn add(&mut self, other: Self) -> bool {
        let joined = Self { up: self.up | other.up, down: self.down | other.down };
        std::mem::replace(self, joined) != joined
    }

    /// Whether the first is at least as good as the second.
    pub fn prefers(self, a: u64, b: u64) -> bool {
        (!self.up || a >= b) && (!self.down || a <= b)
    }
}

#[derive(Default)]
struct Leans(BTreeMap<Counter, Lean>);

impl Leans {
    fn of(&self, counter: Counter) -> Lean {
        self.0.get(&counter).copied().unwrap_or_default()
    }

    /// Passes an expression's lean on to its variables, and says whether that changed any.
    fn demand(&mut self, amounts: &Amounts, root: AmountId, lean: Lean) -> bool {
        let (mut leans, mut has_changed) = (FxHashMap::from_iter([(root, lean)]), false);
        for part in amounts.parts(root).into_iter().rev() {
            let lean = leans.get(&part).copied().unwrap_or_default();
            match amounts[part] {
                _ if lean == Lean::default() => {}
                Amount::Variable(counter) => has_changed |= self.0.entry(counter).or_default().add(lean),
                Amount::Apply(operator, left, right) => {
                    let is_falling = matches!(operator, Operator::Subtract | Operator::Divide);
                    leans.entry(left).or_default().add(lean);
                    leans.entry(right).or_default().add(if is_falling { lean.flipped() } else { lean });
                }
                _ => {}
            }
        }
        has_changed
    }

    fn spread(&mut self, amounts: &Amounts, writes: &[(Counter, AmountId)]) {
        while writes
            .iter()
            .filter(|&&(counter, amount)| self.demand(amounts, amount, self.of(counter)))
            .count()
            > 0
        {}
    }
}

pub(super) struct Counters {
    horizons: Horizons,
    tested: Leans,
    measured: Leans,
    /// The variables that are assigned, and that something depends on.
    relevant: Vec<Counter>,
}

impl Counters {
    /// `reachable` and `preds` are ascending, and `preds` holds `goal` and its parts.
    pub fn new(
        terms: &Terms,
        (reachable, preds): (&[TermId], &[PredId]),
        goal: PredId,
        measure: Option<(Counter, Lean)>,
    ) -> Self {
        let as_write = |&term: &TermId| {
            if let Term::Compute(counter, amount) = terms[term] { Some((counter, amount)) } else { None }
        };
        let computes = Vec::from_iter(reachable.iter().copied().filter(|term| as_write(term).is_some()));
        let writes = Vec::from_iter(computes.iter().filter_map(as_write));
        let mut tested =
            if writes.is_empty() { Leans::default() } else { tested(terms, reachable, preds, goal) };
        let mut measured = Leans(BTreeMap::from_iter(measure));
        tested.spread(&terms.amounts, &writes);
        measured.spread(&terms.amounts, &writes);
        let mut counters =
            Self { horizons: Horizons::new(terms, &computes, preds), tested, measured, relevant: Vec::new() };
        let assigned = BTreeSet::from_iter(writes.iter().map(|write| write.0));
        counters.relevant = assigned.into_iter().filter(|&counter| counters.matters(counter)).collect();
        counters
    }

    pub fn matters(&self, counter: Counter) -> bool {
        self.horizons.of(counter) > 0 || self.measured.0.contains_key(&counter)
    }

    pub fn read(tallies: &Tallies, counter: Counter) -> Option<u64> {
        tallies.get(counter).unwrap_or(Some(counter.initial))
    }

    pub fn write(&self, tallies: &mut Tallies, counter: Counter, value: Option<u64>) {
        let is_exact = self.measured.0.contains_key(&counter);
        let kept = |value: u64| if is_exact { value } else { value.min(self.horizons.of(counter)) };
        tallies.set(counter, Some(value.map(kept)).filter(|&value| value != Some(kept(counter.initial))));
    }

    /// Whether any copy can cover another that differs from it.
    pub fn can_cover(&self) -> bool {
        let leans = |&counter: &Counter| [self.tested.of(counter), self.measured.of(counter)];
        self.relevant.iter().flat_map(leans).any(|lean| lean.up != lean.down)
    }

    /// What two copies must share for one to cover the other.
    pub fn rigid_part(&self, tallies: &Tallies) -> Tallies {
        let mut rigid = Tallies::default();
        for &counter in &self.relevant {
            let value = Self::read(tallies, counter);
            if self.measured.of(counter) == Lean::BOTH || value.is_none() {
                rigid.set(counter, Some(value));
            } else if self.tested.of(counter) == Lean::BOTH {
                rigid.set(counter, Some(value.map(|value| value.min(self.horizons.of(counter)))));
            }
        }
        rigid
    }

    pub fn covers(&self, better: &Tallies, worse: &Tallies) -> bool {
        self.relevant.iter().all(|&counter| match (Self::read(better, counter), Self::read(worse, counter)) {
            (Some(a), Some(b)) => {
                let horizon = self.horizons.of(counter);
                self.tested.of(counter).prefers(a.min(horizon), b.min(horizon))
                    && self.measured.of(counter).prefers(a, b)
            }
            (a, b) => a == b,
        })
    }

    /// The variables that the measure wants great, each with its bit in [`Guise::reshaped`](super::guise::Guise).
    pub fn rising(&self) -> impl Iterator<Item = (Counter, u64)> + '_ {
        let rising = self.measured.0.iter().filter(|(_, lean)| **lean == Lean::UP);
        rising.zip(0..u64::BITS).map(|((&counter, _), bit)| (counter, 1 << bit))
    }
}

/// Whether an expression is the variable with things added, so that it raises a great value no less than a small one.
pub(super) fn only_raises(amounts: &Amounts, amount: AmountId, counter: Counter) -> bool {
    let mut raising = BTreeSet::new();
    for part in amounts.parts(amount) {
        let is_factor = |side| amounts.constant(side).is_some_and(|factor| factor > 0);
        let raises = match amounts[part] {
            Amount::Variable(variable) => variable == counter,
            Amount::Apply(Operator::Add, a, b) => raising.contains(&a) || raising.contains(&b),
            Amount::Apply(Operator::Multiply, a, b) => {
                raising.contains(&a) && is_factor(b) || raising.contains(&b) && is_factor(a)
            }
            _ => false,
        };
        raising.extend(raises.then_some(part));
    }
    raising.contains(&amount)
}

/// The leans that the policy's tests and the goal give to the variables that they read.
fn tested(terms: &Terms, reachable: &[TermId], preds: &[PredId], goal: PredId) -> Leans {
    let mut wanted = FxHashMap::from_iter([(goal, Lean::UP)]);
    for &term in reachable {
        let mut want = |pred, lean| _ = wanted.entry(pred).or_default().add(lean);
        match terms[term] {
            Term::Filter(pred, _) => want(pred, Lean::UP),
            Term::Recall(_, pred, _) => want(pred, Lean::BOTH),
            Term::First(ref rows) => {
                let last_useful = rows.iter().rposition(|row| row.body != TermId::DROP).unwrap_or(0);
                for (index, row) in rows.iter().enumerate() {
                    want(row.guard, Lean { up: row.body != TermId::DROP, down: index < last_useful });
                }
            }
            _ => {}
        }
    }
    let mut leans = Leans::default();
    for &pred in preds.iter().rev() {
        let own = wanted.get(&pred).copied().unwrap_or_default();
        let lean = match terms[pred] {
            Pred::And(_) | Pred::Or(_) | Pred::Compare(_, Order::Less, _) => own,
            Pred::Not(_) => own.flipped(),
            _ => Lean::BOTH,
        };
        if let Pred::Compare(left, _, right) = terms[pred] {
            leans.demand(&terms.amounts, left, lean.flipped());
            leans.demand(&terms.amounts, right, lean);
        }
        terms[pred].parts().into_iter().for_each(|part| _ = wanted.entry(part).or_default().add(lean));
    }
    leans
}
