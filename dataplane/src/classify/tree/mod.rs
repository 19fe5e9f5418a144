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

use std::hint::select_unpredictable;

use self::sieve::{Mesh, Sieve};
use super::{Group, NO_RULE, RuleId};
use crate::batch::{BATCH, PerPacket, Slot, Slots, first};
use crate::cpu::{Lanes, prefetch, prefetch_at};
use crate::frame::key::{AnyKey, Keys, Word};

/// A rule's place in its group.
type Entry = u32;

const LEAF_SIZE: usize = 3;

/// Where a search goes next: a node, which this describes in full, or a leaf.
#[derive(Clone, Copy, Debug)]
struct Step {
    /// A node's first child, or a leaf's index.
    index: u32,
    /// The window, after shifting. It is 0 for a leaf.
    mask: u16,
    word: Word,
    shift: u8,
}

impl Step {
    /// The leaf that has no rules.
    const END: Self = Self::leaf(0);

    const fn leaf(index: u32) -> Self {
        Self { index, mask: 0, word: Word::Place, shift: 0 }
    }

    #[inline(always)]
    fn is_node(self) -> bool {
        self.mask != 0
    }

    /// A node's child for this key, or a leaf's index.
    #[inline(always)]
    fn target(&self, key: &impl AnyKey) -> usize {
        self.index as usize + usize::from((key[self.word] >> self.shift) as u16 & self.mask)
    }
}

/// A step, and the best rule that a search can find from there on.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
struct Link {
    step: Step,
    best: RuleId,
}

/// Two cache lines, with all that it takes to test some rules and go on.
#[derive(Clone, Copy, Debug)]
#[repr(align(128))]
struct Leaf {
    mesh: Mesh,
    next: Link,
}

const _: () = assert!(size_of::<Leaf>() == 128);

/// Packets that wait for memory, each with the child or the leaf that it waits for.
struct Waiting {
    packets: PerPacket<u64>,
    len: usize,
}

impl Waiting {
    /// Takes no branch.
    #[inline(always)]
    fn push_if(&mut self, condition: bool, slot: Slot, target: usize) {
        self.packets[self.len] = (target * BATCH + slot) as u64;
        self.len += usize::from(condition);
    }

    #[inline(always)]
    fn get(&self, index: usize) -> (Slot, usize) {
        (self.packets[index] as usize % BATCH, self.packets[index] as usize / BATCH)
    }
}

#[derive(Debug)]
pub(super) struct Tree {
    root: Step,
    children: Box<[Step]>,
    leaves: Box<[Leaf]>,
    sieve: Sieve,
}

impl Tree {
    pub fn new(group: &Group) -> Self {
        let (sieve, bounds) = Sieve::new(group);
        let (root, children, leaves) = build::build(group, &bounds);
        Self { root, children, leaves, sieve }
    }

    pub fn find(&self, key: &impl AnyKey) -> RuleId {
        let probe = self.sieve.probe(key);
        let (mut step, mut best) = (self.root, NO_RULE);
        loop {
            while step.is_node() {
                step = self.children[step.target(key)];
            }
            let leaf = &self.leaves[step.index as usize];
            best = best.min(self.sieve.first_match(&leaf.mesh, &probe, key));
            if best <= leaf.next.best {
                return best;
            }
            step = leaf.next.step;
        }
    }

    /// Each pass takes every packet one read further, and starts fetching the next, so that no pass waits.
    #[inline(always)]
    pub fn find_all(
        &self,
        keys: &Keys,
        count: usize,
        wanted: &PerPacket<bool>,
        found: &mut PerPacket<RuleId>,
    ) {
        let (children, leaves) = (&self.children[..], &self.leaves[..]);
        let [mut at_nodes, mut at_leaves] =
            [(); 2].map(|()| Waiting { packets: PerPacket::default(), len: 0 });
        let (root, first_wait) =
            (self.root, if self.root.is_node() { &mut at_nodes } else { &mut at_leaves });
        for slot in first(count) {
            let target = root.target(&keys.key(slot));
            prefetch(children, target);
            first_wait.push_if(wanted[slot], slot, target);
        }
        let mut probes = PerPacket::<Lanes>::default();
        self.sieve.probe_all(keys, count, &mut probes);
        found.0.fill(NO_RULE);

        let (mut going_on, mut next_steps) = (Slots::default(), PerPacket([Step::END; _]));
        let take = |step: &Step, slot: Slot, at_nodes: &mut Waiting, at_leaves: &mut Waiting| {
            let (target, is_node) = (step.target(&keys.key(slot)), step.is_node());
            let (child, leaf) =
                (children.as_ptr().wrapping_add(target), leaves.as_ptr().wrapping_add(target));
            prefetch_at(select_unpredictable(is_node, child.cast::<u8>(), leaf.cast()));
            at_nodes.push_if(is_node, slot, target);
            at_leaves.push_if(!is_node, slot, target);
        };
        while at_nodes.len + at_leaves.len > 0 {
            let reached = at_leaves.len;
            for index in 0..reached {
                prefetch_at(leaves.as_ptr().wrapping_add(at_leaves.get(index).1).wrapping_byte_add(64));
            }
            for index in 0..std::mem::take(&mut at_nodes.len) {
                let (slot, child) = at_nodes.get(index);
                take(&children[child], slot, &mut at_nodes, &mut at_leaves);
            }
            going_on.clear();
            for index in 0..reached {
                let (slot, leaf) = at_leaves.get(index);
                let Leaf { mesh, next } = &leaves[leaf];
                found[slot] = found[slot].min(self.sieve.first_match(mesh, &probes[slot], &keys.key(slot)));
                next_steps[slot] = next.step;
                going_on.push_if(found[slot] > next.best, slot);
            }
            at_leaves.packets.0.copy_within(reached..at_leaves.len, 0);
            at_leaves.len -= reached;
            going_on.iter().for_each(|slot| take(&next_steps[slot], slot, &mut at_nodes, &mut at_leaves));
        }
    }
}
