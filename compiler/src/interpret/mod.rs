//! The plain, slow interpreter, which defines what a policy means.
//!
//! It runs the core language directly on sets of copies. Each copy keeps all its records and the network keeps
//! every packet, and formulas are read from those by their definitions. Nothing here knows of diagrams, tables,
//! tags or facts.

mod history;
mod step;
mod traces;
mod truth;
mod watch;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::amount::Counter;
use crate::elaborate::Core;
use crate::state::event;
use crate::tables::{Arrival, Delivery, Destination, MAX_ARRIVALS, MAX_LINKS, Past, Scope, VariableId};
use crate::term::{PredId, Term, TermId};
use crate::topology::Routes;
use crate::{Location, Options, Packet, PortNo, SwitchId};
pub use history::History;
pub(crate) use history::{Done, interleave};
use step::{Copies, Crossing, Identity, Rest, Step};
pub(crate) use traces::{Links, Snapshot, Stretch, Subject, Walk, is_entry};
use truth::{Bound, Locals, Record};
use watch::Notes;
pub(crate) use watch::{Run, Stop, Watch};

/// What a policy does with one frame from a host.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fate {
    /// The copies that leave the network or reach a query or pipe, breadth first.
    pub deliveries: Vec<Delivery>,
    /// Whether [`MAX_LINKS`] or [`MAX_ARRIVALS`] cut it short.
    pub looped: bool,
    /// Whether two copies with the same bytes but different pasts shared a link. Tables send them as one frame
    /// if nothing ahead can tell them apart, so they may deliver fewer duplicates than are listed here.
    pub had_twins: bool,
}

/// A policy's meaning, ready to be asked about frames.
pub struct Interpreter<'a> {
    core: &'a Core,
    options: &'a Options,
    routes: FxHashMap<Option<Counter>, Routes>,
    /// The formulas whose truth, at the newest record, is all that the future can learn of a history.
    memorable: Vec<PredId>,
}

/// A frame on its way to a switch.
struct Flight {
    arrival: Arrival,
    locals: Locals,
    newest: Option<Rc<Record>>,
    rests: BTreeSet<Rest>,
    links_crossed: usize,
    memory: Rc<[bool]>,
    /// The port that it left the last switch by.
    sent_by: Option<PortNo>,
}

impl<'a> Interpreter<'a> {
    pub(crate) fn new(core: &'a Core, options: &'a Options) -> Self {
        Self::watching(core, options, &[])
    }

    /// An interpreter that also keeps apart the copies that these predicates can tell apart.
    pub(crate) fn watching(core: &'a Core, options: &'a Options, watched: &[PredId]) -> Self {
        Self::covering(core, options, &[core.everything], watched)
    }

    /// The same for these terms, which need not be the policy's.
    pub(crate) fn covering(
        core: &'a Core,
        options: &'a Options,
        roots: &[TermId],
        watched: &[PredId],
    ) -> Self {
        let (terms, preds) = core.terms.reachable_from(roots);
        let mut routes = FxHashMap::default();
        for term in terms {
            if let Term::Route(weight, _) = core.terms[term] {
                routes.entry(weight).or_insert_with(|| Routes::new(&core.topology, &core.terms, weight));
            }
        }
        Self {
            core,
            options,
            routes,
            memorable: core.terms.memorable(&core.terms.with_parts(&preds, watched)),
        }
    }

    /// The routes of a `route` that the policy has.
    pub(crate) fn routes(&self, weight: Option<Counter>) -> &Routes {
        &self.routes[&weight]
    }

    /// Follows a frame that a host sends to the port `at`, as the network's first.
    pub fn run(&self, at: Location, frame: &[u8]) -> Fate {
        self.run_in(&mut History::default(), Arrival::new(at, frame.to_vec(), 0))
    }

    /// Follows a frame from a host after a history, to which its arrivals, deliveries and writes are added.
    pub fn run_in(&self, history: &mut History, arrival: Arrival) -> Fate {
        self.run_by(arrival, |flight, fate| Some(self.arrive(flight, history, fate, None)))
            .unwrap_or_default()
    }

    /// Hands each arrival in turn to `arrive`, which may give up.
    fn run_by(
        &self,
        arrival: Arrival,
        mut arrive: impl FnMut(Flight, &mut Fate) -> Option<Vec<Flight>>,
    ) -> Option<Fate> {
        let (mut fate, mut flights, mut arrivals) =
            (Fate::default(), VecDeque::from([self.launch(arrival)]), 1);
        while let Some(flight) = flights.pop_front() {
            for next in arrive(flight, &mut fate)? {
                if next.links_crossed > MAX_LINKS || arrivals == MAX_ARRIVALS {
                    fate.looped = true;
                } else {
                    arrivals += 1;
                    flights.push_back(next);
                }
            }
        }
        Some(fate)
    }

