//! The plain, slow interpreter, which defines what a policy means.
//!
//! It runs the core language directly on sets of copies. Each copy keeps its whole history, and temporal
//! formulas are read from that by their definitions. Nothing here knows of diagrams, tables or tags.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::amount::Counter;
use crate::elaborate::Core;
use crate::options::descend;
use crate::tables::{Delivery, Destination, MAX_ARRIVALS, MAX_LINKS};
use crate::term::{LocalId, LocalSource, Pred, PredId, Term, TermId};
use crate::topology::Routes;
use crate::{Field, Headers, Location, Options, Packet};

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

type Locals = BTreeMap<LocalId, u128>;

/// One recorded state, and through it all the earlier ones.
struct Record {
    headers: Headers,
    locals: Locals,
    previous: Option<Rc<Record>>,
    known: RefCell<FxHashMap<PredId, bool>>,
}

/// What tells copies apart. A history counts only by what can be learnt of it, so that `dup*` ends.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Identity {
    headers: Headers,
    locals: Locals,
    memory: Rc<[bool]>,
}

type Copies = BTreeMap<Identity, Option<Rc<Record>>>;

/// What is left to run, last first: terms, each from one of its parts on.
type Rest = Vec<(TermId, usize)>;

/// A frame on its way to a switch.
struct Flight {
    to: Location,
    frame: Vec<u8>,
    locals: Locals,
    history: Option<Rc<Record>>,
    rests: BTreeSet<Rest>,
    links_crossed: usize,
}

/// The handling of one arrival.
struct Visit {
    at: Location,
    rest: Rest,
    /// The copies that have reached a link of the policy: where they will arrive, and what they do there.
    crossing: Vec<(Copies, Location, Rest)>,
}

impl<'a> Interpreter<'a> {
    pub(crate) fn new(core: &'a Core, options: &'a Options) -> Self {
        let (terms, preds) = core.terms.reachable(core.everything);
        let mut routes = FxHashMap::default();
        for term in terms {
            if let Term::Route(weight, _) = core.terms[term] {
                routes.entry(weight).or_insert_with(|| Routes::new(&core.topology, &core.terms, weight));
            }
        }
        let memorable = preds.into_iter().flat_map(|pred| match core.terms[pred] {
            Pred::Last(inner) => vec![pred, inner],
            Pred::Since(..) => vec![pred],
            _ => Vec::new(),
        });
        Self { core, options, routes, memorable: memorable.collect() }
    }

    /// Follows a frame that a host sends to the port `at`.
    pub fn run(&self, at: Location, frame: &[u8]) -> Fate {
        let mut fate = Fate::default();
        let (frame, rests) = (frame.to_vec(), BTreeSet::from([self.whole_policy()]));
        let first = Flight { to: at, frame, locals: Locals::new(), history: None, rests, links_crossed: 0 };
        let (mut flights, mut arrivals) = (VecDeque::from([first]), 1);
        while let Some(flight) = flights.pop_front() {
            for next in self.arrive(flight, &mut fate) {
                if next.links_crossed > MAX_LINKS || arrivals == MAX_ARRIVALS {
                    fate.looped = true;
                } else {
                    arrivals += 1;
                    flights.push_back(next);
                }
            }
        }
        fate
    }

    fn whole_policy(&self) -> Rest {
        vec![(self.core.policy, 0)]
    }

