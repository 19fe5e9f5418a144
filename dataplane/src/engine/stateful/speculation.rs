//! The stateful parts of a batch that takes the state to stay as it is.

use std::ops::Range;

use tagline_compiler::state::{Answers, Novelty, State};
use tagline_compiler::tables::{Change, Past};
use tagline_compiler::{Field, Location, SwitchId};

use super::draft::Draft;
use super::settlement::{MAX_SETTLED_LENGTH, Settlement};
use crate::batch::{BATCH, PerPacket, Slot, Slots, first};
use crate::classify::RuleId;
use crate::datapath::express::FewRule;
use crate::datapath::memory::{
    Amount, KeyColumns, LocalSwitch, Marks, Memory, NEEDS_EXACT_RUN, QuestionId, Reading, Shape, Watch,
};
use crate::datapath::plan::{Effect, EffectId, TableIndex};
use crate::engine::Context;
use crate::engine::fork::Oracle;
use crate::engine::forward::Forwarder;
use crate::frame::key::{AnyKey, Key, Keys, Word, place};
use crate::frame::{Layout, parse};
use crate::{Datapath, Ingress};

/// What is known of each step of a group, and space to work in.
#[derive(Debug, Default)]
pub(super) struct Steps {
    /// The marks that all the steps have, and those that each has besides.
    common_marks: Marks,
    marks: PerPacket<Marks>,
    lengths: PerPacket<u32>,
    is_refused: PerPacket<bool>,
    /// The switch of each packet that is offered to the relations.
    switches: PerPacket<u64>,
    columns: KeyColumns,
    news: Vec<(Slot, Novelty)>,
    /// The deliveries that have yet to be offered: their keys, and the step of each.
    delivered: Keys,
    delivering: Vec<Slot>,
}

pub(in crate::engine) struct Speculation<'a> {
    pub(super) memory: &'a Memory,
    pub(super) state: &'a State,
    pub(super) settlement: &'a Settlement,
    pub(super) steps: &'a mut Steps,
    pub(super) draft: &'a mut Draft,
    pub(super) unfolded_hits: &'a mut [u64],
}

