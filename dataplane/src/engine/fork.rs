//! Multicast: takes the copies of one packet through the rest of their pipeline, and merges equal ones.

use tagline_compiler::Field;

use super::forward::Forwarder;
use super::progress::Progress;
use super::{Arrival, Context};
use crate::datapath::plan::{Effect, Exit, ExitId, LinkExit, TableIndex, Then};
use crate::frame::key::{AnyKey, Key};
use crate::frame::{Frame, Layout};
use crate::{Datapath, DropReason};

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
        datapath: &Datapath,
        effect: &Effect,
        key: Key,
        progress: Progress,
        hits: &mut [u64],
    ) {
        self.finished.clear();
        self.dropped = None;
        self.apply(datapath, effect, key, progress);
        // Tables only lead to later ones, so all the copies that reach the earliest are here.
        while let Some(table) = self.pending.iter().map(|copy| copy.0).min() {
            self.current.extend(self.pending.extract_if(.., |copy| copy.0 == table));
            // Copies that meet again would otherwise multiply with each table.
            self.current.sort_unstable_by(|a, b| (a.2.exit, &a.1).cmp(&(b.2.exit, &b.1)));
            self.current.dedup_by(|a, b| a.2.exit == b.2.exit && a.1 == b.1);
            for index in 0..self.current.len() {
                let (_, key, progress) = self.current[index];
                let rule = datapath.tables[table as usize].classifier.find(&key) as usize;
                hits[rule] += 1;
                self.apply(datapath, &datapath.effects[datapath.rule_effects[rule] as usize], key, progress);
            }
            self.current.clear();
        }
    }

    fn apply(&mut self, datapath: &Datapath, effect: &Effect, mut key: Key, mut progress: Progress) {
        // Copies are compared by their keys, so the fields that the frame lacks must stay as they are.
        progress.apply_where(effect, &mut key, datapath, |key, needs| key.has(needs));
        match effect.then {
            Then::Output => self.finished.push((key, progress)),
            Then::Table(table) => self.pending.push((table, key, progress)),
            Then::Drop(reason) => self.dropped = self.dropped.max(Some(reason)),
            Then::Fork(effects) => {
                for effect in effects.of(&datapath.effects) {
                    self.apply(datapath, effect, key, progress);
                }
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
