//! What the terms of checks mean: the `dup` histories that they give one packet.
//!
//! A policy runs an arrival at a time, but these terms may hold whole networks. So this walks their structure
//! itself, through a history that stays as it is, and leaves each test and assignment to [`Step`].

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::step::{Copies, Identity, Step};
use super::truth::{Bound, Locals, Record, Scene};
use super::{History, Interpreter};
use crate::amount::Counter;
use crate::elaborate::Core;
use crate::options::descend;
use crate::state::event;
use crate::tables::{Arrival, Past, SourceLine};
use crate::term::{Line, Term, TermId};
use crate::{Field, Headers, Location};

/// For each port where links start, the ports where they end.
pub(crate) type Links = BTreeMap<Location, BTreeSet<Location>>;

/// Whether a host can send to this port. Without a declared topology, any switch may be there.
pub(crate) fn is_entry(core: &Core, links: &Links, at: Location) -> bool {
    (core.topology.mentioned.is_some() || core.topology.switches.contains_key(&at.switch))
        && !links.values().any(|ends| ends.contains(&at))
}

/// One side of a claim.
#[derive(Clone, Debug)]
pub(crate) enum Subject {
    Term(TermId),
    /// The union of some networks, each under the union of some policies.
    Networks(Vec<Vec<TermId>>),
}

impl Subject {
    pub fn roots(&self) -> Vec<TermId> {
        match self {
            Self::Term(term) => vec![*term],
            Self::Networks(networks) => networks.concat(),
        }
    }
}

/// A packet, as a history shows it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Snapshot {
    pub headers: Headers,
    /// The id and priority of a VLAN tag beneath the outermost.
    pub beneath: Option<(u128, u128)>,
    pub counters: Vec<(Counter, u64)>,
}

impl Snapshot {
    /// Where it is, unless that is a query or pipe.
    pub fn location(&self) -> Option<Location> {
        location(&self.headers)
    }
}

fn location(headers: &Headers) -> Option<Location> {
    Some(Location::new(headers.get(Field::Switch)? as u64, headers.get(Field::Port)?.try_into().ok()?))
}

/// A stretch of a copy's way. It ends at a `dup`, at a link, or with the term.
#[derive(Clone, Debug)]
pub(crate) struct Stretch {
    pub start: Snapshot,
    pub end: Snapshot,
    pub lines: BTreeSet<SourceLine>,
    pub ends_at_dup: bool,
}

impl History {
    /// A history in which these packets have arrived, and nothing else has happened.
    pub(crate) fn of_arrivals<'a>(arrivals: impl Iterator<Item = &'a Arrival>) -> Self {
        let mut history = Self::default();
        history.packets.extend(arrivals.map(|arrival| (Past::Arrivals, event(arrival.at, &arrival.frame))));
        history
    }
}

/// What to follow, and how far.
pub(crate) struct Walk<'a> {
    pub interpreter: &'a Interpreter<'a>,
    pub history: &'a History,
    pub links: &'a Links,
    pub length: u64,
    /// Whether to assign a packet variable at all. One that nothing reads could count for ever.
    pub follows: &'a dyn Fn(Counter) -> bool,
    /// Whether to go on with a copy that has these records.
    pub is_wanted: &'a dyn Fn(&[Snapshot]) -> bool,
    /// Whether to go on while this many copies are held. If not, the result is incomplete.
    pub may_go_on: &'a dyn Fn(usize) -> bool,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    identity: Identity,
    /// Where it last entered a switch.
    arrived: Location,
    beneath: Option<(u128, u128)>,
    records: Vec<Snapshot>,
}

#[derive(Clone)]
struct Walker {
    key: Key,
    newest: Option<Rc<Record>>,
    /// The last one is not over yet.
    way: Vec<Stretch>,
}

impl Walker {
    fn snapshot(&self) -> Snapshot {
        let Key { identity, beneath, .. } = &self.key;
        let value = |&(counter, _): &(Counter, u64)| {
            (counter, identity.locals.get(&counter.id).map_or(counter.initial, |&value| value as u64))
        };
        let counters = self.way[0].start.counters.iter().map(value).collect();
        Snapshot { headers: identity.headers, beneath: *beneath, counters }
    }

    fn note(mut self, line: Line) -> Self {
        self.way.last_mut().into_iter().for_each(|stretch| stretch.lines.extend(line));
        self
    }

    fn end_stretch(&mut self, at_dup: bool) {
        let end = self.snapshot();
        if let Some(stretch) = self.way.last_mut() {
            (stretch.end, stretch.ends_at_dup) = (end, at_dup);
        }
    }

