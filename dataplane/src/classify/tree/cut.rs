//! Chooses the window on which a node cuts: the one that promises the cheapest search for the least memory.

use std::iter::successors;

use super::{Entry, LEAF_SIZE};
use crate::classify::Group;
use crate::frame::key::{Key, Site, Word};

// Costs, in units of one step down a tree.
const LEAF_COST: f32 = 2.0;
/// What doubling a subtree's rules adds to a search of it. It is set high, which favours wide cuts.
const DOUBLING_COST: f32 = 3.0;
/// What it costs a node to have one child, or one copy, for each of its rules.
const CHILD_COST: f32 = 0.05;
const COPY_COST: f32 = 0.6;

/// All the copies of a group's rules number about two to this power at most, or else twice the rules.
const COPY_BITS: u32 = 18;
const MAX_DOUBLINGS: u32 = 5;
const MAX_WIDTH: u32 = 16;
/// A larger node is judged by a sample of this many rules.
const SAMPLE: usize = 512;

/// A rule in one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Member {
    pub entry: Entry,
    /// How many more times the number of its copies may double.
    doublings: u32,
}

impl Member {
    /// The members of a root. The more rules there are, the fewer copies each may have.
    pub fn all(count: usize) -> Vec<Self> {
        let doublings = COPY_BITS.saturating_sub(count.ilog2()).clamp(1, MAX_DOUBLINGS);
        (0..count as Entry).map(|entry| Self { entry, doublings }).collect()
    }
}

/// A window of adjacent bits.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cut {
    column: usize,
    pub shift: u8,
    pub mask: u16,
}

/// The bits of one word on which all the packets that match a rule agree.
#[derive(Clone, Copy, Debug, Default)]
struct Fixed {
    value: u64,
    mask: u64,
}

impl Fixed {
    /// How often a cut doubles the rule, and the children that it goes to.
    #[inline(always)]
    fn children(self, cut: Cut) -> (u32, impl Iterator<Item = u16> + use<>) {
        let value = (self.value >> cut.shift) as u16 & cut.mask;
        let wild = !(self.mask >> cut.shift) as u16 & cut.mask;
        let subsets = successors(Some(wild), move |&bits| (bits != 0).then(|| (bits - 1) & wild));
        (if wild == 0 { 0 } else { wild.count_ones() }, subsets.map(move |bits| value | bits))
    }
}

pub(super) struct Cutter {
    /// Each word that some rule tests, and what every rule fixes in it.
    columns: Vec<(Word, Vec<Fixed>)>,
    /// The sampled rules of the node, in one column, with their doublings.
    sample: Vec<(Fixed, u32)>,
    /// How many of them go to each child, and the children that have any. All are 0 between uses.
    counts: Vec<u16>,
    occupied: Vec<u16>,
    /// [`search_cost`] of small numbers.
    costs: Vec<f32>,
}

impl Cutter {
    pub fn new(group: &Group) -> Self {
        let mut columns = Word::ALL.map(|word| (word, Vec::new()));
        for (entry, row) in group.rows.iter().enumerate() {
            let (mut values, mut masks) = (Key::default(), Key::default());
            for condition in group.residue(row) {
                let (value, mask) = condition.pattern.fixed_bits(condition.field);
                Site::of(condition.field).write(&mut values, value);
                Site::of(condition.field).write(&mut masks, mask);
            }
            for (word, column) in columns.iter_mut().filter(|(word, _)| masks[*word] != 0) {
                column.resize(group.rows.len(), Fixed::default());
                column[entry] = Fixed { value: values[*word], mask: masks[*word] };
            }
        }
        Self {
            columns: columns.into_iter().filter(|(_, column)| !column.is_empty()).collect(),
            sample: Vec::new(),
            counts: vec![0; 1 << widest(group.rows.len())],
            occupied: Vec::new(),
            costs: (0..=group.rows.len().min(SAMPLE)).map(search_cost).collect(),
        }
    }

    pub fn word(&self, cut: Cut) -> Word {
        self.columns[cut.column].0
    }

    /// The member as the children have it, and which children do. `None` if the cut sets it aside.
    pub fn place(&self, member: Member, cut: Cut) -> Option<(Member, impl Iterator<Item = u16> + use<>)> {
        let (doublings, children) = self.columns[cut.column].1[member.entry as usize].children(cut);
        let doublings = member.doublings.checked_sub(doublings)?;
        Some((Member { doublings, ..member }, children))
    }

