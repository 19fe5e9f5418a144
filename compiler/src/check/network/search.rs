//! A breadth-first search from sets of packets, and the way back from what it finds.

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::counters::Counters;
use super::model::{Edge, Model, Place, PlaceId};
use crate::check::Undecided;
use crate::diagram::Node;
use crate::{Field, Location, SwitchId};

type Result<T> = std::result::Result<T, Undecided>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct VisitId(usize);

/// The packets that first get to a place after some number of links.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Visit {
    pub id: VisitId,
    pub place: PlaceId,
    pub set: Node,
    pub depth: usize,
}

/// An earlier visit, and the edge from it. Without an edge, the copy has gone round a cycle very many times.
type Parent = (VisitId, Option<Edge>);

/// A way that all the packets of a set can take.
#[derive(Clone, Debug)]
pub(crate) struct Way {
    pub first: SwitchId,
    /// Where they arrive after each link.
    pub arrivals: Vec<Location>,
    pub set: Node,
    /// Whether it stands for going round a cycle in it until a variable is at its greatest.
    pub is_pumped: bool,
}

#[derive(Default)]
pub(crate) struct Search {
    visits: Vec<(Visit, Vec<Parent>)>,
    /// How many of the visits have been given out, and how many followed.
    given: usize,
    followed: usize,
    pub reached: IndexMap<PlaceId, Node, FxBuildHasher>,
    /// If covered copies are dropped: the best so far, among those that can cover each other.
    fronts: Option<FxHashMap<Place, Vec<(PlaceId, Node)>>>,
}

impl Search {
    pub fn new(seeds: &[(PlaceId, Node)]) -> Self {
        let mut search = Self::default();
        seeds.iter().for_each(|&(place, set)| _ = search.add(place, set, 0, Vec::new()));
        search.reached.extend(seeds.iter().copied());
        search
    }

    /// A search that still finds the nearest and the best goal, but not every way.
    pub fn for_goals(model: &mut Model<'_>) -> Result<Self> {
        let fronts = model.rules.counters.can_cover().then(FxHashMap::default);
        Ok(Self { fronts, ..Self::new(&model.entries()?) })
    }

    /// A search that has found every way.
    pub fn complete(model: &mut Model<'_>) -> Result<Self> {
        let mut search = Self::new(&model.entries()?);
        while search.next(model)?.is_some() {}
        Ok(search)
    }

