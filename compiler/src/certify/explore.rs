//! Follows both sides from the hosts, breadth first, and compares them at each step that a frame can reach.

use std::collections::BTreeMap;
use std::rc::Rc;

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::bundle::{Bundle, Onward, Traffic};
use super::logic::{Fields, Logic, Passage, Search, Set};
use super::source::{Crossing, Flight, Source, Survey};
use super::tables::{Sent, Tables};
use super::{Effects, Task};
use crate::check::Undecided;
use crate::tables::MAX_LINKS;
use crate::{Field, PortNo, SwitchId};

const LOOPS: &str = "a frame may loop on one side only";

/// One step, for all the arrivals of a bundle that are first reached after so many links.
pub struct Visit {
    pub switch: SwitchId,
    pub port: Option<PortNo>,
    pub set: Set,
    pub causes: Vec<Cause>,
    /// The rest is kept only if there is state, to find packets that bring it about.
    pub searches: Vec<Search>,
    pub deliveries: BTreeMap<Fields, Set>,
    /// Each is where a variable gets one particular new value.
    pub writes: Vec<Set>,
}

/// The arrivals of an earlier visit that send something to this one.
pub struct Cause {
    pub visit: usize,
    pub set: Set,
    pub passage: Rc<Passage>,
}

/// Arrivals of a visit at which the two sides part, if the state can be as the set says.
#[derive(Clone, Copy)]
pub struct Doubt {
    pub visit: usize,
    pub set: Set,
    pub what: &'static str,
    /// Whether only one side has these arrivals.
    pub is_one_sided: bool,
    /// Whether it is only worth a try, and no obstacle to a proof.
    pub is_hunch: bool,
}

type Layer = IndexMap<Bundle, (Set, Vec<Cause>), FxBuildHasher>;

pub struct Explorer<'a> {
    task: Task<'a>,
    logic: &'a Logic<'a>,
    source: Source<'a>,
    tables: Tables<'a>,
    has_state: bool,
    reached: FxHashMap<Bundle, Set>,
    layer: <Layer as IntoIterator>::IntoIter,
    next_layer: Layer,
    links_crossed: usize,
    pub visits: Vec<Visit>,
}

impl<'a> Explorer<'a> {
    pub fn new(task: Task<'a>, logic: &'a Logic<'a>, survey: &'a Survey, uses_selectors: bool) -> Self {
        let (source, topology) = (Source::new(task, logic, survey, uses_selectors), &task.core.topology);
        let mut linked: BTreeMap<SwitchId, Vec<PortNo>> = BTreeMap::new();
        topology
            .links
            .values()
            .flatten()
            .for_each(|end| linked.entry(end.switch).or_default().push(end.port));
        let from_hosts = topology.switches.keys().map(|&switch| {
            let flights = vec![Flight { past: Default::default(), rests: [source.whole_policy()].into() }];
            let port = logic.arrival(switch, None)[Field::Port];
            let set = !logic.any(linked.get(&switch).into_iter().flatten().map(|end| logic.is(port, end.0)));
            (
                Bundle { switch, port: None, flights, tags: vec![0], had_twins: false, hops_alone: 0 },
                (set, Vec::new()),
            )
        });
        Self {
            task,
            logic,
            layer: Layer::from_iter(from_hosts).into_iter(),
            source,
            tables: Tables::new(task.network, logic, uses_selectors),
            has_state: survey.has_state || !task.network.schema.is_empty(),
            reached: FxHashMap::default(),
            next_layer: Layer::default(),
            links_crossed: 0,
            visits: Vec::new(),
        }
    }

    /// Makes one more visit and gives its doubts, or `None` once everything has been reached.
    pub fn advance(&mut self) -> Result<Option<Vec<Doubt>>, Undecided> {
        let logic = self.logic;
        loop {
            let Some((bundle, (set, causes))) = self.layer.next() else {
                if self.next_layer.is_empty() {
                    return logic.check().map(|()| None);
                }
                self.layer = std::mem::take(&mut self.next_layer).into_iter();
                self.links_crossed += 1;
                continue;
            };
            let reached = self.reached.entry(bundle.clone()).or_insert(Set::NONE);
            let new = logic.and(set, !*reached);
            if !logic.is_real(new) {
                continue;
            }
            *reached = logic.or(*reached, set);
            logic.report(format!(
                "{} steps of the tables, up to {} links in",
                self.visits.len(),
                self.links_crossed
            ))?;
            logic.charge(1024 + 256 * causes.len() + 512 * bundle.flights.len());
            let doubts = self.visit(&bundle, new, causes);
            return logic.check().map(|()| Some(doubts));
        }
    }

