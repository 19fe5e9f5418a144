//! What a [`Datapath`](super::Datapath) is made of. Every port, link and action is resolved to an index when
//! it is built, so that no packet has to search for one.

use std::ops::Range;

use tagline_compiler::SwitchId;

use super::memory::{Marks, QuestionId, RecallsId};
use super::{Egress, EgressId};
use crate::DropReason;
use crate::classify::{Classifier, RuleId};
use crate::frame::FieldSet;
use crate::frame::key::{KeyMut, Word};

pub(crate) type EffectId = u32;
/// A table's place among those of all local switches.
pub(crate) type TableIndex = u32;
/// The exits of one switch are numbered in the order of their destinations.
pub(crate) type ExitId = u32;
pub(crate) type TagSetId = u32;

/// The table of a packet that has been through its last.
pub(crate) const NO_TABLE: TableIndex = TableIndex::MAX;
pub(crate) const SAME_EXIT: ExitId = ExitId::MAX;

/// The effects that every datapath starts with, one for each of these reasons.
pub(crate) const DROPS: [DropReason; 3] = [DropReason::NoRule, DropReason::Rule, DropReason::BadTag];
pub(crate) const NO_RULE: EffectId = 0;
pub(crate) const DROP: EffectId = 1;
pub(crate) const BAD_TAG: EffectId = 2;

/// One table of a local switch.
#[derive(Debug)]
pub(crate) struct Stage {
    /// Finds the rule of a packet that is its input's only copy at this switch.
    pub classifier: Classifier,
    /// The rules that it can find.
    pub rules: Range<RuleId>,
    /// The table's own classifier, if that one stands for later tables too.
    pub unfused: Option<Box<Classifier>>,
    pub question: Option<QuestionId>,
    /// The rule that every packet matches, if there is one.
    pub only_rule: Option<RuleId>,
}

impl Stage {
    /// The classifier of this table alone.
    #[inline(always)]
    pub fn alone(&self) -> &Classifier {
        self.unfused.as_deref().unwrap_or(&self.classifier)
    }
}

/// Consecutive items of one of the datapath's arrays.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// Appends `new` to `items`, and returns where they went.
    pub fn append<T>(items: &mut Vec<T>, new: impl IntoIterator<Item = T>) -> Self {
        let start = items.len() as u32;
        items.extend(new);
        Self { start, end: items.len() as u32 }
    }

    #[inline(always)]
    pub fn of<T>(self, items: &[T]) -> &[T] {
        &items[self.start as usize..self.end as usize]
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.start == self.end
    }
}

/// Sets some bits of a key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Edit {
    pub word: Word,
    /// What the frame must have for the edit to count.
    pub needs: u32,
    pub keep: u64,
    pub set: u64,
}

impl Edit {
    #[inline(always)]
    pub fn apply(&self, key: &mut impl KeyMut) {
        key[self.word] = key[self.word] & self.keep | self.set;
    }
}

/// What a rule does, or one action of a rule that has several.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Effect {
    pub then: Then,
    /// The exit that it assigns to `port`, or [`SAME_EXIT`].
    pub exit: ExitId,
    /// The header fields that it assigns.
    pub assigned: FieldSet,
    /// The bits of [`Word::Place`] that stay, and those that it sets.
    pub place: (u64, u64),
    /// Its changes to other words.
    pub edits: Span,
    /// The writes that its rule runs.
    pub marks: Marks,
}

impl Effect {
    /// An effect that assigns nothing.
    pub fn only(then: Then) -> Self {
        Self {
            then,
            exit: SAME_EXIT,
            assigned: FieldSet::default(),
            place: (u64::MAX, 0),
            edits: Span::default(),
            marks: 0,
        }
    }

    /// The effect that makes these copies, which go into `effects` if there are several. `may_be_at_sink` says
    /// whether `port` can hold a query or a pipe before it.
    pub fn of_copies(
        mut copies: Vec<Self>,
        effects: &mut Vec<Self>,
        exits: &[Exit],
        may_be_at_sink: bool,
    ) -> Self {
        match copies[..] {
            [] => return effects[DROP as usize],
            [only] => return only,
            _ => {}
        }
        // Copies leave by ascending port, which then takes no sorting.
        copies.sort_by_key(|copy| copy.exit);
        let is_tap = |copy: &Self| {
            matches!((copy.then, exits.get(copy.exit as usize)), (Then::Output, Some(Exit::Query(_))))
        };
        let are_apart =
            copies.is_sorted_by(|a, b| a.exit < b.exit && (b.exit != SAME_EXIT || !may_be_at_sink));
        let all_end = copies.iter().all(|copy| matches!(copy.then, Then::Output | Then::Drop(_)));
        if are_apart && all_end && copies.iter().filter(|copy| !is_tap(copy)).count() <= 1 {
            copies.sort_by_key(is_tap);
            Self::only(Then::Tapped(Span::append(effects, copies)))
        } else {
            Self::only(Then::Fork(Span::append(effects, copies)))
        }
    }

