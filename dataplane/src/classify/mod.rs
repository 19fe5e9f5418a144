//! Finds the first rule of a table that a packet matches.
//!
//! A table on `tag` and a narrow stretch of one field is an array. Any other is split into parts, and the least rule that any part finds wins. While most of the remaining
//! rules test the same fields and suit a hash or a trie, they become a part; what is left is scanned if it is
//! tiny, and goes into decision trees otherwise. So most tables are one part, and a few odd rules do not spoil
//! a million regular ones. The conditions that a part's rules share are tested once, as its guard.
//!
//! Every search has two forms. `find` serves one packet. `find_all` takes a batch through one memory access
//! at a time, with no branch that depends on a packet, so that cache misses overlap and none is mispredicted.

mod exact;
mod grid;
mod linear;
mod lower;
mod tree;
mod trie;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tagline_compiler::tables::{Condition, Rule};
use tagline_compiler::{Field, Pattern};

use self::exact::Exact;
use self::grid::Grid;
pub(crate) use self::grid::{Extent, Setting};
use self::linear::Linear;
use self::lower::Test;
pub(crate) use self::lower::{Conjunction, lower};
use self::tree::Tree;
use self::trie::Trie;
use crate::batch::{PerPacket, first};
use crate::frame::key::{AnyKey, Key, Keys, Site, Word};

/// A rule's place among all the rules of a datapath. Of two in one table, the lesser wins.
/// It is below 2³¹.
pub(crate) type RuleId = u32;

/// What a search finds when none of its rules matches.
const NO_RULE: RuleId = RuleId::MAX >> 1;

/// With no more rules than this, a table's search tends to stay in the cache.
const SMALL_TABLE: usize = 2048;

/// One table's rules, ready for look-ups.
#[derive(Debug)]
#[repr(C, align(64))] // A table with a grid touches nothing else, so that goes first.
pub(crate) struct Classifier {
    /// If there is one, there are no parts.
    grid: Option<Grid>,
    otherwise: RuleId,
    is_large: bool,
    parts: SmallVec<[Part; 1]>,
}

impl Classifier {
    /// Numbers the rules from `first`. A packet that matches none gets the number after the last.
    pub fn new(rules: &[Rule], first: RuleId, setting: Setting) -> Self {
        let rows = rules.iter().zip(first..).map(|(rule, id)| Row { id, conditions: &rule.conditions });
        let mut rows: Vec<Row> = rows.take_while(|row| !row.conditions.is_empty()).collect();
        let (otherwise, is_large) = (first + rows.len() as RuleId, rows.len() > SMALL_TABLE);
        let mut parts = SmallVec::new();
        let grid = Grid::new(&rows, otherwise, setting);
        while grid.is_none() && !rows.is_empty() {
            parts.push(Part::take(&mut rows));
        }
        Self { grid, otherwise, is_large, parts }
    }

    /// For a table that asks a question. It has no rules, and is large, since facts may be.
    pub fn of_question() -> Self {
        Self { grid: None, otherwise: 0, is_large: true, parts: SmallVec::new() }
    }

    /// For a table in which the port and the tag decide, and do so alike beyond `extent`.
    pub fn of_places(
        extent: Extent,
        setting: Setting,
        first: RuleId,
        rule_of: impl FnMut(Key) -> u16,
    ) -> Self {
        Self {
            grid: Some(Grid::of_places(extent, setting, first, rule_of)),
            otherwise: NO_RULE,
            is_large: false,
            parts: SmallVec::new(),
        }
    }

    /// Its extent, if it is a grid of `port` and `tag`.
    pub fn places(&self) -> Option<Extent> {
        self.grid.as_ref()?.places()
    }

    /// Whether look-ups are likely to miss the cache, and so gain from being made together.
    pub fn is_large(&self) -> bool {
        self.is_large
    }

    #[inline(always)]
    pub fn find_if_grid(&self, key: &impl AnyKey) -> Option<RuleId> {
        Some(self.grid.as_ref()?.find(key))
    }

    #[inline(always)]
    pub fn find(&self, key: &impl AnyKey) -> RuleId {
        if let Some(grid) = &self.grid {
            return grid.find(key);
        }
        let mut best = self.otherwise;
        for part in &self.parts {
            if part.guard.holds(key) {
                best = best.min(part.search.find(key));
            }
        }
        best
    }

    /// [`Self::find`], for a loop that seldom needs it and should stay small.
    #[inline(never)]
    pub fn find_out_of_line(&self, key: &Key) -> RuleId {
        self.find(key)
    }

    /// Finds the rule of each of the first `count` packets that is `wanted`. The others get any number.
    #[inline(always)]
    pub fn find_all(
        &self,
        keys: &Keys,
        count: usize,
        wanted: &PerPacket<bool>,
        found: &mut PerPacket<RuleId>,
    ) {
        if let Some(grid) = &self.grid {
            return grid.find_all(keys, count, found);
        }
        found.0[first(count)].fill(self.otherwise);
        let mut in_part = PerPacket::default();
        for part in &self.parts {
            let mut passed = *wanted;
            part.guard.narrow(keys, count, &mut passed);
            if passed.0[first(count)].iter().fold(false, |any, passed| any | passed) {
                part.search.find_all(keys, count, &passed, &mut in_part);
                for slot in first(count) {
                    found[slot] = found[slot].min(in_part[slot] | if passed[slot] { 0 } else { NO_RULE });
                }
            }
        }
    }
}

/// A rule's number and conditions.
#[derive(Clone, Copy, Debug)]
struct Row<'a> {
    id: RuleId,
    conditions: &'a [Condition],
}

