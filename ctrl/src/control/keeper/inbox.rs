//! The state, and what other threads leave for the keeper's next round.

use std::fmt;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use tagline_compiler::Headers;
use tagline_compiler::state::State;
use tagline_compiler::tables::{Arrival, Network, Past, RelationId};

use crate::control::session::Session;
use crate::control::{Event, Shared, lock};
use crate::lower::freeze::Key;

/// How many frames may be held, and how many bytes of them. More are dropped and counted.
const MAX_HELD: usize = 4096;
const MAX_HELD_LEN: usize = 16 << 20;
/// Past this many packets that software switches have learned from, all the facts are compared instead.
const MAX_LEARNED: usize = 16_384;
/// A software switch that learns from more packets than this at once is flooded. For a while it then waits for
/// no other switch, since its established flows would wait with it.
const FEW_PACKETS: usize = 8;
const FLOOD_TIME: Duration = Duration::from_secs(1);
/// The longest that a software switch waits. The updater may be waiting for that very switch.
const PATIENCE: Duration = Duration::from_millis(500);

type Lend = dyn Fn(&mut dyn FnMut(&mut State)) + Send + Sync;

/// A handle to a network's [`State`]. Clones refer to the same one.
#[derive(Clone)]
pub struct Memory(Arc<Lend>);

impl Memory {
    /// For a state that only the controller changes.
    pub fn new(state: State) -> Self {
        let state = Mutex::new(state);
        Self::lent(move |visit| visit(&mut lock(&state)))
    }

    /// For the state of software switches. `lend` must call its argument once, as one step among theirs.
    pub fn lent(lend: impl Fn(&mut dyn FnMut(&mut State)) + Send + Sync + 'static) -> Self {
        Self(Arc::new(lend))
    }

    /// A copy of the state as it is now, which is cheap.
    pub fn copy(&self) -> State {
        self.read(State::clone)
    }

    /// Looks at the state. No step can run meanwhile, so long work is better done on a copy.
    pub fn read<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        self.with(|state| look(state))
    }

    pub(crate) fn with<T>(&self, visit: impl FnOnce(&mut State) -> T) -> T {
        let (mut visit, mut result) = (Some(visit), None);
        (self.0)(&mut |state| result = visit.take().map(|visit| visit(state)).or(result.take()));
        result.expect("the state is lent")
    }
}

impl fmt::Debug for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memory").finish_non_exhaustive()
    }
}

/// A frame that a switch has left to the controller.
pub struct Held {
    pub session: Arc<Session>,
    pub arrival: Arrival,
    /// The tables that have brought it this far, if it comes from another switch.
    pub carrier: Option<Arc<Network>>,
    pub since: Instant,
}

#[derive(Default)]
pub struct Inbox {
    work: Work,
    held_len: usize,
    /// Whether an [`Event::Work`] is on its way, or its round is still to come.
    is_announced: bool,
    flooded: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Work {
    pub held: Vec<Held>,
    learned: Vec<(Past, Headers)>,
    /// Whether there are more such packets.
    is_incomplete: bool,
    /// Dropping one lets a software switch go on.
    pub waiting: Vec<Sender<()>>,
}

impl Inbox {
    /// Says whether there was room.
    pub fn hold(shared: &Shared, held: Held) -> bool {
        let mut inbox = lock(&shared.inbox);
        let has_room = inbox.work.held.len() < MAX_HELD && inbox.held_len < MAX_HELD_LEN;
        if has_room {
            inbox.held_len += held.arrival.frame.len();
            inbox.work.held.push(held);
            inbox.announce(shared);
        }
        has_room
    }

    fn announce(&mut self, shared: &Shared) {
        if !std::mem::replace(&mut self.is_announced, true) {
            shared.tell(Event::Work);
        }
    }

    pub(super) fn take(&mut self, stays: &dyn Fn(&Arc<Session>) -> bool) -> Work {
        let mut work = std::mem::take(&mut self.work);
        self.work.held = work.held.extract_if(.., |held| stays(&held.session)).collect();
        self.held_len = self.work.held.iter().map(|held| held.arrival.frame.len()).sum();
        self.is_announced = false;
        work
    }
}

impl Work {
    /// The keys whose rows the software switches may have changed.
    pub fn keys(&self, network: &Network, memory: &Memory) -> Vec<(RelationId, Key)> {
        if !self.is_incomplete {
            let rows =
                self.learned.iter().flat_map(|(past, packet)| super::steps::rows(network, *past, packet));
            return rows.map(|(relation, row)| (relation, row.key)).collect();
        }
        let state = memory.copy();
        let relations = (0..network.schema.relations.len() as u32).map(RelationId);
        relations.flat_map(|id| state.facts(id).rows().map(move |row| (id, row.key))).collect()
    }
}

/// Tells a controller that software switches have changed the state.
#[derive(Clone, Debug)]
pub struct Notifier(pub(in crate::control) Weak<Shared>);

impl Notifier {
    /// Any part of the state may have changed.
    pub fn changed_anything(&self) {
        if let Some(shared) = self.0.upgrade() {
            let mut inbox = lock(&shared.inbox);
            inbox.work.is_incomplete = true;
            inbox.announce(&shared);
        }
    }

    /// Variables may have changed, and these packets have joined the history. It returns once the OpenFlow switches
    /// have followed, unless an update or a flood would make that take long.
    pub fn changed(&self, learned: impl IntoIterator<Item = (Past, Headers)>) {
        let Some(shared) = self.0.upgrade() else { return };
        let mut inbox = lock(&shared.inbox);
        let before = inbox.work.learned.len();
        inbox.work.learned.extend(learned.into_iter().take(MAX_LEARNED - before));
        inbox.work.is_incomplete |= inbox.work.learned.len() == MAX_LEARNED;
        if inbox.work.learned.len() > FEW_PACKETS {
            inbox.flooded = Some(Instant::now());
        }
        let is_flooded = inbox.flooded.is_some_and(|time| time.elapsed() < FLOOD_TIME);
        let (waiting, done) = bounded(0);
        if !is_flooded && !shared.is_updating.load(std::sync::atomic::Ordering::Relaxed) {
            inbox.work.waiting.push(waiting);
        } else {
            drop(waiting);
        }
        inbox.announce(&shared);
        drop(inbox);
        let _ = done.recv_timeout(PATIENCE);
    }
}
