//! A compiled network, bound to the ports of one process.

use std::collections::BTreeSet;
use std::sync::Arc;

use tagline_compiler::tables::{Network, TagKind};
use tagline_compiler::{Location, SwitchId};

use super::error::Error;
use crate::{Datapath, DatapathError, DatapathOptions, Egress, Ingress};

/// What hosts are taken to send where this process has no port that faces one.
const USUAL_MTU: u32 = 1500;

/// A port of a switch, and the interface that serves it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Port {
    /// The switch and port.
    pub at: Location,
    /// The interface's name.
    pub interface: String,
}

impl Port {
    /// The port `at`, on this interface.
    pub fn new(at: Location, interface: impl Into<String>) -> Self {
        Self { at, interface: interface.into() }
    }
}

/// Where the frames of an egress go.
#[derive(Debug)]
pub(super) enum Route {
    Port(usize),
    Pipe(Arc<str>),
    NoInterface,
}

/// All that workers need to know of a policy. Building it is the slow part of a reload, and touches no port.
#[derive(Debug)]
pub struct Tables {
    pub(super) datapath: Datapath,
    pub(super) ports: Vec<Port>,
    /// Indexed by port.
    pub(super) ingresses: Vec<Ingress>,
    /// Indexed by egress.
    pub(super) routes: Vec<Route>,
    switches: Vec<SwitchId>,
}

impl Tables {
    /// Tables for the switches of `ports` and for `others`. Without `others`, the process also runs each switch
    /// that a link leads to from a port with no interface, since nothing else could reach it.
    pub fn new(network: Arc<Network>, ports: Vec<Port>, others: Option<&[SwitchId]>) -> Result<Self, Error> {
        let locations: Vec<Location> = ports.iter().map(|port| port.at).collect();
        let mut wired = BTreeSet::new();
        if let Some(&twice) = locations.iter().find(|&&at| !wired.insert(at)) {
            return Err(Error::PortTwice(twice));
        }
        let mut switches: BTreeSet<SwitchId> = locations.iter().map(|at| at.switch).collect();
        match others {
            Some(others) => switches.extend(others),
            None => add_unwired_neighbours(&network, &wired, &mut switches),
        }
        let switches = Vec::from_iter(switches);
        let options = DatapathOptions {
            local_switches: Some(switches.clone()),
            wired_ports: locations.clone(),
            ..DatapathOptions::default()
        };
        let datapath = Datapath::new(network, &locations, &options)?;
        let ingress = |&at| datapath.ingress(at).ok_or(DatapathError::NotLocal(at));
        let ingresses = locations.iter().map(ingress).collect::<Result<_, _>>()?;
        let route = |egress: &Egress| match egress {
            Egress::Port(at) => {
                locations.iter().position(|port| port == at).map_or(Route::NoInterface, Route::Port)
            }
            Egress::Pipe(name) => Route::Pipe(name.as_str().into()),
            Egress::Link(_) => Route::NoInterface,
        };
        let routes = datapath.egresses().iter().map(route).collect();
        Ok(Self { datapath, ports, ingresses, routes, switches })
    }

    /// The whole network.
    pub fn network(&self) -> &Arc<Network> {
        self.datapath.network()
    }

    /// The switches that run in this process, ascending.
    pub fn switches(&self) -> &[SwitchId] {
        &self.switches
    }

    /// Each port on a tagged link that has no room for the tag on a host's longest frame, with an MTU that has.
    pub(super) fn short_mtus(&self, mtus: &[u32]) -> Vec<(usize, u32)> {
        let network = self.network();
        let link = |port: usize| network.link_from(self.ports[port].at);
        let faces_host =
            |&port: &usize| network.link_to(self.ports[port].at).is_none() && link(port).is_none();
        let hosts = (0..mtus.len()).filter(faces_host).map(|port| mtus[port]).max().unwrap_or(USUAL_MTU);
        // A frame that is neither IP nor ARP takes a second label, but is seldom full.
        let (needed, enough) = if network.tag_kind == TagKind::Mpls { (4, 8) } else { (4, 4) };
        let is_short = |&port: &usize| {
            link(port).is_some_and(|link| !link.tags.is_empty()) && mtus[port] < hosts + needed
        };
        (0..mtus.len()).filter(is_short).map(|port| (port, hosts + enough)).collect()
    }
}

fn add_unwired_neighbours(network: &Network, wired: &BTreeSet<Location>, switches: &mut BTreeSet<SwitchId>) {
    let mut unvisited = Vec::from_iter(switches.iter().copied());
    while let Some(switch) = unvisited.pop() {
        let first = network.links.partition_point(|link| link.from.switch < switch);
        let links = network.links[first..].iter().take_while(|link| link.from.switch == switch);
        let ends = links.filter(|link| !wired.contains(&link.from)).flat_map(|link| &link.to);
        unvisited.extend(ends.map(|end| end.switch).filter(|&next| switches.insert(next)));
    }
}
