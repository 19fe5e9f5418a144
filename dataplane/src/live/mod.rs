//! The live switch: frames from Linux interfaces, through the tables, and out again.
//!
//! Each worker thread takes a batch from one of its sockets all the way to the egress ports before it takes the
//! next. No frame passes between workers, and each has its own socket on every port, so they share only what
//! they read. The kernel spreads flows over them: by receive queue with AF_XDP, by hash with AF_PACKET. A worker
//! never waits for a port: a frame that finds a queue full is dropped and counted.
//!
//! The thread that owns the [`Switch`] is the control thread. New tables go down through an [`ArcSwap`], which
//! a worker loads once per batch; the sockets stay as they are, so a swap loses nothing, and each frame sees
//! one policy. Piped frames come up through a bounded queue. Counters are plain numbers in each worker, which
//! hands over a copy between two batches when asked, so a [`Status`] adds up and costs nothing per frame.
//! One more thread sleeps until a link changes.

mod counters;
mod error;
mod ethtool;
mod forward;
mod interface;
mod links;
mod offload;
mod packet;
mod pipe;
mod ports;
mod sys;
mod tables;
mod threads;
mod worker;
#[cfg_attr(not(feature = "afxdp"), path = "no_xdp.rs")]
mod xdp;

use std::num::NonZeroUsize;
use std::sync::{Arc, Once};

use arc_swap::ArcSwap;
use crossbeam_channel::{Receiver, Sender};
use parking_lot::RwLock;
use tracing::{info, warn};

use self::counters::Totals;
pub use self::counters::{PortCounters, PortStatus, Status};
use self::error::Context;
pub use self::error::Error;
use self::links::{Announcements, LinkState};
pub use self::pipe::{PipeCapture, Piped};
use self::ports::OpenPort;
pub use self::ports::{Io, PortIo, XdpMode};
pub use self::tables::{Port, Tables};
use self::threads::Threads;
use crate::{RuleHits, SharedState};

/// How many piped frames may wait for the control thread.
const PIPE_QUEUE: usize = 4096;

/// How a [`Switch`] runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The kind of I/O.
    pub io: Io,
    /// How many workers to start. There are fewer if every port has AF_XDP and fewer receive queues.
    pub threads: NonZeroUsize,
    /// The CPUs to pin the workers to, in turn. With none, the scheduler places them.
    pub cpus: Vec<usize>,
    /// Whether idle workers spin instead of sleeping.
    pub busy_poll: bool,
    /// The state to start from and keep up to date; by default, an empty one.
    pub state: Option<SharedState>,
}

impl Default for Options {
    fn default() -> Self {
        Self { io: Io::Auto, threads: NonZeroUsize::MIN, cpus: Vec::new(), busy_poll: false, state: None }
    }
}

/// What every thread reads. The lists are indexed by port.
struct Shared {
    tables: ArcSwap<Tables>,
    state: SharedState,
    /// Read-locked for each batch of stateful tables, so that those and the state change together.
    reloading: RwLock<()>,
    ports: Vec<OpenPort>,
    links: Vec<LinkState>,
    checksum_notices: Vec<Once>,
    piped: Sender<Piped>,
}

impl Shared {
    fn note_checksum_offload(&self, port: usize) {
        self.checksum_notices[port].call_once(|| {
            warn!(
                "{}: its peer offloads checksums. The switch finishes those of TCP and UDP, but AF_XDP \
                 cannot tell of any inside a tunnel or of SCTP's; for those, run `ethtool -K INTERFACE tx off` \
                 on the peer",
                self.ports[port].interface.name
            );
        });
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        packet::close_together(std::mem::take(&mut self.ports));
    }
}

/// A running switch. Dropping it stops it, and puts the interfaces' settings back.
pub struct Switch {
    shared: Arc<Shared>,
    threads: Threads,
    piped: Receiver<Piped>,
}

