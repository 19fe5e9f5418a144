//! A replay's results, for people and as JSON.

use std::collections::BTreeMap;
use std::fmt;

use indexmap::IndexMap;
use indicatif::HumanCount;
use serde::Serialize;
use tagline_compiler::tables::{Network, Sink};
use tagline_dataplane::Egress;
use tagline_dataplane::capture::Warning;
use tagline_dataplane::replay::Report;

use crate::measures::{Histogram, Traffic};
use crate::state::StateSummary;

const JSON_VERSION: u32 = 1;

/// The fields are the JSON keys.
#[derive(Serialize)]
pub struct Summary {
    version: u32,
    packets: u64,
    bytes: u64,
    loops: u64,
    threads: usize,
    seconds: f64,
    elapsed_seconds: f64,
    pub mpps: f64,
    pub latency_ns: Histogram,
    pub outputs: IndexMap<String, u64>,
    output_bytes: IndexMap<String, u64>,
    links: IndexMap<String, Traffic>,
    dropped: u64,
    pub drops: IndexMap<&'static str, u64>,
    looped: u64,
    to_controller: u64,
    relevant: u64,
    pub pipes: BTreeMap<String, Traffic>,
    pub queries: BTreeMap<String, Traffic>,
    #[serde(flatten)]
    pub state: StateSummary,
    skipped: u64,
    interrupted: bool,
}

impl Summary {
    pub fn new(network: &Network, report: &Report, state: StateSummary, threads: usize) -> Self {
        let counters = &report.counters;
        let (mut outputs, mut output_bytes, mut links) = (IndexMap::new(), IndexMap::new(), IndexMap::new());
        let mut pipes = BTreeMap::new();
        for sink in &network.sinks {
            if let Sink::Pipe(name) = sink {
                pipes.insert(name.clone(), Traffic::default());
            }
        }
        for (egress, count) in &counters.outputs {
            match egress {
                Egress::Port(at) => {
                    outputs.insert(network.location_name(*at), count.packets);
                    output_bytes.insert(network.location_name(*at), count.bytes);
                }
                Egress::Link(from) => _ = links.insert(network.location_name(*from), count.into()),
                Egress::Pipe(name) => _ = pipes.insert(name.clone(), count.into()),
                _ => {}
            }
        }
        let skipped = report.warnings.iter().map(|warning| match warning {
            Warning::Skipped { frames, .. } => *frames,
            _ => 0,
        });
        let seconds = report.busy.as_secs_f64();
        Self {
            version: JSON_VERSION,
            packets: counters.packets,
            bytes: counters.bytes,
            loops: report.loops,
            threads,
            seconds,
            elapsed_seconds: report.elapsed.as_secs_f64(),
            mpps: if seconds > 0.0 { counters.packets as f64 / seconds / 1e6 } else { 0.0 },
            latency_ns: report.latency.counts().collect(),
            outputs,
            output_bytes,
            links,
            dropped: counters.dropped(),
            drops: counters.drops.iter().map(|(reason, &count)| (reason.name(), count)).collect(),
            looped: counters.looped,
            to_controller: counters.relevant + pipes.values().map(|pipe| pipe.packets).sum::<u64>(),
            relevant: counters.relevant,
            pipes,
            queries: counters.queries.iter().map(|(name, count)| (name.clone(), count.into())).collect(),
            state,
            skipped: skipped.sum(),
            interrupted: report.is_stopped,
        }
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("every key is a string") + "\n"
    }

    /// The table's rows: what is counted, its packets, and its bytes if those are counted.
    fn rows(&self) -> Vec<[String; 3]> {
        let row = |label: String, packets, bytes: Option<u64>| {
            let bytes = bytes.map(|bytes| HumanCount(bytes).to_string());
            [label, HumanCount(packets).to_string(), bytes.unwrap_or_default()]
        };
        let mut rows = vec![["", "packets", "bytes"].map(String::from)];
        rows.push(row("in".into(), self.packets, Some(self.bytes)));
        for ((port, &packets), &bytes) in self.outputs.iter().zip(self.output_bytes.values()) {
            rows.push(row(format!("out {port}"), packets, Some(bytes)));
        }
        let links = self.links.iter().map(|(from, traffic)| (format!("link from {from}"), traffic));
        let pipes = self.pipes.iter().map(|(name, traffic)| (format!("pipe {name:?}"), traffic));
        let queries = self.queries.iter().map(|(name, traffic)| (format!("query {name:?}"), traffic));
        for (label, traffic) in links.chain(pipes).chain(queries) {
            rows.push(row(label, traffic.packets, Some(traffic.bytes)));
        }
        rows.push(row("dropped".into(), self.dropped, None));
        for (label, packets) in
            [("relevant", self.relevant), ("looped", self.looped), ("skipped", self.skipped)]
        {
            rows.extend((packets > 0).then(|| row(label.into(), packets, None)));
        }
        rows
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.rows();
        // One very long name should not push every number off the screen.
        let width =
            |column: usize| rows.iter().map(|row| row[column].chars().count().min(48)).max().unwrap_or(0);
        let [left, middle, right] = [0, 1, 2].map(width);
        for [label, packets, bytes] in &rows {
            writeln!(f, "{}", format!("{label:<left$}  {packets:>middle$}  {bytes:>right$}").trim_end())?;
        }
        let state = self.state.to_string();
        if !state.is_empty() {
            write!(f, "\n{state}")?;
        }
        if self.packets == 0 {
            return Ok(());
        }
        let plural = if self.threads == 1 { "" } else { "s" };
        writeln!(
            f,
            "\nrate     {:.2} Mpps over {:.6} s on {} thread{plural}",
            self.mpps, self.seconds, self.threads
        )?;
        writeln!(f, "latency  {} (µs in the engine)", self.latency_ns)
    }
}
