//! A multibit trie, for prefixes and ranges of one field.
//!
//! Priorities are settled first: the rules cut the field's values into intervals, each with one winner. A
//! node then divides the stretch from its first bound to its last into equal slots, a few for each bound.
//! Values outside the stretch fall into its end slots, which skips the bits that prefixes share. A slot holds
//! a rule, or a node for the bounds inside it. Memory so follows the number of rules, whatever the field's
//! width, and a large IPv4 table gets a root of 24 bits, as in DIR-24-8.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt::Debug;

use tagline_compiler::Field;

use super::{NO_RULE, RuleId};
use crate::batch::{PerPacket, Slots, first};
use crate::cpu::on_huge_pages;
use crate::frame::key::{AnyKey, Keys, Site};

pub(super) const SLOTS_PER_BOUND: usize = 4;
const MIN_SLOTS: usize = 16;
/// With this many bounds, a 32-bit field's root may have [`MAX_SLOTS`].
const MANY_BOUNDS: usize = 1 << 17;
const MAX_SLOTS: usize = 1 << 24;
/// Marks a slot that holds a node's index.
const NODE: u32 = !NO_RULE;

/// A rule that matches `low..=high`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Range {
    pub low: u128,
    pub high: u128,
    pub rule: RuleId,
}

/// An integer that holds a field's values.
pub(super) trait Value: Copy + Debug + Default {
    fn narrow(value: u128) -> Self;
    fn read(site: &Site, key: &impl AnyKey) -> Self;
    /// `(self - low) >> shift`, kept within `0..=last`.
    fn slot(self, low: Self, shift: u32, last: u32) -> u32;
}

macro_rules! value {
    ($($integer:ty),*) => {$(
        impl Value for $integer {
            fn narrow(value: u128) -> Self {
                value as Self
            }

            #[inline(always)]
            fn read(site: &Site, key: &impl AnyKey) -> Self {
                let high = site.high.map_or(0, |high| Self::from(high.read(key)) << site.low.bits);
                high | Self::from(site.low.read(key))
            }

            #[inline(always)]
            fn slot(self, low: Self, shift: u32, last: u32) -> u32 {
                (self.saturating_sub(low) >> shift).min(last.into()) as u32
            }
        }
    )*};
}

value!(u64, u128);

#[derive(Clone, Copy, Debug)]
struct Node<V> {
    low: V,
    shift: u32,
    first_slot: u32,
    last: u32,
}

impl<V: Value> Node<V> {
    #[inline(always)]
    fn slot(&self, value: V) -> u32 {
        self.first_slot + value.slot(self.low, self.shift, self.last)
    }
}

#[derive(Debug)]
pub(super) struct Trie<V> {
    site: Site,
    root: Node<V>,
    nodes: Box<[Node<V>]>,
    slots: Box<[u32]>,
}

impl<V: Value> Trie<V> {
    pub fn new(field: Field, ranges: Vec<Range>) -> Self {
        let (winner, bounds) = intervals(ranges, field.all_ones());
        let is_huge = field.bits() == 32 && bounds.len() >= MANY_BOUNDS;
        let mut builder = Builder { nodes: Vec::new(), slots: Vec::new() };
        let root = builder.node(winner, &bounds, if is_huge { MAX_SLOTS } else { MIN_SLOTS });
        Self {
            site: Site::of(field),
            root,
            nodes: on_huge_pages(builder.nodes),
            slots: on_huge_pages(builder.slots),
        }
    }

    #[inline(always)]
    pub fn find(&self, key: &impl AnyKey) -> RuleId {
        let value = V::read(&self.site, key);
        let mut held = self.slots[self.root.slot(value) as usize];
        while held >= NODE {
            held = self.slots[self.nodes[(held - NODE) as usize].slot(value) as usize];
        }
        held
    }

