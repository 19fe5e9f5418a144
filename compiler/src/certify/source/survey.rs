//! What one pass over the source tells: which parts of a packet's past can matter.

use std::collections::{BTreeMap, BTreeSet};

use crate::amount::{Amount, AmountId, Amounts, Counter};
use crate::certify::logic::{Layout, is_tangled};
use crate::elaborate::Core;
use crate::term::{LocalId, LocalSource, Pred, PredId, Row, Term, TermId, Terms};
use crate::{Field, Operator};

#[derive(Default)]
pub struct Survey {
    /// The formulas whose truth at the newest record is all that is left of the records, parts first.
    pub memorable: BTreeSet<PredId>,
    /// For each local variable, where the ranges start that its tests tell apart.
    starts: BTreeMap<LocalId, BTreeSet<u128>>,
    /// For each packet variable that is read, the value from which on all are alike.
    ceilings: BTreeMap<LocalId, u64>,
    compared: Vec<(Field, Field)>,
    /// Whether a `first` may have no small diagram.
    pub has_tangled_list: bool,
    /// Whether any packet can change what a later one does.
    pub has_state: bool,
}

/// The fields that some guard tests, one bit each.
pub fn tested(terms: &Terms, rows: &[Row]) -> u32 {
    rows.iter()
        .map(|row| terms.pred_facts(row.guard))
        .fold(0, |tested, facts| tested | facts.tested | u32::from(facts.is_located) << Field::Switch as u32)
}

fn counters(amounts: &Amounts, amount: AmountId) -> impl Iterator<Item = LocalId> {
    let counter = |part| if let Amount::Variable(counter) = amounts[part] { Some(counter.id) } else { None };
    amounts.parts(amount).into_iter().filter_map(counter)
}

impl Survey {
    pub fn new(core: &Core) -> Self {
        let (terms, preds) = core.terms.reachable(core.everything);
        let facts = core.terms.facts(core.everything);
        let mut survey = Self { has_state: facts.has_history || facts.has_write, ..Self::default() };
        preds.into_iter().for_each(|pred| survey.note_pred(&core.terms, pred));
        terms.iter().for_each(|&term| survey.note_term(&core.terms, term));
        loop {
            let before = (survey.starts.clone(), survey.ceilings.clone());
            terms.iter().for_each(|&term| survey.follow_assignment(&core.terms, term));
            if (&before.0, &before.1) == (&survey.starts, &survey.ceilings) {
                return survey;
            }
        }
    }

    fn note_pred(&mut self, terms: &Terms, pred: PredId) {
        match terms[pred] {
            Pred::Last(inner) => self.memorable.extend([inner, pred]),
            Pred::Since(..) => self.memorable.extend([pred]),
            Pred::Local(local, low, high) => {
                self.starts.entry(local).or_default().extend([0, low, high.wrapping_add(1)]);
            }
            Pred::Same(a, b, _) => self.compared.push((a.field, b.field)),
            Pred::Compare(left, _, right) => {
                for (side, other) in [(left, right), (right, left)] {
                    match (terms.amounts[side], terms.amounts.constant(other)) {
                        (Amount::Variable(counter), Some(bound)) => {
                            self.raise(counter.id, bound.saturating_add(1))
                        }
                        _ => self.keep_whole(&terms.amounts, side),
                    }
                }
            }
            _ => {}
        }
    }

    fn note_term(&mut self, terms: &Terms, term: TermId) {
        match terms[term] {
            Term::AssignFrom(field, _, source, _) => self.compared.push((field, source)),
            Term::Write(write) => self.keep_whole(&terms.amounts, write.amount),
            Term::First(ref rows) => self.has_tangled_list |= is_tangled(rows.len(), tested(terms, rows)),
            _ => {}
        }
    }

    /// What matters of a variable matters of those that it is assigned from.
    fn follow_assignment(&mut self, terms: &Terms, term: TermId) {
        match terms[term] {
            Term::SetLocal(to, LocalSource::Local(from)) => {
                let starts = self.starts.get(&to).cloned().unwrap_or_default();
                self.starts.entry(from).or_default().extend(starts);
            }
            Term::Compute(counter, amount) if self.ceilings.contains_key(&counter.id) => {
                self.need_up_to(&terms.amounts, amount, self.ceilings[&counter.id]);
            }
            _ => {}
        }
    }

    /// For `+`, `min` and `max`, the result up to a ceiling depends only on the operands up to that ceiling.
    fn need_up_to(&mut self, amounts: &Amounts, amount: AmountId, ceiling: u64) {
        use Operator::{Add, Max, Min};
        let is_other =
            |part| matches!(part, Amount::Apply(operator, ..) if !matches!(operator, Add | Min | Max));
        let ceiling = if amounts.has(amount, is_other) { u64::MAX } else { ceiling };
        counters(amounts, amount).for_each(|counter| self.raise(counter, ceiling));
    }

    fn keep_whole(&mut self, amounts: &Amounts, amount: AmountId) {
        self.need_up_to(amounts, amount, u64::MAX);
    }

    fn raise(&mut self, counter: LocalId, ceiling: u64) {
        self.ceilings.entry(counter).and_modify(|known| *known = ceiling.max(*known)).or_insert(ceiling);
    }

    pub fn ceiling(&self, counter: Counter) -> u64 {
        self.ceilings.get(&counter.id).copied().unwrap_or(0)
    }

    pub fn starts(&self, local: LocalId) -> Vec<u128> {
        self.starts.get(&local).into_iter().flatten().copied().collect()
    }

    pub fn layout(&self) -> Layout {
        Layout::new(self.compared.iter().copied())
    }
}
