//! Reads what the switches have counted at their ports and flows, for people to look at. Nothing depends on it.
//!
//! A flow's cookie does not say where in the source it came from. So the policy is lowered again, and the flows
//! that were read are found in the result by what they match and do.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use crossbeam_channel::unbounded;
use rustc_hash::FxHashMap;
use tagline_compiler::SwitchId;
use tagline_compiler::tables::{Network, SourceLine};

use super::session::Session;
use super::update::cookie::{self, Role, Tallies};
use super::update::dress;
use super::wire::{Entry, PortCounts};
use super::{Shared, lock, spawn};
use crate::flow::{Flow, Instructions};
use crate::lower::{self, Moment};

/// Listing flows keeps a switch from taking others, so it is not done unasked for more rules and facts than this.
const MAX_ROUTINE_SIZE: usize = 50_000;
/// How long a routine inspection waits for a switch.
const PATIENCE: Duration = Duration::from_secs(3);

/// How much an inspection reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Depth {
    /// Only the ports.
    Ports,
    /// The flows too, unless the policy is large.
    Routine,
    /// The flows too, however long that takes.
    Thorough,
}

/// What the switches said of themselves.
#[derive(Debug)]
#[non_exhaustive]
pub struct Inspection {
    /// The tables that the source lines refer to.
    pub network: Arc<Network>,
    /// The switches that answered in time.
    pub switches: BTreeMap<SwitchId, Reading>,
}

/// What one switch said.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reading {
    /// How long it took to answer a barrier.
    pub round_trip: Duration,
    /// Its ports, if it keeps counts of them.
    pub ports: Vec<PortCounts>,
    /// The policy's flows, if they were read.
    pub flows: Option<Vec<FlowHits>>,
}

/// One of the policy's flows on a switch. It is displayed as `ovs-ofctl` would, without its table and priority.
#[derive(Debug)]
pub struct FlowHits {
    entry: Entry,
    origin: Origin,
}

/// Why a flow drops its frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum DropCause {
    /// It is the last of its table.
    NoRule,
    /// The policy says so.
    Rule,
    /// The switch cannot treat them as the policy says.
    Refused,
}

impl DropCause {
    /// The cause's name in reports.
    pub const fn name(self) -> &'static str {
        match self {
            Self::NoRule => "no_rule",
            Self::Rule => "rule",
            Self::Refused => "refused",
        }
    }
}

impl FlowHits {
    /// Its table.
    pub fn table(&self) -> u8 {
        self.entry.table
    }

    /// Its priority on the switch.
    pub fn priority(&self) -> u16 {
        self.entry.priority
    }

    /// The frames that have hit it since it was installed.
    pub fn packets(&self) -> u64 {
        self.entry.count.packets
    }

    /// The source lines that it came from. There are none if it is about to be replaced.
    pub fn lines(&self) -> &[SourceLine] {
        &self.origin.lines
    }

    /// Whether it takes every frame on to another table.
    pub fn passes_all_on(&self) -> bool {
        self.entry.matches.fields().is_empty() && self.entry.instructions.goto.is_some()
    }

    /// Why it drops its frames, if it does.
    pub fn drop_cause(&self) -> Option<DropCause> {
        self.origin.drop_cause
    }
}

impl fmt::Display for FlowHits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.entry.matches.fields().iter().try_for_each(|test| write!(f, "{test},"))?;
        write!(f, "actions={}", self.entry.instructions)
    }
}

#[derive(Clone, Debug, Default)]
struct Origin {
    lines: Arc<[SourceLine]>,
    drop_cause: Option<DropCause>,
}

impl Origin {
    fn of(flow: &Flow) -> Self {
        let drops = flow.instructions == Instructions::default() && flow.counts.queries.is_empty();
        let cause = match flow.counts.refused {
            Some(_) => DropCause::Refused,
            None if flow.lines.is_empty() && flow.matches.fields().is_empty() => DropCause::NoRule,
            None => DropCause::Rule,
        };
        Self { lines: flow.lines.clone(), drop_cause: drops.then_some(cause) }
    }
}

