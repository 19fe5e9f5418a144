//! Chooses each port's kind of I/O, and deals its sockets out to the workers.

use std::fmt;
use std::num::NonZeroUsize;

use serde::Serialize;
use tracing::info;

use super::error::{Context, Error};
use super::interface::{self, Interface};
use super::packet::PacketSocket;
use super::xdp::{self, XdpPort};

/// Which kind of I/O the ports should use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Io {
    /// AF_XDP on each port that can have it, and AF_PACKET on the others.
    #[default]
    Auto,
    /// AF_XDP on every port, or else an error.
    AfXdp,
    /// AF_PACKET on every port.
    Packet,
}

/// The kind of I/O that a port got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "io", rename_all = "lowercase")]
#[non_exhaustive]
pub enum PortIo {
    /// An AF_XDP socket on each queue.
    #[non_exhaustive]
    AfXdp {
        /// Where the XDP program runs.
        mode: XdpMode,
        /// Whether the card reads and writes the switch's own buffers.
        zero_copy: bool,
        /// How many receive queues there are.
        queues: u32,
    },
    /// An AF_PACKET socket for each worker.
    Packet,
}

/// Where an XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum XdpMode {
    /// In the driver.
    Native,
    /// In the network stack, which is slower.
    Generic,
}

impl fmt::Display for PortIo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::AfXdp { mode, zero_copy, queues } = *self else { return f.write_str("AF_PACKET") };
        let mode = if mode == XdpMode::Native { "native" } else { "generic" };
        let copy = if zero_copy { "zero-copy" } else { "copy" };
        write!(f, "AF_XDP ({mode} mode, {copy}, {queues} queue{})", if queues == 1 { "" } else { "s" })
    }
}

/// A port that is ready for frames. The XDP program comes off before the settings are put back.
pub struct OpenPort {
    pub xdp: Option<XdpPort>,
    pub interface: Interface,
    pub io: PortIo,
    /// Why it has that kind of I/O.
    pub reason: String,
}

/// All that one worker receives and sends with.
pub struct WorkerSockets {
    /// One for each port. On a port with AF_XDP it only sends, and only if this worker has no queue there.
    pub packet: Vec<PacketSocket>,
    pub xdp: Option<xdp::Sockets>,
}

/// Takes the interfaces over, for at most `threads` workers.
pub fn open(
    names: &[&str],
    io: Io,
    threads: NonZeroUsize,
) -> Result<(Vec<OpenPort>, Vec<WorkerSockets>), Error> {
    let mut interfaces = take_all(names)?;
    let mut reasons = vec![String::from("as asked"); names.len()];
    let mut fall_back = |port: usize, error: Error| {
        reasons[port] = match error {
            _ if io == Io::AfXdp => return Err(error),
            Error::NoAfXdp { reason, .. } => format!("no AF_XDP: {reason}"),
            error => format!("no AF_XDP: {error}"),
        };
        Ok(())
    };

    let mut programs: Vec<Option<XdpPort>> = names.iter().map(|_| None).collect();
    for (port, interface) in interfaces.iter_mut().enumerate().filter(|_| io != Io::Packet) {
        match XdpPort::attach(interface, io == Io::AfXdp) {
            Ok(attached) => programs[port] = Some(attached),
            Err(error) => fall_back(port, error)?,
        }
    }
    let xdp_sockets = loop {
        let useful = |xdp: &Option<XdpPort>| match xdp.as_ref().map(XdpPort::io) {
            Some((PortIo::AfXdp { queues, .. }, _)) => queues as usize,
            _ => usize::MAX,
        };
        let workers = programs.iter().map(useful).max().unwrap_or(1).min(threads.get());
        match xdp::bind(&mut programs, workers) {
            Ok(sockets) => break sockets,
            Err((port, error)) => {
                fall_back(port, error)?;
                programs[port] = None;
            }
        }
    };
    if xdp_sockets.len() < threads.get() {
        let workers = xdp_sockets.len();
        info!(
            "using {workers} of {threads} threads: no port has more receive queues (`ethtool -L` adds some)"
        );
    }

    let mut workers: Vec<_> =
        xdp_sockets.into_iter().map(|xdp| WorkerSockets { packet: Vec::new(), xdp }).collect();
    let mut ports = Vec::new();
    for ((xdp, interface), reason) in programs.into_iter().zip(interfaces).zip(reasons) {
        let index = interface.device.index();
        let sockets = match xdp {
            Some(_) => workers.iter().map(|_| PacketSocket::sender(index)).collect(),
            None => PacketSocket::group(index, workers.len()),
        };
        let sockets =
            sockets.needing("CAP_NET_RAW", format!("open a packet socket on {}", interface.name))?;
        workers.iter_mut().zip(sockets).for_each(|(worker, socket)| worker.packet.push(socket));
        let (io, reason) = xdp.as_ref().map_or((PortIo::Packet, reason), XdpPort::io);
        ports.push(OpenPort { xdp, interface, io, reason });
    }
    Ok((ports, workers))
}

/// Checks every name before it changes any interface.
fn take_all(names: &[&str]) -> Result<Vec<Interface>, Error> {
    let devices = names.iter().map(|name| interface::find(name)).collect::<Result<Vec<_>, _>>()?;
    for (port, device) in devices.iter().enumerate() {
        if devices[..port].iter().any(|earlier| earlier.index() == device.index()) {
            return Err(Error::InterfaceTwice(names[port].into()));
        }
    }
    names.iter().zip(devices).map(|(name, device)| Interface::take(name, device)).collect()
}