    pub fn visits(&self) -> impl Iterator<Item = Visit> + '_ {
        self.visits.iter().map(|(visit, _)| *visit)
    }

    /// The next visit, nearest first.
    pub fn next(&mut self, model: &mut Model<'_>) -> Result<Option<Visit>> {
        if self.given == self.visits.len() {
            self.cross_links(model)?;
        }
        model.poll()?;
        let visit = self.visits.get(self.given).map(|(visit, _)| *visit);
        self.given += usize::from(visit.is_some());
        Ok(visit)
    }

    fn add(&mut self, place: PlaceId, set: Node, depth: usize, parents: Vec<Parent>) -> Visit {
        let visit = Visit { id: VisitId(self.visits.len()), place, set, depth };
        self.visits.push_mut((visit, parents)).0
    }

    fn cross_links(&mut self, model: &mut Model<'_>) -> Result<()> {
        let (mut offers, mut depth) = (IndexMap::<_, (Vec<Node>, Vec<Parent>), FxBuildHasher>::default(), 0);
        for (visit, _) in &self.visits[std::mem::replace(&mut self.followed, self.given)..] {
            depth = visit.depth + 1;
            for &edge in &model.moves(visit.place)?.edges {
                let mut set = model.both(visit.set, edge.set);
                // Sets that differ only in a port that nothing reads again would be followed separately.
                if model.location(visit.place).is_none() && !model.place(edge.to).guise.holds_entry_port() {
                    set = model.store.diagrams.forget(set, Field::Port);
                }
                if set != Node::NO {
                    let (sets, parents) = offers.entry(edge.to).or_default();
                    sets.push(set);
                    parents.push((visit.id, Some(edge)));
                }
            }
            model.poll()?;
        }
        for (place, (sets, parents)) in offers {
            let set = model.store.diagrams.any(sets);
            if let Some((visit, beats_another)) = self.offer(model, place, set, depth, parents)
                && beats_another
            {
                self.pump(model, visit)?;
            }
            model.poll()?;
        }
        Ok(())
    }

    /// Makes a visit of the packets that are new to a place, and says whether it covers an earlier one.
    fn offer(
        &mut self,
        model: &mut Model<'_>,
        place: PlaceId,
        set: Node,
        depth: usize,
        parents: Vec<Parent>,
    ) -> Option<(Visit, bool)> {
        let known = self.reached.get(&place).copied().unwrap_or(Node::NO);
        let mut set = model.store.diagrams.minus(set, known);
        let tallies = |model: &Model<'_>, place| model.place(place).guise.tallies.clone();
        let own = tallies(model, place);
        let key = || model.place(place).with(model.rules.counters.rigid_part(&own));
        let front = self.fronts.as_mut().map(|fronts| fronts.entry(key()).or_default());
        for &(other, covered) in front.iter().flat_map(|front| front.iter()) {
            if model.rules.counters.covers(&model.place(other).guise.tallies, &own) {
                set = model.store.diagrams.minus(set, covered);
            }
        }
        // Headers that no frame has must not lead to new places, of which there may be no end.
        if set == Node::NO || (known == Node::NO && !model.is_real(set)) {
            return None;
        }
        let mut beats_another = false;
        if let Some(front) = front {
            front.retain(|&(other, covered)| {
                let covers = model.rules.counters.covers(&own, &model.place(other).guise.tallies);
                beats_another |= covers;
                !covers || model.store.diagrams.minus(covered, set) != Node::NO
            });
            front.push((place, set));
        }
        self.reached.insert(place, model.store.diagrams.or(known, set));
        model.store.hold(2 * (size_of::<Visit>() + parents.capacity() * size_of::<Parent>()));
        Some((self.add(place, set, depth, parents), beats_another))
    }

    /// If a visit comes from one that it covers, by a cycle that only raises a measured variable, then the packets can
    /// go round again and again. So they can also be here with that variable at its greatest.
    fn pump(&mut self, model: &mut Model<'_>, visit: Visit) -> Result<()> {
        let (here, mut earlier, mut set) = (model.place(visit.place).clone(), visit.id, visit.set);
        let mut raised = model.rules.counters.rising().fold(0, |bits, (_, bit)| bits | bit);
        while raised != 0
            && let Some(((parent, Some(edge)), narrowed)) = self.parent(model, earlier, set)
        {
            (earlier, set, raised) = (parent, narrowed, raised & !edge.reshaped);
            let (there, counters) = (model.place(self.visits[parent.0].0.place), &model.rules.counters);
            let (new, old) = (&here.guise.tallies, &there.guise.tallies);
            if there.with(new.clone()) != here || !counters.covers(new, old) {
                continue;
            }
            let mut pumped = new.clone();
            for (counter, bit) in counters.rising() {
                if raised & bit != 0 && Counters::read(new, counter) > Counters::read(old, counter) {
                    counters.write(&mut pumped, counter, Some(u64::MAX));
                }
            }
            if pumped != *new {
                let place = model.place_id(here.with(pumped))?;
                self.offer(model, place, set, visit.depth, vec![(visit.id, None)]);
                break;
            }
        }
        Ok(())
    }

    /// Where some real packets of a visit's set came from, and which ones.
    fn parent(&self, model: &mut Model<'_>, visit: VisitId, set: Node) -> Option<(Parent, Node)> {
        self.visits[visit.0].1.iter().find_map(|&(parent, edge)| {
            let taken = model.both(set, edge.map_or(Node::YES, |edge| edge.set));
            let narrowed = model.both(taken, self.visits[parent.0].0.set);
            model.is_real(narrowed).then_some(((parent, edge), narrowed))
        })
    }

    /// A shortest way to a visit for some of these packets, if any of them is real and belongs to it.
    pub fn way(&self, model: &mut Model<'_>, mut visit: Visit, set: Node) -> Result<Option<Way>> {
        let (mut set, mut arrivals, mut is_pumped) = (model.both(visit.set, set), Vec::new(), false);
        if !model.is_real(set) {
            return model.poll().map(|()| None);
        }
        while let Some(((parent, edge), narrowed)) = self.parent(model, visit.id, set) {
            arrivals.extend(model.location(visit.place).filter(|_| edge.is_some()));
            is_pumped |= edge.is_none();
            (visit, set) = (self.visits[parent.0].0, narrowed);
        }
        arrivals.reverse();
        model.poll().map(|()| Some(Way { first: model.switch(visit.place), arrivals, set, is_pumped }))
    }
}
