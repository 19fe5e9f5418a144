//! The stages that only stateful tables have.

use super::{NO_TABLE, Pipeline};
use crate::batch::{PerPacket, Slot, Slots, first};
use crate::datapath::memory::Recalls;
use crate::datapath::plan::Then;
use crate::engine::Context;
use crate::engine::fork::Forks;
use crate::engine::forward::Forwarder;
use crate::engine::stateful::{FoldedRule, Speculation};

impl Pipeline {
    /// Counts and follows the rules that `there` packets found in a tiny table, a vector of packets at a time.
    /// State adds many such tables to a packet's way.
    #[inline(always)]
    pub(super) fn follow_few_rules(
        &mut self,
        rules: &[FoldedRule],
        (there, wanted): (usize, &PerPacket<bool>),
        hits: &mut [u64],
        speculation: &mut Speculation,
    ) {
        let (all, mut left, mut hit) = (first(self.count), there as u32, PerPacket::<u32>::default());
        for rule in rules {
            let (id, effect, next, mut count) = (rule.rule, rule.effect, rule.next.unwrap_or(NO_TABLE), 0u32);
            for slot in all.clone() {
                // All ones, or none.
                hit[slot] = u32::from(wanted[slot] & (self.rules[slot] == id)).wrapping_neg();
                count = count.wrapping_sub(hit[slot]);
                self.effects[slot] ^= (self.effects[slot] ^ effect) & hit[slot];
                self.tables[slot] &= next | !hit[slot];
            }
            hits[id as usize] += u64::from(count);
            speculation.note_rule(rule, count, self.count, &hit);
            left -= count;
            if left == 0 {
                return;
            }
        }
    }

    /// Applies the effects of those packets that recall fields or go on to another table.
    #[inline(always)]
    pub(super) fn lead_on_with_state(
        &mut self,
        slots: impl Iterator<Item = Slot>,
        context: &Context,
        speculation: &mut Speculation,
    ) {
        // What the state decides is hard to predict.
        let mut leading_on = Slots::default();
        leading_on.select(slots, |slot| context.effects[self.effects[slot] as usize].then.leads_on());
        for slot in leading_on.iter() {
            if let Then::Recall(id) = context.effects[self.effects[slot] as usize].then {
                self.recall(slot, &context.datapath.memory.recalls[id as usize], context, speculation);
            }
            self.lead_on(slot, context);
        }
    }

    /// Applies a packet's effect, which recalls these fields, and gives it the rest of the action.
    #[inline(never)]
    fn recall(&mut self, slot: Slot, recalls: &Recalls, context: &Context, speculation: &mut Speculation) {
        let (key, progress) = (&mut self.keys.key_mut(slot), &mut self.progress[slot]);
        progress.apply(&context.effects[self.effects[slot] as usize], key, context.edits);
        progress.recall(recalls, key, |reading, key| speculation.read(reading, key, slot));
        self.effects[slot] = recalls.rest;
    }

    /// Takes the group through its tables and sends it, in a state that stays as it is. Fails with the first input
    /// that is found to change it.
    pub fn speculate(
        &mut self,
        context: &Context,
        (forwarder, forks): (&mut Forwarder, &mut Forks),
        hits: &mut [u64],
        speculation: &mut Speculation,
    ) -> Result<(), usize> {
        let (datapath, all) = (context.datapath, first(self.count));
        let mut outcome = datapath.instructions.run(
            #[inline(always)]
            || {
                speculation.receive(datapath, &self.arrivals.0[all.clone()], &self.keys, |slot| {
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
                self.send(all.clone(), context, forwarder, forks, speculation);
            }
            outcome = datapath.instructions.run(
                #[inline(always)]
                || speculation.finish(datapath, &self.arrivals.0[all]),
            );
        }
        forwarder.tally.totals.relevant += speculation.take_refused_steps();
        outcome.map_err(|slot| self.arrivals[slot].input as usize)
    }
}
