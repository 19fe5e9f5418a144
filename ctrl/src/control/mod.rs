//! Keeps OpenFlow switches in step with a policy.
//!
//! | Part | Job |
//! |---|---|
//! | `wire` | OpenFlow's bytes |
//! | `connection`, `doors` | sockets, TLS, echoes and deadlines |
//! | `session` | one switch's abilities and flows |
//! | `update` | plans consistent updates, without I/O |
//! | `updater`, `join`, `execute` | decide when to update, and do it |
//! | `keeper` | the state, the frames that may change it, and the flows that follow it |
//! | `news`, `ledger` | pipes and query counts |
//! | `inspect` | the counts of ports and flows, for people |
//!
//! Everything runs on plain threads. One, the updater, takes events in turn and is the only one that changes
//! flows which carry traffic. It may be busy for long, compiling or waiting for a switch, so nothing that keeps
//! a connection alive depends on it. Apart from the policy's variables and facts, the controller stores nothing: the
//! switches' flows and their cookies tell it all, and it can be killed at any moment.

mod connection;
mod doors;
mod execute;
mod inspect;
mod join;
mod keeper;
mod ledger;
mod news;
mod options;
mod review;
mod session;
mod update;
mod updater;
mod wire;

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

pub use connection::{Tls, TlsError};
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
#[doc(hidden)]
pub use inspect::{Depth, DropCause, FlowHits, Inspection, Reading};
pub use keeper::Memory;
#[doc(hidden)]
pub use keeper::Notifier;
pub use options::{
    Compiled, Error, Options, Piped, Policy, Preview, Progress, Software, Status, SwitchStatus,
};
use tagline_compiler::SwitchId;
use tagline_compiler::state::State;
use tagline_compiler::tables::{Network, Sink};
pub use wire::Count;
#[doc(hidden)]
pub use wire::PortCounts;
#[cfg(fuzzing)]
pub use wire::fuzzing;

use self::connection::Fault;
use self::join::Standing;
use self::keeper::Inbox;
use self::ledger::Ledger;
use self::news::{Pipes, Wired};
use self::session::Session;
use self::update::cookie;
use self::updater::Updater;
use crate::lower::Moment;

/// How many piped frames may wait.
const PIPE_QUEUE: usize = 4096;
/// How often counters are read, which bounds what a switch's restart can lose of them.
const READING_INTERVAL: Duration = Duration::from_secs(5);
/// How long a switch may take to report the last counts of a deleted flow.
const REMOVAL_PATIENCE: Duration = Duration::from_secs(2);
/// As much as a main thread has, since the updater compiles.
const STACK: usize = 8 << 20;

enum Event {
    Connected(Arc<Session>),
    /// The first look at a switch is over. It was compared with these tables.
    Joined(Arc<Session>, Arc<Network>, Standing),
    Lost(Arc<Session>),
    Ports,
    Reload(Policy),
    /// The inbox has something.
    Work,
    /// Something to do once the switches have caught up.
    Sync(Box<dyn FnOnce() + Send>),
    /// Dropping the sender says that the last sums are in the state.
    Stop(Sender<()>),
}

/// What every thread may use.
struct Shared {
    options: Options,
    is_dry_run: bool,
    is_stopped: AtomicBool,
    /// Whether the keeper has to wait for an update.
    is_updating: AtomicBool,
    memory: Memory,
    inbox: Mutex<Inbox>,
    /// Whether an [`Event::Ports`] is on its way.
    has_new_ports: AtomicBool,
    events: Sender<Event>,
    sessions: Mutex<BTreeMap<SwitchId, Arc<Session>>>,
    /// Held while an update runs, and while counters are read, which would miss the flows being moved.
    changing: Mutex<()>,
    progress: Mutex<Progress>,
    ledger: Mutex<Ledger>,
    /// Signalled when the ledger hears of a deleted flow.
    removal: Condvar,
    pipes: Mutex<Pipes>,
    piped: Sender<Piped>,
}

impl Shared {
    fn tell(&self, event: Event) {
        // Once the updater has stopped, nobody needs to know.
        let _ = self.events.send(event);
    }

    /// A measure of how many flows a switch may hold.
    fn size_with(&self, network: &Network) -> usize {
        network.rule_count() + self.memory.with(|state| state.fact_count())
    }

