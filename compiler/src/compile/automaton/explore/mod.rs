//! Finds the situations that occur, by following sets of packets from the hosts until nothing new turns up.
//!
//! The sets may be too large without harm: that costs tags, never correctness. So wherever an exact set
//! would be dear, "all packets" takes its place.

mod moves;

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Graph, Place, PlaceId, Situation, SituationId, blame};
use crate::compile::effect::{Changes, Effect};
use crate::compile::evaluate::{Context, Evaluator};
use crate::compile::state::StateId;
use crate::compile::switches::Switches;
use crate::diagram::Node;
use crate::error::{Problem, Result};
use crate::options::Limit;
use crate::term::{Symbol, TermId};
use crate::{Field, Location, Pattern};

/// A set that has grown this often is given up on.
const MOST_GROWTHS: u8 = 200;

/// One place may have this fraction of all the states that are allowed.
const PLACE_SHARE: usize = 16;

pub(super) fn explore(switches: &mut Switches<'_>, evaluator: &mut Evaluator<'_>) -> Result<Graph> {
    let topology = &evaluator.core.topology;
    let size_budget = evaluator.diagrams.size() + evaluator.diagrams.room() / 2;
    let terms = &evaluator.core.terms;
    let assigned = terms.facts(evaluator.core.policy).assigned;
    let assigns_vlan = [Field::VlanId, Field::VlanPcp].iter().any(|&field| assigned >> field as u32 & 1 == 1);
    let mut explorer = Explorer {
        switches,
        evaluator,
        graph: Graph::default(),
        queue: VecDeque::new(),
        waiting: Vec::new(),
        is_reached: Vec::new(),
        progress: Vec::new(),
        effects: FxHashMap::default(),
        row_tables: FxHashMap::default(),
        images: FxHashMap::default(),
        to_check: BTreeMap::new(),
        size_budget,
        assigns_vlan,
    };
    let mut link_ends: FxHashMap<_, Vec<Node>> = FxHashMap::default();
    for (&from, ends) in &topology.links {
        let only = ends.first().filter(|_| ends.len() == 1);
        explorer.graph.next_place.insert(from, only.map_or(Place::Segment(from), |&end| Place::Entry(end)));
        ends.iter().for_each(|&end| link_ends.entry(end.switch).or_default().push(explorer.at_port(end)));
    }
    for &switch in topology.switches.keys() {
        let diagrams = &mut explorer.evaluator.diagrams;
        let linked = diagrams.any(link_ends.remove(&switch).unwrap_or_default());
        let (physical, unlinked) = (
            diagrams.test(Field::Port, Pattern::range(Field::Port, 0, u32::MAX.into())),
            diagrams.not(linked),
        );
        let packets = diagrams.guard(physical, unlinked);
        let place = explorer.place(Place::Hosts(switch));
        explorer.reach((place, StateId::INITIAL), packets)?;
    }
    while let Some(place) = explorer.queue.pop_front() {
        for situation in std::mem::take(&mut explorer.waiting[place.0 as usize]) {
            explorer.follow(situation).map_err(|problem| explorer.blamed(problem))?;
        }
    }
    for (situation, (step, context)) in explorer.to_check {
        explorer.evaluator.check_writes(step, context, explorer.graph[situation].packets)?;
    }
    Ok(explorer.graph.sorted_by_place())
}

#[derive(Clone, Copy, Default)]
struct Progress {
    is_queued: bool,
    is_examined: bool,
    growths: u8,
}

struct Explorer<'a, 's, 'e> {
    switches: &'a mut Switches<'s>,
    evaluator: &'a mut Evaluator<'e>,
    graph: Graph,
    /// The places with situations that wait to be followed. Taking a place's together keeps its data in the cache.
    queue: VecDeque<PlaceId>,
    waiting: Vec<Vec<SituationId>>,
    is_reached: Vec<bool>,
    progress: Vec<Progress>,
    effects: FxHashMap<Node, Rc<[(Effect, Node)]>>,
    row_tables: FxHashMap<TermId, Rc<moves::RowTable>>,
    images: FxHashMap<(Node, Changes, Option<Location>), Node>,
    /// The arrivals whose writes may clash.
    to_check: BTreeMap<SituationId, (TermId, Context)>,
    size_budget: usize,
    assigns_vlan: bool,
}

