//! Groups the situations of each place into classes that no packet can tell apart.
//!
//! This is partition refinement. All situations of a place start in one class, and a class splits when its
//! members treat the place's packets differently, or send them on to different classes. Only situations whose
//! successors have changed class are looked at again.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{ClassId, Graph, SituationId};
use crate::compile::effect::{Changes, Mark};
use crate::diagram::{Diagrams, Node};
use crate::term::Interner;

/// A move, cut down to the packets that can be at its place.
#[derive(Clone, Copy)]
struct Edge {
    packets: Node,
    part: u32,
    changes: Changes,
    mark: Option<Mark>,
    to: Option<SituationId>,
}

/// For each visible effect and next class, the packets that get it.
type Signature = SmallVec<[((u32, Changes, Option<Mark>, Option<ClassId>), Node); 4]>;

/// The class of each situation.
pub(super) fn minimize(graph: &Graph, diagrams: &mut Diagrams) -> Vec<ClassId> {
    let count = graph.situations.len();
    let mut refiner = Refiner {
        edges: Vec::new(),
        edge_starts: vec![0],
        classes: vec![ClassId(0); count],
        members: Vec::new(),
        positions: vec![0; count],
        stale: Vec::new(),
        is_stale: vec![false; count],
        queue: VecDeque::new(),
    };
    let sets =
        graph.members.iter().map(|members| members.iter().map(|&member| graph[member].packets).collect());
    let at_place: Vec<Node> =
        sets.map(|sets: Interner<Node>| diagrams.any(sets.into_iter().collect())).collect();
    for situation in &graph.situations {
        let edges = situation.moves.iter().filter_map(|step| {
            let packets = diagrams.guard(at_place[situation.place.0 as usize], step.packets);
            let to = step.to.and_then(|to| graph.or_stand_in(to));
            (packets != Node::NO).then_some(Edge {
                packets,
                part: step.part,
                changes: step.changes,
                mark: step.mark,
                to,
            })
        });
        refiner.edges.extend(edges);
        refiner.edge_starts.push(refiner.edges.len());
    }
    let (sources, source_starts) = refiner.sources();
    for members in graph.members.iter().filter(|members| !members.is_empty()) {
        refiner.add_class(members.clone());
        members.iter().for_each(|&member| refiner.mark_stale(member));
    }
    while let Some(class) = refiner.queue.pop_front() {
        for moved in refiner.split(class, diagrams) {
            let moved = moved.0 as usize;
            sources[source_starts[moved]..source_starts[moved + 1]]
                .iter()
                .for_each(|&source| refiner.mark_stale(source));
        }
    }
    refiner.classes
}

struct Refiner {
    edges: Vec<Edge>,
    edge_starts: Vec<usize>,
    classes: Vec<ClassId>,
    members: Vec<Vec<SituationId>>,
    /// Where each situation is among its class's members.
    positions: Vec<u32>,
    /// For each class, the members that may no longer be like the others.
    stale: Vec<Vec<SituationId>>,
    is_stale: Vec<bool>,
    queue: VecDeque<ClassId>,
}

impl Refiner {
    fn edges_of(&self, id: SituationId) -> &[Edge] {
        &self.edges[self.edge_starts[id.0 as usize]..self.edge_starts[id.0 as usize + 1]]
    }

    /// The situations that lead to each one, in one list, and where each one's start.
    fn sources(&self) -> (Vec<SituationId>, Vec<usize>) {
        let mut starts = vec![0; self.classes.len() + 1];
        self.edges.iter().filter_map(|edge| edge.to).for_each(|to| starts[to.0 as usize] += 1);
        let mut total = 0;
        for start in &mut starts {
            total += *start;
            *start = total;
        }
        let mut sources = vec![SituationId(0); total];
        for source in (0..self.classes.len() as u32).map(SituationId) {
            for to in self.edges_of(source).iter().filter_map(|edge| edge.to) {
                starts[to.0 as usize] -= 1;
                sources[starts[to.0 as usize]] = source;
            }
        }
        (sources, starts)
    }

    fn add_class(&mut self, members: Vec<SituationId>) {
        for (position, member) in (0..).zip(&members) {
            self.classes[member.0 as usize] = ClassId(self.members.len() as u32);
            self.positions[member.0 as usize] = position;
        }
        self.members.push(members);
        self.stale.push(Vec::new());
    }

    fn mark_stale(&mut self, id: SituationId) {
        let class = self.classes[id.0 as usize];
        if self.members[class.0 as usize].len() > 1
            && !std::mem::replace(&mut self.is_stale[id.0 as usize], true)
        {
            let stale = &mut self.stale[class.0 as usize];
            self.queue.extend(stale.is_empty().then_some(class));
            stale.push(id);
        }
    }

    fn signature(&self, id: SituationId, diagrams: &mut Diagrams) -> Signature {
        let class_of = |to: SituationId| self.classes[to.0 as usize];
        let edges = self
            .edges_of(id)
            .iter()
            .map(|edge| ((edge.part, edge.changes, edge.mark, edge.to.map(class_of)), edge.packets));
        let mut signature: Signature = edges.collect();
        signature.sort_unstable();
        signature.dedup_by(|next, kept| {
            let is_same = next.0 == kept.0;
            if is_same {
                kept.1 = diagrams.or(kept.1, next.1);
            }
            is_same
        });
        signature
    }

    /// Splits a class by signature, and gives the situations that are in a new class.
    fn split(&mut self, class: ClassId, diagrams: &mut Diagrams) -> Vec<SituationId> {
        let class = class.0 as usize;
        let mut groups: Vec<Vec<SituationId>> = Vec::new();
        let mut group_of: FxHashMap<Signature, usize> = FxHashMap::default();
        let fresh = self.members[class].iter().copied().find(|member| !self.is_stale[member.0 as usize]);
        for member in fresh.into_iter().chain(std::mem::take(&mut self.stale[class])) {
            self.is_stale[member.0 as usize] = false;
            let group = *group_of.entry(self.signature(member, diagrams)).or_insert(groups.len());
            groups.resize(groups.len().max(group + 1), Vec::new());
            groups[group].push(member);
        }
        // The members that were not looked at keep the class. If there are none, the largest group does.
        let largest = (0..groups.len()).max_by_key(|&group| groups[group].len());
        groups.swap_remove(largest.filter(|_| fresh.is_none()).unwrap_or(0));
        let moved = groups.concat();
        for member in &moved {
            let (members, position) = (&mut self.members[class], self.positions[member.0 as usize]);
            members.swap_remove(position as usize);
            if let Some(filler) = members.get(position as usize) {
                self.positions[filler.0 as usize] = position;
            }
        }
        groups.into_iter().for_each(|group| self.add_class(group));
        moved
    }
}
