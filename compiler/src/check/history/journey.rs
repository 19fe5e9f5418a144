//! Follows a frame from any host through the network, and adds what happens to the history.

use std::collections::{BTreeMap, VecDeque};

use super::circuit::Bit;
use super::packet::{Fields, Slot};
use super::step::{Copies, Rest, Step};
use super::truth::Copy;
use super::{Encoder, Event, Fate};
use crate::check::Undecided;
use crate::tables::Past;

use crate::{Field, Location, Pattern, SwitchId};

/// A journey is cut short after this many arrivals that can happen.
const MOST_ARRIVALS: usize = 400;
/// So is a copy that has come to one port this often.
const MOST_VISITS: usize = 2;

/// All that may happen to one frame.
pub(super) struct Journey {
    pub input: Fields,
    pub has_fate: Bit,
    /// Whether it goes on beyond what was followed, or in an order that was not.
    pub is_cut: Bit,
    /// The most searches that one frame makes on its way.
    pub searches: usize,
}

/// A frame on its way to a switch, with the condition for each thing that it does there.
struct Flight {
    switch: SwitchId,
    copy: Copy,
    exists: Bit,
    rests: BTreeMap<Rest, Bit>,
    /// The ends of the links that it has crossed, this one included.
    way: Vec<Location>,
    /// The arrival that sent it.
    sender: Option<usize>,
}

/// Where a frame on a link is meant to arrive, what it does there, and under which condition.
type Purpose = (Location, Rest, Bit);

/// An arrival that has been handled.
struct Arrived {
    exists: Bit,
    sender: Option<usize>,
    searches: usize,
}