    /// Whether it leaves every field as it is.
    pub fn assigns_nothing(&self) -> bool {
        self.exit == SAME_EXIT && self.place == (u64::MAX, 0) && self.edits.is_empty()
    }

    /// This effect's assignments and writes, followed by all of another. Both have their edits in `edits`.
    pub fn and_then(self, next: &Self, edits: &mut Vec<Edit>) -> Self {
        let both = [self.edits.of(edits), next.edits.of(edits)].concat();
        let mut assigned = self.assigned;
        assigned.add(next.assigned);
        Self {
            then: next.then,
            exit: if next.exit == SAME_EXIT { self.exit } else { next.exit },
            assigned,
            place: (self.place.0 & next.place.0, self.place.1 & next.place.0 | next.place.1),
            edits: Span::append(edits, both),
            marks: self.marks | next.marks,
        }
    }
}

/// What becomes of a packet after an effect's assignments.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Then {
    Output,
    Table(TableIndex),
    Drop(DropReason),
    /// Each of these effects gets a copy.
    Fork(Span),
    /// A fork of one copy that outputs or drops, and then others that only count, each in a query of its own.
    Tapped(Span),
    /// It recalls some fields, and then has another effect.
    Recall(RecallsId),
}

impl Then {
    /// Whether the packet is still one copy, whose last effect is yet to come.
    #[inline(always)]
    pub fn leads_on(self) -> bool {
        matches!(self, Self::Table(_) | Self::Recall(_))
    }
}

/// A port, seen by a frame that arrives at it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entrance {
    pub port: u32,
    /// Its switch's place among the local ones.
    pub switch: u32,
    pub first_table: TableIndex,
    /// The same port, for a packet whose `port` is never assigned.
    pub exit: ExitId,
    /// The tags that frames may carry, if it ends a tagged link.
    pub tags: Option<TagSetId>,
}

/// What a value of `port` means at one switch.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub(crate) enum Exit {
    /// A port that faces a host, or a pipe.
    Queue(EgressId),
    /// An index into [`Legend::queries`].
    Query(u32),
    Link(LinkExit),
}

/// A port at which a link starts. With no ends, no wire and an empty set of tags, it is every unknown port.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LinkExit {
    pub tags: Option<TagSetId>,
    /// Its ends at local switches.
    pub ends: Span,
    /// Where the frames on the wire go, if the link has an end elsewhere or is being recorded.
    pub wire: Option<EgressId>,
    pub has_remote_end: bool,
}

/// The tags in use on a link.
#[derive(Debug)]
pub(crate) struct TagSet(Box<[u64]>);

impl TagSet {
    pub fn new(tags: &[u32]) -> Self {
        let mut bits = vec![0; tags.iter().max().map_or(0, |&greatest| greatest as usize / 64 + 1)];
        for &tag in tags {
            bits[tag as usize / 64] |= 1 << (tag % 64);
        }
        Self(bits.into())
    }

    /// The greatest tag, or 0 if there is none.
    pub fn greatest(&self) -> u32 {
        let highest_bit = self.0.last().and_then(|bits| bits.checked_ilog2());
        highest_bit.map_or(0, |bit| 64 * (self.0.len() as u32 - 1) + bit)
    }

    #[inline(always)]
    pub fn contains(&self, tag: u32) -> bool {
        self.0.get(tag as usize / 64).is_some_and(|bits| bits >> (tag % 64) & 1 == 1)
    }
}

/// What a datapath's indexes stand for. An engine keeps it to read its counters after the datapath is gone.
#[derive(Debug, Default)]
pub(crate) struct Legend {
    pub egresses: Vec<Egress>,
    pub queries: Vec<String>,
    /// Each table's switch and rules. The switches ascend.
    pub tables: Vec<(SwitchId, Range<RuleId>)>,
}
