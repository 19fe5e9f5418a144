//! Takes a group of arrivals through their switches' tables, one stage at a time.

mod with_state;

use std::ops::Range;

use tagline_compiler::Field;

use super::fork::{Forks, Oracle, Stateless};
use super::forward::Forwarder;
use super::progress::Progress;
use super::stateful::Speculation;
use super::{Arrival, Context};
use crate::batch::{BATCH, PerPacket, Slot, Slots, first};
use crate::classify::RuleId;
use crate::cpu::prefetch;
use crate::datapath::plan::{BAD_TAG, Effect, EffectId, Stage, TableIndex, Then};
use crate::frame::key::{AnyKey, Key, Keys, Word, place};
use crate::frame::{Depth, FieldSet, Frame, Layout, parse};

/// The table of a packet that has been through its last.
const NO_TABLE: TableIndex = TableIndex::MAX;
/// Fewer packets than this gain nothing from searching a table together.
const WORTH_GATHERING: usize = 8;
/// More edits than this are unlikely to stay in the nearest cache.
const CACHED_EDITS: usize = 256;

/// The state of one group.
#[derive(Debug, Default)]
pub(super) struct Pipeline {
    count: usize,
    arrivals: PerPacket<Arrival>,
    keys: Keys,
    layouts: PerPacket<Layout>,
    progress: PerPacket<Progress>,
    /// The table that each packet is bound for.
    tables: PerPacket<TableIndex>,
    /// The rule that it matched in the latest, and that rule's effect.
    rules: PerPacket<RuleId>,
    effects: PerPacket<EffectId>,
    /// The keys of the packets at one large table, when the group is spread over several.
    gathered: Keys,
}

impl Pipeline {
    /// Starts a group with some of the inputs.
    pub fn receive_inputs(&mut self, context: &Context, batch: Range<usize>, forwarder: &mut Forwarder) {
        let inputs = &context.inputs[batch.clone()];
        if context.datapath.depth > Depth::Nothing {
            inputs.iter().for_each(|input| prefetch(input.frame, 0));
        }
        let arrivals = inputs.iter().enumerate().map(|(slot, input)| {
            let frame = Frame::input(input.frame, input.original_length);
            (Arrival { frame, input: (batch.start + slot) as u32, at: input.at, tag_beside: 0 }, move || {
                input.frame
            })
        });
        self.receive(context, arrivals, forwarder);
    }

    /// Starts a group with copies that have crossed a link.
    pub fn receive_copies(&mut self, context: &Context, group: &[Arrival], forwarder: &mut Forwarder) {
        self.receive(context, group.iter().map(|arrival| (*arrival, context.input_of(arrival))), forwarder);
    }

    /// Each depth gets a loop of its own, whose parser does nothing more.
    #[inline(always)]
    fn receive<'a>(
        &mut self,
        context: &Context,
        arrivals: impl ExactSizeIterator<Item = (Arrival, impl FnOnce() -> &'a [u8])>,
        forwarder: &mut Forwarder,
    ) {
        context.datapath.instructions.run(
            #[inline(always)]
            || match context.datapath.depth {
                Depth::Nothing => self.receive_to(Depth::Nothing, context, arrivals, forwarder),
                Depth::Ethernet => self.receive_to(Depth::Ethernet, context, arrivals, forwarder),
                Depth::Network => self.receive_to(Depth::Network, context, arrivals, forwarder),
                Depth::Transport => self.receive_to(Depth::Transport, context, arrivals, forwarder),
            },
        );
    }

