//! Turns the intervals of one branch into patterns.
//!
//! Rules have priorities, so a wide pattern can lie under narrow exceptions. That takes fewer patterns than one
//! for each interval, and gives back the nested prefixes of a routing table.

use rustc_hash::FxHashMap;

use crate::diagram::{Branch, Node};
use crate::field::Notation;
use crate::{Field, Pattern};

/// A pattern that leads to `child`. Without it, its packets would get `under`.
pub(super) struct Layer {
    pub pattern: Pattern,
    pub child: Node,
    pub under: Node,
}

type Interval = (u128, u128, Node);

/// The node that comes most often, the earliest of those, and how often.
pub(super) fn most_common(nodes: impl Iterator<Item = Node>) -> Option<(Node, usize)> {
    let mut counts = FxHashMap::default();
    for (position, node) in nodes.enumerate() {
        counts.entry(node).or_insert((0, std::cmp::Reverse(position))).0 += 1;
    }
    counts.into_iter().max_by_key(|&(_, rank)| rank).map(|(node, (count, _))| (node, count))
}

pub(super) fn takes_prefixes(field: Field) -> bool {
    matches!(field.notation(), Notation::Mac | Notation::Ip4 | Notation::Ip6)
}

/// Layers by falling priority, and the child of the packets that match none.
pub(super) fn layers(branch: &Branch) -> (Vec<Layer>, Node) {
    let field = branch.variable.field;
    let intervals: Vec<Interval> = branch.intervals().collect();
    // A lacking field is reached by falling through, which every kind of switch can do.
    let default = match field.is_optional() {
        true => branch.absent,
        false => {
            most_common(intervals.iter().rev().map(|interval| interval.2)).map_or(Node::NO, |(node, _)| node)
        }
    };
    let mut layers = Vec::new();
    if let Some(mask) = branch.variable.mask {
        let others = branch.child(field.all_ones());
        let each = points(&intervals, others)
            .map(|(value, child)| (Pattern::masked(field, value, mask.into()), child));
        layers.extend(each.map(|(pattern, child)| Layer { pattern, child, under: others }));
        layers.push(Layer { pattern: Pattern::PRESENT, child: others, under: default });
    } else if takes_prefixes(field) {
        paint_prefixes(field, (0, field.all_ones()), &intervals, default, &mut layers);
    } else {
        paint_ranges(field, &intervals, default, &mut layers);
    }
    layers.retain(|layer| layer.child != layer.under);
    (layers, default)
}

/// The values that a branch on a masked variable singles out. All ones is never among them.
fn points(intervals: &[Interval], others: Node) -> impl Iterator<Item = (u128, Node)> + '_ {
    let singled = intervals.iter().filter(move |interval| interval.2 != others);
    singled.flat_map(|&(low, high, child)| (low..=high).map(move |value| (value, child)))
}

/// Paints a block with the child that has most of it, then each half on top of that.
fn paint_prefixes(
    field: Field,
    (low, high): (u128, u128),
    intervals: &[Interval],
    under: Node,
    layers: &mut Vec<Layer>,
) {
    let width = |interval: &Interval| (interval.1.min(high) - interval.0.max(low)).saturating_add(1);
    let mut leader = (under, 0);
    for interval in intervals {
        leader = match width(interval) {
            width if interval.2 == leader.0 => (leader.0, width.saturating_add(leader.1)),
            width if width > leader.1 => (interval.2, width - leader.1),
            width => (leader.0, leader.1 - width),
        };
    }
    let share =
        intervals.iter().filter(|interval| interval.2 == leader.0).map(width).fold(0, u128::saturating_add);
    let middle = low + (high - low) / 2;
    let child = if intervals.len() == 1 || share > middle - low + 1 { leader.0 } else { under };
    if intervals.len() > 1 {
        let (left, right) =
            (intervals.partition_point(|i| i.0 <= middle), intervals.partition_point(|i| i.1 <= middle));
        paint_prefixes(field, (low, middle), &intervals[..left], child, layers);
        paint_prefixes(field, (middle + 1, high), &intervals[right..], child, layers);
    }
    if child != under {
        layers.push(Layer { pattern: Pattern::range(field, low, high), child, under });
    }
}

/// One range per interval, except that the commonest child may get one range under the others.
fn paint_ranges(field: Field, intervals: &[Interval], default: Node, layers: &mut Vec<Layer>) {
    let children = || intervals.iter().map(|interval| interval.2);
    let spread = most_common(children().filter(|&child| child != default)).and_then(|(child, count)| {
        let span =
            children().position(|other| other == child)?..=children().rposition(|other| other == child)?;
        let holes = intervals[span.clone()].iter().filter(|interval| interval.2 == default).count();
        (count > holes).then_some((child, span))
    });
    for (index, &(low, high, child)) in intervals.iter().enumerate() {
        let under =
            spread.as_ref().filter(|(_, span)| span.contains(&index)).map_or(default, |&(wide, _)| wide);
        layers.push(Layer { pattern: Pattern::range(field, low, high), child, under });
    }
    if let Some((child, span)) = spread {
        let pattern = Pattern::range(field, intervals[*span.start()].0, intervals[*span.end()].1);
        layers.push(Layer { pattern, child, under: default });
    }
}

/// Patterns that do not overlap, one or more for each edge.
pub(super) fn disjoint(branch: &Branch) -> Vec<(Pattern, Node)> {
    let field = branch.variable.field;
    let intervals: Vec<Interval> = branch.intervals().collect();
    let mut patterns = Vec::new();
    match branch.variable.mask {
        None => patterns
            .extend(intervals.iter().map(|&(low, high, child)| (Pattern::range(field, low, high), child))),
        Some(mask) => {
            let others = branch.child(field.all_ones());
            let points: Vec<(u128, Node)> = points(&intervals, others).collect();
            split_by_bits(&points, others, (0, 0), mask.into(), &mut patterns);
        }
    }
    patterns.extend(field.is_optional().then_some((Pattern::Absent, branch.absent)));
    patterns
}

/// Fixes the bits of `open` from the highest down, until no point is left or no bit.
fn split_by_bits(
    points: &[(u128, Node)],
    others: Node,
    (value, mask): (u128, u128),
    open: u128,
    out: &mut Vec<(Pattern, Node)>,
) {
    if points.is_empty() || open == 0 {
        return out.push((Pattern::Masked { value, mask }, points.first().map_or(others, |point| point.1)));
    }
    let bit = 1 << open.ilog2();
    let (clear, set) = points.split_at(points.partition_point(|point| point.0 & bit == 0));
    split_by_bits(clear, others, (value, mask | bit), open & !bit, out);
    split_by_bits(set, others, (value | bit, mask | bit), open & !bit, out);
}
