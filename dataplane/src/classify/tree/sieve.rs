//! Tests a rule with one vector comparison.
//!
//! Fields are cut into lanes of 16 bits, and a prefix or a port range is a range in each lane. A group's sieve
//! has the seven lanes that its rules narrow most, and one for the kind of frame. That holds an IPv4 five-tuple
//! exactly. A rule that says more than its lanes can is tested in full once it passes the sieve.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;
use tagline_compiler::tables::Condition;
use tagline_compiler::{Field, Pattern};

use super::LEAF_SIZE;
use crate::batch::{PerPacket, first};
use crate::classify::lower::{Conjunction, lower};
use crate::classify::{Group, NO_RULE, RuleId};
use crate::cpu::{Bounds, Lanes};
use crate::frame::key::{AnyKey, Keys, Piece, Site, Word, has};

const LANE_BITS: u32 = 16;
const KIND_LANE: usize = 7;

/// Every kind of frame, ordered so that those with a given field are adjacent. Only ICMP's are not.
const KINDS: [u64; 12] = {
    use has::*;
    const V4: u64 = ETHERNET | IP4_ADDRESSES | IP | PROTOCOL;
    const V6: u64 = ETHERNET | IP6 | IP | PROTOCOL;
    [
        0,
        ETHERNET,
        ETHERNET | IP4_ADDRESSES,
        V4,
        V4 | ICMP,
        V4 | PORTS,
        V4 | PORTS | TCP,
        V6 | PORTS | TCP,
        V6 | PORTS,
        V6 | ICMP,
        V6,
        V6 & !PROTOCOL,
    ]
};

/// For the low byte of [`Word::Kind`], its index in [`KINDS`].
static KIND_INDEXES: [u8; 256] = {
    let (mut indexes, mut index) = ([0; 256], 0);
    while index < KINDS.len() {
        indexes[KINDS[index] as usize] = index as u8;
        index += 1;
    }
    indexes
};

/// A field, and the lowest of the bits of it that one lane holds.
type Lane = (Field, u32);

/// The rules of one leaf, ascending, with what each allows in each lane.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mesh {
    bounds: [Bounds; LEAF_SIZE],
    /// [`NO_RULE`] fills it.
    rules: [RuleId; LEAF_SIZE + 1],
}

impl Mesh {
    pub fn new(rules: impl IntoIterator<Item = (RuleId, Bounds)>) -> Self {
        let mut mesh = Self { bounds: Default::default(), rules: [NO_RULE; _] };
        for (index, rule) in rules.into_iter().enumerate() {
            (mesh.rules[index], mesh.bounds[index]) = rule;
        }
        mesh
    }
}

#[derive(Debug)]
pub(super) struct Sieve {
    lanes: Box<[Piece]>,
    /// For each rule from the `first` that its bounds do not capture, the ways to match it. It ends with the last such.
    in_full: Box<[Option<Box<[Conjunction]>>]>,
    first: RuleId,
}

impl Sieve {
    /// The sieve, and each row's bounds.
    pub fn new(group: &Group) -> (Self, Vec<Bounds>) {
        let mut narrowed: FxHashMap<Lane, usize> = FxHashMap::default();
        for condition in group.rows.iter().flat_map(|row| group.residue(row)) {
            for_each_range(condition, |lane, _, _| *narrowed.entry(lane).or_default() += 1);
        }
        let mut lanes: Vec<Lane> = narrowed.keys().copied().collect();
        lanes.sort_unstable_by_key(|lane| (Reverse(narrowed[lane]), *lane));
        lanes.truncate(KIND_LANE);

        let (mut bounds, mut in_full, first) = (Vec::new(), Vec::new(), group.rows[0].id);
        for row in group.rows {
            let mut rule = Bounds { low: Lanes::default(), span: Lanes([u16::MAX; 8]) };
            let mut is_exact = true;
            let mut kinds = u16::MAX;
            for condition in group.residue(row) {
                kinds &= kinds_that_can_meet(condition);
                let mut has_lanes = true;
                is_exact &= for_each_range(condition, |lane, low, high| {
                    match lanes.iter().position(|&chosen| chosen == lane) {
                        Some(index) => (rule.low.0[index], rule.span.0[index]) = (low, high - low),
                        None => has_lanes = false,
                    }
                });
                is_exact &= has_lanes;
            }
            // If no kind will do, this asks for kind 16, which no frame has.
            let least = kinds.trailing_zeros();
            let span = kinds.checked_ilog2().map_or(0, |last| last - least);
            (rule.low.0[KIND_LANE], rule.span.0[KIND_LANE]) = (least as u16, span as u16);
            bounds.push(rule);
            if !is_exact || kinds.count_ones() <= span {
                in_full.resize((row.id - first) as usize, None);
                in_full.push(Some(lower(group.residue(row)).into_boxed_slice()));
            }
        }
        (Self { lanes: lanes.into_iter().map(piece).collect(), in_full: in_full.into(), first }, bounds)
    }

