//! Multicast: takes the copies of one packet through the rest of their pipeline, and merges equal ones.

use tagline_compiler::Field;

use super::forward::Forwarder;
use super::pipeline::Progress;
use super::{Arrival, Context};
use crate::datapath::plan::{Exit, ExitId, LinkExit, Then};
use crate::frame::key::Key;
use crate::frame::{Frame, Layout};
use crate::{Datapath, DropReason};

/// Scratch space for one packet's copies.
#[derive(Debug, Default)]
pub(super) struct Forks {
    /// The copies that are bound for a table, and those that are in one.
    pending: Vec<(Key, Progress)>,
    current: Vec<(Key, Progress)>,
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
    /// Finds all the copies that come of a packet.
    pub fn look_up(&mut self, datapath: &Datapath, key: &Key, progress: &Progress, hits: &mut [u64]) {
        self.finished.clear();
        self.dropped = None;
        self.file(datapath, *key, *progress);
        // Tables only lead to later ones, so all the copies that reach the earliest are here.
        while let Some(table) = self.pending.iter().filter_map(|(_, progress)| progress.table()).min() {
            self.current.extend(self.pending.extract_if(.., |(_, progress)| progress.table() == Some(table)));
            // Copies that meet again would otherwise multiply with each table.
            self.current.sort_unstable_by(|a, b| (a.1.exit, &a.0).cmp(&(b.1.exit, &b.0)));
            self.current.dedup_by(|a, b| a.0 == b.0);
            for index in 0..self.current.len() {
                let (mut key, mut progress) = self.current[index];
                let rule = datapath.tables[table as usize].find(&key) as usize;
                hits[rule] += 1;
                progress.apply(&datapath.effects[datapath.rule_effects[rule] as usize], &mut key, datapath);
                self.file(datapath, key, progress);
            }
            self.current.clear();
        }
    }

    fn file(&mut self, datapath: &Datapath, key: Key, progress: Progress) {
        match progress.then {
            Then::Output => self.finished.push((key, progress)),
            Then::Table(_) => self.pending.push((key, progress)),
            Then::Drop(reason) => self.dropped = self.dropped.max(Some(reason)),
            Then::Fork(effects) => {
                for effect in effects.of(&datapath.effects) {
                    let (mut key, mut progress) = (key, progress);
                    progress.apply(effect, &mut key, datapath);
                    self.file(datapath, key, progress);
                }
            }
        }
    }

    /// Sends the copies, ordered by destination, then bytes, then tag.
    pub fn send(&mut self, context: Context, arrival: &Arrival, layout: Layout, forwarder: &mut Forwarder) {
        if let Some(reason) = self.dropped {
            forwarder.drop(arrival, reason);
        }
        let arrival = Arrival { frame: arrival.frame.shared(), ..*arrival };
        self.built.clear();
        for (key, progress) in &self.finished {
            let exit = progress.exit;
            let is_tagged =
                matches!(context.datapath.exits[exit as usize], Exit::Link(LinkExit { tags: Some(_), .. }));
            let frame = forwarder.rewrite(context, &arrival, key, layout, progress);
            self.built.push(Built {
                exit,
                frame,
                tag: if is_tagged { key.get(Field::Tag) as u32 } else { 0 },
            });
        }
        // Copies for different exits, as in a flood, cannot be equal.
        if !self.built.is_sorted_by(|a, b| a.exit < b.exit) {
            let input = context.inputs[arrival.input as usize].frame;
            let identity = |copy: &Built| (copy.exit, forwarder.arena.read(copy.frame, input), copy.tag);
            self.built.sort_unstable_by(|a, b| identity(a).cmp(&identity(b)));
            self.built.dedup_by(|a, b| identity(a) == identity(b));
        }
        for copy in &self.built {
            forwarder.send(context, &arrival, copy.frame, copy.exit, copy.tag);
        }
    }
}
