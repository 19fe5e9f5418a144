//! What an engine has counted.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::AddAssign;

use crate::datapath::plan::Legend;
use crate::{Egress, EgressId};

/// Some frames, and the sum of their original lengths without state tags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Count {
    /// How many frames.
    pub packets: u64,
    /// How many bytes.
    pub bytes: u64,
}

impl Count {
    #[inline(always)]
    pub(super) fn add_frame(&mut self, length: u32) {
        self.packets += 1;
        self.bytes += u64::from(length);
    }
}

impl AddAssign for Count {
    fn add_assign(&mut self, other: Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
    }
}

/// Why nothing came of an input. If its copies met several fates, the last one in this list counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum DropReason {
    /// No rule matched.
    NoRule,
    /// A rule without actions matched.
    Rule,
    /// On a tagged link, it lacked a tag or had one that the link does not use.
    BadTag,
    /// It was bound for a tagged link to another process, and too short to carry a tag.
    TooShortToTag,
    /// It was sent to an earlier packet's port, which this process has never heard of.
    UnknownPort,
    /// It crossed too many links, or caused too many arrivals.
    Loop,
}

impl DropReason {
    /// Every reason.
    pub const ALL: [Self; 6] =
        [Self::NoRule, Self::Rule, Self::BadTag, Self::TooShortToTag, Self::UnknownPort, Self::Loop];

    /// The reason's name in reports.
    pub const fn name(self) -> &'static str {
        match self {
            Self::NoRule => "no_rule",
            Self::Rule => "rule",
            Self::BadTag => "bad_tag",
            Self::TooShortToTag => "too_short_to_tag",
            Self::UnknownPort => "unknown_port",
            Self::Loop => "loop",
        }
    }
}

impl fmt::Display for DropReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The totals of one engine, or of several added together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// The inputs.
    pub packets: u64,
    /// Their original lengths, without state tags.
    pub bytes: u64,
    /// The inputs of which no copy left the local switches or reached a query or pipe, for each reason that
    /// occurred.
    pub drops: BTreeMap<DropReason, u64>,
    /// The inputs that were cut short, whether or not a copy got out.
    pub looped: u64,
    /// The arrivals that changed the facts, or had one refused for lack of room.
    pub relevant: u64,
    /// What was output to each egress that was used.
    pub outputs: BTreeMap<Egress, Count>,
    /// What every query counted, even if nothing.
    pub queries: BTreeMap<String, Count>,
}

impl Counters {
    /// The sum of [`Self::drops`].
    pub fn dropped(&self) -> u64 {
        self.drops.values().sum()
    }
}

impl AddAssign<&Counters> for Counters {
    fn add_assign(&mut self, other: &Self) {
        fn merge<K: Clone + Ord, V: Copy + Default + AddAssign>(
            sum: &mut BTreeMap<K, V>,
            more: &BTreeMap<K, V>,
        ) {
            for (key, &value) in more {
                *sum.entry(key.clone()).or_default() += value;
            }
        }
        self.packets += other.packets;
        self.bytes += other.bytes;
        self.looped += other.looped;
        self.relevant += other.relevant;
        merge(&mut self.drops, &other.drops);
        merge(&mut self.outputs, &other.outputs);
        merge(&mut self.queries, &other.queries);
    }
}

/// The counts under one datapath, in arrays that its ids index.
#[derive(Debug)]
pub(super) struct Tally {
    pub totals: Totals,
    /// Those of the egresses, and then of the queries.
    counts: Vec<Count>,
    egresses: usize,
    /// While the tally may have to be taken back: what the totals were, and each count before it changed.
    checkpoint: Option<Totals>,
    journal: Vec<(usize, Count)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Totals {
    pub inputs: Count,
    pub drops: [u64; DropReason::ALL.len()],
    pub looped: u64,
    pub relevant: u64,
}

impl Tally {
    pub fn new(legend: &Legend) -> Self {
        Self {
            totals: Totals::default(),
            counts: vec![Count::default(); legend.egresses.len() + legend.queries.len()],
            egresses: legend.egresses.len(),
            checkpoint: None,
            journal: Vec::new(),
        }
    }

    #[inline(always)]
    pub fn output(&mut self, egress: EgressId) -> &mut Count {
        self.count(egress.index())
    }

    #[inline(always)]
    pub fn query(&mut self, query: u32) -> &mut Count {
        self.count(self.egresses + query as usize)
    }

    #[inline(always)]
    fn count(&mut self, index: usize) -> &mut Count {
        if self.checkpoint.is_some() {
            self.journal.push((index, self.counts[index]));
        }
        &mut self.counts[index]
    }

    /// Starts changes that end with [`Self::keep`] or [`Self::undo`].
    pub fn checkpoint(&mut self) {
        self.checkpoint = Some(self.totals);
    }

    pub fn keep(&mut self) {
        self.checkpoint = None;
        self.journal.clear();
    }

    pub fn undo(&mut self) {
        self.totals = self.checkpoint.take().unwrap_or(self.totals);
        self.journal.drain(..).rev().for_each(|(index, count)| self.counts[index] = count);
    }

    pub fn to_counters(&self, legend: &Legend) -> Counters {
        let (Totals { inputs, drops, looped, relevant }, (outputs, queries)) =
            (self.totals, self.counts.split_at(self.egresses));
        let used = legend.egresses.iter().zip(outputs).filter(|(_, count)| count.packets > 0);
        Counters {
            packets: inputs.packets,
            bytes: inputs.bytes,
            drops: DropReason::ALL.into_iter().zip(drops).filter(|&(_, count)| count > 0).collect(),
            looped,
            relevant,
            outputs: used.map(|(egress, &count)| (egress.clone(), count)).collect(),
            queries: legend.queries.iter().cloned().zip(queries.iter().copied()).collect(),
        }
    }
}
