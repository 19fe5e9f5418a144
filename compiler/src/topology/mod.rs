//! The switches, hosts and links that a policy runs on.

mod gml;
mod graph;
mod graphml;
mod routes;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use rustc_hash::FxHashMap;

pub(crate) use graph::{Attributes, GraphLink};
pub(crate) use routes::{Routes, added_by};

use crate::error::{ErrorKind, Problem, Result};
use crate::source::Span;
use crate::tables::Host;
use crate::term::TermId;
use crate::{Location, Options, PortNo, SwitchId};

/// The first host's default MAC address is this plus one.
const MAC_BASE: u64 = 0x0200_0000_0000;

/// An index into [`Topology::hosts`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HostId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Named {
    Switch(SwitchId),
    Host(HostId),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct SwitchInfo {
    pub name: Option<String>,
    pub label: Option<String>,
    /// The declared and linked ports.
    pub ports: BTreeSet<PortNo>,
}

/// Something that only one declaration may take.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Claim {
    Name(String),
    Id(SwitchId),
    Ip(Ipv4Addr),
    Mac(u64),
    HostLink(usize),
    Port(Location),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Topology {
    pub switches: BTreeMap<SwitchId, SwitchInfo>,
    pub hosts: Vec<Host>,
    /// For each port where links start, the ports where they end.
    pub links: BTreeMap<Location, BTreeSet<Location>>,
    /// What runs on each frame that a declared link takes from a port, and where it was written.
    pub blocks: BTreeMap<Location, (TermId, Span)>,
    pub names: FxHashMap<String, Named>,
    /// If no topology was declared, the switches that the policy tests or links. It may then run on others too.
    pub mentioned: Option<BTreeSet<SwitchId>>,
    claims: FxHashMap<Claim, Span>,
    /// The ports of one-way links, which those may share.
    shared_ports: FxHashMap<Location, Span>,
}

impl Topology {
    pub fn declare_switch(
        &mut self,
        id: SwitchId,
        name: Option<&str>,
        span: Span,
    ) -> Result<&mut SwitchInfo> {
        if let Some(name) = name {
            self.declare_name(name, Named::Switch(id), span)?;
        }
        self.claim(Claim::Id(id), span, || format!("two switches have the id {id}"))?;
        let switch = self.switches.entry(id).or_default();
        switch.name = name.map(str::to_owned);
        Ok(switch)
    }

    pub fn declare_host(
        &mut self,
        name: &str,
        ip: Option<Ipv4Addr>,
        mac: Option<u64>,
        span: Span,
    ) -> Result<HostId> {
        let id = HostId(self.hosts.len());
        let mac = mac.unwrap_or(MAC_BASE + id.0 as u64 + 1);
        self.declare_name(name, Named::Host(id), span)?;
        if let Some(ip) = ip {
            self.claim(Claim::Ip(ip), span, || format!("two hosts have the address {ip}"))?;
        }
        let shown = crate::Field::EthSrc.show(mac.into());
        self.claim(Claim::Mac(mac), span, || format!("two hosts have the address {shown}"))?;
        self.hosts.push(Host { name: name.to_owned(), ip, mac, at: None });
        Ok(id)
    }

    pub fn attach(&mut self, host: HostId, at: Location, span: Span) -> Result<()> {
        let name = self.hosts[host.0].name.clone();
        self.claim(Claim::HostLink(host.0), span, || format!("host `{name}` has two links"))?;
        self.claim_port(at, span)?;
        self.hosts[host.0].at = Some(at);
        Ok(())
    }

    pub fn join(&mut self, (a, a_span): (Location, Span), (b, b_span): (Location, Span)) -> Result<()> {
        self.claim_port(a, a_span)?;
        self.claim_port(b, b_span)?;
        self.links.entry(a).or_default().insert(b);
        self.links.entry(b).or_default().insert(a);
        Ok(())
    }

