//! The second stage: runs tables until each packet has an effect that outputs, drops or multicasts it.

use super::{NO_TABLE, Pipeline};
use crate::batch::{PerPacket, Slot, Slots, first};
use crate::classify::RuleId;
use crate::cpu::prefetch;
use crate::datapath::express::FewRule;
use crate::datapath::plan::{Stage, TableIndex, Then};
use crate::engine::Context;
use crate::engine::hits::Hits;
use crate::engine::stateful::Speculation;
use crate::frame::key::AnyKey;

/// Fewer packets than this gain nothing from searching a table together.
const WORTH_GATHERING: usize = 8;
/// More effects than this are unlikely to stay in the nearest cache.
const CACHED_EFFECTS: usize = 256;

static ALL: PerPacket<bool> = PerPacket([true; _]);

type MaybeSpeculation<'a, 's> = Option<&'a mut Speculation<'s>>;

impl Pipeline {
    pub(super) fn look_up(&mut self, context: &Context, hits: &mut Hits, mut speculation: MaybeSpeculation) {
        let are_apart = context.datapath.instructions.run(
            #[inline(always)]
            || {
                loop {
                    let tables = &self.tables.0[first(self.count)];
                    let common = self.common_table.take();
                    let earliest = match common {
                        Some(table) => table,
                        None => tables.iter().fold(NO_TABLE, |least, &table| least.min(table)),
                    };
                    if earliest == NO_TABLE {
                        return false;
                    }
                    let there = match common {
                        Some(_) => self.count,
                        None => {
                            tables.iter().map(|&table| u32::from(table == earliest)).sum::<u32>() as usize
                        }
                    };
                    if there < WORTH_GATHERING || 3 * there < self.count {
                        self.tables.0.iter_mut().for_each(|table| *table = common.unwrap_or(*table));
                        return true;
                    }
                    self.look_up_together(earliest, there, context, hits, speculation.as_deref_mut());
                }
            },
        );
        if are_apart {
            context.datapath.instructions.run(
                #[inline(always)]
                || self.look_up_apart(context, hits, speculation),
            );
        }
    }

    /// Searches one table, for which `there` of the packets are bound.
    #[inline(always)]
    fn look_up_together(
        &mut self,
        table: TableIndex,
        there: usize,
        context: &Context,
        hits: &mut Hits,
        mut speculation: MaybeSpeculation,
    ) {
        let (stage, passage) =
            (&context.datapath.tables[table as usize], &context.express.passages[table as usize]);
        let (all, are_all_there) = (first(self.count), there == self.count);
        if let [only] = &passage.few_rules[..]
            && are_all_there
            && !passage.leads_on
        {
            return self.follow_one_rule(only, hits, speculation);
        }
        let (mut some, mut slots) = (PerPacket::default(), Slots::default());
        let wanted = if are_all_there {
            self.tables.0.fill(NO_TABLE);
            &ALL
        } else {
            for slot in all.clone() {
                some[slot] = self.tables[slot] == table;
                self.tables[slot] |= if some[slot] { NO_TABLE } else { 0 };
            }
            &some
        };
        match (&passage.few_rules[..], stage.question, speculation.as_deref_mut()) {
            ([only], _, _) => self.rules.0.fill(only.rule),
            (_, Some(question), Some(speculation)) => {
                speculation.ask(question, (self.count, wanted), &self.keys, &mut self.rules);
            }
            _ => stage.classifier.find_all(&self.keys, self.count, wanted, &mut self.rules),
        }
        if are_all_there && passage.few_rules.is_empty() {
            self.count_rules(|| first(there), passage.writes, context, hits, speculation.as_deref_mut());
            self.common_table = Some(NO_TABLE);
        } else if passage.few_rules.is_empty() {
            slots.select_marked(self.count, wanted);
            self.count_rules(|| slots.iter(), passage.writes, context, hits, speculation.as_deref_mut());
        } else {
            if !are_all_there {
                all.clone().for_each(|slot| self.rules[slot] |= if wanted[slot] { 0 } else { RuleId::MAX });
            }
            self.follow_few_rules(&passage.few_rules, there, hits, speculation.as_deref_mut());
        }
        if passage.leads_on {
            self.common_table = None;
            slots.select_marked(self.count, wanted);
            self.lead_on(&slots, context, speculation);
        }
    }

