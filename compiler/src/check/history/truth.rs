//! What predicates come to, as wires, for a copy and a history.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::circuit::Bit;
use super::packet::{Fields, Slot};
use super::{Encoder, Memory};
use crate::amount::{AmountId, Part};
use crate::check::Undecided;
use crate::options::descend;
use crate::term::{LocalId, PastId, Pred, PredId, Side};
use crate::{Field, Pattern};

/// One copy of a packet, with all that it remembers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Copy {
    pub fields: Fields,
    pub locals: BTreeMap<LocalId, Slot>,
    /// The packet variables that have been assigned; `None` if from something that is not followed.
    pub counters: BTreeMap<LocalId, Option<u64>>,
    /// For each temporal operator, its truth; and for `last`, that of its operand at the newest record.
    pub records: BTreeMap<PredId, (Bit, Bit)>,
    pub bound: BTreeMap<PastId, Fields>,
}

impl Copy {
    pub fn new(fields: Fields) -> Self {
        let (locals, counters, records, bound) = Default::default();
        Self { fields, locals, counters, records, bound }
    }

    pub fn read(&self, Side { of, field }: Side) -> Slot {
        let fields = of.map_or(Some(&self.fields), |past| self.bound.get(&past));
        fields.map_or(Slot::known(None), |fields| fields[field].clone())
    }

    pub fn with_bound(&self, past: PastId, fields: Fields) -> Self {
        let mut copy = self.clone();
        copy.bound.insert(past, fields);
        copy
    }
}

type Known = FxHashMap<PredId, Bit>;

