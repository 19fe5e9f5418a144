//! What a controller is given, and what it gives back.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tagline_compiler::tables::Network;
use tagline_compiler::{Location, SwitchId};

use super::update::Stage;
use super::{Count, Memory, Tls};
use crate::profile::{Exception, Profile};

/// How a [`Controller`](super::Controller) runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Where to listen for switches.
    pub listen: Vec<SocketAddr>,
    /// The switches to call, each as `HOST:PORT`.
    pub connect: Vec<String>,
    /// With this, every connection uses TLS.
    pub tls: Option<Tls>,
    /// What the switches can do at most. Without it, each gets the shipped profile that suits it.
    pub profile: Option<Profile>,
    /// How long a packet may stay in the network, and a switch take to act on a confirmed change.
    pub settle: Duration,
    /// How long an update waits for a switch that is not connected.
    pub wait: Duration,
    /// How long a switch may leave a request unanswered. It must not be zero.
    pub timeout: Duration,
    /// Whether to use bundles where a switch has them.
    pub uses_bundles: bool,
    /// Whether to refuse an update in which a packet may see a mixture, rather than warn of it.
    pub refuses_mixtures: bool,
    /// The state to start from and keep up to date; by default, an empty one. With software switches it must be
    /// theirs.
    pub memory: Option<Memory>,
    /// How long a frame that has changed the flows stays held once the switches have confirmed them. By default,
    /// long enough for Open vSwitch to refresh its cache, and no time for other switches.
    pub hold: Option<Duration>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            connect: Vec::new(),
            tls: None,
            profile: None,
            settle: Duration::from_millis(200),
            wait: Duration::from_secs(10),
            timeout: Duration::from_secs(15),
            uses_bundles: true,
            refuses_mixtures: false,
            memory: None,
            hold: None,
        }
    }
}

/// Compiles a policy as [`prepare`](crate::lower::prepare) asks, for these switches besides its own and with
/// these ports known to exist. It is called again as switches connect. An error is a message for the user.
pub type Policy = Arc<dyn Fn(&[SwitchId], &[Location]) -> Result<Compiled, String> + Send + Sync>;

/// What a [`Policy`] gives.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Compiled {
    /// The tables.
    pub network: Arc<Network>,
    /// Whether they depend on the ports that exist, as a `flood` may.
    pub uses_ports: bool,
}

impl Compiled {
    /// Tables, and whether they depend on the ports that exist.
    pub fn new(network: Network, uses_ports: bool) -> Self {
        Self { network: network.into(), uses_ports }
    }
}

type Publish = Box<dyn FnMut(Arc<Network>) -> Result<(), String> + Send + Sync>;

/// The switches that run in this process, and take part in updates like the others.
#[doc(hidden)]
pub struct Software {
    pub(super) switches: Vec<SwitchId>,
    pub(super) ports: Vec<Location>,
    pub(super) stage: Stage,
    publish: Publish,
}

impl Software {
    /// These switches, with these ports, now run `network`. `publish` must move them all to other tables at
    /// once, or else leave them alone and say why.
    pub fn new(
        switches: Vec<SwitchId>,
        ports: Vec<Location>,
        network: Arc<Network>,
        publish: impl FnMut(Arc<Network>) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        Self { switches, ports, stage: Stage::plain(&network), publish: Box::new(publish) }
    }

    pub(super) fn publish(&mut self, stage: &Stage) -> Result<(), String> {
        (self.publish)(stage.tables.clone()).map(|()| self.stage = stage.clone())
    }
}

/// Why a controller cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A switch cannot hold the policy.
    #[error("{0}")]
    Policy(String),
    /// An address cannot be listened on.
    #[error("cannot listen on {address}: {cause}{}", advice(cause))]
    Listen {
        /// The address.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// A thread cannot be started.
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "; a port below 1024 needs CAP_NET_BIND_SERVICE",
        _ => "",
    }
}

/// A copy that the policy sent to a pipe, and a switch passed on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Piped {
    /// The pipe's name.
    pub pipe: Arc<str>,
    /// When it reached the controller.
    pub time: SystemTime,
    /// Its bytes.
    pub frame: Vec<u8>,
}

/// What an update would change.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Preview {
    /// Each switch's changes, for people.
    pub text: String,
    /// Whether every switch of the policy could be read.
    pub is_complete: bool,
}

/// How far the switches are from holding the policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Progress {
    /// Some switch is not connected, or is yet to be changed.
    #[default]
    Underway,
    /// Every switch of the policy holds it.
    InStep,
    /// Some switch cannot hold it. The log says why.
    Refused,
}

/// A controller's switches and totals.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Status {
    /// The policy's switches, by ascending id.
    pub switches: Vec<SwitchStatus>,
    /// What each query has counted on the OpenFlow switches, under this policy and earlier ones.
    pub queries: BTreeMap<String, Count>,
    /// What each pipe has brought.
    pub pipes: BTreeMap<String, Count>,
    /// How many of those frames found the queue full.
    pub piped_and_lost: u64,
    /// How many frames the switches have left to the controller, whose steps it has run.
    pub held: u64,
    /// How many more it has dropped, for lack of room or because the policy changed under them.
    pub held_and_lost: u64,
    /// How many of those that it has run were relevant.
    pub relevant: u64,
    /// How many frames it has held for each length of time, from their packet-ins until their copies were sent on.
    /// The times are rounded up, by less than 1%.
    pub hold_times: BTreeMap<Duration, u64>,
    /// The tables that the switches run.
    pub network: Arc<Network>,
    /// The frames that were dropped because a switch could not treat them as the policy says.
    pub refused: BTreeMap<Exception, Count>,
}

/// One switch of the policy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SwitchStatus {
    /// Its datapath id.
    pub id: SwitchId,
    /// Its name, or else its number.
    pub name: String,
    /// Its address and kind, for people, if it is connected.
    pub connection: Option<String>,
    /// How many flow-mods this connection has carried.
    pub flow_mods: u64,
}
