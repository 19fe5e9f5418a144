//! Packets and their ways, in the words of a policy.

use std::collections::BTreeSet;

use super::survey::Side;
use super::trials::Sending;
use crate::amount::Counter;
use crate::check::{Context, Hop, Witness};
use crate::interpret::{Snapshot, Stretch};
use crate::tables::{Destination, Sink};
use crate::{Field, Headers, Location, SwitchId};

pub(super) fn counter_name(cx: Context<'_>, counter: Counter) -> &str {
    cx.core.provenance.locals.get(&counter.id).map_or("", |&name| cx.sources.text(name))
}

pub(super) struct Wording<'a> {
    cx: Context<'a>,
    /// The fields that either side tests or assigns.
    fields: BTreeSet<Field>,
}

impl<'a> Wording<'a> {
    /// Uses the names of one side's program.
    pub fn new(sides: &[Side<'a>; 2], index: usize) -> Self {
        let fields = sides.iter().flat_map(|side| &side.patterns).map(|&(field, _)| field);
        Self { cx: sides[index].cx, fields: fields.filter(|field| field.is_optional()).collect() }
    }

    pub fn witness(&self, sent: &Sending, path: Vec<Hop>) -> Witness {
        Witness {
            at: sent.arrival.at,
            frame: sent.arrival.frame.to_vec(),
            description: self.packet(&sent.packet),
            path,
        }
    }

    fn packet(&self, packet: &Snapshot) -> String {
        let headers = &packet.headers;
        let lacking = Vec::from_iter(
            self.fields.iter().filter(|&&field| headers.get(field).is_none()).map(|field| field.name()),
        );
        let kind = [Field::EthTyp, Field::IpProto].into_iter().filter(|_| !lacking.is_empty());
        let shown = BTreeSet::from_iter(kind.chain(self.fields.iter().copied()));
        let tests = shown
            .into_iter()
            .filter_map(|field| Some(format!("{field} = {}", field.show(headers.get(field)?))));
        let mut text =
            Vec::from_iter([format!("at({})", self.place(headers))].into_iter().chain(tests)).join(", ");
        if !lacking.is_empty() {
            text += &format!(" (it lacks {})", lacking.join(", "));
        }
        if let Some((id, _)) = packet.beneath {
            text += &format!(" (with the VLAN tag {id} beneath)");
        }
        text
    }

    pub fn destination(&self, switch: SwitchId, to: Destination) -> String {
        let switch = self.cx.core.topology.switch_name(switch);
        match to {
            Destination::Port(port) => format!("{switch}@{port}"),
            Destination::Sink(sink) => match self.cx.core.sinks.get(sink.0 as usize) {
                Some(Sink::Query(name)) => format!("query({name:?}) at {switch}"),
                Some(Sink::Pipe(name)) => format!("pipe({name:?}) at {switch}"),
                None => switch,
            },
        }
    }

    fn place(&self, headers: &Headers) -> String {
        let [switch, port] = [Field::Switch, Field::Port].map(|field| headers.get(field).unwrap_or(0));
        self.destination(SwitchId(switch as u64), Destination::from_value(port))
    }

    /// The assignments that make one packet of another, each after a comma.
    pub fn changes(before: &Headers, after: &Headers) -> String {
        let changed =
            Field::ALL.iter().filter(|&&field| field.is_optional() && before.get(field) != after.get(field));
        changed.filter_map(|&field| Some(format!(", {field} := {}", field.show(after.get(field)?)))).collect()
    }

    pub fn past(&self, records: &[Snapshot]) -> Vec<Hop> {
        let hop = |record: &Snapshot| {
            Some(Hop {
                at: record.location()?,
                text: format!("recorded earlier: {}", self.packet(record)),
                lines: Vec::new(),
            })
        };
        records.iter().filter_map(hop).collect()
    }

    pub fn way(&self, way: &[Stretch]) -> Vec<Hop> {
        let mut at = Location::new(0, 0);
        let hop = |Stretch { start, end, lines, ends_at_dup }: &Stretch| {
            let mut text = format!("{} -> {}", self.place(&start.headers), self.place(&end.headers));
            text += &Self::changes(&start.headers, &end.headers);
            for (_, (counter, value)) in
                start.counters.iter().zip(&end.counters).filter(|(before, after)| before != after)
            {
                let name = counter_name(self.cx, *counter);
                text += &format!(", {name} := {value}");
            }
            text.extend(ends_at_dup.then_some(", dup"));
            at = start.location().unwrap_or(at);
            Hop { at, text, lines: lines.iter().copied().collect() }
        };
        way.iter().map(hop).collect()
    }
}
