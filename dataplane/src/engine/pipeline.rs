//! Takes a group of arrivals through their switches' tables, one stage at a time.

use std::mem;

use tagline_compiler::Field;

use super::fork::Forks;
use super::forward::Forwarder;
use super::{Arrival, Context};
use crate::batch::{PerPacket, Slot, Slots};
use crate::classify::RuleId;
use crate::cpu::prefetch;
use crate::datapath::plan::{Effect, ExitId, TableIndex, Then};
use crate::frame::key::{Key, Word, place};
use crate::frame::{Depth, FieldSet, Layout, parse};
use crate::{Datapath, DropReason};

/// How many frames ahead of the parser their bytes are fetched.
const PREFETCH_DISTANCE: usize = 8;

/// What the tables have decided for a packet so far, beside its key.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Progress {
    pub then: Then,
    pub exit: ExitId,
    pub assigned: FieldSet,
}

impl Progress {
    #[inline(always)]
    pub fn apply(&mut self, effect: &Effect, key: &mut Key, datapath: &Datapath) {
        self.then = effect.then;
        self.exit = effect.exit.unwrap_or(self.exit);
        key[Word::Place] = key[Word::Place] & effect.place.0 | effect.place.1;
        if !effect.edits.is_empty() {
            self.assigned.add(effect.assigned);
            for edit in effect.edits.of(&datapath.edits) {
                edit.apply(key);
            }
        }
    }

    /// The table that the packet is bound for, if any.
    #[inline(always)]
    pub fn table(&self) -> Option<TableIndex> {
        if let Then::Table(table) = self.then { Some(table) } else { None }
    }
}

/// The state of one group.
#[derive(Debug, Default)]
pub(super) struct Pipeline {
    keys: PerPacket<Key>,
    layouts: PerPacket<Layout>,
    progress: PerPacket<Progress>,
    rules: PerPacket<RuleId>,
    /// The packets that are bound for a table.
    active: Slots,
}

impl Pipeline {
    /// Pops tags and parses.
    pub fn receive(&mut self, context: Context, group: &mut [Arrival], forwarder: &mut Forwarder) {
        match context.datapath.depth {
            Depth::Nothing => self.receive_to(Depth::Nothing, context, group, forwarder),
            Depth::Ethernet => self.receive_to(Depth::Ethernet, context, group, forwarder),
            Depth::Network => self.receive_to(Depth::Network, context, group, forwarder),
            Depth::Transport => self.receive_to(Depth::Transport, context, group, forwarder),
        }
    }

    /// Inlined for each depth, so that every loop has a parser with nothing to spare.
    #[inline(always)]
    fn receive_to(
        &mut self,
        depth: Depth,
        context: Context,
        group: &mut [Arrival],
        forwarder: &mut Forwarder,
    ) {
        let mut active = Slots::default();
        for (index, arrival) in group.iter_mut().enumerate() {
            let slot = index as Slot;
            let input = arrival.input as usize;
            if depth > Depth::Nothing
                && let Some(later) = context.inputs.get(input + PREFETCH_DISTANCE)
            {
                prefetch(later.frame, 0);
            }
            let entrance = &context.datapath.entrances[arrival.at.0 as usize];
            let tag = match entrance.tags {
                None => Some(0),
                Some(tags) => forwarder.pop_tag(context, arrival, tags),
            };
            let Some(tag) = tag else {
                self.progress[slot].then = Then::Drop(DropReason::BadTag);
                continue;
            };
            let key = &mut self.keys[slot];
            key[Word::Place] = place(Field::Port, entrance.port.into()) | place(Field::Tag, tag.into());
            let frame = forwarder.arena.read(arrival.frame, context.inputs[input].frame);
            parse(frame, depth, key, &mut self.layouts[slot]);
            let then = Then::Table(entrance.first_table);
            self.progress[slot] = Progress { then, exit: entrance.exit, assigned: FieldSet::default() };
            active.push(slot);
        }
        self.active = active;
    }

    /// Runs tables until each packet is to be output, dropped or multicast.
    pub fn look_up(&mut self, datapath: &Datapath, hits: &mut [u64]) {
        while !self.active.is_empty() {
            let active = mem::take(&mut self.active);
            self.classify(datapath, &active);
            for &slot in active.iter() {
                prefetch(&datapath.rule_effects, self.rules[slot] as usize);
                prefetch(hits, self.rules[slot] as usize);
            }
            let mut next = Slots::default();
            for &slot in active.iter() {
                let rule = self.rules[slot] as usize;
                hits[rule] += 1;
                let effect = &datapath.effects[datapath.rule_effects[rule] as usize];
                self.progress[slot].apply(effect, &mut self.keys[slot], datapath);
                next.push_if(slot, matches!(effect.then, Then::Table(_)));
            }
            self.active = next;
        }
    }

    /// Finds each active packet's rule in its next table.
    fn classify(&mut self, datapath: &Datapath, active: &[Slot]) {
        let table_of = |slot: Slot| self.progress[slot].table().unwrap_or_default() as usize;
        let first = table_of(active[0]);
        if active.iter().all(|&slot| table_of(slot) == first) {
            return datapath.tables[first].find_all(&self.keys, active, &mut self.rules);
        }
        let mut deferred = Slots::default();
        for &slot in active {
            let table = &datapath.tables[table_of(slot)];
            if table.is_large() {
                deferred.push(slot);
            } else {
                self.rules[slot] = table.find(&self.keys[slot]);
            }
        }
        deferred.sort_unstable_by_key(|&slot| table_of(slot));
        for slots in deferred.chunk_by(|&a, &b| table_of(a) == table_of(b)) {
            datapath.tables[table_of(slots[0])].find_all(&self.keys, slots, &mut self.rules);
        }
    }

    /// Carries out what the tables decided, in the group's order.
    pub fn send(
        &self,
        context: Context,
        group: &[Arrival],
        forwarder: &mut Forwarder,
        forks: &mut Forks,
        hits: &mut [u64],
    ) {
        for (index, arrival) in group.iter().enumerate() {
            let slot = index as Slot;
            let (key, layout, progress) = (&self.keys[slot], self.layouts[slot], &self.progress[slot]);
            match progress.then {
                Then::Output => {
                    let frame = forwarder.rewrite(context, arrival, key, layout, progress);
                    forwarder.send(context, arrival, frame, progress.exit, key.get(Field::Tag) as u32);
                }
                Then::Drop(reason) => forwarder.drop(arrival, reason),
                Then::Fork(_) | Then::Table(_) => {
                    forks.look_up(context.datapath, key, progress, hits);
                    forks.send(context, arrival, layout, forwarder);
                }
            }
        }
    }
}