impl Explorer<'_, '_, '_> {
    fn place(&mut self, place: Place) -> PlaceId {
        let (index, is_new) = self.graph.places.insert_full(place);
        if is_new {
            self.graph.members.push(Vec::new());
            self.graph.settled.push(Changes::NONE);
            self.graph.index.push(FxHashMap::default());
            self.waiting.push(Vec::new());
            self.is_reached.push(false);
        }
        PlaceId(index as u32)
    }

    fn at_port(&mut self, at: Location) -> Node {
        self.evaluator.diagrams.test(Field::Port, Pattern::exact(Field::Port, at.port.0.into()))
    }

    /// Notes that these packets can be in this situation.
    fn reach(&mut self, (place, state): (PlaceId, StateId), packets: Node) -> Result<()> {
        let fresh = SituationId(self.graph.situations.len() as u32);
        let id = *self.graph.index[place.0 as usize].entry(state).or_insert(fresh);
        if id == fresh {
            self.graph.situations.push(Situation {
                place,
                state,
                packets: Node::NO,
                diagram: Node::NO,
                moves: SmallVec::new(),
            });
            self.graph.members[place.0 as usize].push(id);
            self.progress.push(Progress::default());
            let limits = &self.evaluator.options.limits;
            // One place with a large share of the limit is a sure sign of an explosion, and comes much sooner.
            if self.graph.situations.len().max(self.graph.members(place).len() * PLACE_SHARE) > limits.states
            {
                return Err(limits.exceeded(Limit::States));
            }
        }
        let (known, progress) =
            (&mut self.graph.situations[id.0 as usize].packets, &self.progress[id.0 as usize]);
        let is_dear = progress.growths == MOST_GROWTHS || self.evaluator.diagrams.size() > self.size_budget;
        let grown = if is_dear { Node::YES } else { self.evaluator.diagrams.or(*known, packets) };
        if std::mem::replace(known, grown) != grown || id == fresh {
            self.enqueue(id);
        }
        Ok(())
    }

    fn follow(&mut self, id: SituationId) -> Result<()> {
        let index = id.0 as usize;
        self.progress[index].is_queued = false;
        if !std::mem::replace(&mut self.progress[index].is_examined, true) {
            self.examine(id)?;
        }
        let Situation { place, packets, .. } = self.graph[id];
        // A table that ignores the state hands on whatever number it is given, so that number must mean
        // something in the next table even if no packet brings it there.
        let passes_state_on = matches!(self.graph.places[place.0 as usize],
            Place::Stage(_, stage) if !self.evaluator.terms.facts(stage).is_stateful);
        let mut arrivals: SmallVec<[_; 8]> = SmallVec::new();

        for step in self.graph[id].moves.clone() {
            if let Some(Symbol::Blurred(counter)) =
                step.mark.map(|mark| self.evaluator.terms.symbols[mark.amount].clone())
                && self.evaluator.diagrams.guard(packets, step.packets) != Node::NO
            {
                self.evaluator.blurred = Some(counter);
            }
            let Some(to) = step.to else { continue };
            let target = self.graph.places[to.0.0 as usize];
            let taken = self.evaluator.diagrams.guard(packets, step.packets);
            if taken != Node::NO || (passes_state_on && matches!(target, Place::Stage(..))) {
                let image = self.image(taken, step.changes, target);
                arrivals.push((to, image));
                self.settle(to.0, self.graph.settled[place.0 as usize], step.changes);
            }
        }
        arrivals.sort_unstable();
        for same in arrivals.chunk_by(|a, b| a.0 == b.0) {
            let packets = match same {
                [(_, only)] => *only,
                _ => self.evaluator.diagrams.any(same.iter().map(|&(_, packets)| packets).collect()),
            };
            self.reach(same[0].0, packets)?;
        }
        self.evaluator.check_size()
    }

    /// Keeps settled at a place only what these arrivals agree with.
    fn settle(&mut self, place: PlaceId, before: Changes, changes: Changes) {
        let mut arriving = self.evaluator.settle(before, changes);
        let (leaves, index) = (&mut self.evaluator.leaves, place.0 as usize);
        if let Place::Entry(at) = self.graph.places[index]
            && self.evaluator.formulas.any()
        {
            let port = self.evaluator.formulas.test(Field::Port).then_some(at.port.0.into());
            for (field, value) in [(Field::Port, port), (Field::VlanId, None), (Field::VlanPcp, None)] {
                arriving = leaves.with(arriving, field, value);
            }
        }
        let known = self.graph.settled[index];
        if !std::mem::replace(&mut self.is_reached[index], true) {
            self.graph.settled[index] = arriving;
            return;
        }
        for set in leaves.assignments(known).to_vec() {
            if leaves.assigned(arriving, set.field) != Some(set.value) {
                self.graph.settled[index] = leaves.with(self.graph.settled[index], set.field, None);
            }
        }
        if self.graph.settled[index] != known {
            for member in self.graph.members[index].clone() {
                self.progress[member.0 as usize].is_examined = false;
                self.enqueue(member);
            }
        }
    }

    fn enqueue(&mut self, id: SituationId) {
        let (progress, place) = (&mut self.progress[id.0 as usize], self.graph[id].place);
        if !std::mem::replace(&mut progress.is_queued, true) {
            progress.growths = MOST_GROWTHS.min(progress.growths + 1);
            let waiting = &mut self.waiting[place.0 as usize];
            self.queue.extend(waiting.is_empty().then_some(place));
            waiting.push(id);
        }
    }

    /// Points a problem at what makes the most crowded place have so many states.
    fn blamed(&self, problem: Problem) -> Problem {
        let crowded = self.graph.members.iter().max_by_key(|members| members.len());
        let states: Vec<StateId> = crowded.into_iter().flatten().map(|&id| self.graph[id].state).collect();
        blame::costliest(problem, &states, self.evaluator)
    }

    /// The packets as they are at `target`, after these changes.
    fn image(&mut self, packets: Node, changes: Changes, target: Place) -> Node {
        // The next table asks its own questions.
        let has_questions = !self.evaluator.terms.symbols.is_empty();
        let packets =
            if has_questions { self.evaluator.diagrams.forget(packets, Field::Answer) } else { packets };
        let entry = if let Place::Entry(at) = target { Some(at) } else { None };
        if packets == Node::NO || (changes, entry) == (Changes::NONE, None) {
            return packets;
        }
        if let Some(&known) = self.images.get(&(packets, changes, entry)) {
            return known;
        }
        let Evaluator { diagrams, leaves, .. } = &mut *self.evaluator;
        if diagrams.size() > self.size_budget {
            return Node::YES;
        }
        let assignments = leaves.assignments(changes).iter();
        let mut image =
            assignments.fold(packets, |set, next| diagrams.after_assigning(set, next.field, next.value));
        image = leaves.recalls(changes).iter().fold(image, |set, recall| diagrams.forget(set, recall.field));
        if let Some(at) = entry {
            image = diagrams.after_assigning(image, Field::Port, at.port.0.into());
            if self.assigns_vlan {
                // Where a VLAN tag was popped, the next switch sees whatever lay beneath it.
                let untagged = diagrams.test(Field::VlanId, Pattern::exact(Field::VlanId, Field::NO_VLAN));
                let popped = diagrams.guard(untagged, image);
                let beneath = [Field::VlanId, Field::VlanPcp]
                    .into_iter()
                    .fold(popped, |set, field| diagrams.forget(set, field));
                image = diagrams.or(image, beneath);
            }
        }
        self.images.insert((packets, changes, entry), image);
        image
    }
}
