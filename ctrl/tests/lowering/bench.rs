//! A network of Open vSwitch bridges, with the test as the wires between them.

use std::collections::{BTreeMap, VecDeque};

use tagline_compiler::tables::{Delivery, Destination, Network, SinkId};
use tagline_compiler::{Location, PortNo, SwitchId};
use tagline_ctrl::flow::{Flow, MatchField};
use tagline_ctrl::lower::{Lowered, read_packet_in};
use tagline_ctrl::profile::Profile;
use tagline_testkit::ovs::{self, Ovs};

use crate::Compiled;
use crate::packet_ins::Listener;

const PORTS: std::ops::RangeInclusive<u32> = 1..=16;
const MAX_ARRIVALS: usize = 1000;

pub struct Bench {
    pub ovs: Ovs,
    matches_fragments: bool,
    /// Open vSwitch's cache confuses frames under a popped tag, unless its own actions make it parse them again.
    avoids_cache: bool,
    listeners: BTreeMap<SwitchId, Listener>,
}

/// What the flows' counters add up to.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Counted {
    /// Packets and bytes, for the queries that have any.
    pub queries: BTreeMap<SinkId, (u64, u64)>,
    pub refused: u64,
}

impl Bench {
    /// An Open vSwitch with the settings that the profile asks for, or a visible skip.
    pub fn new(profile: &Profile) -> Option<Self> {
        let ovs = ovs::available().then(Ovs::start)?;
        ovs.vsctl(&format!("set Open_vSwitch . other_config:vlan-limit={}", profile.vlan_depth));
        let matches_fragments = profile.matches.contains_key(&MatchField::IpFrag);
        let avoids_cache = profile.vlan_depth > 1 && !profile.ovs_actions;
        Some(Self { ovs, matches_fragments, avoids_cache, listeners: BTreeMap::new() })
    }

    /// Loads each switch's printed bundle, with a cookie added that says which flow is which.
    pub fn install(&mut self, compiled: &Compiled, lowered: &[Lowered], speaks_1_0: bool) {
        for (switch, lowered) in compiled.network.switches.iter().zip(lowered) {
            let bridge = format!("s{}", switch.id);
            if !self.listeners.contains_key(&switch.id) {
                self.ovs.add_bridge(&bridge, switch.id.0, PORTS);
            }
            // A bridge hangs up on a connection that has long been silent.
            self.listeners.insert(switch.id, Listener::new(&self.ovs, &bridge, self.matches_fragments));
            let bundle = compiled.bundle(lowered);
            let mut pieces = bundle.split("flow add ");
            let head = pieces.next().unwrap();
            let flows = pieces.enumerate().map(|(index, flow)| format!("cookie={index},{flow}"));
            if speaks_1_0 {
                self.ovs.ofctl(&format!("del-flows {bridge}"));
                let flows: String = flows.map(|flow| in_1_0(&flow)).collect();
                self.ovs.ofctl_with_input(&format!("-F OpenFlow10 add-flows {bridge} -"), &flows);
            } else {
                let bundle = flows.fold(head.to_owned(), |text, flow| text + "flow add " + &flow);
                self.ovs.ofctl_with_input(&format!("-O OpenFlow13 bundle {bridge} -"), &bundle);
            }
        }
        self.ovs.settle();
    }

    /// What one bridge sends for one frame, as it is on the wire.
    pub fn step(&mut self, network: &Network, at: Location, frame: Vec<u8>) -> Vec<(Destination, Vec<u8>)> {
        let bridge = format!("s{}", at.switch);
        if self.avoids_cache && network.link_to(at).is_some_and(|link| !link.tags.is_empty()) {
            self.ovs.settle();
        }
        self.ovs.inject(&bridge, at.port.0, &[frame]);
        let mut sent = Vec::new();
        for port in PORTS {
            let frames = self.ovs.sent(&bridge, port).into_iter();
            sent.extend(frames.map(|frame| (Destination::Port(PortNo(port)), frame)));
        }
        if !network.sinks.is_empty() {
            for heard in self.listeners.get_mut(&at.switch).unwrap().drain() {
                let pipes = read_packet_in(
                    network,
                    Location { port: PortNo(heard.in_port), ..at },
                    heard.metadata,
                    &heard.frame,
                );
                assert!(!pipes.is_empty(), "a packet-in is for no pipe");
                sent.extend(pipes.into_iter().map(|(pipe, frame)| (Destination::Sink(pipe), frame)));
            }
        }
        sent
    }

    /// What leaves the network or reaches a pipe, sorted.
    pub fn follow(&mut self, network: &Network, at: Location, frame: &[u8]) -> Vec<Delivery> {
        let (mut deliveries, mut flying) = (Vec::new(), VecDeque::from([(at, frame.to_vec())]));
        for _ in 0..MAX_ARRIVALS {
            let Some((at, frame)) = flying.pop_front() else { break };
            for (to, frame) in self.step(network, at, frame) {
                match to {
                    Destination::Port(port)
                        if let Some(link) = network.link_from(Location { port, ..at }) =>
                    {
                        flying.extend(link.to.iter().map(|&end| (end, frame.clone())));
                    }
                    _ => deliveries.push(Delivery { switch: at.switch, to, frame }),
                }
            }
        }
        assert!(flying.is_empty(), "frames go round for ever");
        deliveries.sort();
        deliveries
    }

    pub fn counted(&self, network: &Network, lowered: &[Lowered]) -> Counted {
        let mut counted = Counted::default();
        self.ovs.settle();
        let counts = |flow: &Flow| !flow.counts.queries.is_empty() || flow.counts.refused.is_some();
        for (switch, lowered) in
            network.switches.iter().zip(lowered).filter(|(_, l)| l.flows.iter().any(counts))
        {
            for line in self.ovs.ofctl(&format!("-O OpenFlow13 dump-flows s{}", switch.id)).lines() {
                let value = |key: &str| line.split_once(key)?.1.split(',').next();
                let Some(cookie) = value("cookie=0x") else { continue };
                let counts = &lowered.flows[usize::from_str_radix(cookie, 16).unwrap()].counts;
                let [packets, bytes] =
                    ["n_packets=", "n_bytes="].map(|key| value(key).unwrap().parse::<u64>().unwrap());
                counted.refused += if counts.refused.is_some() { packets } else { 0 };
                for &query in counts.queries.iter().filter(|_| packets > 0) {
                    let total = counted.queries.entry(query).or_default();
                    *total = (total.0 + packets, total.1 + bytes - packets * u64::from(counts.tag_bytes));
                }
            }
        }
        counted
    }
}

/// A flow as the flow model says that it carries over to OpenFlow 1.0.
fn in_1_0(flow: &str) -> String {
    let flow = flow.split('#').next().unwrap().trim().replace("actions=", "actions=,");
    let words =
        flow.split(',').filter(|&word| word != "push_vlan:0x8100" && word != "vlan_tci=0x1000/0x1000");
    let words =
        words.map(|word| match word.strip_prefix("set_field:").and_then(|set| set.split_once("->")) {
            Some((id, "vlan_vid")) => format!("mod_vlan_vid:0x{}", &id[3..]),
            Some((priority, "vlan_pcp")) => format!("mod_vlan_pcp:{priority}"),
            _ => word.to_owned(),
        });
    words.collect::<Vec<_>>().join(",").replace("actions=,", "actions=") + "\n"
}
