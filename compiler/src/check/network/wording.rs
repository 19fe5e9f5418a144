//! A run's way, in words.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use super::Inquiry;
use super::model::fields_read;
use crate::amount::Counter;
use crate::check::{Hop, Witness};
use crate::interpret::{Run, Stop};
use crate::tables::{Arrival, Destination, MAX_LINKS, SourceLine};
use crate::term::{LocalId, Term, TermId};
use crate::{Field, Headers, Location};

/// The last stop of a way, and what happens there.
#[derive(Clone, Copy, Debug)]
pub(super) enum Ending {
    /// This one of its goals.
    Leaves(usize, usize),
    Dropped(usize),
    /// The copy has been here before.
    Again(usize),
    GoesOn(usize),
}

type State<'a> = (&'a Headers, &'a BTreeMap<LocalId, u128>);

impl Inquiry<'_> {
    pub(super) fn witness(&self, arrival: &Arrival, run: &Run, ending: Ending) -> Witness {
        let (Ending::Leaves(last, _) | Ending::Dropped(last) | Ending::Again(last) | Ending::GoesOn(last)) =
            ending;
        let counters =
            BTreeSet::from_iter(self.terms.iter().filter_map(|&term| match self.cx.core.terms[term] {
                Term::Compute(counter, _) => Some(counter),
                _ => None,
            }));
        let (mut path, mut later) = (Vec::new(), run.stops.get(last));
        path.extend(later.map(|stop| self.last_hop(stop, ending, &counters)));
        while let Some((next, (index, port))) = later.and_then(|stop| Some((stop, stop.parent?))) {
            let stop = &run.stops[index];
            let (from, topology) = (Location { port, ..stop.at }, &self.cx.core.topology);
            let block = topology.blocks.get(&from).filter(|(block, _)| *block != TermId::ID);
            let lines =
                stop.notes.lines.iter().copied().chain(block.map(|&(_, span)| self.cx.sources.line(span)));
            let changes = self.changes(stop, (&next.headers, &next.locals), &counters);
            path.push(self.hop(stop, format!(" -> {}{changes}", self.port_name(from)), lines));
            later = Some(stop);
        }
        path.reverse();
        let description = later.map(|first| self.describe(first, arrival)).unwrap_or_default();
        Witness { at: arrival.at, frame: arrival.frame.clone(), description, path }
    }

    fn last_hop(&self, stop: &Stop, ending: Ending, counters: &BTreeSet<Counter>) -> Hop {
        let (core, notes) = (self.cx.core, &stop.notes);
        let (mut text, lines) = match ending {
            Ending::Leaves(_, goal) => {
                let (headers, locals) = &notes.goals[goal];
                let changes = self.changes(stop, (headers, locals), counters);
                let text = match Destination::from_value(headers.get(Field::Port).unwrap_or(0)) {
                    Destination::Sink(sink) => format!(" -> {}{changes}", core.sinks[sink.0 as usize]),
                    Destination::Port(port) => {
                        let at = Location { port, ..stop.at };
                        let host = core.topology.hosts.iter().find(|host| host.at == Some(at));
                        let host = host.map(|host| format!(" for {}", host.name)).unwrap_or_default();
                        format!(" -> {}{changes}, and leaves{host}", self.port_name(at))
                    }
                };
                (text, &notes.lines[..])
            }
            Ending::Dropped(_) if notes.lines.len() > notes.dead_end.len() => {
                (": goes no further".to_owned(), &notes.lines[..])
            }
            Ending::Dropped(_) => (": dropped".to_owned(), &notes.dead_end[..]),
            Ending::Again(_) => (" again, and so on".to_owned(), &[][..]),
            Ending::GoesOn(_) => (": goes on round a loop".to_owned(), &notes.lines[..]),
        };
        if stop.depth > MAX_LINKS {
            let _ =
                write!(text, " (in one process, such as `replay`, it is dropped after {MAX_LINKS} links)");
        }
        self.hop(stop, text, lines.iter().copied())
    }

    fn hop(&self, stop: &Stop, text: String, lines: impl Iterator<Item = SourceLine>) -> Hop {
        Hop {
            at: stop.at,
            text: self.port_name(stop.at) + &text,
            lines: Vec::from_iter(BTreeSet::from_iter(lines)),
        }
    }

    pub fn port_name(&self, at: Location) -> String {
        format!("{}@{}", self.cx.core.topology.switch_name(at.switch), at.port)
    }

    pub fn counter_name(&self, counter: Counter) -> &str {
        self.cx.sources.text(self.cx.core.provenance.locals[&counter.id])
    }

    fn changes(&self, before: &Stop, (headers, locals): State<'_>, counters: &BTreeSet<Counter>) -> String {
        let mut text = String::new();
        for &field in Field::ALL.iter().filter(|field| field.is_optional()) {
            if let Some(value) = headers.get(field).filter(|&value| Some(value) != before.headers.get(field))
            {
                let _ = write!(text, ", {field} := {}", field.show(value));
            }
        }
        for &counter in
            counters.iter().filter(|counter| locals.get(&counter.id) != before.locals.get(&counter.id))
        {
            let value = locals.get(&counter.id).copied().unwrap_or(counter.initial.into());
            let _ = write!(text, ", {} = {value}", self.counter_name(counter));
        }
        text
    }

    /// The fields that anything reads, as `trace` takes them, and then what else is unusual.
    fn describe(&self, first: &Stop, arrival: &Arrival) -> String {
        let (headers, core) = (&first.headers, self.cx.core);
        let read = fields_read(&core.terms, &self.terms, &self.all_preds);
        let (mut text, mut lacking) = (format!("at({})", self.port_name(first.at)), Vec::new());
        for &field in Field::ALL.iter().filter(|field| field.is_optional()) {
            let is_read = read >> field as u32 & 1 == 1;
            let is_unusual = |value| match field {
                Field::EthTyp => value != 0x800,
                Field::IpProto => value != 17,
                _ => false,
            };
            match headers.get(field) {
                Some(value) if is_read || is_unusual(value) => {
                    _ = write!(text, ", {field} = {}", field.show(value))
                }
                None if is_read => lacking.push(field.name()),
                _ => {}
            }
        }
        let has_tag_at = |at: usize| matches!(arrival.frame.get(at..at + 2), Some([0x81, 0]));
        let tags =
            (12..).step_by(4).take_while(|&at| has_tag_at(at) && at + 6 <= arrival.frame.len()).count();
        let is_runt = headers.get(Field::EthTyp).is_none();
        let remarks = [
            is_runt.then(|| "shorter than an Ethernet header".to_owned()),
            (!is_runt && !lacking.is_empty()).then(|| format!("without {}", lacking.join(" or "))),
            (tags > 1).then(|| format!("with {tags} VLAN tags")),
            self.reads_length().then(|| format!("{} bytes", arrival.length)),
        ];
        let remarks = Vec::from_iter(remarks.into_iter().flatten());
        if remarks.is_empty() { text } else { format!("{text}  # {}", remarks.join("; ")) }
    }
}
