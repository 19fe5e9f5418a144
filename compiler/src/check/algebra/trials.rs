//! Real frames for a suspect, and short histories that may give its questions other answers.

use std::collections::BTreeSet;

use super::claim::Suspect;
use super::survey::Side;
use crate::check::frames::Member;
use crate::interpret::{Snapshot, is_entry};
use crate::tables::Arrival;
use crate::term::{Pred, PredId};
use crate::{Field, Headers, Location};

const MOST_LENGTHS: usize = 12;
const MOST_PORTS: usize = 12;
const LENGTHS: std::ops::RangeInclusive<u64> = 14..=65_535;
const MIRRORED: [(Field, Field); 4] = [
    (Field::EthSrc, Field::EthDst),
    (Field::Ip4Src, Field::Ip4Dst),
    (Field::Ip6Src, Field::Ip6Dst),
    (Field::SrcPort, Field::DstPort),
];

/// A packet, and the frame that has its fields.
#[derive(Clone, Debug)]
pub(super) struct Sending {
    pub packet: Snapshot,
    pub arrival: Arrival,
}

impl Sending {
    pub fn new(packet: Snapshot, length: Option<u64>) -> Option<Self> {
        let member = Member { headers: packet.headers, inner_tags: Vec::from_iter(packet.beneath) };
        let arrival =
            Arrival::new(packet.location()?, member.frame(length.map(|length| length as usize))?, 0);
        Some(Self { packet, arrival })
    }

    fn changed(&self, change: impl FnOnce(&mut Headers)) -> Option<Self> {
        let mut packet = self.packet.clone();
        change(&mut packet.headers);
        Self::new(packet, None)
    }
}

/// Packets to send in turn.
pub(super) struct Trial {
    pub earlier: Vec<Sending>,
    pub last: Sending,
}

/// Each suspect's packet alone, and then after one other.
pub(super) fn trials<'a>(sides: &[Side<'_>; 2], suspects: &'a [Suspect]) -> Vec<(&'a Suspect, Trial)> {
    let lasts = Vec::from_iter(suspects.iter().flat_map(|suspect| {
        let input = suspect.packets.last().into_iter();
        input.flat_map(|input| variants(sides, input)).map(move |last| (suspect, last))
    }));
    let alone =
        lasts.iter().map(|(suspect, last)| (*suspect, Trial { earlier: Vec::new(), last: last.clone() }));
    let has_history = sides.iter().any(|side| side.state.has_history);
    let after = lasts.iter().filter(|_| has_history).flat_map(|(suspect, last)| {
        forerunners(sides, last)
            .into_iter()
            .map(|first| (*suspect, Trial { earlier: vec![first], last: last.clone() }))
    });
    alone.chain(after).collect()
}

/// The packet, also with the lengths and the equal fields that questions ask about.
fn variants(sides: &[Side<'_>; 2], packet: &Snapshot) -> Vec<Sending> {
    let Some(plain) = Sending::new(packet.clone(), None) else { return Vec::new() };
    let compared = sides.iter().filter_map(|side| side.state.lengths.as_ref()).flatten();
    let around = compared
        .flat_map(|&length| [length, length.saturating_add(1)])
        .filter(|length| LENGTHS.contains(length));
    let padded = BTreeSet::from_iter(around).into_iter().take(MOST_LENGTHS);
    let padded = padded.filter_map(|length| Sending::new(packet.clone(), Some(length)));
    let pairs = sides.iter().flat_map(|side| &side.state.pairs).flat_map(|&(a, b)| [(a, b), (b, a)]);
    let equalized = pairs.filter_map(|(source, target)| {
        plain.changed(|headers| {
            headers.get(source).into_iter().for_each(|value| headers.assign(target, value))
        })
    });
    [plain.clone()].into_iter().chain(padded).chain(equalized).collect()
}

/// Packets that a question about this one may be looking for: itself and its answer, from several ports.
fn forerunners(sides: &[Side<'_>; 2], last: &Sending) -> Vec<Sending> {
    let here = last.arrival.at;
    let (mut wanted, mut ports) =
        (BTreeSet::new(), Vec::from_iter([here.port.0, 1, 2].map(|port| Location::new(here.switch.0, port))));
    for side in sides {
        let mut pending: Vec<PredId> = Vec::new();
        side.terms.iter().for_each(|&term| side.cx.core.terms[term].for_each_test(|pred| pending.push(pred)));
        let mut seen = BTreeSet::new();
        while let Some(pred) = pending.pop() {
            let pred = seen.insert(pred).then(|| &side.cx.core.terms[pred]);
            pending.extend(pred.into_iter().flat_map(Pred::parts));
            match pred {
                Some(&Pred::Earlier(_, Field::Port, pattern)) => {
                    ports.push(Location::new(here.switch.0, pattern.fixed_bits(Field::Port).0 as u32));
                }
                Some(&Pred::Earlier(_, field, pattern)) if field.is_assignable() => {
                    wanted.insert((
                        field,
                        pattern.as_range(field).map_or(pattern.fixed_bits(field).0, |range| range.0),
                    ));
                }
                _ => {}
            }
        }
        ports.extend(side.cx.core.topology.hosts.iter().filter_map(|host| host.at).take(MOST_PORTS));
    }
    let ports =
        ports.into_iter().filter(|&at| sides.iter().all(|side| is_entry(side.cx.core, &side.links, at)));
    let mut all = Vec::new();
    for at in BTreeSet::from_iter(ports.take(MOST_PORTS)) {
        for (is_answer, fits) in [(true, false), (false, false), (true, true), (false, true)] {
            let forerunner = last.changed(|headers| {
                for (a, b) in MIRRORED.into_iter().filter(|_| is_answer) {
                    let (was_a, was_b) = (headers.get(a).unwrap_or(0), headers.get(b).unwrap_or(0));
                    headers.assign(a, was_b);
                    headers.assign(b, was_a);
                }
                wanted.iter().filter(|_| fits).for_each(|&(field, value)| headers.assign(field, value));
                headers.assign(Field::Switch, at.switch.0.into());
                headers.assign(Field::Port, at.port.0.into());
            });
            all.extend(forerunner.filter(|_| !fits || !wanted.is_empty()));
        }
    }
    all
}
