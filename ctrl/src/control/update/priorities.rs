//! Gives one table's flows priorities, and keeps those that the switch has already wherever it can.
//!
//! Only flows that overlap need an order. So a flow keeps its priority unless an earlier one that overlaps it
//! has come to lie at or below it. A new flow goes into the gap between its overlapping neighbours, and if there
//! is none, it pushes the lower ones down. Only when that reaches the bottom is the table laid out afresh.

use std::collections::BTreeMap;

use crate::flow::Match;

/// The policy stays below this priority if it can, which leaves room above for an overlay.
const USUAL_TOP: u32 = 0xc000;
const TOP: u32 = 1 << 16;
/// A fresh table has no more levels than this unless it must, which leaves a gap above each.
const USUAL_LEVELS: usize = 24_000;
/// The priorities below the last flow of a fresh table, for stepping around those that are taken.
const SLACK: u32 = 16;
/// Comparing flows takes quadratic time at worst. Past this many comparisons, a fresh layout is quicker.
const MAX_COMPARISONS: usize = 200_000_000;

/// A flow that needs a priority. They come by falling layer.
pub struct Candidate<'a> {
    pub matches: &'a Match,
    pub layer: u16,
    /// Its priority on the switch, if it is there.
    pub held: Option<u16>,
}

/// `is_taken` says whether some other flow has this flow's match and this priority. `None` if they do not fit.
pub fn assign(flows: &[Candidate<'_>], is_taken: impl Fn(usize, u16) -> bool) -> Option<Vec<u16>> {
    // With little to keep, even gaps are worth more.
    let is_mostly_new =
        flows.len() > 1000 && flows.iter().filter(|flow| flow.held.is_some()).count() < flows.len() / 10;
    let has_some = !is_mostly_new && flows.iter().any(|flow| flow.held.is_some());
    has_some.then(|| adjust(flows, &is_taken)).flatten().or_else(|| lay_out(flows, &is_taken))
}

/// Even flows that do not overlap get levels of their own, as far as there is room, since a later flow may
/// have to go between them.
fn lay_out(flows: &[Candidate<'_>], is_taken: &impl Fn(usize, u16) -> bool) -> Option<Vec<u16>> {
    let layers = || flows.chunk_by(|a, b| a.layer == b.layer);
    let flows_per_level = flows.len().div_ceil(USUAL_LEVELS.saturating_sub(layers().count()).max(1)).max(1);
    let levels: Vec<_> = layers().flat_map(|layer| layer.chunks(flows_per_level)).collect();
    let count = levels.len() as u32;
    let (gap, mut slack) = (((USUAL_TOP - SLACK) / count.max(1)).max(1), SLACK.min(TOP.checked_sub(count)?));
    let heights =
        levels.iter().zip((0..count).rev()).flat_map(|(level, height)| level.iter().map(move |_| height));
    let place = |(index, height): (usize, u32)| loop {
        let priority = (height * gap + slack) as u16;
        if !is_taken(index, priority) {
            return Some(priority);
        }
        slack = slack.checked_sub(1)?;
    };
    heights.enumerate().map(place).collect()
}

fn adjust(flows: &[Candidate<'_>], is_taken: &impl Fn(usize, u16) -> bool) -> Option<Vec<u16>> {
    let layers = || flows.chunk_by(|a, b| a.layer == b.layer);
    let has_new = |layer: &[Candidate<'_>]| layer.iter().any(|flow| flow.held.is_none());
    let mut new_layers = layers().filter(|layer| has_new(layer)).count() as u32;
    let top =
        flows.iter().filter_map(|flow| flow.held).map(|held| u32::from(held) + 1).fold(USUAL_TOP, u32::max);
    let (mut placed, mut above) = (Vec::new(), BTreeMap::<u16, Vec<&Match>>::new());
    let mut comparisons = 0;
    for layer in layers() {
        let below = &flows[placed.len() + layer.len()..];
        for flow in layer {
            let mut overlaps = |other: &Match| {
                comparisons += 1;
                flow.matches.overlaps(other)
            };
            let mut ceiling_up_to = |limit: u16| {
                let mut levels = above.range(..=limit);
                levels
                    .find(|(_, level)| level.iter().any(|other| overlaps(other)))
                    .map(|(&at, _)| u32::from(at))
            };
            let priority = match flow.held {
                Some(held) if ceiling_up_to(held).is_none() => held,
                _ => {
                    let ceiling = ceiling_up_to(u16::MAX).unwrap_or(top);
                    let stays =
                        |other: &Candidate<'_>| other.held.map(u32::from).filter(|&held| held < ceiling);
                    let floor = below.iter().filter(|other| overlaps(other.matches)).filter_map(stays).max();
                    let step = ((ceiling - floor.unwrap_or(0)) / (new_layers.max(1) + 1)).max(1);
                    (0..=ceiling.checked_sub(step)? as u16).rev().find(|&at| !is_taken(placed.len(), at))?
                }
            };
            placed.push(priority);
            if comparisons > MAX_COMPARISONS {
                return None;
            }
        }
        for (flow, &priority) in layer.iter().zip(&placed[placed.len() - layer.len()..]) {
            above.entry(priority).or_default().push(flow.matches);
        }
        new_layers -= u32::from(has_new(layer));
    }
    Some(placed)
}

#[cfg(test)]
mod tests {
    use rustc_hash::FxHashMap;
    use tagline_testkit::Rng;

    use super::*;
    use crate::flow::{FieldMatch, MatchField};

    fn random_match(rng: &mut Rng) -> Match {
        let test = FieldMatch::masked(MatchField::Ipv4Dst, rng.u128(..), rng.u128(..) & 0xffff);
        Match::default().and(test).unwrap()
    }

    #[test]
    fn overlapping_flows_stay_in_order_and_few_move() {
        let mut rng = Rng::with_seed(1);
        let mut table: Vec<Match> = (0..150).map(|_| random_match(&mut rng)).collect();
        let (mut held, mut moves) = (FxHashMap::<Match, u16>::default(), 0);
        let is_taken = |index: usize, priority: u16| (index + usize::from(priority)).is_multiple_of(101);
        for round in 0..300 {
            // Half of the new flows go to one place, which uses up its gap.
            let at = if round % 2 == 0 { 70 } else { rng.usize(..table.len()) };
            table.insert(at, random_match(&mut rng));
            table.remove(rng.usize(..table.len()));
            let flows: Vec<_> = (table.iter().enumerate())
                .map(|(index, matches)| Candidate {
                    matches,
                    layer: 149 - index as u16,
                    held: held.get(matches).copied(),
                })
                .collect();
            let priorities = assign(&flows, is_taken).unwrap();
            for (index, flow) in flows.iter().enumerate() {
                let is_ordered = |other: usize| {
                    priorities[other] > priorities[index] || !table[other].overlaps(flow.matches)
                };
                assert!((0..index).all(is_ordered));
                assert!(flow.held == Some(priorities[index]) || !is_taken(index, priorities[index]));
                moves += usize::from(flow.held.is_some_and(|held| held != priorities[index]));
            }
            held = table.iter().cloned().zip(priorities).collect();
        }
        assert!(moves < 300, "{moves} flows moved");
    }
}
