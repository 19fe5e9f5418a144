//! A live switch's counters, for people and as JSON.

use std::fmt::Write;

use serde_json::{Map, Value, json};
use tagline_compiler::tables::Network;
use tagline_dataplane::live::{PortCounters, Status};
use tagline_dataplane::{Count, Egress};

use crate::failure::Failure;
use crate::output;
use crate::state::StateSummary;

pub const JSON_VERSION: u32 = 1;

#[derive(Clone, Copy)]
pub enum Style {
    Text,
    Json,
    /// Only the totals, and on standard error, since standard output is another program's.
    Aside,
}

pub fn print(status: &Status, network: &Network, style: Style) -> Result<(), Failure> {
    match style {
        Style::Text => output::print(&to_text(status, network)),
        Style::Json => output::print(&format!("{}\n", to_json(status, network))),
        Style::Aside => {
            output::note(totals(status).trim_end());
            Ok(())
        }
    }
}

pub fn to_text(status: &Status, network: &Network) -> String {
    format!("{}\n{}", port_table(status, network), totals(status))
}

fn state(Status { state: (network, state), .. }: &Status) -> StateSummary {
    StateSummary::new(network, state)
}

/// The keys that `replay` has too mean the same here.
pub fn to_json(status: &Status, network: &Network) -> Value {
    let tables = &status.tables;
    let traffic = |count: &Count| json!({ "packets": count.packets, "bytes": count.bytes });
    let (mut outputs, mut pipes) = (Map::new(), Map::new());
    for (egress, count) in &tables.outputs {
        match egress {
            Egress::Port(at) => outputs.insert(network.location_name(*at), count.packets.into()),
            Egress::Pipe(name) => pipes.insert(name.clone(), traffic(count)),
            _ => None,
        };
    }
    let mut report = json!({ "version": JSON_VERSION,
        "ports": Map::from_iter(status.ports.iter().map(|port| (network.location_name(port.at), json!(port)))),
        "packets": tables.packets,
        "bytes": tables.bytes,
        "dropped": tables.dropped(),
        "drops": Map::from_iter(tables.drops.iter().map(|(reason, count)| (reason.to_string(), json!(count)))),
        "looped": tables.looped,
        "outputs": outputs,
        "no_interface": status.no_interface,
        "pipes": pipes,
        "to_controller": status.to_controller + tables.relevant,
        "relevant": tables.relevant,
        "controller_full": status.controller_full,
        "queries": Map::from_iter(tables.queries.iter().map(|(name, count)| (name.clone(), traffic(count)))),
    });
    if let (Value::Object(report), Value::Object(state)) = (&mut report, json!(state(status))) {
        report.extend(state);
    }
    report
}

fn port_table(status: &Status, network: &Network) -> String {
    let headings =
        ["port", "received", "missed", "unreadable", "sent", "queue full", "bad length", "link down"];
    let mut rows = vec![headings.map(String::from).to_vec()];
    for port in &status.ports {
        let PortCounters { received, missed, unreadable, sent, queue_full, bad_length, link_down, .. } =
            port.counters;
        let counts = [received, missed, unreadable, sent, queue_full, bad_length, link_down];
        let label = format!("{} ({})", network.location_name(port.at), port.interface);
        rows.push([label].into_iter().chain(counts.iter().map(u64::to_string)).collect());
    }
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let mut text = String::new();
    for row in &rows {
        let counts = (1..row.len()).map(|column| format!("  {:>1$}", row[column], width(column)));
        let _ = writeln!(text, "{:<2$}{}", row[0], counts.collect::<String>(), width(0));
    }
    text
}

fn totals(status: &Status) -> String {
    let (tables, mut text) = (&status.tables, String::new());
    let reasons: Vec<_> = tables.drops.iter().map(|(reason, count)| format!("{reason} {count}")).collect();
    let reasons = if reasons.is_empty() { String::new() } else { format!(" ({})", reasons.join(", ")) };
    let _ = writeln!(
        text,
        "{} packets, {} bytes; {} dropped{reasons}",
        tables.packets,
        tables.bytes,
        tables.dropped()
    );
    let rare = [
        (tables.looped, "looped"),
        (status.no_interface, "for ports without an interface"),
        (status.to_controller, "to the control thread"),
        (tables.relevant, "relevant"),
        (status.controller_full, "lost because the control thread's queue was full"),
    ];
    for (count, what) in rare.into_iter().filter(|&(count, _)| count > 0) {
        let _ = writeln!(text, "{count} {what}");
    }
    for (name, count) in &tables.queries {
        let _ = writeln!(text, "query {name:?}: {} packets, {} bytes", count.packets, count.bytes);
    }
    text + &state(status).to_string()
}