    #[inline(always)]
    pub fn find_all(&self, keys: &Keys, count: usize, found: &mut PerPacket<RuleId>) {
        let (site, root) = (self.site, self.root);
        for slot in first(count) {
            found[slot] = root.slot(V::read(&site, &keys.key(slot)));
        }
        // The shorter this loop, the more of its cache misses overlap.
        for slot in first(count) {
            found[slot] = self.slots[found[slot] as usize];
        }
        if found.0[first(count)].iter().fold(0, |all, held| all | held) < NODE {
            return;
        }
        let mut deeper = Slots::default();
        deeper.select(first(count), |slot| found[slot] >= NODE);
        while !deeper.is_empty() {
            for slot in deeper.iter() {
                found[slot] = self.nodes[(found[slot] - NODE) as usize].slot(V::read(&site, &keys.key(slot)));
            }
            deeper.retain(|slot| {
                found[slot] = self.slots[found[slot] as usize];
                found[slot] >= NODE
            });
        }
    }
}

/// A value above 0 at which the winner changes, and the winner from there on.
type Bound = (u128, RuleId);

/// The winner at 0, and every bound in ascending order.
fn intervals(mut ranges: Vec<Range>, greatest: u128) -> (RuleId, Vec<Bound>) {
    ranges.sort_unstable_by_key(|range| range.low);
    let mut ranges = ranges.into_iter().peekable();
    let mut open = BinaryHeap::new();
    let (mut at_zero, mut bounds) = (NO_RULE, Vec::<Bound>::new());
    let mut next = Some(0);
    while let Some(at) = next {
        while let Some(range) = ranges.next_if(|range| range.low == at) {
            open.push(Reverse((range.rule, range.high)));
        }
        while open.peek().is_some_and(|&Reverse((_, high))| high < at) {
            open.pop();
        }
        let (winner, high) = open.peek().map_or((NO_RULE, greatest), |top| top.0);
        if at == 0 {
            at_zero = winner;
        } else if winner != bounds.last().map_or(at_zero, |bound| bound.1) {
            bounds.push((at, winner));
        }
        next =
            (high < greatest).then(|| high + 1).into_iter().chain(ranges.peek().map(|range| range.low)).min();
    }
    (at_zero, bounds)
}

struct Builder<V> {
    nodes: Vec<Node<V>>,
    slots: Vec<u32>,
}

impl<V: Value> Builder<V> {
    /// A node for these bounds, before which `winner` wins.
    fn node(&mut self, mut winner: RuleId, mut bounds: &[Bound], allowance: usize) -> Node<V> {
        let before = bounds.first().map_or(0, |bound| bound.0 - 1);
        let end = bounds.last().map_or(0, |bound| bound.0);
        let allowance = (SLOTS_PER_BOUND * bounds.len()).clamp(allowance, MAX_SLOTS) as u128;
        // Slots need be no finer than the bounds are aligned.
        let mut shift = bounds.iter().map(|bound| bound.0.trailing_zeros()).min().unwrap_or(0);
        while (end >> shift) - (before >> shift) > allowance {
            shift += 1;
        }
        let (start, last) = (before >> shift, ((end >> shift) - (before >> shift)) as usize);
        let first_slot = self.slots.len();
        self.slots.resize(first_slot + last + 1, NO_RULE);

        let mut filled = first_slot;
        while let Some(&(at, rule)) = bounds.first() {
            let slot = first_slot + ((at >> shift) - start) as usize;
            self.slots[filled..slot].fill(winner);
            if at.trailing_zeros() >= shift {
                (winner, bounds) = (rule, &bounds[1..]);
            }
            let inside;
            (inside, bounds) =
                bounds.split_at(bounds.iter().take_while(|bound| bound.0 >> shift == at >> shift).count());
            self.slots[slot] = winner;
            if let Some(&(_, last_winner)) = inside.last() {
                let child = self.node(winner, inside, MIN_SLOTS);
                self.slots[slot] = NODE + self.nodes.len() as u32;
                self.nodes.push(child);
                winner = last_winner;
            }
            filled = slot + 1;
        }
        self.slots[filled..first_slot + last + 1].fill(winner);
        Node { low: V::narrow(start << shift), shift, first_slot: first_slot as u32, last: last as u32 }
    }
}