    /// A packet's value in each lane.
    pub fn probe(&self, key: &impl AnyKey) -> Lanes {
        let mut probe = Lanes::default();
        for (value, piece) in probe.0.iter_mut().zip(&self.lanes) {
            *value = piece.read(key) as u16;
        }
        probe.0[KIND_LANE] = kind_index(key);
        probe
    }

    #[inline(always)]
    pub fn probe_all(&self, keys: &Keys, count: usize, probes: &mut PerPacket<Lanes>) {
        // Two halves of four lanes are gathered with whole words, which vectorizes.
        let mut halves = [PerPacket::<u64>::default(); 2];
        for (lane, &piece) in self.lanes.iter().enumerate() {
            let half = &mut halves[lane / 4 % 2];
            for slot in first(count) {
                half[slot] |= piece.read(&keys.key(slot)) << (lane % 4 * 16);
            }
        }
        for slot in first(count) {
            let high = halves[1][slot] | u64::from(kind_index(&keys.key(slot))) << (KIND_LANE % 4 * 16);
            probes[slot] = Lanes::from_halves([halves[0][slot], high]);
        }
    }

    /// The first rule of a leaf that a packet matches, or [`NO_RULE`].
    #[inline(always)]
    pub fn first_match(&self, mesh: &Mesh, probe: &Lanes, key: &impl AnyKey) -> RuleId {
        let passed = probe.are_within(&mesh.bounds) | 1 << LEAF_SIZE;
        if self.in_full.is_empty() {
            mesh.rules[passed.trailing_zeros() as usize]
        } else {
            self.first_in_full(mesh, passed, key)
        }
    }

    /// `passed` has a bit for each of the leaf's rules that the sieve has let through.
    #[inline(never)]
    fn first_in_full(&self, mesh: &Mesh, mut passed: u32, key: &impl AnyKey) -> RuleId {
        loop {
            let rule = mesh.rules[passed.trailing_zeros() as usize];
            match self.in_full.get((rule - self.first) as usize) {
                Some(Some(ways)) if !ways.iter().any(|way| way.holds(key)) => passed &= passed - 1,
                _ => return rule,
            }
        }
    }
}

#[inline(always)]
fn kind_index(key: &impl AnyKey) -> u16 {
    KIND_INDEXES[usize::from(key[Word::Kind] as u8)].into()
}

/// A bit for each of [`KINDS`] that has the condition's field, or lacks it if that is the condition.
fn kinds_that_can_meet(condition: &Condition) -> u16 {
    let needs = Site::of(condition.field).needs;
    let suits = |kind: u64| (kind & needs == needs) != (condition.pattern == Pattern::Absent);
    KINDS.iter().rfold(0, |bits, &kind| bits << 1 | u16::from(suits(kind)))
}

fn piece((field, offset): Lane) -> Piece {
    let site = Site::of(field);
    let (whole, offset) = match site.high {
        Some(high) if offset >= site.low.bits => (high, offset - site.low.bits),
        _ => (site.low, offset),
    };
    Piece { word: whole.word, shift: whole.shift + offset, bits: LANE_BITS.min(whole.bits - offset) }
}

/// Visits the least and greatest value of each lane that a condition narrows.
/// Returns whether every value within those ranges meets the condition.
fn for_each_range(&Condition { field, pattern }: &Condition, mut visit: impl FnMut(Lane, u16, u16)) -> bool {
    let mut is_exact = true;
    // Whether a range's ends differ in a higher lane, which lets this one hold anything.
    let mut have_parted = false;
    for offset in (0..field.bits()).step_by(LANE_BITS as usize).rev() {
        let part = |value: u128| (value >> offset) as u16;
        let whole = (0, part(field.all_ones()));
        let range = match pattern {
            Pattern::Absent => whole,
            Pattern::Masked { value, mask } => {
                let wild = whole.1 & !part(mask);
                is_exact &= wild & wild.wrapping_add(1) == 0;
                (part(value), part(value) | wild)
            }
            Pattern::Range { low, high } if have_parted => {
                is_exact &= (part(low), part(high)) == whole;
                whole
            }
            Pattern::Range { low, high } => {
                have_parted = part(low) != part(high);
                (part(low), part(high))
            }
        };
        if range != whole {
            visit((field, offset), range.0, range.1);
        }
    }
    is_exact
}