    fn start_stretch(&mut self, start: Snapshot) {
        self.way.push(Stretch { end: start.clone(), start, lines: BTreeSet::new(), ends_at_dup: false });
    }

    /// The frame as the next reader sees it.
    fn leave_switch(&mut self) {
        let headers = &mut self.key.identity.headers;
        if headers.get(Field::VlanId) == Some(Field::NO_VLAN) {
            let (id, priority) = self.key.beneath.take().unwrap_or((Field::NO_VLAN, 0));
            headers.assign(Field::VlanId, id);
            headers.assign(Field::VlanPcp, priority);
        }
    }
}

impl Walk<'_> {
    /// Each history, as its records and then its last packet, with one way to it.
    ///
    /// `packets` are the earlier records and then the input. `shows_records` is false for just the ends.
    pub fn histories(
        &self,
        subject: &Subject,
        packets: &[Snapshot],
        shows_records: bool,
    ) -> BTreeMap<Vec<Snapshot>, Vec<Stretch>> {
        let (mut newest, mut copies) = (None, Vec::new());
        for packet in packets {
            let identity = Identity {
                headers: packet.headers,
                locals: Locals::new(),
                bound: Bound::new(),
                memory: Rc::new([]),
            };
            let arrived = packet.location().unwrap_or(Location::new(0, 0));
            let mut copy = Walker {
                key: Key { identity, arrived, beneath: packet.beneath, records: Vec::new() },
                newest,
                way: Vec::new(),
            };
            copy.start_stretch(packet.clone());
            copies = self.record(vec![copy], false);
            newest = copies.first().and_then(|copy| copy.newest.clone());
        }
        let finished = match subject {
            Subject::Term(term) => self.apply(*term, copies, shows_records),
            Subject::Networks(all) => all
                .iter()
                .flat_map(|policies| self.network(policies, copies.clone(), shows_records))
                .collect(),
        };
        let each = finished.into_iter().rev().map(|mut copy| {
            copy.end_stretch(false);
            ([&copy.key.records[..], &[copy.snapshot()]].concat(), copy.way)
        });
        each.collect()
    }

    fn step(&self, copy: &Walker) -> Step<'_> {
        let switch = copy.key.identity.headers.get(Field::Switch).unwrap_or(0) as u64;
        let Self { interpreter, history, length, .. } = *self;
        let at = Location::new(switch, copy.key.arrived.port.0);
        Step {
            interpreter,
            history,
            at,
            length,
            rest: Vec::new(),
            writes: Vec::new(),
            crossings: Vec::new(),
            notes: None,
        }
    }

    fn read<T>(&self, copy: &Walker, read: impl FnOnce(Scene<'_>) -> T) -> T {
        self.step(copy).read(&copy.key.identity, &copy.newest, read)
    }

    fn by_step(&self, copies: Vec<Walker>, run: impl Fn(&mut Step<'_>, Copies) -> Copies) -> Vec<Walker> {
        let each = copies.into_iter().flat_map(|copy| {
            let results =
                run(&mut self.step(&copy), Copies::from([(copy.key.identity.clone(), copy.newest.clone())]));
            let key = move |identity, key: &Key| Key { identity, ..key.clone() };
            results.into_iter().map(move |(identity, newest)| Walker {
                key: key(identity, &copy.key),
                newest,
                way: copy.way.clone(),
            })
        });
        each.collect()
    }

    fn record(&self, copies: Vec<Walker>, is_shown: bool) -> Vec<Walker> {
        let mut copies = self.by_step(copies, |step, copies| step.record(copies));
        if is_shown {
            copies.retain_mut(|copy| {
                copy.key.records.push(copy.snapshot());
                (self.is_wanted)(&copy.key.records)
            });
        }
        copies
    }

    fn apply(&self, term: TermId, copies: Vec<Walker>, shows: bool) -> Vec<Walker> {
        if copies.is_empty() || !(self.may_go_on)(copies.len()) {
            return Vec::new();
        }
        let (mut results, mut keys) = (descend(|| self.apply_to_some(term, copies, shows)), BTreeSet::new());
        if results.len() > 1 {
            results.retain(|copy| keys.insert(copy.key.clone()));
        }
        results
    }

    fn apply_to_some(&self, term: TermId, mut copies: Vec<Walker>, shows: bool) -> Vec<Walker> {
        let by_step = |copies| self.by_step(copies, |step, copies| step.apply(term, copies));
        match self.interpreter.core.terms[term] {
            Term::Union(ref parts) => self.union(parts, &copies, shows),
            Term::Seq(ref parts) => {
                parts.iter().fold(copies, |copies, &part| self.apply(part, copies, shows))
            }
            Term::Star(body) => self.repeat(copies, |copies| self.apply(body, copies, shows)),
            Term::First(ref rows) => {
                let each = copies.into_iter().filter_map(|copy| {
                    let row = self.read(&copy, |scene| rows.iter().find(|row| scene.holds(row.guard)))?;
                    Some(self.apply(row.body, vec![copy.note(row.line)], shows))
                });
                each.flatten().collect()
            }
            Term::Recall(past, condition, body) => {
                for copy in &mut copies {
                    let found = self.read(copy, |scene| scene.latest(past, condition));
                    copy.key.identity.bound.extend(found.map(|place| (past.found(), place)));
                }
                let mut copies = self.apply(body, copies, shows);
                copies
                    .iter_mut()
                    .for_each(|copy| copy.key.identity.bound.retain(|&name, _| name != past.found()));
                copies
            }
            Term::Dup => {
                for copy in copies.iter_mut().filter(|_| shows) {
                    copy.end_stretch(true);
                    copy.start_stretch(copy.snapshot());
                }
                self.record(copies, shows)
            }
            Term::Link(from, to, line) => {
                let here =
                    copies.into_iter().filter(|copy| location(&copy.key.identity.headers) == Some(from));
                here.flat_map(|copy| self.cross(copy.note(line), from, to, shows)).collect()
            }
            Term::Slice(inner) => self.apply(inner, copies, shows),
            Term::Ends(inner) => self.apply(inner, copies, false),
            Term::Network(policy) => self.network(&[policy], copies, shows),
            Term::Write(_) => copies,
            Term::Compute(counter, _) if !(self.follows)(counter) => copies,
            Term::Filter(_, line)
            | Term::Assign(.., line)
            | Term::AssignFrom(.., line)
            | Term::Flood(line)
            | Term::Route(_, line) => by_step(copies).into_iter().map(|copy| copy.note(line)).collect(),
            _ => by_step(copies),
        }
    }

    fn union(&self, parts: &[TermId], copies: &[Walker], shows: bool) -> Vec<Walker> {
        parts.iter().flat_map(|&part| self.apply(part, copies.to_vec(), shows)).collect()
    }

    fn repeat(&self, mut copies: Vec<Walker>, round: impl Fn(Vec<Walker>) -> Vec<Walker>) -> Vec<Walker> {
        let (mut results, mut keys) = (Vec::new(), BTreeSet::new());
        while !copies.is_empty() && (self.may_go_on)(results.len()) {
            copies.retain(|copy| keys.insert(copy.key.clone()));
            results.extend(copies.clone());
            copies = round(copies);
        }
        results
    }

    fn cross(&self, mut copy: Walker, from: Location, to: Location, shows: bool) -> Vec<Walker> {
        copy.end_stretch(false);
        let block = self.interpreter.core.topology.block(from);
        let mut copies = self.apply(block, self.record(vec![copy], shows), shows);
        for copy in &mut copies {
            copy.leave_switch();
            copy.key.identity.headers.assign(Field::Switch, to.switch.0.into());
            copy.key.identity.headers.assign(Field::Port, to.port.0.into());
            copy.key.arrived = to;
            copy.start_stretch(copy.snapshot());
        }
        self.record(copies, shows)
    }

    fn network(&self, policies: &[TermId], mut copies: Vec<Walker>, shows: bool) -> Vec<Walker> {
        let links_from = |copy: &Walker| self.links.get_key_value(&location(&copy.key.identity.headers)?);
        copies.retain_mut(|copy| {
            let entry = location(&copy.key.identity.headers)
                .filter(|&at| is_entry(self.interpreter.core, self.links, at));
            (copy.newest, copy.key.arrived) = (None, entry.unwrap_or(copy.key.arrived));
            entry.is_some()
        });
        let mut copies = self.record(copies, false);
        if !policies.iter().any(|&policy| self.interpreter.core.terms.facts(policy).has_link) {
            copies = self.repeat(copies, |copies| {
                let mut crossed = Vec::new();
                for copy in self.union(policies, &copies, shows) {
                    let Some((&from, ends)) = links_from(&copy) else { continue };
                    crossed.extend(ends.iter().flat_map(|&to| self.cross(copy.clone(), from, to, shows)));
                }
                crossed
            });
        }
        let mut leaving = self.union(policies, &copies, shows);
        leaving.retain(|copy| links_from(copy).is_none());
        let mut left = self.record(leaving, false);
        left.iter_mut().for_each(Walker::leave_switch);
        left
    }
}