    /// Counts and follows a rule that every packet has matched.
    #[inline(always)]
    fn follow_one_rule(&mut self, rule: &FewRule, hits: &mut Hits, speculation: MaybeSpeculation) {
        hits.add(rule.rule, self.count as u32);
        self.effects.0.fill(rule.effect);
        self.common_table = Some(rule.next.unwrap_or(NO_TABLE));
        if let Some(speculation) = speculation {
            speculation.note_rule(rule, self.count as u32, None);
        }
    }

    /// Counts and follows the rules that `there` packets found in a tiny table, a vector of packets at a time.
    #[inline(always)]
    fn follow_few_rules(
        &mut self,
        rules: &[FewRule],
        there: usize,
        hits: &mut Hits,
        mut speculation: MaybeSpeculation,
    ) {
        let (all, mut left) = (first(self.count), there as u32);
        let common = rules[0]
            .next
            .filter(|_| there == self.count && rules.iter().all(|rule| rule.next == rules[0].next));
        for rule in rules {
            let (id, effect, next) = (rule.rule, rule.effect, rule.next.unwrap_or(NO_TABLE));
            let count: u32 = self.rules.0[all.clone()].iter().map(|&found| u32::from(found == id)).sum();
            if count as usize == self.count {
                return self.follow_one_rule(rule, hits, speculation);
            } else if count == 0 {
                continue;
            }
            // If all go on to one table, which they matched here leaves no trace but the counts.
            for slot in if common.is_some() { 0..0 } else { all.clone() } {
                // All ones, or none.
                let is_hit = u32::from(self.rules[slot] == id).wrapping_neg();
                self.effects[slot] ^= (self.effects[slot] ^ effect) & is_hit;
                self.tables[slot] &= next | !is_hit;
            }
            hits.add(id, count);
            if let Some(speculation) = &mut speculation {
                speculation.note_rule(rule, count, Some(&self.rules.0[all.clone()]));
            }
            left -= count;
            if left == 0 {
                break;
            }
        }
        self.common_table = common;
    }

    /// Searches each packet's remaining tables, where they are bound for many.
    #[inline(always)]
    fn look_up_apart(&mut self, context: &Context, hits: &mut Hits, mut speculation: MaybeSpeculation) {
        let (tables, mut slots) = (&context.datapath.tables[..], Slots::default());
        let (mut others, mut go_on) = (Slots::default(), PerPacket::default());
        loop {
            first(self.count).for_each(|slot| go_on[slot] = self.tables[slot] != NO_TABLE);
            slots.select_marked(self.count, &go_on);
            if slots.is_empty() {
                return;
            }
            others.clear();
            for slot in slots.iter() {
                match tables[self.tables[slot] as usize].classifier.find_if_grid(&self.keys.key(slot)) {
                    Some(rule) => self.rules[slot] = rule,
                    None => others.push(slot),
                }
            }
            if !others.is_empty() {
                self.look_up_singly(&others, context, speculation.as_deref_mut());
            }
            self.count_rules(|| slots.iter(), true, context, hits, speculation.as_deref_mut());
            self.lead_on(&slots, context, speculation.as_deref_mut());
        }
    }

    /// Searches small tables packet by packet, and gathers the packets at large ones.
    #[inline(never)]
    fn look_up_singly(&mut self, slots: &Slots, context: &Context, speculation: MaybeSpeculation) {
        let mut at_large_tables = Slots::default();
        for slot in slots.iter() {
            match &context.datapath.tables[self.tables[slot] as usize].classifier {
                classifier if classifier.is_large() => at_large_tables.push(slot),
                classifier => self.rules[slot] = classifier.find(&self.keys.key(slot)),
            }
        }
        if !at_large_tables.is_empty() {
            self.look_up_gathered(&at_large_tables, context, speculation);
        }
    }

