//! One network's state, shared by its workers and whoever else reads or changes it.
//!
//! Most batches only read the state, under a read lock. What they add to counters goes into a small ledger beside it,
//! once for each batch and only while no rule's choice depends on it; so it disturbs no other reader. Every other
//! change takes the write lock, which first moves the ledger into the state.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use rustc_hash::FxHashMap;
use tagline_compiler::state::State;
use tagline_compiler::tables::{Network, Past, VariableId};
use tagline_compiler::{Headers, SwitchId};
use tracing::warn;

/// The least time between two warnings about refused facts.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// A handle to a network's [`State`]. Clones refer to the same one.
#[derive(Clone)]
pub struct SharedState(Arc<Parts>);

struct Parts {
    current: RwLock<Current>,
    ledger: Mutex<Ledger>,
    listener: RwLock<Option<Listener>>,
}

type Listener = Arc<dyn Fn(&[StateChange]) + Send + Sync>;

/// Something that a worker changed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StateChange {
    /// This packet joined the history.
    Learned(Past, Box<Headers>),
    /// A step at this switch changed this variable.
    Written(VariableId, SwitchId),
}

pub(crate) struct Current {
    pub network: Arc<Network>,
    pub state: State,
    /// Grows whenever anything that a step can read changes.
    pub version: u64,
    /// The version at which a variable last changed.
    pub variables_version: u64,
}

impl Current {
    pub fn note_written(&mut self) {
        self.version += 1;
        self.variables_version = self.version;
    }
}

/// What is not yet in the state.
#[derive(Default)]
pub(crate) struct Ledger {
    pub variables: FxHashMap<(VariableId, SwitchId), u64>,
    pub refused: u64,
    warned: Option<Instant>,
}

impl Ledger {
    /// Warns that facts are being refused, unless that was said a moment ago.
    pub fn warn_of_refusals(&mut self, state: &State) {
        if self.warned.is_none_or(|time| time.elapsed() >= WARNING_INTERVAL) {
            self.warned = Some(Instant::now());
            warn!(
                "the state is at its limit of {} facts, so new ones are refused ({} so far); `--max-facts` raises it",
                state.max_facts(),
                state.refused() + self.refused
            );
        }
    }
}

impl SharedState {
    /// Shares a state that was made for this network.
    pub fn new(network: Arc<Network>, state: State) -> Self {
        let current = RwLock::new(Current { network, state, version: 0, variables_version: 0 });
        Self(Arc::new(Parts { current, ledger: Mutex::default(), listener: RwLock::default() }))
    }

    /// The state of a network before its first packet.
    pub fn empty(network: &Arc<Network>) -> Self {
        Self::new(Arc::clone(network), State::new(network))
    }

    /// Reads the state, with all that workers have counted, and the network that it is for.
    ///
    /// No worker can learn meanwhile, so long work is better done on a clone, which is cheap.
    pub fn read<T>(&self, read: impl FnOnce(&Arc<Network>, &State) -> T) -> T {
        let current = RwLockWriteGuard::downgrade(self.lock_to_write());
        read(&current.network, &current.state)
    }

    /// Changes the state as one step, between those of the workers. The listener is not told.
    pub fn update<T>(&self, change: impl FnOnce(&Arc<Network>, &mut State) -> T) -> T {
        self.write(|current| {
            current.note_written();
            change(&current.network, &mut current.state)
        })
    }

    /// Has `listener` called with what a worker changes, before it sends the frames that made the changes.
    ///
    /// The call is on the worker's thread, with no lock held. Sums that take a variable across no threshold of any
    /// switch may go unreported.
    pub fn listen(&self, listener: impl Fn(&[StateChange]) + Send + Sync + 'static) {
        *self.0.listener.write() = Some(Arc::new(listener));
    }

    pub(crate) fn listener(&self) -> Option<Listener> {
        self.0.listener.read().clone()
    }

    /// Makes this the state of another network, with every variable and relation that did not change.
    pub(crate) fn carry_over(&self, network: &Arc<Network>) {
        if Arc::ptr_eq(&self.lock_to_read().network, network) {
            return;
        }
        self.write(|current| {
            let old = std::mem::replace(&mut current.state, State::new(&Network::default()));
            (current.state, current.network) = (old.carry_over(network), Arc::clone(network));
            current.note_written();
        });
    }

    pub(crate) fn lock_to_read(&self) -> RwLockReadGuard<'_, Current> {
        self.0.current.read()
    }

    /// For a holder of the read lock.
    pub(crate) fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.ledger.lock()
    }

    /// `change` must keep the versions up to date.
    pub(crate) fn write<T>(&self, change: impl FnOnce(&mut Current) -> T) -> T {
        let mut current = self.lock_to_write();
        let refused = current.state.refused();
        let result = change(&mut current);
        if current.state.refused() > refused {
            self.ledger().warn_of_refusals(&current.state);
        }
        result
    }

    fn lock_to_write(&self) -> RwLockWriteGuard<'_, Current> {
        let mut current = self.0.current.write();
        let mut ledger = self.ledger();
        current.state.count_refused(std::mem::take(&mut ledger.refused));
        if !ledger.variables.is_empty() {
            for ((variable, switch), value) in ledger.variables.drain() {
                current.state.set_variable(variable, switch, value);
            }
            current.note_written();
        }
        current
    }
}

impl fmt::Debug for SharedState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedState").finish_non_exhaustive()
    }
}
