//! A switch's flows as input for `ovs-ofctl bundle`.

use std::io::{self, Write};

use tagline_compiler::tables::{Network, Sink, SourceLine};

use super::Lowered;
use crate::flow::Flow;

impl Lowered {
    /// Writes a file with which `ovs-ofctl -O OpenFlow13 bundle` replaces all of a bridge's flows and groups.
    pub fn write_bundle(&self, network: &Network, out: &mut impl Write) -> io::Result<()> {
        for exception in &self.exceptions {
            writeln!(out, "# Exception: {exception}.")?;
        }
        for setting in &self.settings {
            writeln!(out, "# Setting: {setting}.")?;
        }
        writeln!(out, "flow delete\ngroup delete group_id=all")?;
        for group in &self.groups {
            writeln!(out, "group add {group}")?;
        }
        for flow in &self.flows {
            match remark(network, flow).as_str() {
                "" => writeln!(out, "flow add {flow}")?,
                remark => writeln!(out, "flow add {flow}  # {}", remark.replace(char::is_control, " "))?,
            }
        }
        Ok(())
    }
}

fn remark(network: &Network, flow: &Flow) -> String {
    let queries = flow.counts.queries.iter().filter_map(|query| network.sinks.get(query.0 as usize));
    let mut remarks: Vec<String> =
        queries.map(|(Sink::Query(name) | Sink::Pipe(name))| format!("query {name}")).collect();
    remarks.extend(flow.counts.refused.map(|_| "refused".to_owned()));
    remarks.extend((!flow.lines.is_empty()).then(|| places(network, &flow.lines)));
    remarks.join("; ")
}

/// Lines as `a.kat:3, a.kat:7`.
pub(super) fn places(network: &Network, lines: &[SourceLine]) -> String {
    let file = |line: &SourceLine| network.files.get(line.file as usize).map_or("?", String::as_str);
    lines.iter().map(|line| format!("{}:{}", file(line), line.line)).collect::<Vec<_>>().join(", ")
}