    /// Every variable after a history, as [`State::variables`](crate::state::State::variables) lists them.
    pub fn variables(&self, history: &History) -> Vec<(String, u64)> {
        let (topology, mut all) = (&self.core.topology, Vec::new());
        for (id, variable) in (0..).map(VariableId).zip(&self.core.variables) {
            let at = |switch| history.variable(id, variable, switch);
            match variable.scope {
                Scope::Network => all.push((variable.name.clone(), at(SwitchId(0)))),
                Scope::Switch => all.extend(topology.switches.keys().map(|&switch| {
                    (format!("{}@{}", variable.name, topology.switch_name(switch)), at(switch))
                })),
            }
        }
        all
    }

    fn launch(&self, arrival: Arrival) -> Flight {
        let (locals, rests) = (Locals::new(), BTreeSet::from([self.whole_policy()]));
        Flight { arrival, locals, newest: None, rests, links_crossed: 0, memory: Rc::new([]), sent_by: None }
    }

    fn whole_policy(&self) -> Rest {
        vec![(self.core.policy, 0)]
    }

    /// Runs one step, and gives the frames that it sends over links.
    fn arrive(
        &self,
        flight: Flight,
        history: &mut History,
        fate: &mut Fate,
        notes: Option<&mut Notes>,
    ) -> Vec<Flight> {
        let Arrival { at, length, ref frame, .. } = flight.arrival;
        let (packet, headers) = (Packet::parse(frame), event(at, frame));
        let (writes, crossings) = (Vec::new(), Vec::new());
        let mut step =
            Step { interpreter: self, history, at, length, rest: Rest::new(), writes, crossings, notes };
        let arrived =
            Identity { headers, locals: flight.locals.clone(), bound: Bound::new(), memory: Rc::new([]) };
        let arrived = step.record(Copies::from([(arrived, flight.newest.clone())]));
        step.note_arrival(&arrived);
        let finished =
            step.side_by_side(flight.rests.clone(), |step, rest| step.resume(rest, arrived.clone()));
        let variables = step.moment().variables;

        let mut delivered = BTreeSet::new();
        for (copy, newest) in finished {
            let to = copy.destination();
            match self.link_ends(at.switch, to) {
                None => {
                    delivered.insert((to, packet.rewrite(&copy.headers)));
                    step.note_departure(|| Copies::from([(copy, newest)]));
                }
                Some(_) if self.core.terms.facts(self.core.policy).has_link => {}
                Some(ends) => step.crossings.extend(ends.iter().map(|&to| Crossing {
                    copies: Copies::from([(copy.clone(), newest.clone())]),
                    to,
                    rest: self.whole_policy(),
                    writes: step.writes.clone(),
                })),
            }
        }
        let flights = self.cross(step, &flight, &packet, fate);

        for ((id, variable), value) in (0..).map(VariableId).zip(&self.core.variables).zip(variables) {
            history.set_variable(id, variable, at.switch, value);
        }
        history.packets.push((Past::Arrivals, headers));
        for (to, frame) in delivered {
            if let Destination::Port(port) = to {
                history.packets.push((Past::Deliveries, event(Location { port, ..at }, &frame)));
            }
            fate.deliveries.push(Delivery { switch: at.switch, to, frame });
        }
        flights
    }

    fn link_ends(&self, switch: SwitchId, to: Destination) -> Option<&BTreeSet<Location>> {
        let Destination::Port(port) = to else { return None };
        self.core.topology.links.get(&Location { switch, port })
    }

    /// Takes the copies that have reached a link through its block, and onto the wire.
    fn cross(&self, mut step: Step<'_>, flight: &Flight, packet: &Packet, fate: &mut Fate) -> Vec<Flight> {
        let (mut flights, mut on_the_wire) = (BTreeMap::new(), BTreeMap::new());
        let Arrival { at, length, ref frame, .. } = flight.arrival;
        for Crossing { copies, to, rest, writes } in std::mem::take(&mut step.crossings) {
            let Some(way @ Destination::Port(port)) = copies.keys().next().map(Identity::destination) else {
                continue;
            };
            step.writes = writes;
            let recorded = step.record(copies);
            for (copy, newest) in step.apply(self.core.topology.block(Location { port, ..at }), recorded) {
                let bytes = packet.rewrite(&copy.headers);
                let length = (length + bytes.len() as u64).saturating_sub(frame.len() as u64);
                let (wire, past) = ((way, bytes), (copy.locals.clone(), copy.memory));
                fate.had_twins |= *on_the_wire.entry(wire.clone()).or_insert_with(|| past.clone()) != past;
                // On a shared segment, a frame also arrives where it is not meant to.
                for &end in self.link_ends(at.switch, way).into_iter().flatten() {
                    let next = flights.entry((wire.clone(), past.clone(), end)).or_insert_with(|| Flight {
                        arrival: Arrival { at: end, frame: wire.1.clone(), tag: 0, length },
                        locals: copy.locals.clone(),
                        newest: newest.clone(),
                        rests: BTreeSet::new(),
                        links_crossed: flight.links_crossed + 1,
                        memory: past.1.clone(),
                        sent_by: Some(port),
                    });
                    next.rests.extend((end == to).then(|| rest.clone()));
                }
            }
        }
        flights.into_values().collect()
    }
}