/// Where each flow of a switch came from, as of the last time that one was unknown.
#[derive(Default)]
pub struct Origins {
    network: Weak<Network>,
    by_digest: FxHashMap<u64, Origin>,
}

fn digest(entry: &Entry) -> u64 {
    cookie::digest((entry.table, entry.cookie, &entry.matches, &entry.instructions))
}

impl Origins {
    fn new(session: &Session, network: &Arc<Network>, moment: Option<&Moment>) -> Self {
        let lowered = match moment {
            Some(moment) => moment.lower(session.id, &session.profile).map(|it| (it.lowered, it.network)),
            None => lower::lower(network, session.id, &session.profile).map(|it| (it, network.clone())),
        };
        let by_digest = lowered.map(|(lowered, tables)| {
            let version = session.connection.version;
            let entries = dress(&lowered, &tables, version, (Role::Base, 0), &mut Tallies::default());
            entries.iter().map(digest).zip(lowered.flows.iter().map(Origin::of)).collect()
        });
        Self { network: Arc::downgrade(network), by_digest: by_digest.unwrap_or_default() }
    }

    fn covers(&self, network: &Arc<Network>, entries: &[Entry]) -> bool {
        self.network.as_ptr() == Arc::as_ptr(network)
            && entries.iter().all(|entry| self.by_digest.contains_key(&digest(entry)))
    }
}

/// Each switch is read on a thread of its own, which is left behind if the switch is slow.
pub fn inspect(shared: &Shared, depth: Depth) -> Inspection {
    let (sessions, network) = (lock(&shared.sessions).clone(), lock(&shared.pipes).network.network.clone());
    let (size, is_patient) = (shared.size_with(&network), depth == Depth::Thorough);
    let reads_flows = is_patient || depth == Depth::Routine && size <= MAX_ROUTINE_SIZE;
    let (sender, answers) = unbounded();
    for session in sessions.into_values() {
        if session.is_inspected.swap(true, Ordering::Relaxed) && !is_patient {
            continue;
        }
        let sender = sender.clone();
        let _ = spawn("openflow-look", move || {
            let answer = read(&session, reads_flows.then_some(size));
            session.is_inspected.store(false, Ordering::Relaxed);
            let _ = answer.map(|answer| sender.send((session, answer)));
        });
    }
    drop(sender);
    let deadline = Instant::now() + PATIENCE;
    let next = || if is_patient { answers.recv().ok() } else { answers.recv_deadline(deadline).ok() };
    let answers = Vec::from_iter(std::iter::from_fn(next));

    let moment = LazyLock::new(|| shared.moment(&network));
    let switches = answers.into_iter().map(|(session, (mut reading, entries))| {
        reading.flows = entries.map(|entries| {
            let mut origins = lock(&session.origins);
            if !origins.covers(&network, &entries) {
                *origins = Origins::new(&session, &network, moment.as_ref());
            }
            let origin = |entry: &Entry| origins.by_digest.get(&digest(entry)).cloned().unwrap_or_default();
            entries.into_iter().map(|entry| FlowHits { origin: origin(&entry), entry }).collect()
        });
        (session.id, reading)
    });
    Inspection { switches: switches.collect(), network: network.clone() }
}

/// With `size`, which is the policy's, the flows are read too.
fn read(session: &Session, size: Option<usize>) -> Option<(Reading, Option<Vec<Entry>>)> {
    let _no_bundle = lock(&session.bundling);
    let asked = Instant::now();
    session.connection.command([]).ok()?;
    let reading = Reading { round_trip: asked.elapsed(), ports: session.port_counts()?, flows: None };
    let mut entries = size.and_then(|size| session.flows(0, size));
    if let Some(entries) = &mut entries {
        entries.retain(|entry| cookie::role(entry.cookie) == Some(Role::Base));
    }
    Some((reading, entries))
}