    /// Pops tags and parses.
    #[inline(always)]
    fn receive_to<'a>(
        &mut self,
        depth: Depth,
        context: &Context,
        arrivals: impl ExactSizeIterator<Item = (Arrival, impl FnOnce() -> &'a [u8])>,
        forwarder: &mut Forwarder,
    ) {
        self.count = arrivals.len();
        let entrances = &context.datapath.entrances[..];
        for (slot, (mut arrival, input)) in first(self.count).zip(arrivals) {
            let entrance = &entrances[arrival.at.0 as usize];
            let mut tag = 0;
            self.tables[slot] = entrance.first_table;
            if let Some(tags) = entrance.tags {
                match forwarder.pop_tag(context, &mut arrival, tags) {
                    Some(popped) => tag = popped,
                    None => (self.tables[slot], self.effects[slot]) = (NO_TABLE, BAD_TAG),
                }
            }
            self.arrivals[slot] = arrival;
            self.progress[slot] = Progress { exit: entrance.exit, assigned: FieldSet::default() };
            let key = &mut self.keys.key_mut(slot);
            key[Word::Place] = place(Field::Port, entrance.port.into()) | place(Field::Tag, tag.into());
            let frame =
                if depth == Depth::Nothing { &[] } else { forwarder.arena.read(arrival.frame, || input()) };
            parse(frame, depth, key, &mut self.layouts[slot]);
        }
    }

    /// Runs tables until each packet has an effect that outputs, drops or multicasts it.
    fn look_up(&mut self, context: &Context, hits: &mut [u64], mut speculation: Option<&mut Speculation>) {
        context.datapath.instructions.run(
            #[inline(always)]
            || {
                loop {
                    let tables = &self.tables.0[first(self.count)];
                    let earliest = tables.iter().fold(NO_TABLE, |least, &table| least.min(table));
                    if earliest == NO_TABLE {
                        return;
                    }
                    let there =
                        tables.iter().map(|&table| u32::from(table == earliest)).sum::<u32>() as usize;
                    if there >= WORTH_GATHERING && 3 * there >= self.count {
                        self.look_up_together(earliest, there, context, hits, speculation.as_deref_mut());
                    } else {
                        self.look_up_apart(context, hits, speculation.as_deref_mut());
                    }
                }
            },
        );
    }

    /// Searches one table, for which `there` of the packets are bound.
    #[inline(always)]
    fn look_up_together(
        &mut self,
        table: TableIndex,
        there: usize,
        context: &Context,
        hits: &mut [u64],
        mut speculation: Option<&mut Speculation>,
    ) {
        let stage = &context.datapath.tables[table as usize];
        let mut wanted = PerPacket::default();
        for slot in first(self.count) {
            wanted[slot] = self.tables[slot] == table;
            self.tables[slot] |= if wanted[slot] { NO_TABLE } else { 0 };
        }
        let folded = speculation.as_ref().map(|speculation| speculation.table(table));
        match (folded.and_then(|folded| folded.only_rule), stage.question, speculation.as_deref_mut()) {
            (Some(rule), _, _) => self.rules.0.fill(rule),
            (_, Some(question), Some(speculation)) => {
                let mut slots = Slots::default();
                slots.select(first(self.count), |slot| wanted[slot]);
                speculation.ask(question, &mut slots, &self.keys, &mut self.rules);
            }
            _ => stage.classifier.find_all(&self.keys, self.count, &wanted, &mut self.rules),
        }
        let leads_on = folded.map_or(stage.leads_on, |folded| folded.leads_on);
        if let (Some(folded), Some(speculation)) = (folded, speculation.as_deref_mut())
            && !folded.few_rules.is_empty()
        {
            self.follow_few_rules(&folded.few_rules, (there, &wanted), hits, speculation);
            if leads_on {
                self.lead_on_with_state(first(self.count).filter(|&slot| wanted[slot]), context, speculation);
            }
            return;
        }
        if there == self.count {
            self.follow_rules(|| first(there), leads_on, context, hits, speculation);
        } else {
            let mut slots = Slots::default();
            slots.select(first(self.count), |slot| wanted[slot]);
            self.follow_rules(|| slots.iter(), leads_on, context, hits, speculation);
        }
    }

