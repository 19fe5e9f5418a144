//! All that a running command reports of itself. The fields are the JSON keys; `text` and `metrics` word the same
//! for people and for Prometheus.

mod facts;
mod metrics;
mod text;

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::Serialize;
use tagline_compiler::SwitchId;
use tagline_compiler::tables::{Network, Sink};
use tagline_ctrl::control::{self, FlowHits, Inspection, PortCounts, Reading};
use tagline_dataplane::Egress;
use tagline_dataplane::live::{self, PortStatus};

pub use self::facts::Learned;
use self::facts::RelationSummary;
use crate::failure::Failure;
use crate::measures::{Histogram, RuleSummary, Traffic};
use crate::output;
use crate::state::StateSummary;

const JSON_VERSION: u32 = 1;

/// How a command prints its summary.
#[derive(Clone, Copy)]
pub enum Style {
    Text,
    Json,
    /// Only the totals, and on standard error, since standard output is another program's.
    Aside,
}

/// The keys that `replay` has too mean the same here.
#[derive(Serialize)]
pub struct Summary {
    version: u32,
    #[serde(flatten)]
    software: Option<Software>,
    #[serde(flatten)]
    openflow: Option<OpenFlow>,
    queries: BTreeMap<String, Traffic>,
    pipes: BTreeMap<String, Traffic>,
    to_controller: u64,
    relevant: u64,
    controller_full: u64,
    #[serde(flatten)]
    state: StateSummary,
    relations: Vec<RelationSummary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rules: Option<RuleSummary>,
}

/// What the switches of this process have done.
#[derive(Serialize)]
struct Software {
    ports: IndexMap<String, PortStatus>,
    packets: u64,
    bytes: u64,
    dropped: u64,
    drops: IndexMap<&'static str, u64>,
    looped: u64,
    outputs: IndexMap<String, u64>,
    no_interface: u64,
    latency_ns: Histogram,
}

#[derive(Serialize)]
struct OpenFlow {
    switches: IndexMap<String, RemoteSwitch>,
    refused: u64,
    /// The same, by what the switches cannot do.
    #[serde(skip)]
    refusals: Vec<(String, u64)>,
    held: u64,
    hold_ns: Histogram,
}

#[derive(Serialize)]
struct RemoteSwitch {
    connected: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    connection: Option<String>,
    flow_mods: u64,
    #[serde(flatten)]
    reading: Option<RemoteReading>,
}

/// What an OpenFlow switch said when it was asked.
#[derive(Serialize)]
struct RemoteReading {
    round_trip_ns: u64,
    ports: BTreeMap<u32, RemotePort>,
    /// Only if its flows were read.
    #[serde(skip_serializing_if = "Option::is_none")]
    drops: Option<IndexMap<&'static str, u64>>,
}

#[derive(Serialize)]
struct RemotePort {
    received: Option<u64>,
    sent: Option<u64>,
    receive_drops: Option<u64>,
    send_drops: Option<u64>,
}

impl Summary {
    /// One that has counted nothing yet.
    pub fn new(network: &Network, learned: Learned) -> Self {
        let pipes = network.sinks.iter().filter_map(|sink| match sink {
            Sink::Pipe(name) => Some((name.clone(), Traffic::default())),
            Sink::Query(_) => None,
        });
        let (state, relations) = learned.describe(network);
        Self {
            version: JSON_VERSION,
            software: None,
            openflow: None,
            queries: BTreeMap::new(),
            pipes: pipes.collect(),
            to_controller: 0,
            relevant: 0,
            controller_full: 0,
            state,
            relations,
            rules: None,
        }
    }

    pub fn add_software(&mut self, network: &Network, status: live::Status) {
        let (tables, mut outputs) = (&status.tables, IndexMap::new());
        for (egress, count) in &tables.outputs {
            match egress {
                Egress::Port(at) => _ = outputs.insert(network.location_name(*at), count.packets),
                Egress::Pipe(name) => self.pipes.entry(name.clone()).or_default().add(count),
                _ => {}
            }
        }
        tables
            .queries
            .iter()
            .for_each(|(name, count)| self.queries.entry(name.clone()).or_default().add(count));
        self.to_controller += status.to_controller + tables.relevant;
        self.relevant += tables.relevant;
        self.controller_full += status.controller_full;
        self.software = Some(Software {
            ports: status.ports.into_iter().map(|port| (network.location_name(port.at), port)).collect(),
            packets: tables.packets,
            bytes: tables.bytes,
            dropped: tables.dropped(),
            drops: tables.drops.iter().map(|(reason, &count)| (reason.name(), count)).collect(),
            looped: tables.looped,
            outputs,
            no_interface: status.no_interface,
            latency_ns: status.latency.counts().collect(),
        });
    }

    /// `local` are the switches of this process, which the controller lists too.
    pub fn add_openflow(
        &mut self,
        status: control::Status,
        local: &[SwitchId],
        inspection: Option<&Inspection>,
    ) {
        for (sums, counts) in [(&mut self.queries, &status.queries), (&mut self.pipes, &status.pipes)] {
            counts.iter().for_each(|(name, count)| sums.entry(name.clone()).or_default().add(count));
        }
        let piped: u64 = status.pipes.values().map(|count| count.packets).sum();
        self.to_controller += piped - status.piped_and_lost + status.held;
        self.relevant += status.relevant;
        self.controller_full += status.piped_and_lost + status.held_and_lost;
        let remote = status.switches.into_iter().filter(|switch| !local.contains(&switch.id));
        let switches = remote.map(|control::SwitchStatus { id, name, connection, flow_mods, .. }| {
            let reading = inspection.and_then(|all| all.switches.get(&id)).map(RemoteReading::new);
            (name, RemoteSwitch { connected: connection.is_some(), connection, flow_mods, reading })
        });
        let refusals =
            Vec::from_iter(status.refused.iter().map(|(why, count)| (why.to_string(), count.packets)));
        self.openflow = Some(OpenFlow {
            switches: switches.collect(),
            refused: refusals.iter().fold(0, |sum, &(_, packets)| packets.saturating_add(sum)),
            refusals,
            held: status.held,
            hold_ns: status.hold_times.into_iter().collect(),
        });
    }

    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!(self)
    }

    pub fn print(&self, style: Style) -> Result<(), Failure> {
        match style {
            Style::Text => output::print(&self.to_string()),
            Style::Json => output::print(&format!("{}\n", self.to_json())),
            Style::Aside => {
                self.totals().to_string().lines().for_each(output::note);
                Ok(())
            }
        }
    }
}

impl RemoteReading {
    fn new(reading: &Reading) -> Self {
        let port = |&PortCounts { port, received, sent, receive_drops, send_drops, .. }: &PortCounts| {
            (port.0, RemotePort { received, sent, receive_drops, send_drops })
        };
        Self {
            round_trip_ns: reading.round_trip.as_nanos() as u64,
            ports: reading.ports.iter().map(port).collect(),
            drops: reading.flows.as_deref().map(drops),
        }
    }
}

fn drops(flows: &[FlowHits]) -> IndexMap<&'static str, u64> {
    let mut by_cause = BTreeMap::new();
    for flow in flows.iter().filter(|flow| flow.packets() > 0) {
        if let Some(cause) = flow.drop_cause() {
            let sum: &mut u64 = by_cause.entry(cause).or_default();
            *sum = sum.saturating_add(flow.packets());
        }
    }
    by_cause.into_iter().map(|(cause, packets)| (cause.name(), packets)).collect()
}