    /// These tables in the present state, if they have any.
    fn moment(&self, network: &Arc<Network>) -> Option<Moment> {
        (!network.schema.is_empty()).then(|| Moment::new(network.clone(), &self.memory.copy()))
    }

    fn read_counters(&self) {
        if !lock(&self.ledger).tallies.is_empty() {
            let _changing = lock(&self.changing);
            self.read_unchanging_counters();
        }
    }

    /// The same, for the holder of `changing`.
    fn read_unchanging_counters(&self) {
        if lock(&self.ledger).tallies.is_empty() {
            return;
        }
        let waited = self
            .removal
            .wait_timeout_while(lock(&self.ledger), REMOVAL_PATIENCE, |ledger| ledger.is_awaiting_removals());
        waited.unwrap_or_else(PoisonError::into_inner).0.give_up_on_removals();
        let (sessions, network) = (lock(&self.sessions).clone(), lock(&self.pipes).network.clone());
        let rules = self.size_with(&network.network);
        // Until a switch has been surveyed, the ledger needs its last reading.
        let surveyed = sessions.into_values().filter(|session| session.is_surveyed.load(Ordering::Relaxed));
        in_parallel(surveyed, |session| {
            let flows = session.flows(cookie::COUNTING, rules)?;
            lock(&self.ledger).read(session.id, &flows, false);
            Some(())
        });
    }
}

/// A running controller. When it is dropped, the switches keep their flows and go on forwarding.
pub struct Controller {
    shared: Arc<Shared>,
    addresses: Vec<SocketAddr>,
    piped: Receiver<Piped>,
    /// Dropping it ends the thread that reads counters.
    _reading: Sender<()>,
}

impl Controller {
    /// Starts to serve switches. `compiled` is what `policy` gives when it knows of none.
    pub fn start(
        policy: Policy,
        compiled: Compiled,
        software: Option<Software>,
        options: Options,
    ) -> Result<Self, Error> {
        let (controller, updater, events) = Self::open(policy, compiled, software, options, false)?;
        spawn("openflow-update", move || updater.run(&events)).map_err(Error::Thread)?;
        Ok(controller)
    }

    /// Waits for the switches, reads them, and says what [`Self::start`] would change. It changes nothing.
    pub fn preview(policy: Policy, compiled: Compiled, options: Options) -> Result<Preview, Error> {
        let (_controller, updater, events) = Self::open(policy, compiled, None, options, true)?;
        let (text, is_complete) = updater.preview(&events).map_err(Error::Policy)?;
        Ok(Preview { text, is_complete })
    }

    fn open(
        policy: Policy,
        compiled: Compiled,
        software: Option<Software>,
        options: Options,
        is_dry_run: bool,
    ) -> Result<(Self, Updater, Receiver<Event>), Error> {
        let ((event_sender, events), (pipe_sender, piped), (reading, stopped)) =
            (unbounded(), bounded(PIPE_QUEUE), bounded(0));
        let pipes = Pipes { network: Wired::new(compiled.network.clone()), ..Pipes::default() };
        let shared = Arc::new(Shared {
            memory: options.memory.clone().unwrap_or_else(|| Memory::new(State::new(&compiled.network))),
            inbox: Mutex::default(),
            is_updating: AtomicBool::new(false),
            options,
            is_dry_run,
            is_stopped: AtomicBool::new(false),
            has_new_ports: AtomicBool::new(false),
            events: event_sender,
            sessions: Mutex::default(),
            changing: Mutex::default(),
            progress: Mutex::default(),
            ledger: Mutex::default(),
            removal: Condvar::new(),
            pipes: Mutex::new(pipes),
            piped: pipe_sender,
        });
        let updater = Updater::new(shared.clone(), policy, compiled.clone(), software);
        updater.check(compiled).map_err(Error::Policy)?;
        let controller =
            Self { addresses: doors::open(&shared)?, shared: shared.clone(), piped, _reading: reading };
        let keep_reading = move || {
            while stopped.recv_timeout(READING_INTERVAL).is_err_and(|error| error.is_timeout()) {
                shared.read_counters();
            }
        };
        spawn("openflow-count", keep_reading).map_err(Error::Thread)?;
        Ok((controller, updater, events))
    }

    /// The addresses that it listens on.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// Moves the switches to another policy, in the background. The log tells how it went.
    pub fn reload(&self, policy: Policy) {
        self.shared.tell(Event::Reload(policy));
    }

