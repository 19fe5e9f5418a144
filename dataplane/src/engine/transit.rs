//! Takes the packets of a stateless network through the switches that only pass them on, by the datapath's doors.
//!
//! Each such switch pops the tag, parses, searches one table and pushes the next tag. Nothing is counted until the
//! packet's whole way through it is known to be open. Where it is not, the packet joins the general wave for good.

use std::ops::Range;

use tagline_compiler::Field;
use tagline_compiler::tables::MAX_LINKS;

use super::forward::Forwarder;
use super::hits::Hits;
use super::{Arrival, Context};
use crate::Ingress;
use crate::batch::{PerPacket, first};
use crate::classify::RuleId;
use crate::datapath::doors::{Beyond, Leaving, Sought};
use crate::datapath::plan::{NO_TABLE, TableIndex};
use crate::frame::key::{AnyKey, Key, Word, port_and_tag};
use crate::frame::{Frame, Layout, Reach, parse, tag};

/// The only copy of an input, whose frame has a place for a tag.
#[derive(Clone, Copy, Debug, Default)]
struct Traveller {
    frame: Frame,
    input: u32,
    at: Ingress,
    /// The tag that it crossed the last link with, or 0.
    tag: u32,
}

/// What is known of a traveller's way through its switch.
#[derive(Clone, Copy, Debug, Default)]
struct Visit {
    /// Its `port` and `tag` at `table`.
    place: u64,
    table: TableIndex,
    first_rule: RuleId,
    found_rule: RuleId,
    way_out: Sought,
}

#[derive(Debug, Default)]
pub(super) struct Transit {
    count: usize,
    travellers: PerPacket<Traveller>,
    visits: PerPacket<Visit>,
}