impl Speculation<'_> {
    /// Starts a group, and offers its arrivals to the relations. Fails with the first that is no part of a batch.
    #[inline(always)]
    pub fn receive(
        &mut self,
        datapath: &Datapath,
        ports: &[Ingress],
        lengths: &PerPacket<u32>,
        keys: &Keys,
        is_step: impl Fn(Slot) -> bool,
    ) -> Result<(), Slot> {
        let (count, steps) = (ports.len(), &mut *self.steps);
        (steps.common_marks, steps.marks) = (0, PerPacket::default());
        if self.memory.reads_length {
            steps.lengths = *lengths;
        }
        let may_be_long =
            || lengths.0[first(count)].iter().fold(0, |bits, length| bits | length) > MAX_SETTLED_LENGTH;
        if self.settlement.bounds_length && may_be_long() {
            for slot in first(count) {
                steps.marks[slot] =
                    if steps.lengths[slot] > MAX_SETTLED_LENGTH { NEEDS_EXACT_RUN } else { 0 };
            }
        }
        if self.memory.arrivals.is_empty() {
            return Ok(());
        }
        if let [only] = &self.memory.switches[..] {
            steps.switches.0.fill(only.id.0);
        } else {
            steps.switches.0.iter_mut().zip(ports).for_each(|(id, &at)| *id = datapath.switch_of(at).id.0);
        }
        let mut wanted = PerPacket::default();
        first(count).for_each(|slot| wanted[slot] = is_step(slot));
        let Steps { switches, columns, news, .. } = steps;
        for watch in &self.memory.arrivals {
            watch.find_news(self.state, (keys, switches), (count, &wanted), columns, news);
        }
        if news.is_empty() { Ok(()) } else { self.judge_news(datapath, Some(keys)).map_or(Ok(()), Err) }
    }

    /// Passes over the packets whose news is known to be irrelevant, and refuses those whose news is known to be
    /// relevant and has no room. Returns the first step that has other news.
    ///
    /// The packets are those of `arrivals`, or without it the deliveries.
    #[inline(never)]
    fn judge_news(&mut self, datapath: &Datapath, arrivals: Option<&Keys>) -> Option<Slot> {
        let Steps { news, is_refused, delivered, delivering, switches, .. } = self.steps;
        let (past, keys) = arrivals.map_or((Past::Deliveries, &*delivered), |keys| (Past::Arrivals, keys));
        let room = self.state.max_facts().saturating_sub(self.state.fact_count());
        news.sort_unstable_by_key(|&(slot, _)| slot);
        let relevant = news.chunk_by(|a, b| a.0 == b.0).find_map(|own| {
            let slot = own[0].0;
            let step = if past == Past::Arrivals { slot } else { delivering[slot] };
            let packet = keys.key(slot).headers(&self.memory.watched_fields, SwitchId(switches[slot]));
            match self.state.known_relevance(datapath.network(), past, &packet) {
                Some(false) => {}
                Some(true) if own.iter().filter(|(_, novelty)| *novelty == Novelty::Added).count() > room => {
                    self.draft.refused += 1;
                    is_refused[step] = true;
                }
                _ => return Some(step),
            }
            None
        });
        news.clear();
        relevant
    }

    /// Finds the rules of those of the first `count` packets that are `wanted`, in a table that asks a question.
    #[inline(always)]
    pub fn ask(
        &mut self,
        id: QuestionId,
        (count, wanted): (usize, &PerPacket<bool>),
        keys: &Keys,
        rules: &mut PerPacket<RuleId>,
    ) {
        let question = &self.memory.questions[id as usize];
        let (probe, column) = match &question.reading.shape {
            Shape::Seen(probe) => (probe, None),
            Shape::Latest(probe, column) => (probe, Some(*column)),
            _ => {
                return first(count)
                    .filter(|&slot| wanted[slot])
                    .for_each(|slot| rules[slot] = self.ask_one(id, &keys.key(slot), slot));
            }
        };
        let [missing, seen] =
            [column.is_none().then_some(0), Some(1)].map(|answer| question.scale.find(answer));
        let (mut have_keys, mut slots) = (PerPacket::default(), Slots::default());
        for slot in first(count) {
            rules[slot] ^= (rules[slot] ^ missing) & u32::from(wanted[slot]).wrapping_neg();
            have_keys[slot] = wanted[slot] & probe.has_key(keys, slot);
        }
        slots.select_marked(count, &have_keys);
        probe.find_each(
            self.state,
            (keys, &self.steps.switches),
            &slots,
            &mut self.steps.columns,
            #[inline(always)]
            |slot, row| {
                if let Some(row) = row {
                    rules[slot] = column.map_or(seen, |column| question.scale.find(row.get(column)));
                }
            },
        );
    }

    fn ask_one(&mut self, id: QuestionId, key: &impl AnyKey, slot: Slot) -> RuleId {
        let question = &self.memory.questions[id as usize];
        self.settlement.rules[id as usize]
            .unwrap_or_else(|| question.scale.find(self.read(&question.reading, key, slot)))
    }

    pub fn read(&mut self, reading: &Reading, key: &impl AnyKey, slot: Slot) -> Option<u128> {
        match &reading.shape {
            Shape::Amount(amount) => Some(amount.value(&self.settlement.values, self.steps.lengths[slot])),
            Shape::Mixed => {
                self.steps.marks[slot] |= NEEDS_EXACT_RUN;
                None
            }
            _ => reading.work_out(self.state, &Answers::new(self.state, reading.switch, 0), key),
        }
    }

    /// Notes that a folded rule has been counted `count` times: for each packet that `found` it, or else for all.
    #[inline(always)]
    pub fn note_rule(&mut self, rule: &FewRule, count: u32, found: Option<&[RuleId]>) {
        self.draft.repeated_hits.push((rule.rule, count));
        let (marks, own, id) = (self.steps.marks.0.iter_mut(), rule.marks, rule.rule);
        match found {
            _ if own == 0 => {}
            Some(found) => {
                marks.zip(found).for_each(|(marks, &rule)| *marks |= if rule == id { own } else { 0 })
            }
            None => self.steps.common_marks |= own,
        }
    }

    /// Notes the folded rules that some packets have been counted for, and their writes.
    #[inline(always)]
    pub fn note_hits<I: Iterator<Item = Slot>>(
        &mut self,
        slots: impl Fn() -> I,
        rules: &PerPacket<RuleId>,
        found: &PerPacket<EffectId>,
        may_write: bool,
    ) {
        self.draft.hits.extend(slots().map(|slot| rules[slot]));
        if may_write {
            let (marks, effects): (_, &[Effect]) = (&mut self.steps.marks, &self.settlement.effects);
            slots().for_each(|slot| marks[slot] |= effects[found[slot] as usize].marks);
        }
    }

    pub fn watches_deliveries(&self) -> bool {
        !self.memory.deliveries.is_empty()
    }

    /// Offers to the relations what a step has delivered: the held frames from `start` on.
    pub fn deliver(&mut self, context: &Context, slot: Slot, forwarder: &Forwarder, start: usize) {
        for (egress, descriptor) in &forwarder.held[start..] {
            let Some(Location { switch, port }) = self.memory.host_ports[egress.index()] else { continue };
            let index = self.steps.delivering.len();
            let frame = forwarder.arena.read(descriptor.frame, || context.inputs[descriptor.input()].frame);
            let key = &mut self.steps.delivered.key_mut(index);
            key[Word::Place] = place(Field::Port, port.0.into());
            parse(frame, context.datapath.reach, key, &mut Layout::default());
            self.steps.switches[index] = switch.0;
            self.steps.delivering.push(slot);
            if index + 1 == BATCH {
                self.offer_deliveries(context.datapath);
            }
        }
    }

    fn offer_deliveries(&mut self, datapath: &Datapath) {
        let Steps { delivered, delivering, switches, columns, news, .. } = self.steps;
        let all = (delivering.len(), &PerPacket([true; _]));
        let offer = |watch: &Watch| watch.find_news(self.state, (delivered, switches), all, columns, news);
        self.memory.deliveries.iter().for_each(offer);
        if let Some(step) = self.judge_news(datapath, None) {
            self.steps.marks[step] |= NEEDS_EXACT_RUN;
        }
        self.steps.delivering.clear();
    }

    /// Ends a group, and adds up its writes. Fails with the first step that is no part of a batch.
    #[inline(always)]
    pub fn finish(&mut self, datapath: &Datapath, ports: &[Ingress]) -> Result<(), Slot> {
        if !self.steps.delivering.is_empty() {
            self.offer_deliveries(datapath);
        }
        let all = first(ports.len());
        let common = self.steps.common_marks;
        let marks = self.steps.marks.0[all.clone()].iter().fold(common, |any, marks| any | marks);
        match &self.memory.switches[..] {
            _ if marks == 0 => Ok(()),
            [only] => self.add_up(only, marks, all),
            _ => all.into_iter().try_for_each(|slot| {
                self.add_up(datapath.switch_of(ports[slot]), self.steps.marks[slot] | common, slot..slot + 1)
            }),
        }
    }

    /// Adds up the writes of some steps at one switch, which together have `marks`.
    #[inline(always)]
    fn add_up(&mut self, switch: &LocalSwitch, marks: Marks, slots: Range<Slot>) -> Result<(), Slot> {
        let (common, lengths) = (self.steps.common_marks, &self.steps.lengths.0[slots.clone()]);
        let steps = || self.steps.marks.0[slots.clone()].iter().map(|own| own | common).zip(lengths);
        let (mut left, mut failed) = (marks & !NEEDS_EXACT_RUN, marks & NEEDS_EXACT_RUN);
        while left != 0 {
            let (sum, mark) = (&switch.sums[left.trailing_zeros() as usize], left & left.wrapping_neg());
            left ^= mark;
            let marked = || steps().filter(|&(marks, _)| marks & mark != 0);
            let total = match &sum.amount {
                amount if sum.change == Change::Set => {
                    failed |= if amount.value(&[], 0) == self.settlement.values[sum.cell].into() {
                        0
                    } else {
                        mark
                    };
                    continue;
                }
                Amount::Length if common & mark != 0 => {
                    lengths.iter().copied().map(u64::from).sum::<u64>().into()
                }
                Amount::Length => {
                    let own = |(marks, &length): (Marks, &u32)| {
                        u64::from(if marks & mark != 0 { length } else { 0 })
                    };
                    steps().map(own).sum::<u64>().into()
                }
                &Amount::Constant(amount) => u128::from(amount as u64) * marked().count() as u128,
                amount => marked().map(|(_, &length)| amount.value(&[], length)).sum(),
            };
            self.draft.add(sum.cell, sum.change, total);
        }
        if failed == 0 {
            return Ok(());
        }
        Err(slots.start + steps().take_while(|&(marks, _)| marks & failed == 0).count())
    }

    /// How many steps of the group had a fact refused. They are then forgotten.
    #[inline(always)]
    pub fn take_refused_steps(&mut self) -> u64 {
        if self.draft.refused == 0 {
            return 0;
        }
        std::mem::take(&mut self.steps.is_refused).0.iter().filter(|&&is_refused| is_refused).count() as u64
    }
}

impl Oracle for Speculation<'_> {
    fn find(&mut self, datapath: &Datapath, table: TableIndex, key: &Key, slot: Slot) -> RuleId {
        let stage = &datapath.tables[table as usize];
        let rule = stage.question.map_or_else(|| stage.alone().find(key), |id| self.ask_one(id, key, slot));
        self.unfolded_hits[rule as usize] += 1;
        self.draft.unfolded_hits.push(rule);
        self.steps.marks[slot] |= datapath.effect_of(rule).marks;
        rule
    }

    fn recall(&mut self, reading: &Reading, key: &Key, slot: Slot) -> Option<u128> {
        self.read(reading, key, slot)
    }
}
