//! What the leaves of a policy's diagram hold: a set of copies, each with what is done to it.

use std::rc::Rc;

use smallvec::SmallVec;

use super::state::{Bit, Labels, StateId};
use crate::diagram::{LeafId, Node};
use crate::tables::{Assignment, SourceLine};
use crate::term::{Interner, Line, TermId};
use crate::{Field, PortNo};

/// A rule that came from more lines than this names only the first of them.
const MOST_LINES: usize = 16;

/// Assignments, at most one per field, in field order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Changes(u32);

/// A set of source lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Origin(u32);

/// A set of labels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct LabelSet(u32);

/// A table that has been made, by its order of making.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Draft(pub u32);

impl Changes {
    pub const NONE: Self = Self(0);
}

impl Origin {
    pub const NONE: Self = Self(0);
}

/// Where a copy goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Exit {
    /// On to whatever follows.
    Continue,
    Output,
    Cross(PortNo, LabelSet),
    Jump(TermId),
    /// What a jump becomes once its table is made.
    Table(Draft),
    /// No copy at all, but a note that a bit is true, while a record is being put together.
    Note(Bit),
}

/// What happens to one copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Effect {
    pub changes: Changes,
    /// The new state; `None` if it is the one that the diagram was made for.
    pub state: Option<StateId>,
    pub exit: Exit,
}

impl Effect {
    pub const PASS: Self = Self { changes: Changes::NONE, state: None, exit: Exit::Continue };

    pub const fn exit(exit: Exit) -> Self {
        Self { exit, ..Self::PASS }
    }
}

pub(super) type Outcome = (Effect, Origin);

pub(super) struct Leaves {
    leaves: Interner<Rc<[Outcome]>>,
    changes: Interner<SmallVec<[Assignment; 1]>>,
    origins: Interner<SmallVec<[SourceLine; 2]>>,
    label_sets: Interner<Labels>,
    /// How many outcomes have been stored since [`Leaves::take_growth`].
    growth: usize,
}

impl Leaves {
    pub fn new() -> Self {
        let pass = (Effect::PASS, Origin::NONE);
        // The leaves of `Node::NO`, `Node::YES` and `Node::MISS`. No real leaf repeats an effect.
        let named: [Rc<[Outcome]>; 3] = [Rc::new([]), Rc::new([pass]), Rc::new([pass, pass])];
        Self {
            leaves: Interner::from_iter(named),
            changes: Interner::from_iter([SmallVec::new()]),
            origins: Interner::from_iter([SmallVec::new()]),
            label_sets: Interner::default(),
            growth: 0,
        }
    }

    pub fn take_growth(&mut self) -> usize {
        std::mem::take(&mut self.growth)
    }

    pub fn outcomes(&self, leaf: LeafId) -> Rc<[Outcome]> {
        self.leaves[leaf.0 as usize].clone()
    }

    /// The leaf of these copies. Equal ones merge, and so do the labels of those that differ in nothing else.
    pub fn leaf(&mut self, outcomes: impl IntoIterator<Item = Outcome>) -> LeafId {
        let mut outcomes: SmallVec<[Outcome; 4]> = outcomes.into_iter().collect();
        outcomes.sort_unstable();
        outcomes.dedup_by(|(next, _), (kept, _)| match (kept.exit, next.exit) {
            (Exit::Cross(port, mine), Exit::Cross(other, theirs))
                if (port, kept.changes, kept.state) == (other, next.changes, next.state) =>
            {
                let both = self.labels(mine).iter().chain(self.labels(theirs)).copied().collect();
                kept.exit = Exit::Cross(port, self.label_set(both));
                true
            }
            _ => kept == next,
        });
        let index = self.leaves.get_index_of(&outcomes[..]).unwrap_or_else(|| {
            self.growth += outcomes.len();
            self.leaves.insert_full(outcomes[..].into()).0
        });
        LeafId(index as u32)
    }

    pub fn node(&mut self, outcomes: impl IntoIterator<Item = Outcome>) -> Node {
        Node::from_leaf(self.leaf(outcomes))
    }

    pub fn join(&mut self, a: LeafId, b: LeafId) -> LeafId {
        let (a, b) = (self.outcomes(a), self.outcomes(b));
        self.leaf(a.iter().chain(b.iter()).copied())
    }

    pub fn assignments(&self, changes: Changes) -> &[Assignment] {
        &self.changes[changes.0 as usize]
    }

    pub fn assigned(&self, changes: Changes, field: Field) -> Option<u128> {
        self.assignments(changes).iter().find(|assignment| assignment.field == field).map(|found| found.value)
    }

    /// These changes, with another value for the field or none.
    pub fn with(&mut self, changes: Changes, field: Field, value: Option<u128>) -> Changes {
        let others = self.assignments(changes).iter().copied().filter(|assignment| assignment.field != field);
        let mut all: SmallVec<_> = others.chain(value.map(|value| Assignment { field, value })).collect();
        all.sort_unstable();
        Changes(self.changes.insert_full(all).0 as u32)
    }

    /// One copy's outcome of `first` and then `second`.
    pub fn then(&mut self, (first, early): Outcome, (second, late): Outcome) -> Outcome {
        let changes = match first.changes {
            Changes::NONE => second.changes,
            _ => {
                let later = self.changes[second.changes.0 as usize].clone();
                later.iter().fold(first.changes, |all, next| self.with(all, next.field, Some(next.value)))
            }
        };
        // Nothing reads the state of a copy that has left.
        let state = second.state.or(first.state).filter(|_| second.exit != Exit::Output);
        (Effect { changes, state, exit: second.exit }, self.both(early, late))
    }

    pub fn origin(&mut self, line: Line) -> Origin {
        Origin(self.origins.insert_full(line.into_iter().collect()).0 as u32)
    }

    pub fn lines(&self, origin: Origin) -> &[SourceLine] {
        &self.origins[origin.0 as usize]
    }

    fn both(&mut self, a: Origin, b: Origin) -> Origin {
        if a == b || a == Origin::NONE || b == Origin::NONE {
            return a.max(b);
        }
        let lines = merge_lines(self.lines(a).iter().chain(self.lines(b)).copied());
        Origin(self.origins.insert_full(lines).0 as u32)
    }

    pub fn label_set(&mut self, mut labels: Labels) -> LabelSet {
        labels.sort_unstable();
        labels.dedup();
        LabelSet(self.label_sets.insert_full(labels).0 as u32)
    }

    pub fn labels(&self, set: LabelSet) -> &Labels {
        &self.label_sets[set.0 as usize]
    }
}

/// Lines in order, each once.
pub(super) fn merge_lines(lines: impl Iterator<Item = SourceLine>) -> SmallVec<[SourceLine; 2]> {
    let mut lines: SmallVec<[SourceLine; 2]> = lines.collect();
    lines.sort_unstable();
    lines.dedup();
    lines.truncate(MOST_LINES);
    lines
}
