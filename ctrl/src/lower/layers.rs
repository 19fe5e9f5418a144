//! One table's flows: leaves out those that an earlier one hides, and gives the rest priorities.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Feature, Shortfall};
use crate::flow::{Counts, FieldMatch, Flow, Instructions, Match};

/// Finding every hidden flow and the fewest layers takes quadratic time. These bound the search for each flow.
const MAX_HIDING_SHAPES: usize = 1024;
const MAX_WIDER_SHAPES: usize = 48;
const MAX_SHAPES_IN_LAYER: usize = 128;
const MAX_COMPARED: usize = 32;

/// A match's fields and masks, as a match on zeros. Two different matches of one shape never overlap.
type Shape = Match;

#[derive(Default)]
pub(super) struct Layers {
    flows: Vec<Flow>,
    seen: FxHashSet<Match>,
    shapes: Vec<Shape>,
    /// For each shape, how many of `shapes` it has been compared with, and which of them are wider.
    wider: FxHashMap<Shape, (usize, Vec<usize>)>,
}

impl Layers {
    /// Whether earlier flows plainly take all of these frames.
    pub fn hides(&mut self, matches: &Match) -> bool {
        let shape = shape_of(matches);
        let (compared, wider) = self.wider.entry(shape.clone()).or_insert_with(|| {
            self.shapes.extend((self.shapes.len() < MAX_HIDING_SHAPES).then(|| shape.clone()));
            (0, Vec::new())
        });
        let is_wider = |other: &Shape| {
            let fits =
                |test: &FieldMatch| shape.get(test.field).is_some_and(|own| test.mask & !own.mask == 0);
            *other != shape && other.fields().iter().all(fits)
        };
        let room = MAX_WIDER_SHAPES - wider.len();
        wider
            .extend((*compared..self.shapes.len()).filter(|&index| is_wider(&self.shapes[index])).take(room));
        *compared = self.shapes.len();
        self.seen.contains(matches)
            || wider.iter().any(|&index| self.seen.contains(&project(matches, &self.shapes[index])))
    }

    /// Whether [`Self::hides`] may have missed a flow that one earlier flow hides.
    pub fn may_keep_hidden(&self) -> bool {
        self.shapes.len() > MAX_WIDER_SHAPES
    }

    /// Adds a flow below all the others.
    pub fn push(&mut self, flow: Flow) {
        self.seen.insert(flow.matches.clone());
        self.flows.push(flow);
    }

    /// The flows, with a final drop, since what a switch does on a miss depends on its version and settings.
    /// The drops just before that are left out, unless it `keeps_drops`.
    pub fn finish(self, table: u8, keeps_drops: bool) -> Result<Vec<Flow>, Shortfall> {
        let mut flows = self.flows;
        let is_idle = |flow: &mut Flow| {
            let is_spare = !keeps_drops || flow.matches.fields().is_empty();
            is_spare && flow.instructions == Instructions::default() && flow.counts == Counts::default()
        };
        while flows.pop_if(is_idle).is_some() {}
        flows.push(Flow { table, ..Flow::default() });
        let (mut priority, mut layer) = (0_u16, FxHashMap::<Shape, Members>::default());
        for index in (0..flows.len()).rev() {
            let (matches, shape) = (&flows[index].matches, shape_of(&flows[index].matches));
            let overlaps = |(other, members): (&Shape, &Members)| {
                *other != shape && members.may_overlap(matches, &flows)
            };
            // The final drop has priority 0 to itself.
            if priority == 0 && !layer.is_empty()
                || layer.len() == MAX_SHAPES_IN_LAYER
                || layer.iter().any(overlaps)
            {
                priority =
                    priority.checked_add(1).ok_or_else(|| Feature::Priorities.at(&flows[index].lines))?;
                layer.clear();
            }
            let members =
                layer.entry(shape).or_insert_with(|| Members { hull: matches.clone(), flows: Vec::new() });
            members.hull = hull(&members.hull, matches);
            members.flows.push(index);
            flows[index].priority = priority;
        }
        Ok(flows)
    }
}

/// The flows of one shape in a layer.
struct Members {
    /// The bits on which they all agree.
    hull: Match,
    flows: Vec<usize>,
}

impl Members {
    fn may_overlap(&self, matches: &Match, flows: &[Flow]) -> bool {
        self.hull.overlaps(matches)
            && (self.flows.len() > MAX_COMPARED
                || self.flows.iter().any(|&index| flows[index].matches.overlaps(matches)))
    }
}

/// A match with a test made from each of another's.
fn mapped(matches: &Match, change: impl Fn(&FieldMatch) -> (u128, u128)) -> Match {
    let tests = matches.fields().iter().map(|test| {
        let (value, mask) = change(test);
        FieldMatch::masked(test.field, value, mask)
    });
    tests.into_iter().try_fold(Match::default(), Match::and).unwrap_or_default()
}

fn shape_of(matches: &Match) -> Shape {
    mapped(matches, |test| (0, test.mask))
}

fn project(matches: &Match, shape: &Shape) -> Match {
    mapped(shape, |test| (matches.get(test.field).map_or(0, |own| own.value), test.mask))
}

fn hull(a: &Match, b: &Match) -> Match {
    mapped(a, |test| {
        (
            test.value,
            b.get(test.field).map_or(0, |other| test.mask & other.mask & !(test.value ^ other.value)),
        )
    })
}