    /// Adds a one-way link, unless frames go that way already.
    pub fn join_one_way(&mut self, from: Location, to: Location, span: Span) -> Result<()> {
        if self.links.get(&from).is_some_and(|ends| ends.contains(&to)) {
            return Ok(());
        }
        for end in [from, to] {
            if let Some(&first) = self.claims.get(&Claim::Port(end)) {
                return Err(repeated(self.used_twice(end), span, first));
            }
            self.shared_ports.entry(end).or_insert(span);
            self.add_port(end);
        }
        self.links.entry(from).or_default().insert(to);
        Ok(())
    }

    /// Without a declared topology, makes the switches these and the mentioned ones; switch 1 if that is none.
    pub fn invite(&mut self, others: &[SwitchId]) {
        let Some(mentioned) = &self.mentioned else { return };
        self.switches.retain(|id, _| mentioned.contains(id));
        let fallback = (mentioned.is_empty() && others.is_empty()).then_some(&SwitchId(1));
        for &id in mentioned.iter().chain(others).chain(fallback) {
            self.switches.entry(id).or_default();
        }
    }

    /// Gives the link that starts at a port its block.
    pub fn set_block(&mut self, from: Location, block: TermId, span: Span) -> Result<()> {
        match self.blocks.insert(from, (block, span)) {
            Some((other, first)) if block != other => {
                let message = "these links carry one and the same frame, so they need the same block";
                Err(repeated(message.to_owned(), span, first))
            }
            _ => Ok(()),
        }
    }

    pub fn block(&self, from: Location) -> TermId {
        self.blocks.get(&from).map_or(TermId::ID, |&(block, _)| block)
    }

    /// The ports of a switch where links start.
    pub fn links_from(&self, switch: SwitchId) -> impl Iterator<Item = Location> + '_ {
        let ports = Location { switch, port: PortNo(0) }..=Location { switch, port: PortNo(u32::MAX) };
        self.links.range(ports).map(|(&from, _)| from)
    }

    /// The ports that `flood` uses at this switch.
    pub fn flood_ports(&self, switch: SwitchId, options: &Options) -> BTreeSet<PortNo> {
        let live = options.live_ports.iter().filter(|at| at.switch == switch).map(|at| at.port);
        match self.switches.get(&switch) {
            Some(info) if !info.ports.is_empty() => info.ports.clone(),
            _ if !options.flood_ports.is_empty() => options.flood_ports.iter().copied().collect(),
            _ => live.collect(),
        }
    }

    /// A switch's name, or else its number.
    pub fn switch_name(&self, id: SwitchId) -> String {
        self.switches.get(&id).and_then(|switch| switch.name.clone()).unwrap_or_else(|| id.to_string())
    }

    fn declare_name(&mut self, name: &str, named: Named, span: Span) -> Result<()> {
        self.claim(Claim::Name(name.to_owned()), span, || format!("`{name}` is declared twice"))?;
        self.names.insert(name.to_owned(), named);
        Ok(())
    }

    fn claim(&mut self, claim: Claim, span: Span, message: impl FnOnce() -> String) -> Result<()> {
        self.claims.insert(claim, span).map_or(Ok(()), |first| Err(repeated(message(), span, first)))
    }

    fn claim_port(&mut self, at: Location, span: Span) -> Result<()> {
        let first = self.claims.insert(Claim::Port(at), span).or_else(|| self.shared_ports.get(&at).copied());
        self.add_port(at);
        first.map_or(Ok(()), |first| Err(repeated(self.used_twice(at), span, first)))
    }

    fn add_port(&mut self, at: Location) {
        self.switches.entry(at.switch).or_default().ports.insert(at.port);
    }

    fn used_twice(&self, at: Location) -> String {
        format!("port {}@{} is used twice", self.switch_name(at.switch), at.port)
    }
}

fn repeated(message: String, span: Span, first: Span) -> Problem {
    Problem::new(ErrorKind::Topology, message).at(span).also(first, "first here")
}
