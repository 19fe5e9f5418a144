//! Pairs what the two sides send over a link.
//!
//! Nearly always, one flight of the source meets one tag of the tables. But copies with equal bytes and different
//! pasts may share a frame, and one side may drop a frame a hop before the other does. So the unit is a *bundle*:
//! all the flights and all the tags that reach one port with the same bytes.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::logic::{Cases, Fields, Logic, Number, Passage, Set};
use super::source::{Crossing, Flight, Past, Source};
use super::tables::Sent;
use crate::{Location, PortNo, SwitchId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Bundle {
    pub switch: SwitchId,
    /// `None` stands for every port that faces a host.
    pub port: Option<PortNo>,
    pub flights: Vec<Flight>,
    /// Ascending. A tag is listed twice if the tables send it more than once, and that matters.
    pub tags: Vec<u32>,
    /// Whether the source has had twins on the way, so that the number of duplicates is left open.
    pub had_twins: bool,
    /// For how many links only one side has had the frame.
    pub hops_alone: usize,
}

/// What the members of a bundle send over one link. A tag comes with the number of the member that sends it.
#[derive(Default)]
pub struct Traffic<'a> {
    pub crossings: Vec<&'a Crossing>,
    pub sent: Vec<(usize, &'a Sent)>,
}

/// What has the same bytes on a link.
#[derive(Clone, Default)]
struct Wire<'a> {
    /// The copies of each flight, which have equal pasts.
    flights: Vec<Vec<&'a Crossing>>,
    tags: BTreeSet<(usize, u32)>,
}

pub struct Onward {
    pub bundle: Bundle,
    /// The arrivals that send it.
    pub set: Set,
    pub passage: Rc<Passage>,
}

impl Traffic<'_> {
    /// The bundles at each end of the link.
    pub fn bundles(
        &self,
        (logic, source): (&Logic<'_>, &Source<'_>),
        from: &Bundle,
        ends: &BTreeSet<Location>,
    ) -> Vec<Onward> {
        let mut frames = BTreeMap::new();
        self.crossings.iter().for_each(|crossing| logic.add(&mut frames, crossing.fields, crossing.set));
        self.sent.iter().for_each(|(_, sent)| logic.add(&mut frames, sent.fields, sent.set));
        let mut onward = Vec::new();
        for (fields, &set) in &frames {
            // Where two ways of writing a frame give the same bytes, the first speaks for both.
            let before = frames.range(..fields).filter(|(_, other)| logic.meets(set, **other));
            let taken =
                logic.any(before.map(|(other, &set)| logic.and(set, logic.same_output(fields, other))));
            for (set, wire) in self.wires(logic, fields, logic.and(set, !taken)) {
                if logic.is_possible(set) {
                    onward.extend(ends.iter().map(|&end| wire.at(end, (logic, source), from, *fields, set)));
                }
            }
        }
        onward
    }

    /// For the arrivals in `set`, who all sends this frame.
    fn wires(&self, logic: &Logic<'_>, fields: &Fields, set: Set) -> Cases<Wire<'_>> {
        let sends = |other: &Fields, there: Set| match logic.meets(set, there) {
            true => logic.and(there, logic.same_output(fields, other)),
            false => Set::NONE,
        };
        let mut wires = vec![(set, Wire::default())];
        for &crossing in &self.crossings {
            let there = sends(&crossing.fields, crossing.set);
            if there.is_empty() {
                continue;
            }
            let joins =
                |flight: &Vec<&Crossing>| logic.and(there, flight[0].past.same(&crossing.past, logic));
            let is_new = |wire: &Wire<'_>| logic.and(there, !logic.any(wire.flights.iter().map(joins)));
            for index in 0..wires.iter().map(|(_, wire)| wire.flights.len()).max().unwrap_or(0) {
                let joins = |wire: &Wire<'_>| wire.flights.get(index).map_or(Set::NONE, joins);
                logic.split(&mut wires, joins, |wire| wire.flights[index].push(crossing));
            }
            logic.split(&mut wires, is_new, |wire| wire.flights.push(vec![crossing]));
        }
        for &(member, sent) in &self.sent {
            let there = sends(&sent.fields, sent.set);
            logic.split(&mut wires, |_| there, |wire| wire.tags.extend([(member, sent.tag)]));
        }
        wires
    }
}

impl Wire<'_> {
    fn at(
        &self,
        end: Location,
        (logic, source): (&Logic<'_>, &Source<'_>),
        from: &Bundle,
        fields: Fields,
        set: Set,
    ) -> Onward {
        // On a shared segment, a frame also arrives where it is not meant to.
        let rest = |crossing: &&Crossing| match crossing.resumes.as_deref() {
            Some((to, rest)) => (*to == end).then(|| rest.clone()),
            None => Some(source.whole_policy()),
        };
        let each = self.flights.iter().map(|copies| Flight {
            past: copies[0].past.clone(),
            rests: copies.iter().filter_map(rest).collect(),
        });
        let (mut flights, mut carried) = (Vec::from_iter(each), Vec::new());
        flights.sort_unstable();
        for Past { counters, .. } in flights.iter_mut().map(|flight| &mut flight.past) {
            for value in counters.values_mut().filter(|value| logic.as_constant(**value).is_none()) {
                let unknown = logic.unknown(Number::Carried(carried.len()).word());
                carried.push(std::mem::replace(value, unknown));
            }
        }
        if carried.len() > Number::MOST {
            logic.stop("a frame carries too many packet variables");
        }
        let had_twins = from.had_twins || flights.len() > 1;
        let mut tags = Vec::from_iter(self.tags.iter().map(|&(_, tag)| tag));
        tags.sort_unstable();
        let most = if had_twins { 1 } else { 2 };
        let tags = Vec::from_iter(tags.chunk_by(u32::eq).flat_map(|run| run.iter().copied().take(most)));
        let hops_alone = if flights.is_empty() || tags.is_empty() { from.hops_alone + 1 } else { 0 };
        let bundle =
            Bundle { switch: end.switch, port: Some(end.port), flights, tags, had_twins, hops_alone };
        Onward { bundle, set, passage: Rc::new(Passage { fields, carried }) }
    }
}
