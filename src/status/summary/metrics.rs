//! A summary for Prometheus. Facts are only counted, since they say who talked to whom.

use tagline_dataplane::DropReason;
use tagline_dataplane::live::{PortCounters, PortIo};

use super::{OpenFlow, RemotePort, Software, Summary};
use crate::measures::{RuleSummary, shortened};
use crate::status::exposition::{Exposition, Metric, counter, gauge};
use crate::status::protocol::Process;

/// More than any match takes, so that rules which are cut short still differ.
const LONGEST_LABEL: usize = 1000;

const RECEIVED: Metric = counter("port_received_packets_total", "Frames that arrived at a port.");
const SENT: Metric = counter("port_sent_packets_total", "Frames that left by a port.");
const LOST: Metric = counter("port_dropped_packets_total", "Frames that a port lost on their way in or out.");

impl Summary {
    pub fn to_metrics(&self, process: &Process) -> String {
        let mut out = Exposition::default();
        let about = [
            ("version", env!("CARGO_PKG_VERSION")),
            ("command", &process.command),
            ("policy", &process.policy),
        ];
        out.add(gauge("info", "What is running. Always 1."), &about, 1);
        self.software.iter().for_each(|software| add_software(&mut out, software));
        self.openflow.iter().for_each(|openflow| add_openflow(&mut out, openflow));
        self.add_sinks(&mut out);
        self.add_state(&mut out);
        self.rules.iter().for_each(|rules| add_rules(&mut out, rules));
        out.finish()
    }

    fn add_sinks(&self, out: &mut Exposition) {
        for (name, count) in &self.queries {
            let query = [("query", &name[..])];
            out.add(counter("query_packets_total", "Copies that a query counted."), &query, count.packets);
            out.add(counter("query_bytes_total", "Bytes that a query counted."), &query, count.bytes);
        }
        for (name, count) in &self.pipes {
            let pipe = [("pipe", &name[..])];
            out.add(counter("pipe_packets_total", "Copies sent to a pipe."), &pipe, count.packets);
            out.add(counter("pipe_bytes_total", "Bytes sent to a pipe."), &pipe, count.bytes);
        }
        for (name, help, count) in [
            ("to_controller_packets_total", "Frames that reached the control thread.", self.to_controller),
            ("controller_full_packets_total", "Frames that found its queue full.", self.controller_full),
            ("relevant_packets_total", "Arrivals that changed the facts or had one refused.", self.relevant),
        ] {
            out.add(counter(name, help), &[], count);
        }
    }

    fn add_state(&self, out: &mut Exposition) {
        let variable = gauge("variable", "The value of a network or switch variable.");
        for (name, value) in &self.state.variables {
            match name.split_once('@') {
                Some((name, switch)) => out.add(variable, &[("variable", name), ("switch", switch)], value),
                None => out.add(variable, &[("variable", name)], value),
            }
        }
        for (index, relation) in self.relations.iter().enumerate() {
            let (index, holds) = (index.to_string(), shortened(&relation.holds, LONGEST_LABEL));
            let labels = [("relation", &index[..]), ("holds", &holds)];
            out.add(gauge("facts", "Facts held about earlier packets."), &labels, relation.facts);
        }
        for (name, help, count) in [
            ("facts_refused_total", "Packets whose new facts found no room.", self.state.facts_refused),
            (
                "facts_undecided_total",
                "Packets learned without a proof of relevance.",
                self.state.facts_undecided,
            ),
        ] {
            out.add(counter(name, help), &[], count);
        }
    }
}

