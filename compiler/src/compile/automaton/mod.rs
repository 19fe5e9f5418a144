//! The states that packets can be in, and the tag numbers that stand for them.
//!
//! A *place* is somewhere that a packet can be: at the end of a link, or at the start of a table. A *situation*
//! is a place and a state. [`explore`] finds the situations that occur, with the headers that packets can have
//! in each. [`minimize`] groups those of one place that no packet can tell apart into classes. [`number`] gives
//! the classes numbers, so that a packet can keep its number for as long as possible.
//!
//! A state that never occurs at a place is treated there like the place's first state, its *stand-in*. Without
//! that, a state would differ from another merely because its packets take fewer of the ways out.

mod blame;
mod explore;
mod minimize;
mod number;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::effect::{Changes, Effect, Exit, Mark};
use super::evaluate::{Context, Evaluator};
use super::state::StateId;
use super::switches::Switches;
use crate::diagram::Node;
use crate::error::Result;
use crate::term::{Interner, TermId};
use crate::{Location, SwitchId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Place {
    /// The ports of a switch that face hosts.
    Hosts(SwitchId),
    /// A port where a link ends.
    Entry(Location),
    /// A port whose frames reach several others.
    Segment(Location),
    /// The start of the table that a jump leads to.
    Stage(SwitchId, TermId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct PlaceId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SituationId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct ClassId(u32);

/// A number in the tag field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Number(pub u32);

#[derive(Clone)]
struct Situation {
    place: PlaceId,
    state: StateId,
    /// At least the packets that can be in it.
    packets: Node,
    /// The table's diagram; `NO` for a table of rows, which has one for each row.
    diagram: Node,
    moves: SmallVec<[Move; 2]>,
}

/// One thing that happens to some of the packets in a situation.
#[derive(Clone, Copy)]
struct Move {
    packets: Node,
    /// In a table of rows, the number of the body or guard that it belongs to.
    part: u32,
    changes: Changes,
    /// The write that it stands for, if it is no copy.
    mark: Option<Mark>,
    /// `None` for a copy that leaves the network.
    to: Option<(PlaceId, StateId)>,
}

/// The situations that occur.
#[derive(Default)]
struct Graph {
    places: Interner<Place>,
    /// The situations of each place; the first is its stand-in.
    members: Vec<Vec<SituationId>>,
    /// For each place, the fields that are the same in every packet that gets there.
    settled: Vec<Changes>,
    situations: Vec<Situation>,
    /// For each place, the situation of each state that occurs there.
    index: Vec<FxHashMap<StateId, SituationId>>,
    /// Where the frames of each sending port are next.
    next_place: FxHashMap<Location, Place>,
}

impl Graph {
    /// The same graph, with each place's situations side by side, which is the order that all later passes take.
    fn sorted_by_place(mut self) -> Self {
        let mut sorted = Vec::with_capacity(self.situations.len());
        for (members, index) in self.members.iter_mut().zip(&mut self.index) {
            for member in members {
                let situation = &self.situations[member.0 as usize];
                *member = SituationId(sorted.len() as u32);
                index.insert(situation.state, *member);
                sorted.push(situation.clone());
            }
        }
        Self { situations: sorted, ..self }
    }

    fn place_id(&self, place: Place) -> Option<PlaceId> {
        self.places.get_index_of(&place).map(|index| PlaceId(index as u32))
    }

    fn members(&self, place: PlaceId) -> &[SituationId] {
        &self.members[place.0 as usize]
    }

    /// The situation itself if it occurs, else the place's stand-in.
    fn or_stand_in(&self, (place, state): (PlaceId, StateId)) -> Option<SituationId> {
        self.find((place, state)).or_else(|| self.members(place).first().copied())
    }

    fn find(&self, (place, state): (PlaceId, StateId)) -> Option<SituationId> {
        self.index[place.0 as usize].get(&state).copied()
    }

    /// Where an effect takes a copy.
    fn destination(
        &self,
        effect: Effect,
        context: Context,
        evaluator: &mut Evaluator<'_>,
    ) -> Option<(Place, StateId)> {
        let state = effect.state.unwrap_or(context.state);
        match effect.exit {
            Exit::Jump(stage) => Some((Place::Stage(context.switch, stage), state)),
            Exit::Cross(port, labels) => {
                let state = evaluator.states.with_labels(state, evaluator.leaves.labels(labels));
                Some((self.next_place[&Location { switch: context.switch, port }], state))
            }
            _ => None,
        }
    }
}

impl std::ops::Index<SituationId> for Graph {
    type Output = Situation;

    fn index(&self, id: SituationId) -> &Situation {
        &self.situations[id.0 as usize]
    }
}

/// One of the ways in which a place must treat packets.
#[derive(Clone, Copy, Debug)]
pub(super) struct Variant {
    pub situation: SituationId,
    /// The state, without the labels that brought the packet here.
    pub state: StateId,
    pub settled: Changes,
    pub diagram: Node,
    pub recognition: Recognition,
}

/// How a variant's packets are told from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Recognition {
    /// There are no others, and the tag holds this number, if that is known.
    Only(Option<Number>),
    ByTag(Number),
    /// By being in this set. The tag holds 0.
    ByHeaders(Node),
}

pub(super) struct Automaton {
    graph: Graph,
    classes: Vec<ClassId>,
    numbering: number::Numbering,
    /// For each class with several members, the places that some member's packets go to.
    reached: FxHashSet<(ClassId, PlaceId)>,
}

impl Automaton {
    pub fn build(switches: &mut Switches<'_>, evaluator: &mut Evaluator<'_>) -> Result<Self> {
        let graph = explore::explore(switches, evaluator)?;
        let classes = minimize::minimize(&graph, &mut evaluator.diagrams);
        let numbering = number::number(&graph, &classes, evaluator)?;
        evaluator.check_size()?;
        let mut sizes = vec![0_u32; graph.situations.len()];
        classes.iter().for_each(|class| sizes[class.0 as usize] += 1);
        let mut reached = FxHashSet::default();
        for (situation, &class) in
            graph.situations.iter().zip(&classes).filter(|(_, class)| sizes[class.0 as usize] > 1)
        {
            let targets =
                situation.moves.iter().filter_map(|step| step.to).filter(|&to| graph.find(to).is_some());
            reached.extend(targets.map(|(place, _)| (class, place)));
        }
        Ok(Self { graph, classes, numbering, reached })
    }

    /// The tags on the link that starts at this port.
    pub fn tags_from(&self, from: Location) -> Vec<u32> {
        self.numbering.tags_from(from).iter().map(|number| number.0).collect()
    }

    /// The variants of a place; none if no packet gets there.
    pub fn variants(&self, place: Place, evaluator: &mut Evaluator<'_>) -> Vec<Variant> {
        let Some(id) = self.graph.place_id(place) else { return Vec::new() };
        let each = self.numbering.recognize(id, &self.graph, &self.classes, evaluator).into_iter();
        each.map(|(situation, recognition)| {
            let Situation { state, diagram, .. } = self.graph[situation];
            let (state, settled) =
                (evaluator.states.with_labels(state, &[]), self.graph.settled[id.0 as usize]);
            Variant { situation, state, settled, diagram, recognition }
        })
        .collect()
    }

    /// The number that the tag must hold after this effect, if that matters.
    pub fn number_after(
        &self,
        situation: SituationId,
        effect: Effect,
        context: Context,
        evaluator: &mut Evaluator<'_>,
    ) -> Option<Number> {
        let (place, state) = self.graph.destination(effect, context, evaluator)?;
        let place = self.graph.place_id(place)?;
        // Packets that really are in another state of this class may take a way that this state's never do.
        let is_taken = || self.reached.contains(&(self.classes[situation.0 as usize], place));
        let stand_in = || self.graph.members(place).first().copied().filter(|_| is_taken());
        self.numbering.to_write(self.graph.find((place, state)).or_else(stand_in)?)
    }
}
