//! Links, `flood`, `route`, and a topology run under a policy.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::events::CHANGED;
use super::{ARRIVED, Hidden, Shown, Translator};
use crate::amount::Counter;
use crate::check::Undecided;
use crate::netkat::{Expr, Rel, Result};
use crate::term::{Term, TermId};
use crate::topology::Routes;
use crate::{Field, Location, Pattern, PortNo, SwitchId};

#[derive(Default)]
pub(super) struct Cache {
    arrival: Option<Rel>,
    wire: Option<Rel>,
    every_link: Option<Expr>,
    routes: FxHashMap<Option<Counter>, Rel>,
}

impl Translator<'_, '_> {
    fn at_switch(&mut self, switch: SwitchId) -> Result<Rel> {
        self.layout.equals(self.engine, Field::Switch, switch.0.into())
    }

    fn at(&mut self, place: Location) -> Result<Rel> {
        let (switch, port) = (
            self.at_switch(place.switch)?,
            self.layout.equals(self.engine, Field::Port, place.port.0.into())?,
        );
        self.engine.and(switch, port)
    }

    fn at_any(&mut self, places: impl IntoIterator<Item = Location>) -> Result<Rel> {
        self.each(&Vec::from_iter(places), Self::at).and_then(|sets| self.engine.union_all(sets))
    }

    fn at_known_switch(&mut self) -> Result<Rel> {
        let switches = Vec::from_iter(self.side.cx.core.topology.switches.keys().copied());
        self.each(&switches, Self::at_switch).and_then(|sets| self.engine.union_all(sets))
    }

    /// Remembers the current port for `flood`, as its number plus one.
    pub(super) fn note_arrival(&mut self) -> Result<Rel> {
        if let Some(known) = self.cache.arrival {
            return Ok(known);
        }
        let (cx, mut noted) = (self.side.cx, Rel::ID);
        if self.side.has(|term| matches!(term, Term::Flood(_))) {
            let topology = &cx.core.topology;
            let own = topology.switches.keys().flat_map(|&switch| topology.flood_ports(switch, cx.options));
            let ports =
                Vec::from_iter(BTreeSet::from_iter(own.chain(cx.options.flood_ports.iter().copied())));
            if ports.is_empty() {
                return Err(Undecided::new("`flood` knows no ports; declare them, or give `--ports`"));
            }
            let cases = self.each(&ports, |this, PortNo(port)| {
                Ok((this.layout.equals(this.engine, Field::Port, port.into())?, u64::from(port) + 1))
            })?;
            let var = self.var(Hidden::ArrivalPort);
            noted = self.assign_by_case(var, &cases)?;
        }
        Ok(*self.cache.arrival.insert(noted))
    }

    pub(super) fn flood(&mut self) -> Result<Rel> {
        let (cx, mut cases) = (self.side.cx, Vec::new());
        for &switch in cx.core.topology.switches.keys() {
            cases.push((
                self.at_switch(switch)?,
                Vec::from_iter(cx.core.topology.flood_ports(switch, cx.options)),
            ));
        }
        let elsewhere = self.at_known_switch().and_then(|known| self.engine.not(known))?;
        cases.push((elsewhere, cx.options.flood_ports.clone()));
        let mut floods = Vec::new();
        for (place, ports) in cases {
            let copies = self.each(&ports, |this, PortNo(port)| {
                let var = this.var(Hidden::ArrivalPort);
                let came_in = this.engine.equals(var, u64::from(port) + 1)?;
                let sent = this.layout.assign(this.engine, Field::Port, port.into())?;
                this.engine.choose(came_in, Rel::EMPTY, sent)
            })?;
            floods.push(self.engine.union_all(copies).and_then(|copies| self.engine.compose(place, copies))?);
        }
        self.engine.union_all(floods)
    }

