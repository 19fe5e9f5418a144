//! What lies ahead of the packets at each place, worked out backwards once every way is known.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::model::{Model, Moves, PlaceId};
use super::search::{Search, Way};
use crate::check::Undecided;
use crate::diagram::Node;

type Result<T> = std::result::Result<T, Undecided>;

/// A set of packets for each place.
pub(crate) struct Futures(FxHashMap<PlaceId, Node>);

impl Futures {
    pub fn at(&self, place: PlaceId) -> Node {
        self.0.get(&place).copied().unwrap_or(Node::NO)
    }

    /// The packets of which some copy gets to the goal.
    pub fn arriving(model: &mut Model<'_>, search: &Search) -> Result<Self> {
        Self(FxHashMap::default()).settle(model, search, |model, moves, futures| {
            let mut sets = Vec::from_iter(moves.goals.iter().map(|(_, set)| *set));
            sets.extend(moves.edges.iter().map(|edge| model.both(edge.set, futures.at(edge.to))));
            model.store.diagrams.any(sets)
        })
    }

    /// The packets of which some copy gets to the goal, whatever the answers on the way.
    fn surely_arriving(model: &mut Model<'_>, search: &Search) -> Result<Self> {
        Self(FxHashMap::default()).settle(model, search, |model, moves, futures| {
            let sets = moves.edges.iter().map(|edge| model.both(edge.asking, futures.at(edge.to)));
            let sets = sets.chain(moves.excused).collect();
            let arriving = model.store.diagrams.any(sets);
            model.whatever_the_answers(arriving)
        })
    }

    /// The packets of which some copy can go on for ever.
    fn endless(model: &mut Model<'_>, search: &Search) -> Result<Self> {
        let all = search.reached.iter().map(|(&place, &set)| (place, set));
        Self(all.collect()).settle(model, search, |model, moves, futures| {
            let sets = moves.edges.iter().map(|edge| model.both(edge.set, futures.at(edge.to))).collect();
            model.store.diagrams.any(sets)
        })
    }

    /// Applies a monotone rule until nothing changes. It sweeps the places with successors first, so that the number
    /// of sweeps depends on how cycles nest, and not on how long the ways are.
    fn settle(
        mut self,
        model: &mut Model<'_>,
        search: &Search,
        rule: impl Fn(&mut Model<'_>, &Moves, &Self) -> Node,
    ) -> Result<Self> {
        let order = successors_first(model, search)?;
        let mut readers = FxHashMap::<PlaceId, Vec<usize>>::default();
        for (index, &place) in order.iter().enumerate() {
            model.moves(place)?.edges.iter().for_each(|edge| readers.entry(edge.to).or_default().push(index));
        }
        let (mut pending, mut next) = (BTreeSet::from_iter(0..order.len()), 0);
        while let Some(&index) = pending.range(next..).next().or(pending.first()) {
            pending.remove(&index);
            next = index + 1;
            let (place, moves) = (order[index], model.moves(order[index])?);
            let set = rule(model, &moves, &self);
            let set = model.both(search.reached[&place], set);
            model.poll()?;
            if self.0.insert(place, set).unwrap_or(Node::NO) != set {
                pending.extend(readers.get(&place).into_iter().flatten());
            }
        }
        Ok(self)
    }
}

/// The places that were reached, in the order in which a depth-first search leaves them.
fn successors_first(model: &mut Model<'_>, search: &Search) -> Result<Vec<PlaceId>> {
    let (mut order, mut seen) = (Vec::new(), FxHashSet::default());
    let mut stack = Vec::from_iter(search.reached.keys().map(|&place| (place, false)));
    while let Some((place, is_leaving)) = stack.pop() {
        if is_leaving {
            order.push(place);
        } else if seen.insert(place) {
            stack.push((place, true));
            for edge in &model.moves(place)?.edges {
                if search.reached.contains_key(&edge.to)
                    && model.both(search.reached[&place], edge.set) != Node::NO
                {
                    stack.push((edge.to, false));
                }
            }
        }
    }
    Ok(order)
}

/// Packets of which perhaps no copy gets to the goal, at most `most` sets of them, the soonest dropped first.
pub(super) fn losses(model: &mut Model<'_>, most: usize) -> Result<Vec<Way>> {
    let search = Search::complete(model)?;
    let arriving = Futures::surely_arriving(model, &search)?;
    let mut seeds = Vec::new();
    for entry in search.visits().take_while(|visit| visit.depth == 0) {
        let lost = model.store.diagrams.minus(entry.set, arriving.at(entry.place));
        seeds.extend(model.is_real(lost).then_some((entry.place, lost)));
    }
    let (mut search, mut ways) = (Search::new(&seeds), Vec::new());
    while ways.len() < most
        && let Some(visit) = search.next(model)?
    {
        let onward = model.moves(visit.place)?.edges.iter().map(|edge| edge.asking).collect();
        let onward = model.store.diagrams.any(onward);
        let onward = model.whatever_the_answers(onward);
        let stuck = model.store.diagrams.minus(visit.set, onward);
        ways.extend(search.way(model, visit, stuck)?);
    }
    // Some are never dropped, but travel for ever.
    let endless = seeds.into_iter().take(most - ways.len());
    ways.extend(endless.map(|(place, set)| Way {
        first: model.switch(place),
        arrivals: Vec::new(),
        set,
        is_pumped: false,
    }));
    model.poll().map(|()| ways)
}

/// The shortest way that comes back to a place on it, and so can go on for ever.
pub(super) fn shortest_loop(model: &mut Model<'_>) -> Result<Option<Way>> {
    let search = Search::complete(model)?;
    let (endless, mut best) = (Futures::endless(model, &search)?, None::<Way>);
    for start in search.visits().filter(|visit| visit.depth > 0) {
        let set = model.both(start.set, endless.at(start.place));
        let room =
            best.as_ref().map_or(usize::MAX, |best| best.arrivals.len().saturating_sub(start.depth + 1));
        if room > 0
            && model.is_real(set)
            && let Some(cycle) = shortest_cycle(model, start.place, set, room)?
            && let Some(mut way) = search.way(model, start, cycle.set)?
        {
            way.arrivals.extend(cycle.arrivals);
            best = Some(way);
        }
    }
    model.poll().map(|()| best)
}

/// The shortest way from a place back to it, of at most `most` links.
fn shortest_cycle(model: &mut Model<'_>, start: PlaceId, set: Node, most: usize) -> Result<Option<Way>> {
    let mut search = Search::new(&[(start, set)]);
    while let Some(visit) = search.next(model)?.filter(|visit| visit.depth < most) {
        for edge in model.moves(visit.place)?.edges.iter().filter(|edge| edge.to == start) {
            if let Some(mut way) = search.way(model, visit, edge.set)? {
                way.arrivals.extend(model.location(start));
                return Ok(Some(way));
            }
        }
    }
    Ok(None)
}