impl Encoder<'_> {
    /// A frame that is sent if `happens`.
    pub fn journey(&mut self, happens: Bit, fate: Fate<'_>) -> Result<Journey, Undecided> {
        let input = self.circuit.any_packet();
        let mut flights = self.entries(&input, happens);
        let [mut hits, mut cuts] = [const { Vec::new() }; 2];
        let mut arrivals: Vec<Arrived> = Vec::new();
        while let Some(flight) = flights.pop_front() {
            let visits = flight.way.iter().filter(|&end| Some(end) == flight.way.last()).count();
            if visits > MOST_VISITS || (visits > 0 && arrivals.len() >= MOST_ARRIVALS) {
                cuts.push(flight.exists);
                continue;
            }
            self.answers.clear();
            self.searches = 0;
            let (copy, exists) = (self.recorded(&flight.copy)?, flight.exists);
            if flight.sender.is_none() {
                let satisfies = self.truth(fate.from, &copy)?;
                self.circuit.require([!exists, satisfies]);
            }
            if !self.circuit.probe(&[exists])? {
                continue;
            }
            let (delivered, onward) = self.arrive(&flight, copy, exists)?;
            let mut events =
                vec![Event { past: Past::Arrivals, happens: exists, fields: flight.copy.fields.clone() }];
            for (copy, exists) in self.record(delivered)? {
                let (satisfies, port) = (self.truth(fate.to, &copy)?, &copy.fields[Field::Port]);
                let is_port = self.circuit.matches(port, Pattern::range(Field::Port, 0, u32::MAX.into()));
                let ways_out: Vec<Bit> =
                    fate.sinks.iter().map(|&sink| self.circuit.is(port, sink)).chain([is_port]).collect();
                let leaves = self.circuit.any(ways_out);
                hits.push(self.circuit.all([exists, leaves, satisfies]));
                let fields = self.circuit.on_the_wire(&flight.copy.fields, &copy.fields, &mut self.plain);
                events.push(Event {
                    past: Past::Deliveries,
                    happens: self.circuit.all([exists, is_port]),
                    fields,
                });
            }
            let onward = self.cross(&flight, onward, arrivals.len(), &mut cuts)?;
            if self.reads_deliveries {
                self.put_in_order(&mut events[1..], &mut cuts)?;
            }
            self.events.extend(events);
            flights.extend(onward);
            arrivals.push(Arrived { exists, sender: flight.sender, searches: self.searches });
        }
        let [hits, is_cut] = [hits, cuts].map(|bits| self.circuit.any(bits));
        let has_fate = self.circuit.all([happens, if fate.is_met { hits } else { !hits }]);
        Ok(Journey { input, has_fate, is_cut, searches: self.most_searches(&arrivals)? })
    }

    /// The frame at each switch where it may come from a host.
    fn entries(&mut self, input: &Fields, happens: Bit) -> VecDeque<Flight> {
        let (topology, mut flights) = (&self.cx.core.topology, VecDeque::new());
        for &switch in topology.switches.keys() {
            let ends = topology.links.values().flatten().filter(|end| end.switch == switch);
            let mut tests: Vec<Bit> =
                ends.map(|end| !self.circuit.is(&input[Field::Port], end.port.0.into())).collect();
            tests.extend([happens, self.circuit.is(&input[Field::Switch], switch.0.into())]);
            let exists = self.circuit.all(tests);
            let copy = Copy::new(input.with(Field::Switch, Slot::known(Some(switch.0.into()))));
            let rests = BTreeMap::from([(vec![(self.cx.core.policy, 0)], Bit::TRUE)]);
            flights.push_back(Flight { switch, copy, exists, rests, way: Vec::new(), sender: None });
        }
        self.circuit.require(flights.iter().map(|flight| flight.exists).chain([!happens]));
        flights
    }

    /// Runs one step. Gives the copies that leave the network, and the step with those that cross links.
    fn arrive(&mut self, flight: &Flight, copy: Copy, exists: Bit) -> Result<(Copies, Step), Undecided> {
        let (core, switch) = (self.cx.core, flight.switch);
        let mut step = Step {
            switch,
            arrival_port: copy.fields[Field::Port].clone(),
            rest: Rest::new(),
            crossings: Vec::new(),
        };
        let mut finished = Copies::new();
        for (rest, &does_it) in &flight.rests {
            let arrived = Copies::from([(copy.clone(), self.circuit.all([exists, does_it]))]);
            for (copy, exists) in self.resume(rest.clone(), arrived, &mut step)? {
                self.add(&mut finished, copy, exists);
            }
        }
        for start in core.topology.links_from(switch) {
            let is_there = |this: &mut Self, copy: &Copy| {
                this.circuit.is(&copy.fields[Field::Port], start.port.0.into())
            };
            if !core.terms.facts(core.policy).has_link {
                let there = self.sent(finished.clone(), start.port.0, is_there)?;
                let ends = core.topology.links[&start].iter();
                step.crossings.extend(ends.map(|&end| (there.clone(), start, end, vec![(core.policy, 0)])));
            }
            finished = self.each(finished, |this, copy| Ok(!is_there(this, copy)))?;
        }
        Ok((finished, step))
    }

    /// The frames on the links, by ascending port.
    fn cross(
        &mut self,
        flight: &Flight,
        mut step: Step,
        sender: usize,
        cuts: &mut Vec<Bit>,
    ) -> Result<Vec<Flight>, Undecided> {
        let topology = &self.cx.core.topology;
        let mut wires: BTreeMap<(Location, Copy), Vec<Purpose>> = BTreeMap::new();
        for (copies, start, end, rest) in std::mem::take(&mut step.crossings) {
            let copies = self.sent(copies, start.port.0, |_, _| Bit::TRUE)?;
            let recorded = self.record(copies)?;
            for (mut copy, exists) in self.apply(topology.block(start), recorded, &mut step)? {
                copy.bound.clear();
                wires.entry((start, copy)).or_default().push((end, rest.clone(), exists));
            }
        }
        let (mut flights, mut sent) = (Vec::new(), Vec::<(Location, Bit)>::new());
        for ((start, mut copy), uses) in wires {
            let exists = self.circuit.any(uses.iter().map(|meant| meant.2));
            // Two frames on one link go in the order of their bytes, or as one.
            let rivals =
                sent.iter().filter(|other| other.0 == start).map(|other| other.1).collect::<Vec<_>>();
            cuts.extend(rivals.into_iter().map(|rival| self.circuit.all([exists, rival])));
            sent.push((start, exists));
            copy.fields = self.circuit.on_the_wire(&flight.copy.fields, &copy.fields, &mut self.plain);
            for &end in topology.links.get(&start).into_iter().flatten() {
                let mut rests = BTreeMap::new();
                for (_, rest, does_it) in uses.iter().filter(|meant| meant.0 == end) {
                    let known = rests.entry(rest.clone()).or_insert(Bit::FALSE);
                    *known = self.circuit.any([*known, *does_it]);
                }
                let copy = Copy { fields: copy.fields.at(end), ..copy.clone() };
                let way = [&flight.way[..], &[end]].concat();
                flights.push(Flight { switch: end.switch, copy, exists, rests, way, sender: Some(sender) });
            }
        }
        Ok(flights)
    }

    /// Deliveries join the history by ascending port. Where the ports do not settle their order, it is not followed.
    fn put_in_order(&mut self, deliveries: &mut [Event], cuts: &mut Vec<Bit>) -> Result<(), Undecided> {
        let port = |event: &Event| event.fields[Field::Port].word.as_constant();
        deliveries.sort_by_key(port);
        for (index, first) in deliveries.iter().enumerate() {
            for second in deliveries[index + 1..]
                .iter()
                .filter(|second| port(first).is_none() || port(first) == port(second))
            {
                cuts.push(self.circuit.all([first.happens, second.happens]));
            }
        }
        self.circuit.poll()
    }

    /// An arrival's own searches, and those of the arrivals that it causes: all of them if two can happen together.
    fn most_searches(&mut self, arrivals: &[Arrived]) -> Result<usize, Undecided> {
        let mut most: Vec<usize> = arrivals.iter().map(|arrival| arrival.searches).collect();
        if most.iter().all(|&searches| searches == 0) {
            return Ok(0);
        }
        for sender in (0..arrivals.len()).rev() {
            let caused = || (sender..arrivals.len()).filter(|&index| arrivals[index].sender == Some(sender));
            let (mut some, mut several) = (Bit::FALSE, Bit::FALSE);
            for index in caused() {
                let again = self.circuit.all([some, arrivals[index].exists]);
                (several, some) =
                    (self.circuit.any([several, again]), self.circuit.any([some, arrivals[index].exists]));
            }
            let each = caused().map(|index| most[index]);
            most[sender] +=
                if self.circuit.can_hold(&[several])? { each.sum() } else { each.max().unwrap_or(0) };
        }
        Ok(arrivals
            .iter()
            .zip(most)
            .filter(|(arrival, _)| arrival.sender.is_none())
            .map(|(_, most)| most)
            .max()
            .unwrap_or(0))
    }
}