impl Transit {
    /// Starts a batch. Inputs that cannot travel join `wave`.
    pub fn admit(
        &mut self,
        context: &Context,
        batch: Range<usize>,
        forwarder: &mut Forwarder,
        wave: &mut Vec<Arrival>,
    ) {
        let (inputs, mut lengths, mut count) = (&context.inputs[batch.clone()], PerPacket::default(), 0);
        let upcoming = [context.upcoming.first_half(batch.start), context.upcoming.second_half(batch.start)];
        for (slot, input) in first(inputs.len()).zip(inputs) {
            upcoming.iter().for_each(|half| half.fetch(slot));
            lengths[slot] = input.original_length;
            let arrival = Arrival::of(input, batch.start + slot);
            if tag::fits(input.frame.len()) {
                self.travellers[count] =
                    Traveller { frame: arrival.frame, input: arrival.input, at: arrival.at, tag: 0 };
                count += 1;
            } else {
                wave.push(arrival);
            }
        }
        self.count = count;
        forwarder.admit(batch.start, &lengths.0[first(inputs.len())]);
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Takes every traveller through the switch that it has reached, or else adds it to `wave`, which is at the same ones.
    pub fn hop(
        &mut self,
        context: &Context,
        forwarder: &mut Forwarder,
        hits: &mut Hits,
        wave: &mut Vec<Arrival>,
    ) {
        if context.links_crossed == MAX_LINKS {
            return self.disband(context, forwarder, wave);
        }
        let instructions = context.datapath.instructions;
        // A pass for each stage, so that the loads of many packets overlap, and none waits for the stores of a pop.
        instructions.run(
            #[inline(always)]
            || self.enter(context, forwarder),
        );
        instructions.run(
            #[inline(always)]
            || {
                context.datapath.reach.as_constant(
                    #[inline(always)]
                    |reach| self.search(context, forwarder, reach),
                );
                self.seek_ways_out(context, hits);
            },
        );
        instructions.run(
            #[inline(always)]
            || self.leave(context, forwarder, hits, wave),
        );
    }

    /// Adds every traveller to `wave`.
    pub fn disband(&mut self, context: &Context, forwarder: &mut Forwarder, wave: &mut Vec<Arrival>) {
        for &traveller in &self.travellers.0[first(std::mem::take(&mut self.count))] {
            // Its frame still carries the tag.
            Traveller { tag: 0, ..traveller }.join(context, forwarder, wave);
        }
    }

    #[inline(always)]
    fn enter(&mut self, context: &Context, forwarder: &mut Forwarder) {
        let (doors, kind, arena) =
            (context.datapath.doors.view(), context.datapath.tag_kind, &mut forwarder.arena);
        for slot in first(self.count) {
            let Traveller { mut frame, input, at, mut tag } = self.travellers[slot];
            let (way, input) = (doors.way_in(at), || context.inputs[input as usize].frame);
            let mut table = way.table;
            if tag != 0 {
                // It was pushed here, so it is one of the link's.
                tag = tag::pop(arena.edit(&mut frame, input), kind).unwrap_or(tag);
                self.travellers[slot].frame = frame;
            } else if way.is_tagged
                && (!way.admits_untagged || tag::outermost_vlan(arena.read(frame, input)).is_some())
            {
                table = NO_TABLE;
            }
            let (visit, (rule, tag)) = (&mut self.visits[slot], doors.enter(way, tag));
            (visit.table, visit.first_rule) = (table, rule);
            visit.place = port_and_tag(way.port, tag);
        }
    }

    #[inline(always)]
    fn search(&mut self, context: &Context, forwarder: &Forwarder, reach: Reach) {
        let (tables, mut key) = (&context.datapath.tables[..], Key::default());
        for slot in first(self.count) {
            let (Traveller { frame, input, .. }, visit) = (self.travellers[slot], &mut self.visits[slot]);
            let Some(stage) = tables.get(visit.table as usize) else { continue };
            let frame = forwarder.arena.read(frame, || context.inputs[input as usize].frame);
            parse(frame, reach, &mut key, &mut Layout::default());
            key[Word::Place] = visit.place;
            visit.found_rule = match stage.classifier.find_if_grid(&key) {
                Some(rule) => rule,
                None => stage.classifier.find_out_of_line(&key),
            };
        }
    }

    #[inline(always)]
    fn seek_ways_out(&mut self, context: &Context, hits: &mut Hits) {
        let (doors, counter, mut key) = (context.datapath.doors.view(), hits.counter(), Key::default());
        for visit in &mut self.visits.0[first(self.count)] {
            key[Word::Place] = visit.place;
            visit.way_out = match visit.table {
                NO_TABLE => Sought::default(),
                _ => doors.seek_way_out(counter.effect(visit.found_rule), key.get(Field::Tag) as u32),
            };
        }
    }

    #[inline(always)]
    fn leave(
        &mut self,
        context: &Context,
        forwarder: &mut Forwarder,
        hits: &mut Hits,
        wave: &mut Vec<Arrival>,
    ) {
        let (doors, kind) = (context.datapath.doors.view(), context.datapath.tag_kind);
        let (mut counter, mut count) = (hits.counter(), 0);
        for slot in first(self.count) {
            let (traveller, visit) = (self.travellers[slot], &self.visits[slot]);
            let Some(Leaving { rule, to, tag, query }) = doors.leave(visit.way_out) else {
                traveller.join(context, forwarder, wave);
                continue;
            };
            for rule in [visit.first_rule, visit.found_rule, rule] {
                counter.hit(rule);
            }
            let Traveller { mut frame, input, .. } = traveller;
            if let Some(query) = query {
                forwarder.count(query, frame, input);
            }
            match to {
                Beyond::Queue(egress) => forwarder.deliver(egress, frame, input),
                Beyond::Switch(at) => {
                    if tag != 0 {
                        let editor =
                            forwarder.arena.edit(&mut frame, || context.inputs[input as usize].frame);
                        tag::push(editor, kind, tag);
                    }
                    self.travellers[count] = Traveller { frame, input, at, tag };
                    count += 1;
                }
            }
        }
        self.count = count;
    }
}

impl Traveller {
    /// Becomes an arrival at its switch, with the tag that has been popped from it.
    #[inline(never)]
    fn join(self, context: &Context, forwarder: &mut Forwarder, wave: &mut Vec<Arrival>) {
        let Self { frame, input, at, tag } = self;
        forwarder.note_arrivals(input, context.links_crossed as u32 + 1);
        wave.push(Arrival { frame, input, at, tag_beside: tag });
    }
}