/// Some rules, by falling priority, and what they share.
struct Group<'a> {
    rows: &'a [Row<'a>],
    /// The fields on which every rule has the same condition, one bit each.
    common: u32,
    /// Those conditions, and the presence of each field that every rule needs.
    guard: Conjunction,
}

impl<'a> Group<'a> {
    fn new(rows: &'a [Row<'a>]) -> Self {
        let mut common = rows[0].conditions.to_vec();
        common.retain(|condition| lower([condition]).len() == 1);
        let mut needed = u64::MAX;
        for row in rows {
            common.retain(|condition| row.conditions.contains(condition));
            let present = row.conditions.iter().filter(|condition| condition.pattern != Pattern::Absent);
            needed &= present.fold(0, |needs, condition| needs | Site::of(condition.field).needs);
        }
        let guard = lower(&common).pop().and_then(|guard| guard.and(Test::equal(Word::Kind, needed, needed)));
        match guard {
            Some(guard) => Self { rows, common: field_bits(&common), guard },
            // No packet gets past the conditions, as the search will find for itself.
            None => Self { rows, common: 0, guard: Conjunction::default() },
        }
    }

    /// The conditions of a row that the guard does not test.
    fn residue(&self, row: &Row<'a>) -> impl Iterator<Item = &'a Condition> + use<'a> {
        let common = self.common;
        row.conditions.iter().filter(move |condition| common >> condition.field as u32 & 1 == 0)
    }
}

fn field_bits(conditions: &[Condition]) -> u32 {
    conditions.iter().fold(0, |bits, condition| bits | 1 << condition.field as u32)
}

#[derive(Debug)]
struct Part {
    guard: Conjunction,
    search: Search,
}

impl Part {
    /// Takes at least half of the rows, and makes a part of them.
    fn take(rows: &mut Vec<Row>) -> Self {
        if let Some(linear) = Linear::new(rows) {
            rows.clear();
            return Self { guard: Conjunction::default(), search: Search::Linear(linear) };
        }
        let mut shapes: FxHashMap<u32, usize> = FxHashMap::default();
        for row in rows.iter() {
            *shapes.entry(field_bits(row.conditions)).or_default() += 1;
        }
        let majority = shapes.into_iter().filter(|&(_, count)| 2 * count >= rows.len()).min();
        if let Some((shape, _)) = majority {
            let (alike, others): (Vec<Row>, _) =
                rows.iter().partition(|row| field_bits(row.conditions) == shape);
            let group = Group::new(&alike);
            if let Some(search) = Search::regular(&group) {
                *rows = others;
                return Self { guard: group.guard, search };
            }
        }
        let rows = std::mem::take(rows);
        let group = Group::new(&rows);
        Self { search: Search::Tree(Box::new(Tree::new(&group))), guard: group.guard }
    }
}

#[derive(Debug)]
enum Search {
    Linear(Linear),
    Exact(Exact),
    Trie(Trie<u64>),
    WideTrie(Box<Trie<u128>>),
    Tree(Box<Tree>),
}

impl Search {
    /// A hash or a trie for rules that all test the same fields, if either suits them.
    fn regular(group: &Group) -> Option<Self> {
        let Some((field, ranges)) = ranges_of_one_field(group) else {
            return Exact::new(group).map(Self::Exact);
        };
        // Values that are nearly consecutive index a trie's root directly, which beats hashing them.
        let (least, greatest) = ranges
            .iter()
            .fold((u128::MAX, 0), |(low, high), range| (low.min(range.low), high.max(range.high)));
        let is_dense = greatest - least < (trie::SLOTS_PER_BOUND * ranges.len()) as u128;
        if !is_dense && let Some(exact) = Exact::new(group) {
            Some(Self::Exact(exact))
        } else if field.bits() <= u64::BITS {
            Some(Self::Trie(Trie::new(field, ranges)))
        } else {
            Some(Self::WideTrie(Box::new(Trie::new(field, ranges))))
        }
    }

    #[inline(always)]
    fn find(&self, key: &impl AnyKey) -> RuleId {
        match self {
            Self::Linear(linear) => linear.find(key),
            Self::Exact(exact) => exact.find(key),
            Self::Trie(trie) => trie.find(key),
            Self::WideTrie(trie) => trie.find(key),
            Self::Tree(tree) => tree.find(key),
        }
    }

    /// Only trees gain by skipping the packets that are not `wanted`.
    #[inline(always)]
    fn find_all(&self, keys: &Keys, count: usize, wanted: &PerPacket<bool>, found: &mut PerPacket<RuleId>) {
        match self {
            Self::Linear(linear) => linear.find_all(keys, count, found),
            Self::Exact(exact) => exact.find_all(keys, count, found),
            Self::Trie(trie) => trie.find_all(keys, count, found),
            Self::WideTrie(trie) => trie.find_all(keys, count, found),
            Self::Tree(tree) => tree.find_all(keys, count, wanted, found),
        }
    }
}

/// The rules as ranges, if they differ in one field only, and by prefixes or ranges of it.
fn ranges_of_one_field(group: &Group) -> Option<(Field, Vec<trie::Range>)> {
    let mut residue = group.residue(&group.rows[0]);
    let (Some(&Condition { field, .. }), None) = (residue.next(), residue.next()) else { return None };
    let ranges = group.rows.iter().map(|row| {
        let (low, high) = group.residue(row).next()?.pattern.as_range(field)?;
        Some(trie::Range { low, high, rule: row.id })
    });
    Some((field, ranges.collect::<Option<_>>()?))
}
