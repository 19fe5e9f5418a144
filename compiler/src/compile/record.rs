//! The temporal monitor: how recording a packet's state updates the bits that it remembers.
//!
//! `since(a, b)` needs one bit, its own truth, which becomes `b or (a and itself)`. `last(a)` needs two: its own
//! truth, and the truth of `a` at the newest record, which the next record shifts in.

use std::rc::Rc;

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::effect::{Effect, Exit, Origin};
use super::evaluate::{Context, Evaluator, Reading};
use super::simplify::Simplifier;
use super::state::Bit;
use crate::Field;
use crate::diagram::{Diagrams, Node};
use crate::term::{AfterId, Pred, PredId, Terms};

/// The bits that a record changes, each with the packets for which it is then true.
pub(super) type ChangedBits = Rc<[(Bit, Node)]>;

/// The temporal operators of a policy.
pub(super) struct Formulas {
    /// The bit that holds each one's truth, inner operators first.
    bits: IndexMap<PredId, Bit, FxBuildHasher>,
    /// The fields that they test, one bit each.
    tested: u32,
    /// The bits of each `ever` that no formula reads. A record only ever sets them, whatever they were.
    outermost: FxHashSet<Bit>,
    /// Whether any reads a switch or network variable.
    pub read_variables: bool,
}

impl Formulas {
    /// `preds` has each predicate after its parts.
    pub fn new(terms: &Terms, preds: &[PredId]) -> Self {
        let temporal = preds.iter().filter(|&&pred| matches!(terms[pred], Pred::Last(_) | Pred::Since(..)));
        let bits: IndexMap<_, _, _> =
            temporal.zip((0..).step_by(2)).map(|(&pred, bit)| (pred, Bit(bit))).collect();
        let (mut inner, mut tested, mut read_variables) = (FxHashSet::default(), 0, false);
        for pred in preds.iter().rev().filter(|_| !bits.is_empty()) {
            if inner.contains(pred) || bits.contains_key(pred) {
                inner.extend(terms[*pred].parts());
                tested |= terms.pred_facts(*pred).tested;
                read_variables |= terms.pred_facts(*pred).has_shared;
            }
        }
        let is_outermost =
            |pred: &PredId| matches!(terms[*pred], Pred::Since(PredId::TRUE, _)) && !inner.contains(pred);
        let outermost = bits.iter().filter(|(pred, _)| is_outermost(pred)).map(|(_, &bit)| bit).collect();
        Self { bits, tested, outermost, read_variables }
    }

    pub fn any(&self) -> bool {
        !self.bits.is_empty()
    }

    pub fn test(&self, field: Field) -> bool {
        self.tested >> field as u32 & 1 == 1
    }

    pub fn bit(&self, pred: PredId) -> Bit {
        self.bits[&pred]
    }

    /// Each operator, with the bits that it may use.
    pub fn each(&self) -> impl Iterator<Item = (PredId, [Bit; 2])> + '_ {
        self.bits.iter().map(|(&pred, &bit)| (pred, [bit, Bit(bit.0 + 1)]))
    }
}

enum Update {
    Last { truth: Bit, newest: Bit, of: PredId },
    Since { truth: Bit, kept: PredId, began: PredId },
}

/// The updates that a record makes at one switch.
pub(super) struct Recorder(Vec<Update>);

impl Recorder {
    pub fn new(formulas: &Formulas, terms: &mut Terms, simplifier: &mut Simplifier<'_>) -> Self {
        let updates = formulas.each().filter_map(|(pred, [truth, newest])| match terms[pred] {
            Pred::Last(of) => Some(Update::Last { truth, newest, of: simplifier.pred(terms, of) }),
            Pred::Since(kept, began) => match (simplifier.pred(terms, kept), simplifier.pred(terms, began)) {
                // Most formulas of a large query are about other switches.
                (PredId::TRUE, PredId::FALSE) => None,
                (kept, began) => Some(Update::Since { truth, kept, began }),
            },
            _ => None,
        });
        Self(updates.collect())
    }
}

impl Evaluator<'_> {
    fn changed_bits(&mut self, context: Context, after: AfterId) -> ChangedBits {
        if let Some(known) = self.records.get(&(context, after)) {
            return known.clone();
        }
        let (recorder, old) = (self.recorders[&context.switch].clone(), context.state);
        let mut reading = Reading::of(old);
        (reading.settled, reading.after) = (context.settled, after);
        let mut changed = Vec::new();
        for update in &recorder.0 {
            let updated = match *update {
                Update::Last { truth, newest, of } => [
                    Some((truth, Node::from_bool(self.states[old].bit(newest)))),
                    Some((newest, self.set(of, &mut reading))),
                ],
                Update::Since { truth, kept, began } => {
                    let kept =
                        if self.states[old].bit(truth) { self.set(kept, &mut reading) } else { Node::NO };
                    let began = self.set(began, &mut reading);
                    [Some((truth, self.diagrams.or(kept, began))), None]
                }
            };
            for (bit, set) in updated.into_iter().flatten() {
                if set != Node::from_bool(self.states[old].bit(bit)) {
                    reading.new_bits.insert(bit, set);
                    changed.push((bit, set));
                }
            }
        }
        self.records.entry((context, after)).insert_entry(changed.into()).get().clone()
    }

    /// The diagram of `dup`.
    pub fn record(&mut self, context: Context, after: AfterId) -> Node {
        // Thousands of states may differ only in which outermost `ever` holds, and can share the work.
        let (old, outermost) = (context.state, &self.formulas.outermost);
        let read = self
            .states
            .changed(old, |state| *state = state.without(|bit| outermost.contains(&bit), |_| false));
        let mut changed = self.changed_bits(Context { state: read, ..context }, after).to_vec();
        changed.retain(|&(bit, _)| !(self.states[old].bit(bit) && self.formulas.outermost.contains(&bit)));
        if changed.is_empty() {
            return Node::YES;
        }
        let cleared =
            self.states.changed(old, |state| changed.iter().for_each(|&(bit, _)| state.set_bit(bit, false)));
        let notes = changed.into_iter().map(|(bit, set)| {
            let note = self.leaves.node([(Effect::exit(Exit::Note(bit)), Origin::NONE)]);
            self.diagrams.guard(set, note)
        });
        let notes = notes.collect();
        let noted = self.union(notes);
        Diagrams::bind(self, noted, |this, leaf| {
            let notes = this.leaves.outcomes(leaf);
            let new = this.states.changed(cleared, |state| {
                for (effect, _) in notes.iter() {
                    if let Exit::Note(bit) = effect.exit {
                        state.set_bit(bit, true);
                    }
                }
            });
            this.transition(old, new)
        })
    }
}
