//! A controller's counters, for people and as JSON.

use std::fmt::Write;
use std::sync::Arc;

use serde_json::{Map, json};
use tagline_ctrl::control::{Count, Status, SwitchStatus};
use tagline_dataplane::live::{self, Tables};

use crate::failure::Failure;
use crate::output;
use crate::switch::report::{self as software_report, JSON_VERSION, Style};

/// With a software switch, its report takes in the queries and pipes of the OpenFlow switches.
pub fn print(
    status: &Status,
    mut software: Option<(Arc<Tables>, live::Status)>,
    style: Style,
) -> Result<(), Failure> {
    let is_remote = |switch: &&SwitchStatus| {
        software.as_ref().is_none_or(|(tables, _)| !tables.switches().contains(&switch.id))
    };
    let switches: Vec<_> = status.switches.iter().filter(is_remote).collect();
    let piped = status.pipes.values().map(|count| count.packets).sum::<u64>() - status.piped_and_lost;
    if let Some((_, own)) = &mut software {
        for (name, count) in &status.queries {
            let sum = own.tables.queries.entry(name.clone()).or_default();
            (sum.packets, sum.bytes) =
                (sum.packets.saturating_add(count.packets), sum.bytes.saturating_add(count.bytes));
        }
        own.to_controller += piped;
        own.controller_full += status.piped_and_lost;
    }
    if let Style::Json = style {
        let traffic = |count: &Count| json!({ "packets": count.packets, "bytes": count.bytes });
        let mut report = match &software {
            Some((tables, own)) => software_report::to_json(own, tables.network()),
            None => json!({
                "version": JSON_VERSION,
                "pipes": {},
                "to_controller": piped,
                "controller_full": status.piped_and_lost,
                "queries": Map::from_iter(status.queries.iter().map(|(name, count)| (name.clone(), traffic(count)))),
            }),
        };
        for (name, count) in &status.pipes {
            for (key, more) in [("packets", count.packets), ("bytes", count.bytes)] {
                let total = &mut report["pipes"][name][key];
                *total = (total.as_u64().unwrap_or(0) + more).into();
            }
        }
        let describe = |switch: &SwitchStatus| json!({ "connected": switch.connection.is_some(), "flow_mods": switch.flow_mods });
        report["switches"] =
            Map::from_iter(switches.iter().map(|switch| (switch.name.clone(), describe(switch)))).into();
        report["refused"] = status.refused.values().map(|count| count.packets).sum::<u64>().into();
        return output::print(&format!("{report}\n"));
    }

    let mut text = String::new();
    for switch in switches.iter().filter(|_| matches!(style, Style::Text)) {
        let _ = match &switch.connection {
            Some(connection) => {
                writeln!(text, "switch {}: {connection}; flow-mods: {}", switch.name, switch.flow_mods)
            }
            None => writeln!(text, "switch {}: not connected", switch.name),
        };
    }
    for (exception, count) in status.refused.iter().filter(|(_, count)| count.packets > 0) {
        let _ = writeln!(text, "{} refused: {exception}", count.packets);
    }
    if software.is_none() {
        if status.piped_and_lost > 0 {
            let _ =
                writeln!(text, "{} lost because the control thread's queue was full", status.piped_and_lost);
        }
        for (kind, counts) in [("pipe", &status.pipes), ("query", &status.queries)] {
            for (name, count) in counts {
                let _ = writeln!(text, "{kind} {name:?}: {} packets, {} bytes", count.packets, count.bytes);
            }
        }
    }
    match style {
        Style::Aside => text.lines().for_each(output::note),
        _ => output::print(&text)?,
    }
    software.map_or(Ok(()), |(tables, own)| software_report::print(&own, tables.network(), style))
}