    fn arrive(&self, flight: Flight, fate: &mut Fate) -> Vec<Flight> {
        let (at, packet) = (flight.to, Packet::parse(&flight.frame));
        let mut headers = packet.headers();
        headers.assign(Field::Switch, at.switch.0.into());
        headers.assign(Field::Port, at.port.0.into());
        let arrived = Identity { headers, locals: flight.locals, memory: Rc::new([]) };
        let arrived = self.record(Copies::from([(arrived, flight.history)]));
        let mut visit = Visit { at, rest: Rest::new(), crossing: Vec::new() };
        let mut delivered = BTreeSet::new();
        for rest in flight.rests {
            for (copy, history) in self.resume(rest, arrived.clone(), &mut visit) {
                let to = destination(&copy);
                let ends = match to {
                    Destination::Port(port) => self.core.topology.links.get(&Location { port, ..at }),
                    Destination::Sink(_) => None,
                };
                match ends {
                    None => drop(delivered.insert((to, packet.rewrite(&copy.headers)))),
                    Some(_) if self.core.terms.facts(self.core.policy).has_link => {}
                    Some(ends) => visit.crossing.extend(ends.iter().map(|&end| {
                        (Copies::from([(copy.clone(), history.clone())]), end, self.whole_policy())
                    })),
                }
            }
        }
        fate.deliveries.extend(delivered.into_iter().map(|(to, frame)| Delivery {
            switch: at.switch,
            to,
            frame,
        }));

        let (mut flights, mut on_the_wire) = (BTreeMap::new(), BTreeMap::new());
        for (copies, to, rest) in std::mem::take(&mut visit.crossing) {
            let Some(Destination::Port(port)) = copies.keys().next().map(destination) else { continue };
            let block = self.core.topology.block(Location { port, ..at });
            for (copy, history) in self.apply(block, self.record(copies), &mut visit) {
                let wire = (destination(&copy), packet.rewrite(&copy.headers));
                let past = (copy.locals.clone(), copy.memory);
                fate.had_twins |= *on_the_wire.entry(wire.clone()).or_insert_with(|| past.clone()) != past;
                let next = flights.entry((wire.clone(), past, to)).or_insert_with(|| Flight {
                    to,
                    frame: wire.1,
                    locals: copy.locals,
                    history,
                    rests: BTreeSet::new(),
                    links_crossed: flight.links_crossed + 1,
                });
                next.rests.insert(rest.clone());
            }
        }
        flights.into_values().collect()
    }

    fn resume(&self, rest: Rest, mut copies: Copies, visit: &mut Visit) -> Copies {
        visit.rest = rest;
        while let Some((term, from)) = visit.rest.pop() {
            copies = self.apply_from(term, from, copies, visit);
        }
        copies
    }

    fn apply(&self, term: TermId, copies: Copies, visit: &mut Visit) -> Copies {
        if copies.is_empty() { copies } else { descend(|| self.apply_from(term, 0, copies, visit)) }
    }

    fn apply_from(&self, term: TermId, from: usize, mut copies: Copies, visit: &mut Visit) -> Copies {
        let mut results = Copies::new();
        match self.core.terms[term] {
            Term::Filter(pred, _) => results = self.keep(pred, &mut copies),
            Term::Assign(field, value, _) => {
                results = changed(copies, |copy| copy.headers.assign(field, value))
            }
            Term::SetLocal(local, source) => results = changed(copies, |copy| set_local(copy, local, source)),
            Term::Compute(counter, amount) => {
                results = changed(copies, |copy| {
                    let value =
                        self.core.terms.amounts.value(amount, |local| copy.locals.get(&local).copied());
                    // A variable that is back at its first value is as if it had never been assigned.
                    let source = if value == counter.initial {
                        LocalSource::Nothing
                    } else {
                        LocalSource::Constant(value.into())
                    };
                    set_local(copy, counter.id, source);
                });
            }
            Term::Dup => results = self.record(copies),
            Term::Slice(inner) => results = self.apply(inner, copies, visit),
            Term::Union(ref parts) => {
                parts.iter().for_each(|&part| results.extend(self.apply(part, copies.clone(), visit)));
            }
            Term::Seq(ref parts) => {
                for (index, &part) in parts.iter().enumerate().skip(from) {
                    visit.rest.push((term, index + 1));
                    copies = self.apply(part, copies, visit);
                    visit.rest.pop();
                }
                results = copies;
            }
            Term::Star(body) => {
                visit.rest.push((term, 0));
                while !copies.is_empty() {
                    results.extend(copies.clone());
                    copies = self.apply(body, copies, visit);
                    copies.retain(|copy, _| !results.contains_key(copy));
                }
                visit.rest.pop();
            }
            Term::First(ref rows) => {
                for (copy, history) in copies {
                    let holds = |guard| self.holds(guard, &copy.headers, &copy.locals, history.as_deref());
                    if let Some(row) = rows.iter().find(|row| holds(row.guard)) {
                        results.extend(self.apply(row.body, Copies::from([(copy, history)]), visit));
                    }
                }
            }
            Term::Link(from, to, _) => {
                copies.retain(|copy, _| {
                    from.switch == visit.at.switch && destination(copy) == Destination::Port(from.port)
                });
                visit.crossing.push((copies, to, visit.rest.clone()));
            }
            Term::Flood(_) => {
                for port in self.core.topology.flood_ports(visit.at.switch, self.options) {
                    if port != visit.at.port {
                        results.extend(changed(copies.clone(), |copy| {
                            copy.headers.assign(Field::Port, port.0.into())
                        }));
                    }
                }
            }
            Term::Route(weight, _) => {
                for (mut copy, history) in copies {
                    let mut routes = self.routes[&weight].at(visit.at.switch).iter();
                    if let Some((_, port)) =
                        routes.find(|route| copy.headers.get(Field::Ip4Dst) == Some(route.0.into()))
                    {
                        copy.headers.assign(Field::Port, port.0.into());
                        results.insert(copy, history);
                    }
                }
            }
            Term::RouteAt(..) | Term::Output | Term::Cross(..) | Term::Jump(_) | Term::Leave(_) => {
                unreachable!("only the compiler makes these, in its own copy of the terms")
            }
        }
        results
    }

