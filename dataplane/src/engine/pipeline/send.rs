//! The last stage: carries out each packet's last effect, in the group's order.

use std::ops::Range;

use tagline_compiler::Field;

use super::Pipeline;
use crate::batch::{BATCH, PerPacket, Slot, first};
use crate::cpu::prefetch;
use crate::datapath::express::Outlet;
use crate::datapath::plan::{Effect, Then};
use crate::engine::fork::{Forks, Oracle};
use crate::engine::forward::Forwarder;
use crate::engine::outputs::Queues;
use crate::engine::{Context, Descriptor, Input};
use crate::frame::Frame;
use crate::frame::key::{AnyKey, Key};

/// More edits than this are unlikely to stay in the nearest cache.
const CACHED_EDITS: usize = 256;

impl Pipeline {
    /// Inputs that nothing has changed go by their effects' outlets where they can, and all else the general way.
    pub(super) fn send_all(
        &mut self,
        context: &Context,
        forwarder: &mut Forwarder,
        forks: &mut Forks,
        oracle: &mut dyn Oracle,
    ) {
        let Some(start) = self.first_input.filter(|_| !self.has_assignments && !forwarder.holds_frames)
        else {
            return self.send(first(self.count), context, forwarder, forks, oracle);
        };
        let mut slot = 0;
        while slot < self.count {
            let end = context.datapath.instructions.run(
                #[inline(always)]
                || self.send_express(slot, start, context, forwarder),
            );
            forwarder.settle(start + slot..start + end);
            let is_express =
                |&slot: &Slot| self.is_express(slot, &context.express.outlets[self.effects[slot] as usize]);
            slot = (end..self.count).find(is_express).unwrap_or(self.count);
            if slot > end {
                self.send(end..slot, context, forwarder, forks, oracle);
            }
        }
    }

    #[inline(always)]
    fn is_express(&self, slot: Slot, outlet: &Outlet) -> bool {
        outlet.queue != Outlet::NONE && (outlet.patch.is_empty() || outlet.patch.fits(&self.keys.key(slot)))
    }

    /// Sends packets from slot `from` on, and returns the first that cannot go by its outlet. `start` is the index of
    /// the group's first input.
    #[inline(always)]
    fn send_express(&self, from: Slot, start: usize, context: &Context, forwarder: &mut Forwarder) -> Slot {
        let (outlets, upcoming) = (&context.express.outlets[..], context.upcoming.second_half(start));
        let (Forwarder { queues, arena, .. }, count) = (forwarder, self.count.min(BATCH));
        let (inputs, effects) = (&context.inputs[start..][..count], &self.effects.0[..count]);
        let unchanged = |slot: Slot, input: &Input| {
            upcoming.fetch(slot);
            Descriptor {
                frame: Frame::input(input.frame, input.original_length),
                input: (start + slot) as u32,
            }
        };
        let outlet = &outlets[self.effects[0] as usize];
        if from == 0
            && outlet.queue != Outlet::NONE
            && outlet.patch.is_empty()
            && effects.iter().fold(0, |differences, own| differences | own ^ self.effects[0]) == 0
        {
            queues.push_all(
                outlet.queue,
                inputs.iter().enumerate().map(|(slot, input)| unchanged(slot, input)),
            );
            return count;
        }
        if from == 0 && self.send_by_queue(outlets, queues, |slot| unchanged(slot, &inputs[slot])) {
            return count;
        }
        let mut queues = queues.filler();
        for slot in from..count {
            let outlet = &outlets[effects[slot] as usize];
            if !self.is_express(slot, outlet) {
                return slot;
            }
            let mut descriptor = unchanged(slot, &inputs[slot]);
            if !outlet.patch.is_empty() {
                outlet
                    .patch
                    .apply(arena.copy_input(&mut descriptor.frame, inputs[slot].frame), &self.keys.key(slot));
            }
            queues.push(outlet.queue, descriptor);
        }
        count
    }

    /// Sends the whole group, if all its packets leave unchanged.
    #[inline(always)]
    fn send_by_queue(
        &self,
        outlets: &[Outlet],
        queues: &mut Queues,
        descriptor: impl Fn(Slot) -> Descriptor,
    ) -> bool {
        let (all, mut waiting, mut are_unchanged) = (first(self.count), PerPacket::<u32>::default(), true);
        for slot in all.clone() {
            let outlet = &outlets[self.effects[slot] as usize];
            waiting[slot] = outlet.queue.0;
            are_unchanged &= outlet.patch.is_empty();
        }
        if !are_unchanged || waiting.0[all.clone()].contains(&Outlet::NONE.0) {
            return false;
        }
        queues.push_batch(&mut waiting.0[all], descriptor);
        true
    }

    /// Sends some packets the general way.
    pub(super) fn send(
        &mut self,
        slots: Range<Slot>,
        context: &Context,
        forwarder: &mut Forwarder,
        forks: &mut Forks,
        oracle: &mut dyn Oracle,
    ) {
        self.list_arrivals(context);
        let (datapath, effects) = (context.datapath, context.effects);
        datapath.instructions.run(
            #[inline(always)]
            || {
                if context.edits.len() > CACHED_EDITS {
                    for slot in slots.start..slots.end.min(BATCH) {
                        let edits = effects[self.effects[slot] as usize].edits.of(context.edits);
                        prefetch(edits, 0);
                        prefetch(edits, edits.len());
                    }
                }
                for slot in slots.start..slots.end.min(BATCH) {
                    let (mut effect, arrival) = (&effects[self.effects[slot] as usize], &self.arrivals[slot]);
                    let (key, mut progress) = (&mut self.keys.key_mut(slot), self.progress[slot]);
                    if let Then::Tapped(copies) = effect.then
                        && let [main, taps @ ..] = copies.of(effects)
                    {
                        progress.apply(effect, key, context.edits);
                        for tap in taps {
                            forwarder.count_in_query(context, arrival, tap.exit);
                        }
                        effect = main;
                    }
                    if let Then::Output = effect.then {
                        progress.apply(effect, key, context.edits);
                        let frame =
                            forwarder.rewrite(context, arrival, key, &self.layouts[slot], progress.assigned);
                        forwarder.send(context, arrival, frame, progress.exit, key.get(Field::Tag) as u32);
                    } else if let Then::Drop(reason) = effect.then {
                        forwarder.drop(arrival, reason);
                    } else {
                        self.multicast(slot, effect, context, forwarder, forks, oracle);
                    }
                }
            },
        );
    }

    #[inline(never)]
    fn multicast(
        &self,
        slot: Slot,
        effect: &Effect,
        context: &Context,
        forwarder: &mut Forwarder,
        forks: &mut Forks,
        oracle: &mut dyn Oracle,
    ) {
        let mut key = Key::default();
        self.keys.key(slot).copy_to(&mut key);
        forks.look_up(context, effect, (key, self.progress[slot]), slot, oracle);
        forks.send(context, &self.arrivals[slot], self.layouts[slot], forwarder);
    }
}