impl Switch {
    /// Takes over the interfaces of `tables`, logs the kind of I/O that each got, and starts to forward.
    pub fn start(tables: Tables, options: &Options) -> Result<Self, Error> {
        let cpus = threads::cpu_sets(&options.cpus)?;
        // Before any link's state is read, so that no change is missed.
        let announcements = Announcements::subscribe().trying_to("watch the links")?;
        let names: Vec<&str> = tables.ports.iter().map(|port| &port.interface[..]).collect();
        let (ports, sockets) = ports::open(&names, options.io, options.threads)?;
        for (Port { at, interface }, OpenPort { io, reason, .. }) in tables.ports.iter().zip(&ports) {
            info!("port {} on {interface}: {io}; {reason}", tables.network().location_name(*at));
        }
        let (sender, piped) = crossbeam_channel::bounded(PIPE_QUEUE);
        let state = options.state.clone().unwrap_or_else(|| SharedState::empty(tables.network()));
        state.carry_over(tables.network());
        let shared = Arc::new(Shared {
            state,
            reloading: RwLock::default(),
            tables: ArcSwap::from_pointee(tables),
            links: ports.iter().map(LinkState::new).collect(),
            checksum_notices: ports.iter().map(|_| Once::new()).collect(),
            ports,
            piped: sender,
        });
        let threads = Threads::start(&shared, sockets, announcements, &cpus, options.busy_poll)?;
        let switch = Self { shared, threads, piped };
        switch.check_mtus();
        Ok(switch)
    }

    /// The tables in use.
    pub fn tables(&self) -> Arc<Tables> {
        self.shared.tables.load_full()
    }

    /// The variables and facts.
    pub fn state(&self) -> &SharedState {
        &self.shared.state
    }

    /// Swaps the tables for others on the same interfaces, and keeps each variable and relation that did not
    /// change. On return, no worker uses the old tables.
    pub fn publish(&self, tables: Tables) -> Result<(), Error> {
        let running = self.shared.ports.iter().map(|port| &port.interface.name);
        if !running.eq(tables.ports.iter().map(|port| &port.interface)) {
            return Err(Error::OtherInterfaces);
        }
        let reloading = self.shared.reloading.write();
        self.shared.state.carry_over(tables.network());
        // Held until each worker has ended its batch, so that none is stalled by freeing them.
        let _old = self.shared.tables.swap(Arc::new(tables));
        drop(reloading);
        self.threads.totals()?;
        self.check_mtus();
        Ok(())
    }

    /// The frames that pipes bring. Those that are not taken in time are dropped and counted.
    pub fn piped(&self) -> &Receiver<Piped> {
        &self.piped
    }

    /// Gets a message if a thread of the switch has failed. [`Self::stop`] then says why.
    pub fn failures(&self) -> &Receiver<()> {
        self.threads.ended()
    }

    /// The totals so far.
    pub fn status(&self) -> Result<Status, Error> {
        Ok(self.add_up(&self.threads.totals()?))
    }

    /// Each rule's hits since the tables in use were published.
    pub fn rule_hits(&self) -> Result<RuleHits, Error> {
        self.threads.rule_hits(&self.tables())
    }

    /// Forwards what has already arrived, stops, and returns the final totals.
    pub fn stop(mut self) -> Result<Status, Error> {
        let totals = self.threads.stop()?;
        Ok(self.add_up(&totals))
    }

    fn add_up(&self, workers: &[Totals]) -> Status {
        let (tables, Shared { ports, links, .. }) = (self.tables(), &*self.shared);
        let ports = tables.ports.iter().zip(ports).zip(links).map(|((port, open), link)| PortStatus {
            at: port.at,
            interface: port.interface.clone(),
            io: open.io,
            reason: open.reason.clone(),
            up: link.is_up(),
            counters: PortCounters::default(),
        });
        let mut status = Status::new(ports.collect());
        workers.iter().for_each(|totals| status += totals);
        status
    }

    fn check_mtus(&self) {
        let (tables, mtus) = (self.tables(), Vec::from_iter(self.shared.links.iter().map(LinkState::mtu)));
        for (port, enough) in tables.short_mtus(&mtus) {
            let (name, mtu) = (&tables.ports[port].interface, mtus[port]);
            warn!(
                "{name}: an MTU of {mtu} has no room for the state tag, so the longest frames will be dropped; \
                 run `ip link set dev {name} mtu {enough}`, and the same at the link's other end"
            );
        }
    }
}