    /// Sorts packets by table, and searches each table for all of its packets at once.
    fn look_up_gathered(&mut self, slots: &Slots, context: &Context, mut speculation: MaybeSpeculation) {
        let datapath = context.datapath;
        let (mut sorted, mut count) = (PerPacket::<(TableIndex, u8)>::default(), 0);
        for slot in slots.iter() {
            sorted[count] = (self.tables[slot], slot as u8);
            count += 1;
        }
        sorted.0[..count].sort_unstable();
        for run in sorted.0[..count].chunk_by(|a, b| a.0 == b.0) {
            let Stage { classifier, question, .. } = &datapath.tables[run[0].0 as usize];
            let slots = run.iter().map(|&(_, slot)| Slot::from(slot));
            if let (Some(question), Some(speculation)) = (question, &mut speculation) {
                let mut asking = PerPacket::default();
                slots.for_each(|slot| asking[slot] = true);
                speculation.ask(*question, (self.count, &asking), &self.keys, &mut self.rules);
                continue;
            }
            if run.len() < WORTH_GATHERING {
                slots.for_each(|slot| self.rules[slot] = classifier.find(&self.keys.key(slot)));
                continue;
            }
            for (index, slot) in slots.clone().enumerate() {
                self.keys.key(slot).copy_to(&mut self.gathered.key_mut(index));
            }
            let mut found = PerPacket::default();
            datapath.instructions.run(
                #[inline(always)]
                || classifier.find_all(&self.gathered, run.len(), &ALL, &mut found),
            );
            slots.zip(found.0).for_each(|(slot, rule)| self.rules[slot] = rule);
        }
    }

    /// Counts the rules that were found, and notes their effects.
    #[inline(always)]
    fn count_rules<I: Iterator<Item = Slot>>(
        &mut self,
        slots: impl Fn() -> I,
        may_write: bool,
        context: &Context,
        hits: &mut Hits,
        speculation: MaybeSpeculation,
    ) {
        let (mut counter, outlets) = (hits.counter(), &context.express.outlets[..]);
        if context.effects.len() <= CACHED_EFFECTS {
            slots().for_each(|slot| self.effects[slot] = counter.hit(self.rules[slot]));
        } else {
            for slot in slots() {
                self.effects[slot] = counter.hit(self.rules[slot]);
                match outlets {
                    [] => prefetch(context.effects, self.effects[slot] as usize),
                    _ => prefetch(outlets, self.effects[slot] as usize),
                }
            }
        }
        if let Some(speculation) = speculation {
            speculation.note_hits(&slots, &self.rules, &self.effects, may_write);
        }
    }

    /// Applies the effects that lead to another table. Of the others it applies a part, which is applied again later.
    #[inline(always)]
    fn lead_on(&mut self, slots: &Slots, context: &Context, speculation: MaybeSpeculation) {
        if let Some(speculation) = speculation.filter(|_| !context.datapath.memory.recalls.is_empty()) {
            self.recall(slots, context, speculation);
        }
        let (steps, mut has_edits) = (&context.express.steps[..], false);
        for slot in slots.iter() {
            let step = &steps[self.effects[slot] as usize];
            self.progress[slot].move_to(step.exit, step.place, &mut self.keys.key_mut(slot));
            self.tables[slot] = step.next;
            has_edits |= step.edits_on_the_way;
        }
        if has_edits {
            self.edit_on_the_way(slots, context);
        }
    }

    #[inline(always)]
    fn edit_on_the_way(&mut self, slots: &Slots, context: &Context) {
        for slot in slots.iter() {
            let effect = &context.effects[self.effects[slot] as usize];
            if let Then::Table(_) = effect.then {
                self.progress[slot].apply(effect, &mut self.keys.key_mut(slot), context.edits);
            }
        }
        self.has_assignments = true;
    }
}
