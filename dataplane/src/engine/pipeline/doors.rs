//! The stages that only stateless networks have: a packet's first and last table, and the link that follows.

use tagline_compiler::Field;
use tagline_compiler::tables::MAX_LINKS;

use super::{CACHED_EFFECTS, NO_TABLE, Pipeline};
use crate::batch::{PerPacket, Slots, first};
use crate::cpu::prefetch;
use crate::datapath::doors::Sought;
use crate::datapath::plan::Then;
use crate::engine::forward::Forwarder;
use crate::engine::hits::Hits;
use crate::engine::{Arrival, Context};
use crate::frame::key::{AnyKey, Word, place};
use crate::frame::tag;

/// Which packets of a group just cross a link; and for each that does, its far end and the tag to push, or 0.
#[derive(Debug, Default)]
pub(super) struct Crossings {
    cross: PerPacket<bool>,
    ways: PerPacket<Sought>,
    tags: PerPacket<u32>,
}

impl Pipeline {
    /// Takes packets through their first table, where their port has a row of it.
    pub(super) fn come_in(&mut self, context: &Context, hits: &mut Hits) {
        self.common_table = None;
        context.datapath.instructions.run(
            #[inline(always)]
            || {
                let (doors, mut came_in) = (context.datapath.doors.view(), PerPacket::default());
                for slot in first(self.count) {
                    let key = &mut self.keys.key_mut(slot);
                    if self.tables[slot] != NO_TABLE
                        && let Some(entering) = doors.enter(self.ports[slot], key.get(Field::Tag) as u32)
                    {
                        (came_in[slot], self.rules[slot], self.tables[slot]) =
                            (true, entering.rule, entering.next);
                        key[Word::Place] =
                            place(Field::Port, key.get(Field::Port)) | place(Field::Tag, entering.tag.into());
                    }
                }
                self.count_marked(&came_in, hits);
            },
        );
    }

    /// A loop of its own, since a store to an address that is still being loaded holds up the loads that follow.
    #[inline(always)]
    fn count_marked(&mut self, marks: &PerPacket<bool>, hits: &mut Hits) {
        let mut counter = hits.counter();
        for slot in first(self.count).filter(|&slot| marks[slot]) {
            self.effects[slot] = counter.hit(self.rules[slot]);
        }
    }

    /// Takes packets through a last table that `look_up` has left, and sends those that just cross a link. Returns
    /// the others.
    pub(super) fn go_out(&mut self, context: &Context, forwarder: &mut Forwarder, hits: &mut Hits) -> Slots {
        self.list_arrivals(context);
        context.datapath.instructions.run(
            #[inline(always)]
            || {
                self.find_crossings(context, forwarder, hits);
                let (mut crossing, mut others) = (Slots::default(), Slots::default());
                crossing.select_marked(self.count, &self.crossings.cross);
                others.select_marked(self.count, &PerPacket(self.crossings.cross.0.map(|crosses| !crosses)));
                others.iter().for_each(|slot| prefetch(context.effects, self.effects[slot] as usize));
                self.cross(&crossing, context, forwarder);
                self.prefetch_taps(&others, context);
                others
            },
        )
    }

    #[inline(always)]
    fn find_crossings(&mut self, context: &Context, forwarder: &Forwarder, hits: &mut Hits) {
        let (steps, doors) = (&context.express.steps[..], context.datapath.doors.view());
        let (mut deferred, Crossings { cross, ways, tags }) = (PerPacket::default(), &mut self.crossings);
        // A packet may go ahead of the others only if it is the one copy that its input has had.
        let alone = if context.links_crossed < MAX_LINKS { context.links_crossed as u32 + 1 } else { 0 };
        for slot in first(self.count) {
            let (step, arrival) = (&steps[self.effects[slot] as usize], &self.arrivals[slot]);
            let (progress, key) = (&mut self.progress[slot], &mut self.keys.key_mut(slot));
            progress.move_to(step.exit, step.place, key);
            ways[slot] = doors.seek_way_out(progress.exit, key.get(Field::Tag) as u32, step.defers);
            deferred[slot] = step.defers;
            cross[slot] = step.may_cross
                & progress.assigned.is_empty()
                & tag::fits(arrival.frame.len())
                & (forwarder.arrivals[arrival.input as usize] == alone);
        }
        for slot in first(self.count) {
            let (rule, tag) = doors.leave(ways[slot]);
            (self.rules[slot], tags[slot]) = (rule, tag.unwrap_or(u16::MAX.into()));
            cross[slot] &= tag.is_some();
        }
        self.count_marked(&deferred, hits);
    }

    /// A network may have a query for each pair of hosts, and then they do not stay in the cache.
    #[inline(always)]
    fn prefetch_taps(&self, slots: &Slots, context: &Context) {
        if context.effects.len() <= CACHED_EFFECTS {
            return;
        }
        let copies = |slot| match context.effects[self.effects[slot] as usize].then {
            Then::Tapped(copies) => copies.of(context.effects),
            _ => &[],
        };
        for slot in slots.iter() {
            prefetch(copies(slot), 0);
            prefetch(copies(slot), 1);
        }
        for tap in slots.iter().filter_map(|slot| copies(slot).get(1)) {
            prefetch(&context.datapath.exits, tap.exit as usize);
        }
    }

    #[inline(always)]
    fn cross(&self, slots: &Slots, context: &Context, forwarder: &mut Forwarder) {
        let Forwarder { arena, next_wave, arrivals, .. } = forwarder;
        let (start, inputs, kind) = (next_wave.len(), context.inputs, context.datapath.tag_kind);
        next_wave.resize(start + slots.len(), Arrival::default());
        for (slot, next) in slots.iter().zip(&mut next_wave[start..]) {
            let (Arrival { mut frame, input, .. }, tag) = (self.arrivals[slot], self.crossings.tags[slot]);
            if tag != 0 {
                tag::push(arena.edit(&mut frame, || inputs[input as usize].frame), kind, tag);
            }
            arrivals[input as usize] += 1;
            let at = self.crossings.ways[slot].to;
            *next = Arrival { frame, input, at, tag_beside: 0, has_known_tag: tag != 0 };
        }
    }
}