    /// Searches each packet's next table, where they are bound for many.
    #[inline(always)]
    fn look_up_apart(
        &mut self,
        context: &Context,
        hits: &mut [u64],
        mut speculation: Option<&mut Speculation>,
    ) {
        let datapath = context.datapath;
        let (mut slots, mut at_large_tables) = (Slots::default(), Slots::default());
        slots.select(first(self.count), |slot| self.tables[slot] != NO_TABLE);
        let tables = &datapath.tables[..];
        for slot in slots.iter() {
            let classifier = &tables[self.tables[slot] as usize].classifier;
            if classifier.is_large() {
                at_large_tables.push(slot);
            } else {
                self.rules[slot] = classifier.find(&self.keys.key(slot));
                prefetch(&datapath.rule_effects, self.rules[slot] as usize);
                prefetch(hits, self.rules[slot] as usize);
            }
        }
        if !at_large_tables.is_empty() {
            self.look_up_gathered(&at_large_tables, context, speculation.as_deref_mut());
        }
        self.tables.0.fill(NO_TABLE);
        self.follow_rules(|| slots.iter(), true, context, hits, speculation);
    }

    /// Sorts packets by table, and searches each table for all of its packets at once.
    fn look_up_gathered(
        &mut self,
        slots: &Slots,
        context: &Context,
        mut speculation: Option<&mut Speculation>,
    ) {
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
                let mut asking = Slots::default();
                asking.select(slots, |_| true);
                speculation.ask(*question, &mut asking, &self.keys, &mut self.rules);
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
                || classifier.find_all(&self.gathered, run.len(), &PerPacket([true; _]), &mut found),
            );
            slots.zip(found.0).for_each(|(slot, rule)| self.rules[slot] = rule);
        }
    }

    /// Counts the rules that were found, and applies those that lead to another table.
    #[inline(always)]
    fn follow_rules<I: Iterator<Item = Slot>>(
        &mut self,
        slots: impl Fn() -> I,
        may_lead_on: bool,
        context: &Context,
        hits: &mut [u64],
        speculation: Option<&mut Speculation>,
    ) {
        let (rule_effects, effects) = (&context.datapath.rule_effects[..hits.len()], context.effects);
        for slot in slots() {
            let rule = self.rules[slot] as usize;
            hits[rule] += 1;
            self.effects[slot] = rule_effects[rule];
            prefetch(effects, rule_effects[rule] as usize);
        }
        if let Some(speculation) = speculation {
            speculation.note_hits(&slots, &self.rules, &self.effects);
            if may_lead_on {
                self.lead_on_with_state(slots(), context, speculation);
            }
        } else if may_lead_on {
            slots().for_each(|slot| self.lead_on(slot, context));
        }
    }

    /// Applies a packet's effect if that leads to another table.
    #[inline(always)]
    fn lead_on(&mut self, slot: Slot, context: &Context) {
        let effect = &context.effects[self.effects[slot] as usize];
        if let Then::Table(table) = effect.then {
            self.tables[slot] = table;
            self.progress[slot].apply(effect, &mut self.keys.key_mut(slot), context.edits);
            prefetch(&context.datapath.exits, self.progress[slot].exit as usize);
        }
    }

    /// Takes the group through stateless tables, and sends it.
    pub fn finish(
        &mut self,
        context: &Context,
        forwarder: &mut Forwarder,
        forks: &mut Forks,
        hits: &mut [u64],
    ) {
        self.look_up(context, hits, None);
        self.send(first(self.count), context, forwarder, forks, &mut Stateless(hits));
    }

    /// Carries out the last effect of some packets, in the group's order.
    fn send(
        &mut self,
        slots: Range<Slot>,
        context: &Context,
        forwarder: &mut Forwarder,
        forks: &mut Forks,
        oracle: &mut dyn Oracle,
    ) {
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
                    let (effect, arrival) = (&effects[self.effects[slot] as usize], &self.arrivals[slot]);
                    if let Then::Output = effect.then {
                        let (key, mut progress) = (&mut self.keys.key_mut(slot), self.progress[slot]);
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