impl Encoder<'_> {
    pub fn truth(&mut self, pred: PredId, copy: &Copy) -> Result<Bit, Undecided> {
        self.truth_given(pred, copy, &mut Known::default())
    }

    fn truth_given(&mut self, pred: PredId, copy: &Copy, known: &mut Known) -> Result<Bit, Undecided> {
        if let Some(&bit) = known.get(&pred) {
            return Ok(bit);
        }
        let terms = &self.cx.core.terms;
        let mut parts = |this: &mut Self| {
            let each =
                terms[pred].parts().into_iter().map(|part| descend(|| this.truth_given(part, copy, known)));
            each.collect::<Result<Vec<Bit>, _>>()
        };
        let bit = match terms[pred] {
            Pred::Constant(truth) => Bit::constant(truth),
            Pred::Not(_) => !parts(self)?[0],
            Pred::And(_) => parts(self).map(|parts| self.circuit.all(parts))?,
            Pred::Or(_) => parts(self).map(|parts| self.circuit.any(parts))?,
            Pred::Test(field, pattern) => self.circuit.matches(&copy.fields[field], pattern),
            Pred::Earlier(past, field, pattern) => {
                self.circuit.matches(&copy.read(Side { of: Some(past), field }), pattern)
            }
            Pred::Local(local, low, high) => {
                let slot = copy.locals.get(&local);
                slot.map_or(Bit::FALSE, |slot| self.circuit.matches(slot, Pattern::Range { low, high }))
            }
            Pred::Same(a, b, are_equal) => {
                let (a, b) = (copy.read(a), copy.read(b));
                let is_equal = self.circuit.equal(&a.word, &b.word);
                self.circuit.all([a.has, b.has, if are_equal { is_equal } else { !is_equal }])
            }
            Pred::Compare(left, order, right) => {
                match self.amount(left, copy).zip(self.amount(right, copy)) {
                    Some((left, right)) => Bit::constant(order.holds(left, right)),
                    None => self.circuit.input(),
                }
            }
            Pred::Last(_) | Pred::Since(..) => copy.records.get(&pred).map_or(Bit::FALSE, |record| record.0),
            Pred::Seen(past, condition) => self.latest(past, condition, copy, false)?.0,
            Pred::Latest(past, condition, then) => {
                let (exists, found) = self.latest(past, condition, copy, true)?;
                let holds = descend(|| self.truth(then, &copy.with_bound(past.found(), found)))?;
                self.circuit.all([exists, holds])
            }
            Pred::Ask(..) | Pred::After(..) => {
                unreachable!("only the compiler makes these, in its own terms")
            }
        };
        known.insert(pred, bit);
        Ok(bit)
    }

    /// An expression's value, if it depends only on packet variables that are followed.
    pub fn amount(&self, amount: AmountId, copy: &Copy) -> Option<u64> {
        self.cx.core.terms.amounts.fold(amount, |part: Part<Option<u64>>| match part {
            Part::Constant(value) => Some(value),
            Part::Variable(counter) => {
                copy.counters.get(&counter.id).copied().unwrap_or(Some(counter.initial))
            }
            Part::Shared(_) | Part::Length => None,
            Part::Apply(operator, left, right) => Some(operator.saturating(left?, right?)),
        })
    }

    /// Whether an earlier packet satisfies a condition and, if it `is_read`, the last that does.
    pub fn latest(
        &mut self,
        past: PastId,
        condition: PredId,
        copy: &Copy,
        is_read: bool,
    ) -> Result<(Bit, Fields), Undecided> {
        let question = (condition, past, copy.clone());
        if let Some(known) = self.answers.get(&question) {
            return Ok(known.clone());
        }
        self.circuit.poll()?;
        let (mut exists, mut found) = (Bit::FALSE, Fields::from_fn(|_| Slot::known(None)));
        if self.memory == Memory::Arbitrary {
            self.check_causality(past, condition, is_read)?;
            (exists, self.searches) = (self.circuit.input(), self.searches + 1);
            found = self.circuit.any_packet();
            let satisfies = descend(|| self.truth(condition, &copy.with_bound(past, found.clone())))?;
            self.circuit.require([!exists, satisfies]);
        }
        let kind = self.cx.core.provenance.pasts[past.0 as usize].0;
        for index in 0..if self.memory == Memory::Exact { self.events.len() } else { 0 } {
            let event = self.events[index].clone();
            if event.past != kind {
                continue;
            }
            let satisfies = descend(|| self.truth(condition, &copy.with_bound(past, event.fields.clone())))?;
            let counts = self.circuit.all([event.happens, satisfies]);
            exists = self.circuit.any([exists, counts]);
            let read = |field: Field| match is_read && self.recalled.contains(&field) {
                true => self.circuit.choose_slot(counts, &event.fields[field], &found[field]),
                false => Slot::known(None),
            };
            found = Fields::from_fn(read);
        }
        self.answers.insert(question, (exists, found.clone()));
        Ok((exists, found))
    }

    /// Refuses a search whose candidates are themselves searched for by something that more packets can falsify.
    /// For those, no bound on the history is known.
    fn check_causality(&self, past: PastId, condition: PredId, is_latest: bool) -> Result<(), Undecided> {
        let terms = &self.cx.core.terms;
        let mut pending = vec![(condition, true, false)];
        let mut visited = rustc_hash::FxHashSet::default();
        while let Some(next @ (pred, is_positive, is_within)) = pending.pop() {
            let is_candidate = match terms[pred] {
                Pred::Earlier(of, ..) => of == past,
                Pred::Same(a, b, _) => [a.of, b.of].contains(&Some(past)),
                _ => false,
            };
            if is_candidate && is_within {
                return Err(Undecided::new("a search in it depends on each candidate of another"));
            }
            let is_within = is_within
                || match terms[pred] {
                    Pred::Seen(..) => is_latest || !is_positive,
                    ref other => matches!(other, Pred::Latest(..) | Pred::Last(_) | Pred::Since(..)),
                };
            if terms.pred_facts(pred).has_history && visited.insert(next) {
                let is_positive = is_positive != matches!(terms[pred], Pred::Not(_));
                pending.extend(terms[pred].parts().into_iter().map(|part| (part, is_positive, is_within)));
            }
        }
        Ok(())
    }

    /// The copy once its present state is recorded.
    pub fn recorded(&mut self, copy: &Copy) -> Result<Copy, Undecided> {
        let mut new = copy.clone();
        for index in 0..self.temporal.len() {
            let pred = self.temporal[index];
            let (truth, newest) = copy.records.get(&pred).copied().unwrap_or((Bit::FALSE, Bit::FALSE));
            let record = match self.cx.core.terms[pred] {
                Pred::Last(operand) => (newest, self.truth(operand, &new)?),
                Pred::Since(kept, began) => {
                    let (kept, began) = (self.truth(kept, &new)?, self.truth(began, &new)?);
                    let goes_on = self.circuit.all([kept, truth]);
                    (self.circuit.any([began, goes_on]), Bit::FALSE)
                }
                _ => continue,
            };
            new.records.insert(pred, record);
        }
        Ok(new)
    }
}
