//! What the leaves of a policy's diagram hold: a set of copies, each with what is done to it.

use std::rc::Rc;

use smallvec::SmallVec;

use super::state::{Bit, Labels, StateId};
use crate::diagram::{LeafId, Node};
use crate::tables::{Assignment, Recall, SourceLine, Value, ValueId};
use crate::term::{Interner, Line, Symbol, Symbols, TermId};
use crate::{Field, PortNo};

/// A rule that came from more lines than this names only the first of them.
const MOST_LINES: usize = 16;

/// What a list of changes counts for in the limit on diagrams, by the memory that it takes.
const ENTRIES_PER_CHANGE_LIST: usize = 4;

/// Assignments and recalls, at most one of either per field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Changes(u32);

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct ChangeList {
    /// Each in field order.
    assignments: SmallVec<[Assignment; 1]>,
    recalls: Vec<Recall>,
}

/// Where a copy's field gets its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Source {
    Kept,
    Constant(u128),
    Recalled(ValueId),
}

/// A write, with its amount for the packet that reaches it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Mark {
    pub write: TermId,
    pub amount: ValueId,
}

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
    /// No copy at all, but a write that the step runs.
    Write(Mark),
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
    changes: Interner<ChangeList>,
    origins: Interner<SmallVec<[SourceLine; 2]>>,
    label_sets: Interner<Labels>,
    /// How many entries the outcomes and changes come to that have been stored since [`Leaves::take_growth`].
    growth: usize,
}

impl Leaves {
    pub fn new() -> Self {
        let pass = (Effect::PASS, Origin::NONE);
        // The leaves of `Node::NO`, `Node::YES` and `Node::MISS`. No real leaf repeats an effect.
        let named: [Rc<[Outcome]>; 3] = [Rc::new([]), Rc::new([pass]), Rc::new([pass, pass])];
        Self {
            leaves: Interner::from_iter(named),
            changes: Interner::from_iter([ChangeList::default()]),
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
        &self.changes[changes.0 as usize].assignments
    }

    pub fn recalls(&self, changes: Changes) -> &[Recall] {
        &self.changes[changes.0 as usize].recalls
    }

    pub fn assigned(&self, changes: Changes, field: Field) -> Option<u128> {
        self.assignments(changes).iter().find(|assignment| assignment.field == field).map(|found| found.value)
    }

    pub fn source(&self, changes: Changes, field: Field) -> Source {
        let recalled = || self.recalls(changes).iter().find(|recall| recall.field == field);
        match self.assigned(changes, field) {
            Some(value) => Source::Constant(value),
            None => recalled().map_or(Source::Kept, |recall| Source::Recalled(recall.value)),
        }
    }

    /// These changes, with another value for the field or none.
    pub fn with(&mut self, changes: Changes, field: Field, value: Option<u128>) -> Changes {
        self.with_source(changes, field, value.map_or(Source::Kept, Source::Constant))
    }

    pub fn with_source(&mut self, changes: Changes, field: Field, source: Source) -> Changes {
        let mut list = self.changes[changes.0 as usize].clone();
        list.assignments.retain(|assignment| assignment.field != field);
        list.recalls.retain(|recall| recall.field != field);
        match source {
            Source::Kept => {}
            Source::Constant(value) => list.assignments.push(Assignment { field, value }),
            Source::Recalled(value) => list.recalls.push(Recall { field, value }),
        }
        list.assignments.sort_unstable();
        list.recalls.sort_unstable();
        let (index, is_new) = self.changes.insert_full(list);
        self.growth += usize::from(is_new) * ENTRIES_PER_CHANGE_LIST;
        Changes(index as u32)
    }

    pub fn map_recalls(&mut self, changes: Changes, mut map: impl FnMut(ValueId) -> ValueId) -> Changes {
        let recalls = self.recalls(changes).to_vec();
        recalls.iter().fold(changes, |all, recall| {
            self.with_source(all, recall.field, Source::Recalled(map(recall.value)))
        })
    }

    /// The value, for a packet before these changes, that `value` has for it after them.
    pub fn before(&self, value: ValueId, changes: Changes, symbols: &mut Symbols) -> ValueId {
        symbols.replace(value, &mut |symbols, part| {
            let Symbol::Value(Value::Field(field)) = symbols[part] else {
                return (symbols.reads(part) == 0).then_some(part);
            };
            let assigned = match self.source(changes, field) {
                Source::Kept => return Some(part),
                Source::Constant(value) => symbols.value(Value::Constant(value)),
                Source::Recalled(value) => value,
            };
            Some(if field.is_optional() { symbols.value(Value::Assigned(field, assigned)) } else { assigned })
        })
    }

    /// One copy's outcome of `first` and then `second`.
    pub fn then(
        &mut self,
        (first, early): Outcome,
        (second, late): Outcome,
        symbols: &mut Symbols,
    ) -> Outcome {
        if matches!(second.exit, Exit::Write(_)) {
            return (second, late);
        }
        let mut changes = second.changes;
        if first.changes != Changes::NONE {
            let later = self.changes[second.changes.0 as usize].clone();
            changes = later
                .assignments
                .iter()
                .fold(first.changes, |all, next| self.with(all, next.field, Some(next.value)));
            for recall in later.recalls {
                let value = self.before(recall.value, first.changes, symbols);
                changes = self.with_source(changes, recall.field, Source::Recalled(value));
            }
        }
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
