//! A network and its traffic, as links between named places and as a graph to draw.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexSet;
use tagline_compiler::tables::{Network, Switch};
use tagline_compiler::{Location, SwitchId};
use tagline_dataplane::replay::Survey;
use tagline_dataplane::{Counters, Egress};

use crate::measures::Traffic;

/// More switches than this take too long to lay out, and could not be told apart.
const MOST_SWITCHES: usize = 1500;
/// Hosts are drawn only while the nodes stay as few as this.
const MOST_WITH_HOSTS: usize = 64;
const FEW_SWITCHES: usize = 8;

/// One end of a link.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum End {
    Port(Location),
    /// Whatever lies beyond a port that no link starts or ends at.
    Host(Location),
}

/// One direction of a link.
pub struct Hop {
    pub from: End,
    pub to: End,
    pub traffic: Traffic,
}

/// Every link between switches, and those to hosts that were used; the busiest first.
pub fn hops(network: &Network, counters: &Counters, survey: &Survey) -> Vec<Hop> {
    let between = network.links.iter().flat_map(|link| {
        let traffic = survey.links.get(&link.from).map_or(Traffic::default(), Traffic::from);
        link.to.iter().map(move |&to| Hop { from: End::Port(link.from), to: End::Port(to), traffic })
    });
    let inward = survey.inputs.iter().map(|(&at, count)| Hop {
        from: End::Host(at),
        to: End::Port(at),
        traffic: count.into(),
    });
    let outward = counters.outputs.iter().filter_map(|(egress, count)| match *egress {
        Egress::Port(at) => Some(Hop { from: End::Port(at), to: End::Host(at), traffic: count.into() }),
        _ => None,
    });
    let mut hops = Vec::from_iter(inward.chain(between).chain(outward));
    hops.sort_by_key(|hop| Reverse(hop.traffic.packets));
    hops
}

/// What people call a network's places.
pub struct Names<'a> {
    network: &'a Network,
    hosts: BTreeMap<Location, &'a str>,
}

impl<'a> Names<'a> {
    pub fn new(network: &'a Network) -> Self {
        Self {
            network,
            hosts: network.hosts.iter().filter_map(|host| Some((host.at?, &host.name[..]))).collect(),
        }
    }

    /// Like `edge@2`, `7@2 (Denver)` or `client`.
    pub fn of(&self, end: End) -> String {
        match end {
            End::Host(at) => self.hosts.get(&at).map_or("outside".into(), |&name| name.into()),
            End::Port(at) => match self.network.switch(at.switch).and_then(label) {
                Some(label) => format!("{} ({label})", self.network.location_name(at)),
                None => self.network.location_name(at),
            },
        }
    }
}

/// The Topology Zoo labels a junction `None`.
fn label(switch: &Switch) -> Option<&String> {
    switch.label.as_ref().filter(|label| *label != "None")
}

#[derive(Default)]
pub struct Node {
    pub name: String,
    pub is_host: bool,
    /// The packets that came to it, and how many of those entered the network there.
    pub arrived: u64,
    pub entered: u64,
}

pub struct Graph {
    pub nodes: Vec<Node>,
    /// For two nodes in ascending order, what went from the first to the second, and back, on all their links.
    pub edges: BTreeMap<(usize, usize), [Traffic; 2]>,
    pub omitted_switches: usize,
}

impl Graph {
    pub fn new(names: &Names, hops: &[Hop]) -> Self {
        let mut arrivals = BTreeMap::<SwitchId, (u64, u64)>::new();
        for Hop { from, to, traffic } in hops {
            if let End::Port(at) = to {
                let (arrived, entered) = arrivals.entry(at.switch).or_default();
                *arrived += traffic.packets;
                *entered += if matches!(from, End::Host(_)) { traffic.packets } else { 0 };
            }
        }
        let arrivals = |id| arrivals.get(&id).copied().unwrap_or_default();
        let mut switches = Vec::from_iter(&names.network.switches);
        switches.sort_by_key(|switch| Reverse(arrivals(switch.id)));
        let omitted_switches = switches.split_off(switches.len().min(MOST_SWITCHES)).len();
        switches.sort_by_key(|switch| switch.id);
        let hosts = hosts_to_draw(names, hops, MOST_WITH_HOSTS.saturating_sub(switches.len()));

        let switch_nodes = switches.iter().map(|switch| {
            let (name, (arrived, entered)) = (label(switch).unwrap_or(&switch.name), arrivals(switch.id));
            let is_number = label(switch).is_none() && name.parse::<u64>().is_ok();
            let name = if is_number { format!("switch {name}") } else { name.clone() };
            Node { name, is_host: false, arrived, entered }
        });
        let host_nodes = hosts.iter().map(|at| {
            let name = names.hosts.get(at).map_or_else(|| format!("port {}", at.port), |&name| name.into());
            Node { name, is_host: true, ..Node::default() }
        });
        let mut graph = Self {
            nodes: switch_nodes.chain(host_nodes).collect(),
            edges: BTreeMap::new(),
            omitted_switches,
        };
        let node = |end| match end {
            End::Port(at) => switches.binary_search_by_key(&at.switch, |switch| switch.id).ok(),
            End::Host(at) => hosts.binary_search(&at).ok().map(|index| switches.len() + index),
        };
        let idle = hosts.iter().map(|&at| (End::Host(at), End::Port(at), Traffic::default()));
        for (from, to, traffic) in hops.iter().map(|hop| (hop.from, hop.to, hop.traffic)).chain(idle) {
            if let Some((from, to)) = node(from).zip(node(to)).filter(|(from, to)| from != to) {
                graph.edges.entry((from.min(to), from.max(to))).or_default()[usize::from(from > to)]
                    .add(traffic);
                graph.nodes[to].arrived += if to < switches.len() { 0 } else { traffic.packets };
            }
        }
        graph
    }
}

/// The ports of all hosts if there is room, else of those with traffic; ascending. If even those are too many, a
/// network of a few switches gets the busiest, and a larger one none.
fn hosts_to_draw(names: &Names, hops: &[Hop], room: usize) -> Vec<Location> {
    let ends = hops.iter().flat_map(|hop| [hop.from, hop.to]);
    let used = IndexSet::<_>::from_iter(
        ends.filter_map(|end| if let End::Host(at) = end { Some(at) } else { None }),
    );
    let all = BTreeSet::from_iter(used.iter().chain(names.hosts.keys()).copied());
    if all.len() <= room {
        Vec::from_iter(all)
    } else if used.len() <= room || names.network.switches.len() <= FEW_SWITCHES {
        Vec::from_iter(BTreeSet::from_iter(used.into_iter().take(room)))
    } else {
        Vec::new()
    }
}