    /// The best cut, unless scanning the members is better.
    pub fn choose(&mut self, members: &[Member]) -> Option<Cut> {
        let scan = members.len().div_ceil(LEAF_SIZE) as f32 * LEAF_COST;
        // No cut can do much better than one that reaches a single leaf.
        let good_enough = 1.0 + LEAF_COST + 2.0 * CHILD_COST + COPY_COST;
        let mut best = (scan, None);
        for column in 0..self.columns.len() {
            let fixed = &self.columns[column].1;
            let sampled = members.iter().step_by(members.len().div_ceil(SAMPLE));
            self.sample.clear();
            self.sample.extend(sampled.map(|member| (fixed[member.entry as usize], member.doublings)));
            let (zeros, ones) = self.sample.iter().fold((0, 0), |(zeros, ones), (fixed, _)| {
                (zeros | fixed.mask & !fixed.value, ones | fixed.value)
            });
            for (shift, mask) in windows(zeros & ones, widest(members.len())) {
                let cut = Cut { column, shift, mask };
                let cost = self.estimate(cut, members.len());
                if cost <= good_enough {
                    return Some(cut);
                } else if cost < best.0 {
                    best = (cost, Some(cut));
                }
            }
        }
        best.1
    }

    /// The cost of a node of `total` rules with this cut, if packets are spread as the rules are.
    fn estimate(&mut self, cut: Cut, total: usize) -> f32 {
        let (mut set_aside, mut copies) = (0, 0);
        for &(fixed, allowed) in &self.sample {
            let (doublings, children) = fixed.children(cut);
            if doublings > allowed {
                set_aside += 1;
                continue;
            }
            copies += 1 << doublings;
            for child in children {
                let count = &mut self.counts[usize::from(child)];
                if *count == 0 {
                    self.occupied.push(child);
                }
                *count += 1;
            }
        }
        let sampled = self.sample.len();
        let scale = total as f32 / sampled as f32;
        let cost_of = |rules: f32| {
            self.costs.get(rules as usize).copied().unwrap_or_else(|| search_cost(rules as usize))
        };
        let (mut in_children, mut fullest) = (0.0, 0);
        for child in self.occupied.drain(..) {
            let count = std::mem::take(&mut self.counts[usize::from(child)]);
            fullest = fullest.max(usize::from(count));
            // Each sampled rule stands for itself, and each of its neighbours for `scale` rules.
            in_children += f32::from(count) * cost_of(1.0 + f32::from(count - 1) * scale);
        }
        if fullest == sampled || 8 * set_aside > 7 * sampled {
            return f32::INFINITY;
        }
        let memory = CHILD_COST * (f32::from(cut.mask) + 1.0) / total as f32
            + COPY_COST * copies as f32 / sampled as f32;
        1.0 + in_children / copies as f32 + cost_of(set_aside as f32 * scale) + memory
    }
}

/// The widest window worth its children.
fn widest(rules: usize) -> u32 {
    (rules.ilog2() + 4).min(MAX_WIDTH)
}

/// A guess at the cost of searching a subtree.
fn search_cost(rules: usize) -> f32 {
    match rules {
        0 => 0.0,
        1..=LEAF_SIZE => LEAF_COST,
        _ => 1.0 + LEAF_COST + DOUBLING_COST * (rules as f32 / LEAF_SIZE as f32).log2(),
    }
}

/// The shifts and masks of windows that start and end on bits that tell rules apart.
fn windows(telling: u64, widest: u32) -> impl Iterator<Item = (u8, u16)> {
    // In a long run of such bits, windows that start close together are much alike, so few are tried.
    let tops = telling & (!(telling >> 1) | 0x8888_8888_8888_8888);
    let tops = (0..u64::BITS).rev().filter(move |top| tops >> top & 1 == 1);
    tops.flat_map(move |top| {
        let mut previous = None;
        (1..=widest).rev().step_by(2).filter_map(move |width| {
            let lowest = (top + 1).saturating_sub(width);
            let shift = lowest + (telling >> lowest).trailing_zeros();
            let window = (shift as u8, u16::MAX >> (15 - (top - shift)));
            (previous.replace(shift) != Some(shift)).then_some(window)
        })
    })
}
