//! The stages that only stateful tables have.

use super::{NO_TABLE, Pipeline};
use crate::batch::{Slots, first};
use crate::datapath::plan::Then;
use crate::engine::Context;
use crate::engine::fork::Forks;
use crate::engine::forward::Forwarder;
use crate::engine::hits::Hits;
use crate::engine::stateful::Speculation;

impl Pipeline {
    /// Applies the effects that recall fields, and gives their packets the rest of the action.
    #[inline(never)]
    pub(super) fn recall(&mut self, slots: &Slots, context: &Context, speculation: &mut Speculation) {
        for slot in slots.iter() {
            let effect = &context.effects[self.effects[slot] as usize];
            let Then::Recall(id) = effect.then else { continue };
            let recalls = &context.datapath.memory.recalls[id as usize];
            let (key, progress) = (&mut self.keys.key_mut(slot), &mut self.progress[slot]);
            progress.apply(effect, key, context.edits);
            progress.recall(recalls, key, |reading, key| speculation.read(reading, key, slot));
            self.effects[slot] = recalls.rest;
            self.has_assignments |= !progress.assigned.is_empty();
        }
    }

    /// Takes the group through its tables and sends it, in a state that stays as it is. Fails with the first input
    /// that is found to change it.
    pub fn speculate(
        &mut self,
        context: &Context,
        (forwarder, forks): (&mut Forwarder, &mut Forks),
        hits: &mut Hits,
        speculation: &mut Speculation,
    ) -> Result<(), usize> {
        let (datapath, all) = (context.datapath, first(self.count));
        let mut outcome = datapath.instructions.run(
            #[inline(always)]
            || {
                speculation.receive(datapath, &self.ports.0[all.clone()], &self.lengths, &self.keys, |slot| {
                    self.tables[slot] != NO_TABLE
                })
            },
        );
        if outcome.is_ok() {
            self.look_up(context, hits, Some(speculation));
            if speculation.watches_deliveries() {
                for slot in all.clone() {
                    let start = forwarder.held.len();
                    self.send(slot..slot + 1, context, forwarder, forks, speculation);
                    speculation.deliver(context, slot, forwarder, start);
                }
            } else {
                self.send_all(context, forwarder, forks, speculation);
            }
            outcome = datapath.instructions.run(
                #[inline(always)]
                || speculation.finish(datapath, &self.ports.0[all]),
            );
        }
        forwarder.tally.totals.relevant += speculation.take_refused_steps();
        outcome
            .map_err(|slot| self.first_input.map_or(self.arrivals[slot].input as usize, |start| start + slot))
    }
}
