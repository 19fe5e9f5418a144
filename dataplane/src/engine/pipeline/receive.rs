//! The first stage: pops tags, parses, and finds each packet's first table.

use std::ops::Range;

use super::{NO_TABLE, Pipeline};
use crate::batch::{Slot, first};
use crate::cpu::prefetch;
use crate::datapath::plan::{BAD_TAG, Entrance};
use crate::engine::forward::Forwarder;
use crate::engine::progress::Progress;
use crate::engine::{Arrival, Context, Input};
use crate::frame::key::{Word, port_and_tag};
use crate::frame::{Depth, FieldSet, Reach, parse};

/// How many inputs ahead of the parser their frames are fetched.
const LEAD: usize = 12;

impl Pipeline {
    /// Starts a group with some of the inputs.
    pub fn receive_inputs(&mut self, context: &Context, batch: Range<usize>, forwarder: &mut Forwarder) {
        let (datapath, inputs) = (context.datapath, &context.inputs[batch.clone()]);
        (self.count, self.first_input, self.are_listed) = (inputs.len(), Some(batch.start), false);
        self.has_assignments = false;
        let is_tagged = |input: &Input| datapath.entrances[input.at.0 as usize].tags.is_some();
        let has_tags = !datapath.tag_sets.is_empty() && inputs.iter().any(is_tagged);
        datapath.instructions.run(
            #[inline(always)]
            || {
                let reach = if has_tags { Reach::default() } else { datapath.reach };
                reach.as_constant(
                    #[inline(always)]
                    |reach| self.parse_inputs(context, batch.start, inputs, reach),
                );
                forwarder.admit(batch.start, &self.lengths.0[first(self.count)]);
                self.enter_untagged(&datapath.entrances);
            },
        );
        if has_tags {
            self.list_arrivals(context);
            self.receive_listed(context, forwarder);
        }
    }

    #[inline(always)]
    fn parse_inputs(&mut self, context: &Context, start: usize, inputs: &[Input], reach: Reach) {
        let (upcoming, later) = (context.upcoming.first_half(start), context.inputs.get(start + LEAD..));
        let mut later = later.unwrap_or_default().iter();
        for (slot, input) in first(inputs.len()).zip(inputs) {
            upcoming.fetch(slot);
            if reach.depth > Depth::Nothing
                && let Some(later) = later.next()
            {
                prefetch(later.frame, 0);
                prefetch(later.frame, reach.depth.usual_bytes() - 1);
            }
            (self.ports[slot], self.lengths[slot]) = (input.at, input.original_length);
            parse(input.frame, reach, &mut self.keys.key_mut(slot), &mut self.layouts[slot]);
        }
    }

    #[inline(always)]
    fn enter_untagged(&mut self, entrances: &[Entrance]) {
        let (all, port) = (first(self.count), self.ports[0].0);
        if self.ports.0[all.clone()].iter().fold(0, |differences, own| differences | own.0 ^ port) == 0 {
            let entrance = entrances[port as usize];
            all.for_each(|slot| self.enter(slot, &entrance, 0));
            self.common_table = Some(entrance.first_table);
        } else {
            all.for_each(|slot| self.enter(slot, &{ entrances[self.ports[slot].0 as usize] }, 0));
            // Ports ascend by switch, so the two extremes tell whether all are on one.
            let ports = || self.ports.0[first(self.count)].iter().map(|own| own.0);
            let ends = [ports().fold(port, u32::min), ports().fold(port, u32::max)];
            let [one, other] = ends.map(|port| entrances[port as usize].first_table);
            self.common_table = (one == other).then_some(one);
        }
    }

    #[inline(always)]
    fn enter(&mut self, slot: Slot, entrance: &Entrance, tag: u32) {
        self.tables[slot] = entrance.first_table;
        self.progress[slot] = Progress { exit: entrance.exit, assigned: FieldSet::default() };
        self.keys.key_mut(slot)[Word::Place] = port_and_tag(entrance.port, tag);
    }

    /// Fills `arrivals`, if the group is inputs that are not there yet.
    pub(super) fn list_arrivals(&mut self, context: &Context) {
        let Some(start) = self.first_input.filter(|_| !self.are_listed) else { return };
        for (slot, input) in first(self.count).zip(&context.inputs[start..]) {
            self.arrivals[slot] = Arrival::of(input, start + slot);
        }
        self.are_listed = true;
    }

    /// Starts a group with copies that have crossed a link.
    pub fn receive_copies(&mut self, context: &Context, group: &[Arrival], forwarder: &mut Forwarder) {
        self.count = group.len();
        self.arrivals.0[..group.len()].copy_from_slice(group);
        self.receive_listed(context, forwarder);
    }

    fn receive_listed(&mut self, context: &Context, forwarder: &mut Forwarder) {
        (self.first_input, self.common_table, self.has_assignments) = (None, None, false);
        let (datapath, all) = (context.datapath, first(self.count));
        datapath.instructions.run(
            #[inline(always)]
            || {
                let entrances = &datapath.entrances[..];
                for slot in all.clone() {
                    let arrival = &mut self.arrivals[slot];
                    let entrance = &entrances[arrival.at.0 as usize];
                    let tag = match entrance.tags {
                        Some(tags) => forwarder.pop_tag(context, arrival, tags),
                        None => Some(0),
                    };
                    (self.ports[slot], self.lengths[slot]) = (arrival.at, arrival.frame.original_length);
                    self.enter(slot, entrance, tag.unwrap_or(0));
                    if tag.is_none() {
                        (self.tables[slot], self.effects[slot]) = (NO_TABLE, BAD_TAG);
                    }
                }
                // A loop of its own, since a load that straddles the stores of a pop waits for them to retire.
                datapath.reach.as_constant(
                    #[inline(always)]
                    |reach| {
                        for slot in all.clone() {
                            let arrival = &self.arrivals[slot];
                            let frame = forwarder.arena.read(arrival.frame, context.input_of(arrival));
                            parse(frame, reach, &mut self.keys.key_mut(slot), &mut self.layouts[slot]);
                        }
                    },
                );
            },
        );
    }
}
