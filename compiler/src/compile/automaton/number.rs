//! Gives the classes the numbers that the tag holds.
//!
//! Numbers only have to differ within a *space*: the tables of one switch, or the links that share ports. So
//! every space starts again from 1. As in register allocation, a state prefers the number that it has in other
//! spaces, since a number that stays the same needs no rule to rewrite it.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use petgraph::unionfind::UnionFind;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::{ClassId, Graph, Number, Place, PlaceId, Recognition, SituationId, blame};
use crate::compile::evaluate::Evaluator;
use crate::compile::state::StateId;
use crate::diagram::Node;
use crate::error::{ErrorKind, Problem, Result};
use crate::tables::TagKind;
use crate::term::Interner;
use crate::{Field, Location, SwitchId};

/// A link does without tags if the headers that tell its classes apart take about this many edges a class.
const EDGES_PER_CLASS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum SpaceKey {
    Switch(SwitchId),
    /// Named by one of its ports.
    Links(Location),
}

struct Space {
    key: SpaceKey,
    places: Vec<PlaceId>,
    /// The states that need a number each, with the others that can share it.
    groups: Vec<Vec<StateId>>,
}

pub(super) struct Numbering {
    /// For each situation, the number that stands for it; `None` if its place does not read the tag.
    numbers: Vec<Option<Number>>,
    /// For each sending port, its space's name.
    link_spaces: FxHashMap<Location, Location>,
    tags: FxHashMap<Location, Vec<Number>>,
    /// For each end of a tagged link, the numbers that can arrive, each with a situation that it stands for.
    readings: FxHashMap<PlaceId, Vec<(Number, SituationId)>>,
    /// The places that frames reach with no tag.
    untagged: FxHashSet<PlaceId>,
}

pub(super) fn number(graph: &Graph, classes: &[ClassId], evaluator: &mut Evaluator<'_>) -> Result<Numbering> {
    let (link_spaces, end_spaces) = join_links(evaluator);
    let mut numbering = Numbering {
        numbers: vec![None; graph.situations.len()],
        link_spaces,
        tags: FxHashMap::default(),
        readings: FxHashMap::default(),
        untagged: FxHashSet::default(),
    };
    let mut places: BTreeMap<SpaceKey, Vec<PlaceId>> = BTreeMap::new();
    for (id, place) in (0..).map(PlaceId).zip(&graph.places) {
        match *place {
            Place::Hosts(_) => drop(numbering.untagged.insert(id)),
            Place::Stage(switch, _) => places.entry(SpaceKey::Switch(switch)).or_default().push(id),
            Place::Entry(at) => places.entry(SpaceKey::Links(end_spaces[&at])).or_default().push(id),
            Place::Segment(from) => {
                places.entry(SpaceKey::Links(numbering.link_spaces[&from])).or_default().push(id)
            }
        }
    }
    let mut spaces = Vec::new();
    for (key, places) in places {
        let is_wire = matches!(key, SpaceKey::Links(_));
        if is_wire && places.iter().all(|&place| headers_suffice(graph, classes, place, evaluator)) {
            numbering.untagged.extend(places);
        } else {
            spaces.push(Space { key, groups: group_states(graph, classes, &places), places });
        }
    }
    spaces.sort_by_key(|space| std::cmp::Reverse(space.groups.len()));
    let mut preferred = FxHashMap::default();
    for space in &spaces {
        let capacity = match space.key {
            SpaceKey::Links(_) => evaluator.options.tag_kind.max_tag(),
            SpaceKey::Switch(_) => u32::MAX,
        };
        if let (SpaceKey::Links(from), true) = (space.key, space.groups.len() > capacity as usize) {
            return Err(overflow(from, space, evaluator));
        }
        numbering.assign(space, &choose_numbers(&space.groups, capacity, &mut preferred), graph, classes);
    }
    Ok(numbering)
}

