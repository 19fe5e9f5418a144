//! A journey as text.

use std::io::{self, Write};

use tagline_compiler::state::Explanation;
use tagline_compiler::tables::{Destination, Hit, Journey, Network, Output, Step};
use tagline_compiler::{Field, Location, Packet, Program};

/// Of a packet that loops, this many hops are shown.
const MOST_HOPS_OF_A_LOOP: usize = 20;

/// A source line is cut after this many characters.
const LONGEST_SOURCE: usize = 160;

pub struct Tracer<'a> {
    pub program: &'a Program,
    pub network: &'a Network,
}

impl Tracer<'_> {
    pub fn journey(
        &self,
        title: &str,
        journey: &Journey,
        explanations: &[Explanation],
        out: &mut impl Write,
    ) -> io::Result<()> {
        let frame = journey.steps.first().map_or(&[][..], |step| &step.arrival.frame);
        writeln!(out, "{title}: {}", differences(&[], frame, "="))?;
        let shown = if journey.looped { MOST_HOPS_OF_A_LOOP } else { usize::MAX };
        for (step, explanation) in journey.steps.iter().zip(explanations).take(shown) {
            self.step(step, explanation, out)?;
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

    fn step(&self, step: &Step, explanation: &Explanation, out: &mut impl Write) -> io::Result<()> {
        let at = step.arrival.at;
        writeln!(out, "\narrives at {}{}", self.port(at), with_tag(step.arrival.tag))?;
        let tables = self.network.switch(at.switch).map_or(&[][..], |switch| &switch.tables);
        for (index, &Hit { table, rule, answer, .. }) in step.hits.iter().enumerate() {
            let found = &tables[table.0 as usize];
            if let Some(question) = found.question {
                writeln!(out, "  table {} asks {}", table.0, self.network.show_value(question))?;
                explanation.answers[index].iter().try_for_each(|line| writeln!(out, "    {line}"))?;
                writeln!(
                    out,
                    "    answer {}",
                    answer.map_or("absent".to_owned(), |answer| format!("= {answer}"))
                )?;
            }
            let Some(rule) = rule.map(|index| &found.rules[index]) else {
                writeln!(out, "  table {}: no rule matches -> drop", table.0)?;
                continue;
            };
            writeln!(out, "  table {}: {}", table.0, self.network.show_rule(rule))?;
            for &line in &rule.lines {
                let text = self.program.source_text(line).unwrap_or_default();
                writeln!(out, "    {}: {text:.LONGEST_SOURCE$}", self.network.show_line(line))?;
            }
            explanation.actions[index].iter().try_for_each(|line| writeln!(out, "    {line}"))?;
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
        explanation.effects.iter().try_for_each(|line| writeln!(out, "  {line}"))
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