    pub(super) fn route(&mut self, weight: Option<Counter>) -> Result<Rel> {
        if let Some(&known) = self.cache.routes.get(&weight) {
            return Ok(known);
        }
        let core = self.side.cx.core;
        let (routes, mut tests, mut ways) =
            (Routes::new(&core.topology, &core.terms, weight), FxHashMap::default(), Vec::new());
        for address in core.topology.hosts.iter().filter_map(|host| host.ip) {
            tests.insert(
                address.to_bits(),
                self.layout.equals(self.engine, Field::Ip4Dst, address.to_bits().into())?,
            );
        }
        for &switch in core.topology.switches.keys() {
            let mut by_port: BTreeMap<PortNo, Vec<Rel>> = BTreeMap::new();
            routes
                .at(switch)
                .iter()
                .for_each(|(address, port)| by_port.entry(*port).or_default().push(tests[address]));
            for (port, addresses) in by_port {
                let sent = self.layout.assign(self.engine, Field::Port, port.0.into())?;
                let steps = [self.at_switch(switch)?, self.engine.union_all(addresses)?, sent];
                ways.push(self.engine.compose_all(&steps)?);
            }
        }
        let rel = self.engine.union_all(ways)?;
        Ok(*self.cache.routes.entry(weight).or_insert(rel))
    }

    fn wire(&mut self) -> Result<Rel> {
        let wire = self.cache.wire.map_or_else(|| self.layout.wire(self.engine), Ok)?;
        Ok(*self.cache.wire.insert(wire))
    }

    /// A link's block, and the move to its far end.
    fn along(&mut self, from: Location, to: Location) -> Result<Expr> {
        let switch = self.layout.assign(self.engine, Field::Switch, to.switch.0.into())?;
        let port = self.layout.assign(self.engine, Field::Port, to.port.0.into())?;
        let (here, block) = (self.at(from)?, self.term(self.side.cx.core.topology.block(from))?);
        let moved = self.engine.compose(switch, port).and_then(|rel| self.engine.leaf(rel))?;
        self.engine.then(block, moved).and_then(|rest| self.engine.after(here, rest))
    }

    fn along_every_link(&mut self) -> Result<Expr> {
        if let Some(known) = self.cache.every_link {
            return Ok(known);
        }
        let links = self.side.links.iter().flat_map(|(&from, ends)| ends.iter().map(move |&to| (from, to)));
        let each = self.each(&Vec::from_iter(links), |this, (from, to)| this.along(from, to))?;
        let every_link = self.engine.sum(each)?;
        Ok(*self.cache.every_link.insert(every_link))
    }

    /// The packets in `starts` are recorded, go `along`, and are recorded again.
    fn cross(&mut self, starts: Rel, along: Expr) -> Result<Expr> {
        let record = self.dup(self.style.shown != Shown::Nothing || self.style.has_events)?;
        let (wire, arrival) = (self.wire()?, self.note_arrival()?);
        let arrived = self.engine.compose(wire, arrival)?;
        let steps = [
            self.engine.leaf(starts)?,
            record,
            along,
            self.engine.leaf(arrived)?,
            self.event(ARRIVED)?,
            record,
        ];
        self.engine.sequence(&steps)
    }

    pub(super) fn link(&mut self, from: Location, to: Location) -> Result<Expr> {
        // Links that go on with one term share a state, however many there are.
        let is_alone = self.side.links.get(&from).is_some_and(|ends| ends.len() == 1);
        let along = if is_alone { self.along_every_link()? } else { self.along(from, to)? };
        self.at(from).and_then(|start| self.cross(start, along))
    }

    /// The topology, run under the union of these policies.
    pub(super) fn network(&mut self, policies: &[TermId]) -> Result<Expr> {
        let (core, links) = (self.side.cx.core, &self.side.links);
        let (starts, ends) =
            (self.at_any(links.keys().copied())?, self.at_any(links.values().flatten().copied())?);
        let entry = [
            if core.topology.mentioned.is_some() { Rel::ID } else { self.at_known_switch()? },
            self.test(Field::Port, Pattern::range(Field::Port, 0, Field::Port.greatest_number()))?,
            self.engine.not(ends)?,
            self.forget()?,
            self.note_arrival()?,
            self.record,
        ];
        let exit = [self.engine.not(starts)?, self.record, self.wire()?];
        let [entry, exit] = [&entry[..], &exit]
            .map(|steps| self.engine.compose_all(steps).and_then(|rel| self.engine.leaf(rel)));
        let policy = self.each(policies, Self::term).and_then(|parts| self.engine.sum(parts))?;
        let mut hops = Expr::ID;
        if !policies.iter().any(|&policy| core.terms.facts(policy).has_link) {
            let crossing = self.along_every_link().and_then(|along| self.cross(starts, along))?;
            hops = self.engine.then(policy, crossing).and_then(|hop| self.engine.star(hop))?;
        }
        let steps = [entry?, hops, policy, exit?, self.event(CHANGED)?];
        self.engine.sequence(&steps)
    }
}
