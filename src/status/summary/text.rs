//! A summary for people.

use std::fmt::{self, Display, Formatter};

use indexmap::IndexMap;
use tagline_dataplane::live::PortCounters;

use super::{OpenFlow, RemotePort, Software, Summary};
use crate::measures::{RuleSummary, shortened};

/// A rule may have thousands of actions, and stem from as many lines.
const LONGEST_RULE: usize = 200;
const LONGEST_SOURCE: usize = 60;

impl Display for Summary {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let Some(openflow) = &self.openflow {
            write_switches(f, openflow, self.rules.is_some())?;
        }
        if let Some(software) = &self.software {
            write_ports(f, software)?;
        }
        self.totals().fmt(f)?;
        if let Some(Software { latency_ns, packets: 1.., .. }) = &self.software {
            writeln!(f, "latency  {latency_ns} (µs in the switch)")?;
        }
        if let Some(OpenFlow { hold_ns, .. }) = self.openflow.as_ref().filter(|it| it.hold_ns.frames() > 0) {
            writeln!(f, "latency  {hold_ns} (µs held by the controller)")?;
        }
        for relation in self.relations.iter().filter(|relation| !relation.sample.is_empty()) {
            let facts = relation.facts;
            writeln!(f, "\n{facts} fact{}: {}", if facts == 1 { "" } else { "s" }, relation.holds)?;
            for fact in relation.sample.iter().filter(|fact| !fact.is_empty()) {
                let fields = fact.iter().map(|(field, value)| match value {
                    Some(value) => format!("{field} = {value}"),
                    None => format!("{field} absent"),
                });
                writeln!(f, "  {}", Vec::from_iter(fields).join(", "))?;
            }
            if facts > relation.sample.len() {
                writeln!(f, "  and {} more", facts - relation.sample.len())?;
            }
        }
        self.rules
            .iter()
            .filter(|rules| !rules.busiest.is_empty())
            .try_for_each(|rules| write_rules(f, rules))
    }
}

impl Summary {
    pub(super) fn totals(&self) -> impl Display {
        fmt::from_fn(|f| {
            let mut rare = Vec::new();
            if let Some(Software { packets, bytes, dropped, drops, looped, no_interface, .. }) =
                &self.software
            {
                writeln!(f, "{packets} packets, {bytes} bytes; {dropped} dropped{}", reasons(drops))?;
                let others = self.to_controller - self.relevant;
                rare.extend([(*looped, "looped"), (*no_interface, "for ports without an interface")]);
                rare.push((others, "to the control thread"));
            }
            if let Some(openflow) = &self.openflow {
                let mut refusals = openflow.refusals.iter().filter(|(_, packets)| *packets > 0);
                refusals.try_for_each(|(why, packets)| writeln!(f, "{packets} refused: {why}"))?;
                rare.push((openflow.held, "held by the controller"));
            }
            rare.push((self.relevant, "relevant"));
            rare.push((self.controller_full, "lost because the control thread's queue was full"));
            for (count, what) in rare.into_iter().filter(|&(count, _)| count > 0) {
                writeln!(f, "{count} {what}")?;
            }
            for (kind, counts) in [("pipe", &self.pipes), ("query", &self.queries)] {
                for (name, count) in counts {
                    writeln!(f, "{kind} {name:?}: {} packets, {} bytes", count.packets, count.bytes)?;
                }
            }
            self.state.fmt(f)
        })
    }
}

fn reasons(drops: &IndexMap<&str, u64>) -> String {
    let each = Vec::from_iter(drops.iter().map(|(reason, count)| format!("{reason} {count}")));
    if each.is_empty() { String::new() } else { format!(" ({})", each.join(", ")) }
}

fn write_switches(f: &mut Formatter<'_>, openflow: &OpenFlow, wants_rules: bool) -> fmt::Result {
    let (mut rows, mut has_unread_flows) = (Vec::new(), false);
    for (name, switch) in &openflow.switches {
        let Some(connection) = &switch.connection else {
            writeln!(f, "switch {name}: not connected")?;
            continue;
        };
        write!(f, "switch {name}: {connection}; flow-mods: {}", switch.flow_mods)?;
        if let Some(reading) = &switch.reading {
            write!(f, "; round trip {:.1} ms", reading.round_trip_ns as f64 / 1e6)?;
            if let Some(drops) = &reading.drops {
                let dropped = drops.values().fold(0, |sum, count| count.saturating_add(sum));
                write!(f, "; {dropped} dropped{}", reasons(drops))?;
            }
            for (port, &RemotePort { received, sent, receive_drops, send_drops }) in &reading.ports {
                let counts = [received, receive_drops, sent, send_drops];
                let counts = counts.map(|count| count.map_or("-".into(), |count| count.to_string()));
                rows.push([format!("{name}@{port}")].into_iter().chain(counts).collect());
            }
        }
        has_unread_flows |= switch.reading.as_ref().is_none_or(|reading| reading.drops.is_none());
        writeln!(f)?;
    }
    if wants_rules && has_unread_flows {
        writeln!(f, "some flows were too many or too slow to read; `tagline status --sync` reads them all")?;
    }
    if !rows.is_empty() {
        writeln!(f)?;
        write_table(f, &["port", "received", "dropped in", "sent", "dropped out"], rows, |column| {
            column > 0
        })?;
        writeln!(f)?;
    }
    Ok(())
}

fn write_ports(f: &mut Formatter<'_>, software: &Software) -> fmt::Result {
    let headings =
        ["port", "received", "missed", "unreadable", "sent", "queue full", "bad length", "link down"];
    let rows = software.ports.iter().map(|(name, port)| {
        let PortCounters { received, missed, unreadable, sent, queue_full, bad_length, link_down, .. } =
            port.counters;
        let counts = [received, missed, unreadable, sent, queue_full, bad_length, link_down];
        let label = format!("{name} ({}{})", port.interface, if port.up { "" } else { ", down" });
        [label].into_iter().chain(counts.iter().map(u64::to_string)).collect()
    });
    write_table(f, &headings, rows.collect(), |column| column > 0)?;
    writeln!(f)
}

fn write_rules(f: &mut Formatter<'_>, RuleSummary { total, unused, busiest }: &RuleSummary) -> fmt::Result {
    let more = if busiest.len() < *total { "; `--rules N` lists more" } else { "" };
    writeln!(f, "\n{total} rule{}, {unused} unused{more}", if *total == 1 { "" } else { "s" })?;
    let rows = busiest.iter().map(|row| {
        let (source, rule) = (shortened(&row.source, LONGEST_SOURCE), shortened(&row.rule, LONGEST_RULE));
        vec![row.hits.to_string(), row.switch.clone(), row.table.to_string(), source, rule]
    });
    write_table(f, &["hits", "switch", "table", "source", "rule"], rows.collect(), |column| {
        matches!(column, 0 | 2)
    })
}

fn write_table(
    f: &mut Formatter<'_>,
    headings: &[&str],
    mut rows: Vec<Vec<String>>,
    is_number: fn(usize) -> bool,
) -> fmt::Result {
    /// One very long name should not push every number off the screen.
    const WIDEST: usize = LONGEST_SOURCE + 1;
    rows.insert(0, headings.iter().map(|&heading| heading.into()).collect());
    let widest = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..headings.len()).map(|column| widest(column).min(WIDEST)));
    for row in &rows {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if is_number(column) { format!("{cell:>width$}") } else { format!("{cell:<width$}") }
        });
        writeln!(f, "{}", Vec::from_iter(cells).join("  ").trim_end())?;
    }
    Ok(())
}
