//! Drawings for Graphviz.

use std::io::{self, Write};

use super::text::show_numbers;
use super::{Link, Network, Next, Switch};

/// A drawing of a table shows this many rules.
const MOST_RULES: usize = 40;

impl Network {
    /// Draws the topology, with the tags on each link. A network of one switch, or with no links or hosts, has
    /// nothing to show there, so its tables are drawn instead.
    pub fn write_dot(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "digraph tagline {{")?;
        if self.switches.len() == 1 || (self.links.is_empty() && self.hosts.is_empty()) {
            writeln!(out, "  rankdir=LR;\n  node [shape=box, fontname=monospace];")?;
            self.switches.iter().try_for_each(|switch| self.draw_tables(switch, out))?;
        } else {
            self.draw_topology(out)?;
        }
        let state: String = self.show_state().iter().map(|line| escape(line) + "\\l").collect();
        if !state.is_empty() {
            writeln!(out, "  state [shape=note, label=\"state\\n{state}\"];")?;
        }
        writeln!(out, "}}")
    }

    fn draw_topology(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "  node [shape=box];\n  edge [fontsize=10];")?;
        for switch in &self.switches {
            let rules: usize = switch.tables.iter().map(|table| table.rules.len()).sum();
            let label = switch.label.as_ref().map_or(String::new(), |label| format!("\\n{}", escape(label)));
            writeln!(out, "  s{} [label=\"{}{label}\\nrules: {rules}\"];", switch.id, escape(&switch.name))?;
        }
        for (index, host) in self.hosts.iter().enumerate() {
            let address = host.ip.map_or(String::new(), |ip| format!("\\n{ip}"));
            writeln!(out, "  h{index} [shape=ellipse, label=\"{}{address}\"];", escape(&host.name))?;
            if let Some(at) = host.at {
                writeln!(out, "  h{index} -> s{} [dir=none, headlabel=\"{}\"];", at.switch, at.port)?;
            }
        }
        for Link { from, to, tags } in &self.links {
            let style = if tags.is_empty() {
                String::new()
            } else {
                format!(", color=blue, label=\"tags {}\"", show_numbers(tags))
            };
            for to in to {
                let ports = format!("taillabel=\"{}\", headlabel=\"{}\"", from.port, to.port);
                writeln!(out, "  s{} -> s{} [{ports}{style}];", from.switch, to.switch)?;
            }
        }
        Ok(())
    }

    fn draw_tables(&self, switch: &Switch, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "  subgraph cluster_{} {{\n    label=\"switch {}\";", switch.id, escape(&switch.name))?;
        for (id, table) in switch.tables.iter().enumerate() {
            let mut label = escape(&self.show_heading(id, table)) + "\\n";
            label.extend(
                table.rules.iter().take(MOST_RULES).map(|rule| escape(&self.show_rule(rule)) + "\\l"),
            );
            if table.rules.len() > MOST_RULES {
                label += &format!("and {} more\\l", table.rules.len() - MOST_RULES);
            }
            writeln!(out, "    s{}_{id} [label=\"{label}\"];", switch.id)?;
            let nexts = table.rules.iter().flat_map(|rule| rule.actions.iter()).map(|action| action.next);
            for next in nexts.collect::<std::collections::BTreeSet<Next>>() {
                if let Next::Table(next) = next {
                    writeln!(out, "    s{0}_{id} -> s{0}_{1};", switch.id, next.0)?;
                }
            }
        }
        writeln!(out, "  }}")
    }
}

/// Text as it must be written between quotes to stay text.
fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;").replace(char::is_control, " ")
}
