//! Decision trees, for rules on several fields.
//!
//! A node cuts on a window of up to 16 adjacent bits of the key. A rule goes to each child that agrees with
//! its fixed bits. One that leaves most of the window wild would be copied many times over, which is what makes
//! single trees explode on firewalls; such rules are set aside in a tree of their own, searched after the
//! child. That happens at any depth, so the forest adapts to the rules, and each rule has a bounded number of
//! copies.
//!
//! What follows a subtree is known when it is built, so every leaf links straight to it and a search needs no
//! stack. The link says what the best rule down that way is, and a search that has a better one stops.
//!
//! `cut` chooses windows, `build` lays the trees out, and `sieve` tests the rules in the leaves.

mod build;
mod cut;
mod sieve;

use self::sieve::Sieve;
use super::{Group, NO_RULE, RuleId};
use crate::batch::{PerPacket, Slots, first};
use crate::cpu::Lanes;
use crate::frame::key::{AnyKey, Keys, Word};

/// A rule's place in its group. One past the last stands for no rule.
type Entry = u32;

const LEAF_SIZE: usize = 4;

/// Where a search goes next: a node, which this describes in full, or a leaf.
#[derive(Clone, Copy, Debug)]
#[repr(align(8))]
struct Step {
    /// A node's first child, or a leaf's index.
    index: u32,
    /// The window, after shifting. It is 0 for a leaf.
    mask: u16,
    word: Word,
    shift: u8,
}

impl Step {
    /// The leaf that is never searched.
    const END: Self = Self::leaf(0);

    const fn leaf(index: u32) -> Self {
        Self { index, mask: 0, word: Word::Place, shift: 0 }
    }

    #[inline(always)]
    fn is_node(self) -> bool {
        self.mask != 0
    }

    #[inline(always)]
    fn child(self, key: &impl AnyKey) -> usize {
        self.index as usize + usize::from((key[self.word] >> self.shift) as u16 & self.mask)
    }
}

impl Default for Step {
    fn default() -> Self {
        Self::END
    }
}

/// A step, and the best entry that a search can find from there on.
#[derive(Clone, Copy, Debug)]
struct Link {
    step: Step,
    best: Entry,
}

#[derive(Clone, Copy, Debug)]
#[repr(align(32))]
struct Leaf {
    /// Ascending. The last is repeated to fill the leaf.
    entries: [Entry; LEAF_SIZE],
    next: Link,
}

#[derive(Debug)]
pub(super) struct Tree {
    root: Step,
    children: Box<[Step]>,
    leaves: Box<[Leaf]>,
    sieve: Sieve,
    /// Each entry's rule, and then [`NO_RULE`].
    rules: Box<[RuleId]>,
}

impl Tree {
    pub fn new(group: &Group) -> Self {
        let (root, children, leaves) = build::build(group);
        let rules = group.rows.iter().map(|row| row.id).chain([NO_RULE]).collect();
        Self { root, children, leaves, sieve: Sieve::new(group), rules }
    }

    fn no_entry(&self) -> Entry {
        self.rules.len() as Entry - 1
    }

    pub fn find(&self, key: &impl AnyKey) -> RuleId {
        let probe = self.sieve.probe(key);
        let (mut step, mut best) = (self.root, self.no_entry());
        loop {
            while step.is_node() {
                step = self.children[step.child(key)];
            }
            let leaf = &self.leaves[step.index as usize];
            best = best.min(self.sieve.first_match(leaf.entries, &probe, key));
            if best <= leaf.next.best {
                return self.rules[best as usize];
            }
            step = leaf.next.step;
        }
    }

    #[inline(always)]
    pub fn find_all(
        &self,
        keys: &Keys,
        count: usize,
        wanted: &PerPacket<bool>,
        found: &mut PerPacket<RuleId>,
    ) {
        let mut probes = PerPacket::<Lanes>::default();
        self.sieve.probe_all(keys, count, &mut probes);
        let (children, leaves) = (&self.children[..], &self.leaves[..]);
        let mut reached = PerPacket([leaves[0]; _]);
        let mut steps = PerPacket([self.root; _]);
        let mut best = PerPacket([self.no_entry(); _]);
        let (mut searching, mut descending) = (Slots::default(), Slots::default());
        searching.select(first(count), |slot| wanted[slot]);
        // Each loop that may miss the cache does nothing else, so that the processor can run far ahead in it.
        while !searching.is_empty() {
            descending.select(searching.iter(), |slot| steps[slot].is_node());
            while !descending.is_empty() {
                for slot in descending.iter() {
                    steps[slot] = children[steps[slot].child(&keys.key(slot))];
                }
                descending.retain(|slot| steps[slot].is_node());
            }
            for slot in searching.iter() {
                reached[slot] = leaves[steps[slot].index as usize];
            }
            for slot in searching.iter() {
                let found = self.sieve.first_match(reached[slot].entries, &probes[slot], &keys.key(slot));
                best[slot] = best[slot].min(found);
                steps[slot] = reached[slot].next.step;
            }
            searching.retain(|slot| best[slot] > reached[slot].next.best);
        }
        for slot in first(count) {
            found[slot] = self.rules[best[slot] as usize];
        }
    }
}
