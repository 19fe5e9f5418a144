//! The temporal monitor: how recording a packet's state updates the bits that it remembers.
//!
//! `since(a, b)` needs one bit, its own truth, which becomes `b or (a and itself)`. `last(a)` needs two: its own
//! truth, and the truth of `a` at the newest record, which the next record shifts in.

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::effect::{Effect, Exit, Origin};
use super::evaluate::{Context, Evaluator, Reading};
use super::simplify::Simplifier;
use super::state::Bit;
use crate::diagram::{Diagrams, Node};
use crate::term::{Pred, PredId, Terms};

/// The temporal operators of a policy, inner ones first, each with the bit that holds its truth.
pub(super) struct Formulas(IndexMap<PredId, Bit, FxBuildHasher>);

impl Formulas {
    pub fn new(terms: &Terms, preds: &[PredId]) -> Self {
        let temporal = preds.iter().filter(|&&pred| matches!(terms[pred], Pred::Last(_) | Pred::Since(..)));
        Self(temporal.zip((0..).step_by(2)).map(|(&pred, bit)| (pred, Bit(bit))).collect())
    }

    pub fn any(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn bit(&self, pred: PredId) -> Bit {
        self.0[&pred]
    }

    /// Each operator, with the bits that it may use.
    pub fn each(&self) -> impl Iterator<Item = (PredId, [Bit; 2])> + '_ {
        self.0.iter().map(|(&pred, &bit)| (pred, [bit, Bit(bit.0 + 1)]))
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
    /// The diagram of `dup`.
    pub fn record(&mut self, Context { switch, state: old }: Context) -> Node {
        let recorder = self.recorders[&switch].clone();
        let mut reading = Reading::of(old);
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
