//! The difference between what a switch holds and what it should, and the orders in which to send it.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt;

use rustc_hash::{FxHashMap, FxHashSet};
use tagline_compiler::tables::Network;

use super::cookie::{self, Role, Tallies, Tally};
use super::priorities::{self, Candidate};
use super::{Holding, Subject, groups_used};
use crate::control::wire::{self, Entry};
use crate::flow::{Group, Match};
use crate::lower::Lowered;
use crate::profile::Version;

#[derive(Clone, Debug)]
pub enum Change<T> {
    Add(T),
    Modify { before: T, after: T },
    Delete(T),
}

impl<T: Clone> Change<T> {
    /// What it leaves on the switch, or else what it takes away.
    pub fn subject(&self) -> &T {
        let (Self::Add(subject) | Self::Modify { after: subject, .. } | Self::Delete(subject)) = self;
        subject
    }

    /// What undoes it. That is harmless if it never took effect.
    pub fn inverse(&self) -> Self {
        match self.clone() {
            Self::Add(added) => Self::Delete(added),
            Self::Modify { before, after } => Self::Modify { before: after, after: before },
            Self::Delete(deleted) => Self::Add(deleted),
        }
    }
}

impl<T: Clone + fmt::Display> fmt::Display for Change<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = match self {
            Self::Add(_) => "add",
            Self::Modify { .. } => "modify",
            Self::Delete(_) => "delete",
        };
        write!(f, "{verb} {}", self.subject())
    }
}

/// Changes that may take effect in any order. The next step starts once the switch has confirmed them.
pub type Step = Vec<Change<Entry>>;

/// Lowered flows with their cookies, and their layers for priorities.
pub fn dress(
    lowered: &Lowered,
    network: &Network,
    openflow: Version,
    (role, version): (Role, u64),
    tallies: &mut Tallies,
) -> Vec<Entry> {
    let dressed = lowered.flows.iter().map(|flow| {
        let tally = Tally::of(&flow.counts, network);
        let mut entry = Entry {
            table: flow.table,
            priority: flow.priority,
            cookie: cookie::new(role, version, tally.as_ref()),
            matches: flow.matches.clone(),
            instructions: flow.instructions.clone(),
            ..Entry::default()
        };
        tallies.extend(tally.map(|tally| (tally.id(), tally)));
        if openflow == Version::V1_0 {
            wire::fit_to_1_0(&mut entry.matches, &mut entry.instructions);
        }
        entry
    });
    dressed.collect()
}

/// One switch's policy flows, before and after. Each is marked if it is not on the other side.
pub struct Diff<'a> {
    pub subject: &'a Subject,
    pub old: Vec<(&'a Entry, bool)>,
    pub new: Vec<(Entry, bool)>,
    pub changes: Vec<Change<Entry>>,
    /// The groups that the new flows use.
    pub groups: Vec<Group>,
}

impl<'a> Diff<'a> {
    pub fn new(subject: &'a Subject, network: &Network, tallies: &mut Tallies) -> Result<Self, String> {
        let lowered = match &subject.frozen {
            Some(frozen) => Cow::Borrowed(&frozen.lowered),
            None => Cow::Owned(subject.lower(network)?),
        };
        let mut wanted = dress(&lowered, subject.tables(network), subject.openflow, (Role::Base, 0), tallies);
        let Holding { ours, foreign, .. } = &subject.holding;
        let mut by_match = FxHashMap::<(u8, &Match), Vec<&Entry>>::default();
        for entry in ours.iter().chain(foreign).filter(|entry| entry.strange_match.is_none()) {
            by_match.entry((entry.table, &entry.matches)).or_default().push(entry);
        }
        let namesakes =
            |entry: &Entry| by_match.get(&(entry.table, &entry.matches)).cloned().unwrap_or_default();

        let (mut changes, mut kept) = (Vec::new(), BTreeSet::new());
        let mut is_changed = Vec::with_capacity(wanted.len());
        for table in wanted.chunk_by_mut(|a, b| a.table == b.table) {
            let namesakes: Vec<_> = table.iter().map(namesakes).collect();
            let candidates = table.iter().zip(&namesakes).map(|(entry, namesakes)| {
                let same = namesakes.iter().filter(|held| held.cookie == entry.cookie);
                let best = same.max_by_key(|held| (held.instructions == entry.instructions, held.priority));
                Candidate {
                    matches: &entry.matches,
                    layer: entry.priority,
                    held: best.map(|held| held.priority),
                }
            });
            // Adding a flow replaces any with its match and priority, along with its owner and its counts.
            let holder =
                |index: usize, at: u16| namesakes[index].iter().find(|held| held.priority == at).copied();
            let is_taken =
                |index: usize, at| holder(index, at).is_some_and(|held| held.cookie != table[index].cookie);
            let priorities = priorities::assign(&Vec::from_iter(candidates), is_taken)
                .ok_or_else(|| format!("switch {} has no free priorities for its flows", subject.name))?;
            for (index, (entry, priority)) in table.iter_mut().zip(priorities).enumerate() {
                entry.priority = priority;
                let held = holder(index, priority);
                let is_same =
                    held.is_some_and(|held| !held.is_strange() && held.instructions == entry.instructions);
                is_changed.push(!is_same);
                kept.extend(held.map(|held| (std::ptr::from_ref(held), is_same)));
                match held {
                    _ if is_same => {}
                    Some(held) => changes.push(Change::Modify { before: held.clone(), after: entry.clone() }),
                    None => changes.push(Change::Add(entry.clone())),
                }
            }
        }
        let is_kept = |entry: &Entry, is_same| kept.contains(&(std::ptr::from_ref(entry), is_same));
        let mut old: Vec<_> =
            subject.holding.with_role(Role::Base).map(|entry| (entry, !is_kept(entry, true))).collect();
        let gone = old.iter().filter(|&&(entry, is_changed)| is_changed && !is_kept(entry, false));
        changes.extend(gone.map(|&(entry, _)| Change::Delete(entry.clone())));
        let mut new: Vec<_> = wanted.into_iter().zip(is_changed).collect();
        old.sort_by_key(|(entry, _)| look_up_order(entry));
        new.sort_by_key(|(entry, _)| look_up_order(entry));
        Ok(Self { subject, old, new, changes, groups: lowered.groups.clone() })
    }