    fn keep(&self, pred: PredId, copies: &mut Copies) -> Copies {
        copies.retain(|copy, history| self.holds(pred, &copy.headers, &copy.locals, history.as_deref()));
        std::mem::take(copies)
    }

    fn record(&self, copies: Copies) -> Copies {
        let recorded = copies.into_iter().map(|(copy, previous)| {
            let record = Record {
                headers: copy.headers,
                locals: copy.locals.clone(),
                previous,
                known: RefCell::default(),
            };
            let memory = self.memorable.iter().map(|&pred| self.held(pred, &record)).collect();
            (Identity { memory, ..copy }, Some(Rc::new(record)))
        });
        recorded.collect()
    }

    /// Whether a predicate holds of these fields and variables, after a history that ends in `newest`.
    fn holds(&self, pred: PredId, headers: &Headers, locals: &Locals, newest: Option<&Record>) -> bool {
        let part = |&part: &PredId| descend(|| self.holds(part, headers, locals, newest));
        match self.core.terms[pred] {
            Pred::Constant(truth) => truth,
            Pred::Test(field, pattern) => pattern.matches(headers.get(field)),
            Pred::Local(local, low, high) => {
                locals.get(&local).is_some_and(|value| (low..=high).contains(value))
            }
            Pred::Compare(left, order, right) => {
                let value =
                    |amount| self.core.terms.amounts.value(amount, |local| locals.get(&local).copied());
                order.holds(value(left), value(right))
            }
            Pred::Not(ref inner) => !part(inner),
            Pred::And(ref parts) => parts.iter().all(part),
            Pred::Or(ref parts) => parts.iter().any(part),
            Pred::Last(a) => {
                newest.and_then(|newest| newest.previous.as_deref()).is_some_and(|at| self.held(a, at))
            }
            Pred::Since(a, b) => std::iter::successors(newest, |record| record.previous.as_deref())
                .find(|record| self.held(b, record) || !self.held(a, record))
                .is_some_and(|record| self.held(b, record)),
        }
    }

    fn held(&self, pred: PredId, record: &Record) -> bool {
        if let Some(&truth) = record.known.borrow().get(&pred) {
            return truth;
        }
        let truth = descend(|| self.holds(pred, &record.headers, &record.locals, Some(record)));
        record.known.borrow_mut().insert(pred, truth);
        truth
    }
}

fn destination(copy: &Identity) -> Destination {
    Destination::from_value(copy.headers.get(Field::Port).unwrap_or(0))
}

fn changed(copies: Copies, change: impl Fn(&mut Identity)) -> Copies {
    let each = copies.into_iter().map(|(mut copy, history)| {
        change(&mut copy);
        (copy, history)
    });
    each.collect()
}

fn set_local(copy: &mut Identity, local: LocalId, source: LocalSource) {
    let value = match source {
        LocalSource::Nothing => None,
        LocalSource::Constant(value) => Some(value),
        LocalSource::Field(field) => copy.headers.get(field),
        LocalSource::Local(other) => copy.locals.get(&other).copied(),
    };
    match value {
        Some(value) => copy.locals.insert(local, value),
        None => copy.locals.remove(&local),
    };
}
