//! `tagline trace`: one packet's way through the tables, with the source lines that decided it.

use std::io::{self, Write};

use tagline_compiler::tables::{Destination, Hit, Journey, Network, Output, Step};
use tagline_compiler::{Field, Location, Packet, Program};

use crate::failure::Failure;
use crate::output;
use crate::policy::{self, PolicyArgs};

/// Of a packet that loops, this many hops are shown.
const MOST_HOPS_OF_A_LOOP: usize = 20;

/// A source line is cut after this many characters.
const LONGEST_SOURCE: usize = 160;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArgs,
    /// The packet and where it arrives, such as 'port = 1, ip4Dst = 10.0.0.2' or 'at(h1), ip4Dst = h2'
    packet: String,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let mut program = Program::load(&args.policy.path, &args.policy.options(&[], &[]))?;
    let (at, frame) = program.sample_frame(&args.packet)?;
    if program.switches().all(|switch| switch != at.switch) {
        program = program.on(&[at.switch], &[]);
    }
    let network = policy::compile(&program)?;
    if network.switch(at.switch).is_none() {
        return Err(Failure::BadInput(format!("the network has no switch {}", at.switch)));
    }
    if network.link_to(at).is_some() {
        let port = network.location_name(at);
        return Err(Failure::BadInput(format!(
            "a link ends at {port}; packets enter at ports that face hosts"
        )));
    }
    let tracer = Tracer { program: &program, network: &network };
    output::write(|out| tracer.journey(&network.follow(at, &frame), &frame, out))
}

struct Tracer<'a> {
    program: &'a Program,
    network: &'a Network,
}

impl Tracer<'_> {
    fn journey(&self, journey: &Journey, frame: &[u8], out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "packet: {}", differences(&[], frame, "="))?;
        let shown = if journey.looped { MOST_HOPS_OF_A_LOOP } else { usize::MAX };
        for step in journey.steps.iter().take(shown) {
            self.step(step, out)?;
        }
        let mut fates: Vec<String> = Vec::new();
        for delivery in journey.deliveries.iter().take(shown) {
            fates.push(match delivery.to {
                Destination::Port(port) => {
                    format!("leaves at {}", self.port(Location { switch: delivery.switch, port }))
                }
                Destination::Sink(sink) => format!("goes to {}", self.network.sinks[sink.0 as usize]),
            });
        }
        if journey.looped {
            fates.push(format!("loops, and is cut short after {} arrivals", journey.steps.len()));
        }
        writeln!(out, "\nresult: {}", if fates.is_empty() { "dropped".to_owned() } else { fates.join("; ") })
    }

    fn step(&self, step: &Step, out: &mut impl Write) -> io::Result<()> {
        let at = step.arrival.at;
        writeln!(out, "\narrives at {}{}", self.port(at), with_tag(step.arrival.tag))?;
        for &Hit { table, rule, .. } in &step.hits {
            let rules = self.network.switch(at.switch).map(|switch| &switch.tables[table.0 as usize].rules);
            let Some(rule) = rule.zip(rules).map(|(index, rules)| &rules[index]) else {
                writeln!(out, "  table {}: no rule matches -> drop", table.0)?;
                continue;
            };
            writeln!(out, "  table {}: {}", table.0, self.network.show_rule(rule))?;
            for &line in &rule.lines {
                let text = self.program.source_text(line).unwrap_or_default();
                writeln!(out, "    {}: {text:.LONGEST_SOURCE$}", self.network.show_line(line))?;
            }
        }
        for Output { to, frame, tag } in &step.outputs {
            let destination = match *to {
                Destination::Port(port) => self.port(Location { port, ..at }),
                Destination::Sink(sink) => self.network.sinks[sink.0 as usize].to_string(),
            };
            let changes = differences(&step.arrival.frame, frame, ":=");
            writeln!(
                out,
                "  out to {destination}{}{}{changes}",
                with_tag(*tag),
                if changes.is_empty() { "" } else { ", " }
            )?;
        }
        Ok(())
    }

    fn port(&self, at: Location) -> String {
        let host = self.network.hosts.iter().find(|host| host.at == Some(at));
        self.network.location_name(at) + &host.map_or(String::new(), |host| format!(" ({})", host.name))
    }
}

fn with_tag(tag: u32) -> String {
    if tag == 0 { String::new() } else { format!(" with tag {tag}") }
}

/// The fields in which `after` differs from `before`.
fn differences(before: &[u8], after: &[u8], operator: &str) -> String {
    let (before, after) = (Packet::parse(before).headers(), Packet::parse(after).headers());
    let changed = Field::ALL.iter().filter_map(|&field| {
        let value = after.get(field).filter(|&value| before.get(field) != Some(value))?;
        Some(format!("{field} {operator} {}", field.show(value)))
    });
    changed.collect::<Vec<_>>().join(", ")
}