    /// What the switch holds once it has changed.
    pub fn into_holding(self) -> Holding {
        let Holding { ours, foreign, groups } = &self.subject.holding;
        let dropped = &groups_used(ours) - &groups_used(foreign);
        let is_kept = |group: &&Group| !dropped.contains(&group.id) && !self.groups.contains(group);
        let groups = groups.iter().filter(is_kept).chain(&self.groups).cloned().collect();
        Holding {
            ours: self.new.into_iter().map(|(entry, _)| entry).collect(),
            foreign: foreign.clone(),
            groups,
        }
    }

    /// The old flows and the new.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.old.iter().map(|&(entry, _)| entry).chain(self.new.iter().map(|(entry, _)| entry))
    }

    /// The same for the same new flows, whatever their priorities.
    pub fn version(&self) -> u64 {
        let name =
            |entry: &Entry| cookie::digest((entry.table, entry.cookie, &entry.matches, &entry.instructions));
        self.new.iter().fold(0, |sum, (entry, _)| sum ^ name(entry))
    }

    /// Whether [`in_safe_order`] shows each packet the old flows or the new: of the tables on both sides, one
    /// changes at most.
    pub fn has_safe_order(&self) -> bool {
        let old: BTreeSet<u8> = self.old.iter().map(|(entry, _)| entry.table).collect();
        let new: BTreeSet<u8> = self.new.iter().map(|(entry, _)| entry.table).collect();
        let changed: BTreeSet<u8> = self.changes.iter().map(|change| change.subject().table).collect();
        (&(&old & &new) & &changed).len() <= 1
    }

    pub fn count(&self, is_counted: fn(&Change<Entry>) -> bool) -> usize {
        self.changes.iter().filter(|change| is_counted(change)).count()
    }
}

pub fn look_up_order(entry: &Entry) -> (u8, Reverse<u16>) {
    (entry.table, Reverse(entry.priority))
}

/// Adds from the top down, then deletes from the bottom up. So a packet that hits a new flow has passed every
/// new flow above it, and one that hits an old flow has passed every old one. A table is filled before those
/// that lead to it, and emptied after them.
pub fn in_safe_order(changes: impl IntoIterator<Item = Change<Entry>>) -> Vec<Step> {
    let place = |change: &Change<Entry>| {
        let rank = i32::from(change.subject().table) << 16 | i32::from(change.subject().priority);
        if matches!(change, Change::Delete(_)) { (true, rank) } else { (false, -rank) }
    };
    let mut changes = Vec::from_iter(changes);
    changes.sort_by_key(place);
    // Each step costs a round trip. Different matches of one shape never overlap, so they can share one.
    let shape = |change: &Change<Entry>| {
        let Entry { table, matches, strange_match, .. } = change.subject();
        let masks = Vec::from_iter(matches.fields().iter().map(|test| (test.field, test.mask)));
        strange_match.is_none().then_some((place(change).0, *table, masks))
    };
    let (mut steps, mut step_shape, mut in_step) = (Vec::<Step>::new(), None, FxHashSet::default());
    for level in changes.chunk_by(|a, b| place(a) == place(b)) {
        let own = shape(&level[0])
            .filter(|first| level[1..].iter().all(|other| shape(other).as_ref() == Some(first)));
        let matches = || level.iter().map(|change| &change.subject().matches);
        match steps.last_mut() {
            Some(step)
                if own.is_some() && own == step_shape && matches().all(|new| !in_step.contains(new)) =>
            {
                step.extend_from_slice(level);
            }
            _ => {
                steps.push(level.to_vec());
                (step_shape, in_step) = (own, FxHashSet::default());
            }
        }
        in_step.extend(matches());
    }
    steps
}

/// Deletes first, which needs the least room. It is for a bundle, or for flows that no packet meets.
pub fn in_least_room(changes: &[Change<Entry>]) -> Vec<Step> {
    let (deletions, others) = changes.iter().cloned().partition(|change| matches!(change, Change::Delete(_)));
    [deletions, others].into_iter().filter(|step: &Step| !step.is_empty()).collect()
}
