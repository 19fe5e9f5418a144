//! AF_XDP: which interfaces can have it, and their sockets.

mod program;
mod sockets;

use std::io;

use tracing::{debug, warn};

use self::program::Program;
pub use self::sockets::{Sender, Sockets};
use super::error::{Context, Error};
use super::ethtool::{Kind, Queues};
use super::interface::Interface;
use super::ports::{PortIo, XdpMode};
use super::sys::is_busy;

/// The kernel allows buffers of these sizes, and a frame must fit in one.
const BUFFER_SIZES: [u32; 2] = [2048, 4096];
/// XDP's headroom, the Ethernet header and two VLAN tags.
const BUFFER_OVERHEAD: u32 = 256 + 14 + 8;
const BPF_CAPABILITIES: &str = "CAP_BPF and CAP_NET_ADMIN";

/// An interface with the XDP program on it.
pub struct XdpPort {
    name: String,
    program: Program,
    mode: XdpMode,
    /// Why the mode is not native.
    refusal: Option<String>,
    queues: Queues,
    buffer_size: u32,
    kind: Kind,
    is_zero_copy: bool,
}

impl XdpPort {
    /// Attaches the program in the best mode that forwards rightly. Where `is_required`, a doubt that only the
    /// user can settle is a warning instead of an error.
    pub fn attach(interface: &mut Interface, is_required: bool) -> Result<Self, Error> {
        program::capture_library_logs();
        let name = interface.name.clone();
        let unfit = |reason: String| Error::NoAfXdp { interface: name.clone(), reason };
        let mtu = interface.device.mtu().trying_to(format!("read the MTU of {name}"))?;
        let Some(buffer_size) = BUFFER_SIZES.into_iter().find(|size| mtu <= size - BUFFER_OVERHEAD) else {
            let most = BUFFER_SIZES[1] - BUFFER_OVERHEAD;
            return Err(unfit(format!(
                "its MTU of {mtu} is more than the {most} that an AF_XDP buffer holds"
            )));
        };

        let kind = interface.device.kind();
        let tag_reader = if kind == Kind::Veth { program::tag_reader() } else { None };
        let doubt = match kind {
            Kind::Card => {
                let sees_tags =
                    interface.turn_off("rx-vlan-hw-parse")? & interface.turn_off("rx-vlan-stag-hw-parse")?;
                (!sees_tags).then_some("its driver strips VLAN tags, which XDP then cannot see")
            }
            Kind::Veth => tag_reader.is_none().then_some(
                "this kernel hides a veth peer's VLAN tags from XDP, unless the peer has run \
                 `ethtool -K INTERFACE txvlan off tx-vlan-stag-hw-insert off`",
            ),
            Kind::Virtual => Some(
                "on a virtual interface XDP loses offloaded frames and VLAN tags, unless the senders have run \
                 `ethtool -K INTERFACE tx off txvlan off`",
            ),
        };
        match doubt {
            Some(doubt) if is_required => warn!("{name}: {doubt}"),
            Some(doubt) => return Err(unfit(doubt.into())),
            None => {}
        }

        let queues = interface.device.queues();
        let attach = |mode| Program::attach(interface.device.index(), queues.receive, mode, tag_reader);
        let (attached, mode, refusal) = match attach(XdpMode::Native) {
            Err(error) if is_busy(&error) => {
                let remedy = format!("`ip link set dev {name} xdp off` removes it");
                return Err(unfit(format!("another XDP program is attached to it ({remedy})")));
            }
            // Generic XDP would be handed a veth peer's unsegmented frames, and drop them.
            Err(error) if kind == Kind::Veth && error.raw_os_error() != Some(libc::EPERM) => {
                return Err(unfit(veth_refusal(&error)));
            }
            Err(error) if error.raw_os_error() != Some(libc::EPERM) => (
                attach(XdpMode::Generic),
                XdpMode::Generic,
                Some(format!("the driver refuses native XDP: {error}")),
            ),
            attached => (attached, XdpMode::Native, None),
        };
        let program = attached.needing(BPF_CAPABILITIES, format!("attach an XDP program to {name}"))?;
        Ok(Self { name, program, mode, refusal, queues, buffer_size, kind, is_zero_copy: false })
    }

    pub fn io(&self) -> (PortIo, String) {
        let reason = match (&self.refusal, self.is_zero_copy) {
            (Some(refusal), _) => refusal,
            (None, true) => "the driver has native XDP and zero-copy",
            (None, false) => "the driver has native XDP, but not every port's driver has zero-copy",
        };
        let io = PortIo::AfXdp { mode: self.mode, zero_copy: self.is_zero_copy, queues: self.queues.receive };
        (io, reason.into())
    }

    pub fn stop_receiving(&self) {
        self.program.stop_receiving();
    }

    /// The queues on which a worker has sockets: its share of those that receive, and one to send on.
    fn queues_of(&self, worker: usize, workers: usize) -> impl Iterator<Item = u32> + use<> {
        let Queues { receive, transmit } = self.queues;
        (worker as u32..receive.max(transmit.min(workers as u32))).step_by(workers)
    }
}

fn veth_refusal(error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::ERANGE) => "its veth peer's MTU is too large for XDP".into(),
        Some(libc::ENOSPC) => "it has fewer receive queues than its veth peer has transmit queues".into(),
        _ => format!("the veth driver refuses XDP: {error}"),
    }
}

/// Gives each worker its sockets, with zero-copy if all can have it. An error comes with its port.
pub fn bind(ports: &mut [Option<XdpPort>], workers: usize) -> Result<Vec<Option<Sockets>>, (usize, Error)> {
    let mut bind_all = |must_copy| -> Result<_, _> {
        (0..workers).map(|worker| bind_worker(ports, worker, workers, must_copy)).collect()
    };
    bind_all(false).or_else(|(_, error)| {
        debug!("{error}; trying again in copy mode");
        bind_all(true)
    })
}

fn bind_worker(
    ports: &mut [Option<XdpPort>],
    worker: usize,
    workers: usize,
    must_copy: bool,
) -> Result<Option<Sockets>, (usize, Error)> {
    let count = ports.iter().flatten().map(|port| port.queues_of(worker, workers).count()).sum();
    let buffer_size = ports.iter().flatten().map(|port| port.buffer_size).max().unwrap_or(0);
    let (port_count, mut shared) = (ports.len(), None);
    for (index, port) in ports.iter_mut().enumerate() {
        let Some(port) = port else { continue };
        for queue in port.queues_of(worker, workers) {
            let sockets = match &mut shared {
                Some(sockets) => sockets,
                None => {
                    let sockets = Sockets::new(count, port_count, buffer_size);
                    shared.insert(sockets.map_err(|cause| (index, memory_error(cause)))?)
                }
            };
            let bound = sockets.bind(index, port, queue, must_copy);
            let action = format!("bind an AF_XDP socket to queue {queue} of {}", port.name);
            port.is_zero_copy = bound.needing("CAP_NET_RAW", action).map_err(|error| (index, error))?;
        }
    }
    Ok(shared)
}

fn memory_error(cause: io::Error) -> Error {
    let action = "lock memory for AF_XDP's buffers".into();
    match cause.raw_os_error() {
        Some(libc::ENOBUFS) => {
            Error::Capability { action, capability: "CAP_IPC_LOCK or a higher `ulimit -l`" }
        }
        _ => Error::System { action, cause },
    }
}
