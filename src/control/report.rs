//! A controller's counters and state, for people and as JSON.

use std::fmt::Write;
use std::sync::Arc;

use serde_json::{Map, Value, json};
use tagline_compiler::state::State;
use tagline_ctrl::control::{Count, Status, SwitchStatus};
use tagline_dataplane::live::{self, Tables};

use crate::failure::Failure;
use crate::output;
use crate::state::StateSummary;
use crate::switch::report::{self as software_report, JSON_VERSION, Style};

pub struct Totals {
    status: Status,
    state: StateSummary,
    /// With a software switch, its report takes in the counts of the OpenFlow switches.
    software: Option<(Arc<Tables>, live::Status)>,
}

impl Totals {
    pub fn new(status: Status, state: &State, mut software: Option<(Arc<Tables>, live::Status)>) -> Self {
        if let Some((_, own)) = &mut software {
            for (name, count) in &status.queries {
                let sum = own.tables.queries.entry(name.clone()).or_default();
                (sum.packets, sum.bytes) =
                    (sum.packets.saturating_add(count.packets), sum.bytes.saturating_add(count.bytes));
            }
            // Its report adds the relevant frames to those.
            own.to_controller += to_controller(&status) - status.relevant;
            own.controller_full += lost(&status);
            own.tables.relevant += status.relevant;
        }
        Self { state: StateSummary::new(&status.network, state), status, software }
    }

    pub fn print(&self, style: Style) -> Result<(), Failure> {
        match style {
            Style::Json => output::print(&format!("{}\n", self.to_json())),
            Style::Text => output::print(&self.to_text()),
            Style::Aside => {
                self.counts().lines().for_each(output::note);
                self.software
                    .iter()
                    .try_for_each(|(tables, own)| software_report::print(own, tables.network(), style))
            }
        }
    }

    fn remote_switches(&self) -> impl Iterator<Item = &SwitchStatus> {
        let local = self.software.as_ref().map_or(&[][..], |(tables, _)| tables.switches());
        self.status.switches.iter().filter(|switch| !local.contains(&switch.id))
    }

    pub fn to_json(&self) -> Value {
        let status = &self.status;
        let traffic = |count: &Count| json!({ "packets": count.packets, "bytes": count.bytes });
        let mut report = match &self.software {
            Some((tables, own)) => software_report::to_json(own, tables.network()),
            None => {
                let mut report = json!(self.state);
                let queries = status.queries.iter().map(|(name, count)| (name.clone(), traffic(count)));
                report["version"] = JSON_VERSION.into();
                report["pipes"] = json!({});
                report["to_controller"] = to_controller(status).into();
                report["relevant"] = status.relevant.into();
                report["controller_full"] = lost(status).into();
                report["queries"] = Map::from_iter(queries).into();
                report
            }
        };
        for (name, count) in &status.pipes {
            for (key, more) in [("packets", count.packets), ("bytes", count.bytes)] {
                let total = &mut report["pipes"][name][key];
                *total = (total.as_u64().unwrap_or(0) + more).into();
            }
        }
        let describe = |switch: &SwitchStatus| {
            let description =
                json!({ "connected": switch.connection.is_some(), "flow_mods": switch.flow_mods });
            (switch.name.clone(), description)
        };
        report["switches"] = Map::from_iter(self.remote_switches().map(describe)).into();
        report["refused"] = status.refused.values().map(|count| count.packets).sum::<u64>().into();
        report
    }

    pub fn to_text(&self) -> String {
        let mut text = String::new();
        for switch in self.remote_switches() {
            let _ = match &switch.connection {
                Some(connection) => {
                    writeln!(text, "switch {}: {connection}; flow-mods: {}", switch.name, switch.flow_mods)
                }
                None => writeln!(text, "switch {}: not connected", switch.name),
            };
        }
        text += &self.counts();
        text.extend(
            self.software.iter().map(|(tables, own)| software_report::to_text(own, tables.network())),
        );
        text
    }

    /// The lines that a software switch's report has no place for.
    fn counts(&self) -> String {
        let (status, mut text) = (&self.status, String::new());
        for (exception, count) in status.refused.iter().filter(|(_, count)| count.packets > 0) {
            let _ = writeln!(text, "{} refused: {exception}", count.packets);
        }
        if self.software.is_some() {
            return text;
        }
        let rare = [
            (status.held, "held by the controller"),
            (status.relevant, "relevant"),
            (lost(status), "lost because the control thread's queue was full"),
        ];
        for (count, what) in rare.into_iter().filter(|&(count, _)| count > 0) {
            let _ = writeln!(text, "{count} {what}");
        }
        for (kind, counts) in [("pipe", &status.pipes), ("query", &status.queries)] {
            for (name, count) in counts {
                let _ = writeln!(text, "{kind} {name:?}: {} packets, {} bytes", count.packets, count.bytes);
            }
        }
        text + &self.state.to_string()
    }
}

fn to_controller(status: &Status) -> u64 {
    status.pipes.values().map(|count| count.packets).sum::<u64>() - status.piped_and_lost + status.held
}

fn lost(status: &Status) -> u64 {
    status.piped_and_lost + status.held_and_lost
}
