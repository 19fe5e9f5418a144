//! Multicast: takes the copies of one packet through the rest of their pipeline, and merges equal ones.

use tagline_compiler::Field;

use super::forward::Forwarder;
use super::hits::Hits;
use super::progress::Progress;
use super::{Arrival, Context};
use crate::batch::Slot;
use crate::classify::RuleId;
use crate::datapath::memory::Reading;
use crate::datapath::plan::{Effect, Exit, ExitId, LinkExit, TableIndex, Then};
use crate::frame::key::{AnyKey, Key};
use crate::frame::{Frame, Layout};
use crate::{Datapath, DropReason};

/// Looks up tables and state for the copies of the packet in `slot`, one at a time.
pub(super) trait Oracle {
    /// Finds a copy's rule, and counts the hit.
    fn find(&mut self, datapath: &Datapath, table: TableIndex, key: &Key, slot: Slot) -> RuleId;

    fn recall(&mut self, reading: &Reading, key: &Key, slot: Slot) -> Option<u128>;
}

/// The oracle for stateless tables, with each rule's hits.
pub(super) struct Stateless<'a>(pub &'a mut Hits);

impl Oracle for Stateless<'_> {
    fn find(&mut self, datapath: &Datapath, table: TableIndex, key: &Key, _: Slot) -> RuleId {
        let rule = datapath.tables[table as usize].alone().find(key);
        self.0.counter().hit(rule);
        rule
    }

    fn recall(&mut self, _: &Reading, _: &Key, _: Slot) -> Option<u128> {
        None
    }
}

/// Scratch space for one packet's copies.
#[derive(Debug, Default)]
pub(super) struct Forks {
    /// The copies that are bound for a table, and those that are in one.
    pending: Vec<(TableIndex, Key, Progress)>,
    current: Vec<(TableIndex, Key, Progress)>,
    finished: Vec<(Key, Progress)>,
    dropped: Option<DropReason>,
    built: Vec<Built>,
}

#[derive(Clone, Copy, Debug)]
struct Built {
    exit: ExitId,
    frame: Frame,
    tag: u32,
}

impl Forks {
    /// Finds all the copies that come of a packet to which `effect` applies.
    pub fn look_up(
        &mut self,
        context: &Context,
        effect: &Effect,
        copy: (Key, Progress),
        slot: Slot,
        oracle: &mut dyn Oracle,
    ) {
        self.finished.clear();
        self.dropped = None;
        self.apply(context, effect, copy, slot, oracle);
        // Tables only lead to later ones, so all the copies that reach the earliest are here.
        while let Some(table) = self.pending.iter().map(|copy| copy.0).min() {
            if self.pending.len() == 1 {
                std::mem::swap(&mut self.current, &mut self.pending);
            } else {
                self.current.extend(self.pending.extract_if(.., |copy| copy.0 == table));
                // Copies that meet again would otherwise multiply with each table.
                self.current.sort_unstable_by(|a, b| (a.2.exit, &a.1).cmp(&(b.2.exit, &b.1)));
                self.current.dedup_by(|a, b| a.2.exit == b.2.exit && a.1 == b.1);
            }
            for index in 0..self.current.len() {
                let (_, key, progress) = self.current[index];
                let rule = oracle.find(context.datapath, table, &key, slot);
                self.apply(context, context.datapath.effect_of(rule), (key, progress), slot, oracle);
            }
            self.current.clear();
        }
    }

    fn apply(
        &mut self,
        context: &Context,
        effect: &Effect,
        (mut key, mut progress): (Key, Progress),
        slot: Slot,
        oracle: &mut dyn Oracle,
    ) {
        // Copies are compared by their keys, so the fields that the frame lacks must stay as they are.
        progress.apply_where(effect, &mut key, context.edits, |key, needs| key.has(needs));
        match effect.then {
            Then::Output => self.finished.push((key, progress)),
            Then::Table(table) => self.pending.push((table, key, progress)),
            Then::Drop(reason) => self.dropped = self.dropped.max(Some(reason)),
            Then::Fork(effects) | Then::Tapped(effects) => {
                for effect in effects.of(context.effects) {
                    self.apply(context, effect, (key, progress), slot, oracle);
                }
            }
            Then::Recall(id) => {
                let recalls = &context.datapath.memory.recalls[id as usize];
                progress.recall(recalls, &mut key, |reading, key| oracle.recall(reading, key, slot));
                self.apply(context, &context.effects[recalls.rest as usize], (key, progress), slot, oracle);
            }
        }
    }

    /// Sends the copies, ordered by destination, then bytes, then tag.
    pub fn send(&mut self, context: &Context, arrival: &Arrival, layout: Layout, forwarder: &mut Forwarder) {
        if let Some(reason) = self.dropped {
            forwarder.drop(arrival, reason);
        }
        let arrival = Arrival { frame: arrival.frame.shared(), ..*arrival };
        self.built.clear();
        for (key, progress) in &self.finished {
            let exit = progress.exit;
            let is_tagged =
                matches!(context.datapath.exits[exit as usize], Exit::Link(LinkExit { tags: Some(_), .. }));
            let frame = forwarder.rewrite(context, &arrival, key, &layout, progress.assigned);
            self.built.push(Built {
                exit,
                frame,
                tag: if is_tagged { key.get(Field::Tag) as u32 } else { 0 },
            });
        }
        // Copies for different exits, as in a flood, cannot be equal.
        if !self.built.is_sorted_by(|a, b| a.exit < b.exit) {
            let input = context.inputs[arrival.input as usize].frame;
            let identity = |copy: &Built| (copy.exit, forwarder.arena.read(copy.frame, || input), copy.tag);
            self.built.sort_unstable_by(|a, b| identity(a).cmp(&identity(b)));
            self.built.dedup_by(|a, b| identity(a) == identity(b));
        }
        for copy in &self.built {
            forwarder.send(context, &arrival, copy.frame, copy.exit, copy.tag);
        }
    }
}