    /// Calls `done` once the switches have caught up with the frames that they have had: any update is over, the
    /// held frames are sent on, the counters are fresh, and the flows are those for the state.
    pub fn sync(&self, done: impl FnOnce() + Send + 'static) {
        self.shared.tell(Event::Sync(Box::new(done)));
    }

    /// The variables and facts.
    pub fn memory(&self) -> &Memory {
        &self.shared.memory
    }

    /// For software switches that share the state.
    #[doc(hidden)]
    pub fn notifier(&self) -> Notifier {
        Notifier(Arc::downgrade(&self.shared))
    }

    /// Where the switches stood when it last heard from one, or ended an update.
    pub fn progress(&self) -> Progress {
        *lock(&self.shared.progress)
    }

    /// The frames that pipes bring. Those that are not taken in time are dropped and counted.
    pub fn piped(&self) -> &Receiver<Piped> {
        &self.piped
    }

    /// Reads the switches' counters, once any update in progress has ended.
    pub fn status(&self) -> Status {
        self.shared.read_counters();
        self.recent_status()
    }

    /// The same with the counters as they were last read, which is every few seconds. It waits for no switch.
    #[doc(hidden)]
    pub fn recent_status(&self) -> Status {
        let (sessions, pipes) = (lock(&self.shared.sessions).clone(), lock(&self.shared.pipes));
        let network = &pipes.network.network;
        let mut status = Status {
            queries: pipes.queries.clone(),
            pipes: pipes.counts.clone(),
            piped_and_lost: pipes.unpiped,
            held: pipes.held,
            held_and_lost: pipes.lost,
            relevant: pipes.relevant,
            hold_times: pipes.hold_times.clone(),
            network: network.clone(),
            ..Status::default()
        };
        for switch in &network.switches {
            let session = sessions.get(&switch.id);
            status.switches.push(SwitchStatus {
                id: switch.id,
                name: switch.name.clone(),
                connection: session.map(|session| session.description.clone()),
                flow_mods: session.map_or(0, |session| session.flow_mods.load(Ordering::Relaxed)),
            });
        }
        for sink in &network.sinks {
            match sink {
                Sink::Query(name) => status.queries.entry(name.clone()).or_default(),
                Sink::Pipe(name) => status.pipes.entry(name.clone()).or_default(),
            };
        }
        lock(&self.shared.ledger).add_up(&mut status.queries, &mut status.refused);
        status
    }

    /// Asks each switch what its ports and flows have counted.
    #[doc(hidden)]
    pub fn inspect(&self, depth: Depth) -> Inspection {
        inspect::inspect(&self.shared, depth)
    }

    /// Lets an update in progress end, and returns the final counts. Nothing is changed after that.
    pub fn stop(self) -> Status {
        self.shared.is_stopped.store(true, Ordering::Relaxed);
        drop(lock(&self.shared.changing));
        if !lock(&self.shared.ledger).tallies.is_empty() {
            let (stopping, stopped) = bounded(0);
            self.shared.tell(Event::Stop(stopping));
            // The updater may be compiling.
            let _ = stopped.recv_timeout(self.shared.options.timeout);
        }
        self.status()
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::Relaxed);
        self.shared.tell(Event::Stop(bounded(0).0));
        let sessions = std::mem::take(&mut *lock(&self.shared.sessions));
        sessions.values().for_each(|session| session.connection.close(Fault::Closed));
        // A call wakes each listening thread, which then ends.
        self.addresses
            .iter()
            .for_each(|address| drop(TcpStream::connect_timeout(address, Duration::from_secs(1))));
    }
}

/// Nothing is left half changed under these locks, so one thread's panic need not spread.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name(name.into()).stack_size(STACK).spawn(work).map(drop)
}

/// Works on each item at once, since each waits for another switch.
fn in_parallel<T: Send, R: Send>(items: impl IntoIterator<Item = T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    thread::scope(|scope| {
        let mut items = items.into_iter();
        let first = items.next();
        let threads: Vec<_> = items.map(|item| scope.spawn(|| work(item))).collect();
        let others = threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        first.map(&work).into_iter().chain(others).collect()
    })
}

fn name_of(network: &Network, id: SwitchId) -> String {
    network.switch(id).map_or_else(|| id.to_string(), |switch| switch.name.clone())
}