/// The labels for a port that is named `SWITCH@PORT`.
fn place(name: &str) -> [(&'static str, &str); 2] {
    let (switch, port) = name.rsplit_once('@').unwrap_or_default();
    [("switch", switch), ("port", port)]
}

fn add_software(out: &mut Exposition, software: &Software) {
    for (name, status) in &software.ports {
        let (at @ [switch, port], io) =
            (place(name), if status.io == PortIo::Packet { "packet" } else { "afxdp" });
        let about = [switch, port, ("interface", &status.interface), ("io", io)];
        out.add(gauge("port_info", "A port's interface and kind of I/O. Always 1."), &about, 1);
        out.add(gauge("port_up", "Whether a port's link is up."), &at, u8::from(status.up));
        let PortCounters { received, missed, unreadable, sent, queue_full, bad_length, link_down, .. } =
            status.counters;
        out.add(RECEIVED, &at, received);
        out.add(SENT, &at, sent);
        for (reason, count) in [
            ("missed", missed),
            ("unreadable", unreadable),
            ("queue_full", queue_full),
            ("bad_length", bad_length),
            ("link_down", link_down),
        ] {
            out.add(LOST, &[switch, port, ("reason", reason)], count);
        }
    }
    for (name, help, count) in [
        ("packets_total", "Frames that ran through the tables.", software.packets),
        ("bytes_total", "Bytes that ran through the tables, without state tags.", software.bytes),
        ("looped_packets_total", "Frames that were cut short in a loop.", software.looped),
        ("no_interface_packets_total", "Copies for ports without an interface.", software.no_interface),
    ] {
        out.add(counter(name, help), &[], count);
    }
    for reason in DropReason::ALL.map(DropReason::name) {
        let dropped = counter("dropped_packets_total", "Frames of which the tables let no copy out.");
        out.add(dropped, &[("reason", reason)], software.drops.get(reason).unwrap_or(&0));
    }
    for (name, count) in &software.outputs {
        out.add(
            counter("output_packets_total", "Copies that the tables sent to a port."),
            &place(name),
            count,
        );
    }
    out.add_histogram("latency_seconds", "Time from the tables to the ports.", &software.latency_ns);
}

fn add_openflow(out: &mut Exposition, openflow: &OpenFlow) {
    for (name, status) in &openflow.switches {
        let switch = ("switch", &name[..]);
        let connected = gauge("switch_connected", "Whether an OpenFlow switch is connected.");
        out.add(connected, &[switch], u8::from(status.connected));
        let flow_mods = counter("switch_flow_mods_total", "Flow-mods sent on a switch's connection.");
        out.add(flow_mods, &[switch], status.flow_mods);
        let Some(reading) = &status.reading else { continue };
        let round_trip = gauge("switch_round_trip_seconds", "How long a switch took to answer a barrier.");
        out.add(round_trip, &[switch], reading.round_trip_ns as f64 / 1e9);
        for (reason, count) in reading.drops.iter().flatten() {
            // The sum falls when one of the flows is replaced, which a counter must not.
            let dropped =
                gauge("switch_dropped_packets", "Frames dropped by the flows that a switch now holds.");
            out.add(dropped, &[switch, ("reason", reason)], count);
        }
        for (number, &RemotePort { received, sent, receive_drops, send_drops }) in &reading.ports {
            let port = ("port", &number.to_string()[..]);
            for (metric, labels, count) in [
                (RECEIVED, &[switch, port][..], received),
                (SENT, &[switch, port], sent),
                (LOST, &[switch, port, ("reason", "receive")], receive_drops),
                (LOST, &[switch, port, ("reason", "send")], send_drops),
            ] {
                count.into_iter().for_each(|count| out.add(metric, labels, count));
            }
        }
    }
    let refused =
        counter("refused_packets_total", "Frames that a switch could not treat as the policy says.");
    out.add(refused, &[], openflow.refused);
    out.add_histogram("hold_seconds", "Time that the controller held a frame.", &openflow.hold_ns);
}

fn add_rules(out: &mut Exposition, rules: &RuleSummary) {
    out.add(gauge("rules", "Rules and flows whose hits were read."), &[], rules.total);
    out.add(gauge("unused_rules", "Those of them that have no hits."), &[], rules.unused);
    for row in &rules.busiest {
        let labels = [
            ("switch", &row.switch[..]),
            ("table", &row.table.to_string()),
            ("priority", &row.priority.to_string()),
            ("rule", &shortened(&row.rule, LONGEST_LABEL)),
            ("source", &shortened(&row.source, LONGEST_LABEL)),
        ];
        out.add(counter("rule_hits_total", "Look-ups that one of the busiest rules won."), &labels, row.hits);
    }
}