    fn visit(&mut self, bundle: &Bundle, set: Set, causes: Vec<Cause>) -> Vec<Doubt> {
        let (logic, &Bundle { switch, port, .. }) = (self.logic, bundle);
        let arrival = logic.arrival(switch, port);
        let (meant, clashes): (Vec<_>, Vec<_>) =
            bundle.flights.iter().map(|flight| self.source.step(switch, arrival, flight, set)).unzip();
        let pipeline = self.task.network.switch(switch).expect("the switches have been compared");
        let done =
            Vec::from_iter(bundle.tags.iter().map(|&tag| self.tables.step(pipeline, arrival, tag, set)));

        let (wanted, made) = (self.delivered(&meant), self.delivered(&done));
        let mut doubts = vec![("the policy's writes may clash", logic.any(clashes))];
        doubts.extend(self.missing(&wanted, &made).map(|set| ("the tables may lose a copy", set)));
        doubts.extend(self.missing(&made, &wanted).map(|set| ("the tables may deliver a wrong copy", set)));
        let other_writes =
            logic.or(self.unmatched_writes(&meant, &done), self.unmatched_writes(&done, &meant));
        doubts.push(("the tables may write other values", logic.and(set, other_writes)));
        let is_doubled = done.len() > 1 && !bundle.had_twins;
        if is_doubled {
            doubts.push(("the tables may send a frame twice", self.duplicates(&done, set)));
        }
        if bundle.hops_alone > 0 {
            doubts.push((
                "only one side may remember an arrival",
                logic.and(set, self.tables.remembers(&arrival)),
            ));
        }
        for Onward { bundle, set, passage } in self.onward(bundle, &meant, &done) {
            if self.links_crossed < MAX_LINKS {
                let (reached, causes) = self.next_layer.entry(bundle).or_insert((Set::NONE, Vec::new()));
                *reached = logic.or(*reached, logic.image(set, &passage));
                causes.push(Cause { visit: self.visits.len(), set, passage });
            } else if bundle.hops_alone > 0 {
                doubts.push((LOOPS, set));
            }
        }

        let (searches, visit) = (logic.take_searches(), self.visits.len());
        let deliveries = if self.has_state { wanted } else { BTreeMap::new() };
        let writes =
            self.written(&meant).chain(self.written(&done)).map(|there| logic.and(set, there)).collect();
        logic.charge(128 * deliveries.len());
        self.visits.push(Visit { switch, port, set, causes, searches, deliveries, writes });
        // A frame that has been alone for this long has crossed some link twice, and may well go on for ever.
        let hunch = (bundle.hops_alone == self.task.network.links.len() + 1).then_some((LOOPS, set, true));
        let doubts = doubts.into_iter().map(|(what, set)| (what, set, false)).chain(hunch);
        let doubts = doubts.filter(|&(_, set, _)| logic.is_possible(set));
        doubts
            .map(|(what, set, is_hunch)| Doubt {
                visit,
                set,
                what,
                is_hunch,
                is_one_sided: bundle.hops_alone > 0,
            })
            .collect()
    }

    fn delivered<T>(&self, members: &[Effects<T>]) -> BTreeMap<Fields, Set> {
        let mut all = BTreeMap::new();
        let each = members.iter().flat_map(|member| &member.deliveries);
        each.for_each(|(&fields, &set)| self.logic.add(&mut all, fields, set));
        all
    }

    /// Where some output has the destination and bytes of this one.
    fn among(&self, fields: &Fields, outputs: &BTreeMap<Fields, Set>) -> Set {
        let logic = self.logic;
        logic.any(outputs.iter().map(|(other, &set)| logic.and(set, logic.same_output(fields, other))))
    }

    /// For each of the first outputs, where it is not among the second.
    fn missing(
        &self,
        first: &BTreeMap<Fields, Set>,
        second: &BTreeMap<Fields, Set>,
    ) -> impl Iterator<Item = Set> {
        first.iter().filter_map(move |(fields, &set)| {
            let rest = self.logic.and(set, !second.get(fields).copied().unwrap_or(Set::NONE));
            self.logic.is_possible(rest).then(|| self.logic.and(rest, !self.among(fields, second)))
        })
    }

    /// Where two frames of the tables, for one of the source, do anything twice.
    fn duplicates(&self, done: &[Effects<Sent>], set: Set) -> Set {
        let (logic, schema) = (self.logic, &self.task.network.schema);
        // The second would meet the state that the first has left.
        if !schema.writes.is_empty() || !schema.relations.is_empty() {
            return set;
        }
        logic.any((1..done.len()).map(|index| {
            let before = self.delivered(&done[..index]);
            logic.any(
                done[index]
                    .deliveries
                    .iter()
                    .map(|(fields, &set)| logic.and(set, self.among(fields, &before))),
            )
        }))
    }

    /// Where one of the first members leaves the variables as none of the second does.
    fn unmatched_writes<A, B>(&self, first: &[Effects<A>], second: &[Effects<B>]) -> Set {
        let logic = self.logic;
        logic.any(first.iter().map(|member| {
            let values = || member.variables.iter().enumerate();
            if second.is_empty() {
                return !logic.all(values().map(|(index, &value)| logic.equal(value, logic.variable(index))));
            }
            !logic.any(second.iter().map(|other| {
                logic.all(values().map(|(index, &value)| logic.equal(value, other.variables[index])))
            }))
        }))
    }

    fn written<T>(&self, members: &[Effects<T>]) -> impl Iterator<Item = Set> {
        members.iter().flat_map(|member| member.variables.iter().enumerate()).flat_map(|(index, &value)| {
            let old = self.logic.variable(index);
            self.logic.cases(value).into_iter().filter(move |&(_, new)| new != old).map(|(set, _)| set)
        })
    }

    fn onward(&self, bundle: &Bundle, meant: &[Effects<Crossing>], done: &[Effects<Sent>]) -> Vec<Onward> {
        let mut links: BTreeMap<PortNo, Traffic<'_>> = BTreeMap::new();
        for crossing in meant.iter().flat_map(|member| &member.crossings) {
            links.entry(crossing.port).or_default().crossings.push(crossing);
        }
        for (member, effects) in done.iter().enumerate() {
            effects
                .crossings
                .iter()
                .for_each(|sent| links.entry(sent.port).or_default().sent.push((member, sent)));
        }
        let each = links.into_iter().flat_map(|(port, traffic)| {
            let ends = &self.task.core.topology.links[&crate::Location { switch: bundle.switch, port }];
            traffic.bundles((self.logic, &self.source), bundle, ends)
        });
        each.collect()
    }
}