/// Names the space of each sending port and of each receiving port. A port that receives from several must
/// read all their tags alike.
fn join_links(evaluator: &Evaluator<'_>) -> (FxHashMap<Location, Location>, FxHashMap<Location, Location>) {
    let links = &evaluator.core.topology.links;
    let senders: Vec<Location> = links.keys().copied().collect();
    let mut joined = UnionFind::<usize>::new(senders.len());
    let mut first_sender = FxHashMap::default();
    for (index, ends) in links.values().enumerate() {
        for &end in ends {
            joined.union(index, *first_sender.entry(end).or_insert(index));
        }
    }
    let name = |index: usize| senders[joined.find(index)];
    let of_senders = senders.iter().enumerate().map(|(index, &from)| (from, name(index))).collect();
    (of_senders, first_sender.into_iter().map(|(end, index)| (end, name(index))).collect())
}

/// One member of each class of a place, with the packets of the whole class.
fn packets_by_class(
    graph: &Graph,
    classes: &[ClassId],
    place: PlaceId,
) -> impl ExactSizeIterator<Item = (SituationId, Vec<Node>)> + use<> {
    let mut sets: IndexMap<ClassId, (SituationId, Vec<Node>), FxBuildHasher> = IndexMap::default();
    for &member in graph.members(place) {
        sets.entry(classes[member.0 as usize]).or_insert((member, Vec::new())).1.push(graph[member].packets);
    }
    sets.into_values()
}

/// Whether a packet's headers tell its class, at no great cost in rules.
fn headers_suffice(
    graph: &Graph,
    classes: &[ClassId],
    place: PlaceId,
    evaluator: &mut Evaluator<'_>,
) -> bool {
    let by_class = packets_by_class(graph, classes, place);
    // A segment makes no decision; its ends do.
    if by_class.len() <= 1 || matches!(graph.places[place.0 as usize], Place::Segment(_)) {
        return true;
    }
    let diagrams = &mut evaluator.diagrams;
    let (mut budget, mut seen) = (EDGES_PER_CLASS * by_class.len(), Node::NO);
    for (_, sets) in by_class {
        let packets = diagrams.any(sets);
        let branches = diagrams.nodes(packets).into_iter().filter_map(|node| diagrams.branch(node));
        let size: usize = branches.map(|branch| branch.interval_count()).sum();
        if size > budget || diagrams.guard(seen, packets) != Node::NO {
            return false;
        }
        (budget, seen) = (budget - size, diagrams.or(seen, packets));
    }
    true
}

/// The states of a space, grouped so that those of one group are in the same class at every place.
fn group_states(graph: &Graph, classes: &[ClassId], places: &[PlaceId]) -> Vec<Vec<StateId>> {
    // A state's key lists the places where its class is not the stand-in's.
    let mut keys: BTreeMap<StateId, Vec<ClassId>> = BTreeMap::new();
    for &place in places {
        let members = graph.members(place);
        for &member in members {
            let class = classes[member.0 as usize];
            keys.entry(graph[member].state)
                .or_default()
                .extend((class != classes[members[0].0 as usize]).then_some(class));
        }
    }
    let mut groups: IndexMap<Vec<ClassId>, Vec<StateId>, FxBuildHasher> = IndexMap::default();
    keys.into_iter().for_each(|(state, key)| groups.entry(key).or_default().push(state));
    groups.into_values().collect()
}

/// A number for each group: one that its states have elsewhere if that is free, else the least that is.
fn choose_numbers(
    groups: &[Vec<StateId>],
    capacity: u32,
    preferred: &mut FxHashMap<StateId, Number>,
) -> Vec<Number> {
    let mut taken = FxHashSet::default();
    let mut wishes = vec![None; groups.len()];
    // A small group has fewer numbers to choose from, so it chooses first.
    let mut order: Vec<usize> = (0..groups.len()).collect();
    order.sort_by_key(|&index| groups[index].len());
    for index in order {
        let mut known = groups[index].iter().filter_map(|state| preferred.get(state).copied());
        wishes[index] = known.find(|number| number.0 <= capacity && taken.insert(*number));
    }
    let mut free = (1..).map(Number).filter(|number| !taken.contains(number));
    let numbers: Vec<Number> = wishes.into_iter().filter_map(|wish| wish.or_else(|| free.next())).collect();
    for (group, &number) in groups.iter().zip(&numbers) {
        for &state in group {
            preferred.entry(state).or_insert(number);
        }
    }
    numbers
}

fn overflow(from: Location, space: &Space, evaluator: &mut Evaluator<'_>) -> Problem {
    let kind = evaluator.options.tag_kind;
    let message = format!(
        "the link at {}@{} needs {} tags, but {} holds only {}",
        evaluator.core.topology.switch_name(from.switch),
        from.port,
        space.groups.len(),
        if kind == TagKind::Vlan { "a VLAN tag" } else { "an MPLS label" },
        kind.max_tag(),
    );
    let problem = Problem::new(ErrorKind::Limit, message).help(match kind {
        TagKind::Vlan => "`--tags mpls` has room for more; or let packets remember less",
        TagKind::Mpls => "let packets remember less, or ask about them nearer to where it happened",
    });
    let states: Vec<StateId> = space.groups.iter().map(|group| group[0]).collect();
    blame::costliest(problem, &states, evaluator)
}

impl Numbering {
    fn assign(&mut self, space: &Space, numbers: &[Number], graph: &Graph, classes: &[ClassId]) {
        let each = space
            .groups
            .iter()
            .zip(numbers)
            .flat_map(|(group, &number)| group.iter().map(move |&state| (state, number)));
        let of_state: FxHashMap<StateId, Number> = each.collect();
        let mut in_use = Interner::default();
        for &place in &space.places {
            let members = graph.members(place);
            let class_of = |member: &SituationId| classes[member.0 as usize];
            let mut of_class = FxHashMap::default();
            for member in members {
                let own = of_state[&graph[*member].state];
                self.numbers[member.0 as usize] = match space.key {
                    // Equal copies must get equal tags, whichever member of the class each is taken for.
                    SpaceKey::Links(_) => Some(*of_class.entry(class_of(member)).or_insert(own)),
                    SpaceKey::Switch(_) => Some(own),
                };
                in_use.insert(own);
            }
            if matches!(space.key, SpaceKey::Switch(_))
                && members.iter().all(|member| class_of(member) == class_of(&members[0]))
            {
                members.iter().for_each(|member| self.numbers[member.0 as usize] = None);
            }
            if let (SpaceKey::Links(_), Place::Entry(_)) = (space.key, graph.places[place.0 as usize]) {
                let own = members.iter().map(|&member| (of_state[&graph[member].state], member));
                self.readings.insert(place, own.collect::<BTreeMap<_, _>>().into_iter().collect());
            }
        }
        if let SpaceKey::Links(name) = space.key {
            in_use.sort_unstable();
            self.tags.insert(name, in_use.into_iter().collect());
        }
    }

    pub fn tags_from(&self, from: Location) -> &[Number] {
        self.tags.get(&self.link_spaces[&from]).map_or(&[], Vec::as_slice)
    }

    /// The number that the tag must hold when a packet gets into this situation.
    pub fn to_write(&self, situation: SituationId) -> Option<Number> {
        self.numbers[situation.0 as usize]
    }

    /// A situation for each kind of packet that a place must tell apart, and how it can.
    pub fn recognize(
        &self,
        place: PlaceId,
        graph: &Graph,
        classes: &[ClassId],
        evaluator: &mut Evaluator<'_>,
    ) -> Vec<(SituationId, Recognition)> {
        let is_untagged = self.untagged.contains(&place);
        let by_class = packets_by_class(graph, classes, place);
        if by_class.len() == 1 {
            return vec![(graph.members(place)[0], Recognition::Only(is_untagged.then_some(Number(0))))];
        }
        if is_untagged {
            let diagrams = &mut evaluator.diagrams;
            let each = by_class.map(|(member, sets)| {
                let packets = diagrams.any(sets);
                (member, Recognition::ByHeaders(diagrams.forget(packets, Field::Port)))
            });
            return each.collect();
        }
        let numbered = self.readings.get(&place).cloned().unwrap_or_else(|| {
            let each =
                graph.members(place).iter().filter_map(|&member| Some((self.to_write(member)?, member)));
            each.collect::<BTreeMap<_, _>>().into_iter().collect()
        });
        numbered.into_iter().map(|(number, member)| (member, Recognition::ByTag(number))).collect()
    }
}
