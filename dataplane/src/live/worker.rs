//! The loop of one worker thread.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::EventFd;
use tracing::warn;

use super::counters::{PortCounters, Totals};
use super::forward::Forwarder;
use super::offload::WireFrames;
use super::packet::{ReceiveBuffer, close_together};
use super::ports::{PortIo, WorkerSockets};
use super::{Shared, xdp};
use crate::{BATCH, Engine};

/// How long a stopping worker waits for a driver to take its last frames.
const LAST_FRAMES_TIME: Duration = Duration::from_millis(200);
/// The tokens of what a worker sleeps on. A packet socket's is its port.
const DOORBELL: u64 = u64::MAX;
const XDP_SOCKET: u64 = u64::MAX - 1;

/// What a worker does between two batches. When there can be no more of these, the worker stops.
pub enum Request {
    Totals(Sender<Totals>),
    /// A look at its engine, which must be brief.
    Visit(Box<dyn FnOnce(&Engine) + Send>),
}

pub struct Worker {
    engine: Engine,
    forwarder: Forwarder,
    xdp: Option<xdp::Sockets>,
    /// The ports that receive on their packet sockets.
    packet_ports: Vec<usize>,
    buffer: ReceiveBuffer,
    frames: WireFrames,
    epoll: Epoll,
    doorbell: Arc<EventFd>,
}

impl Worker {
    /// Writing to `doorbell` wakes the worker.
    pub fn new(shared: Arc<Shared>, sockets: WorkerSockets, doorbell: Arc<EventFd>) -> io::Result<Self> {
        let WorkerSockets { packet, xdp } = sockets;
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let watch =
            |source: BorrowedFd, token| epoll.add(source, EpollEvent::new(EpollFlags::EPOLLIN, token));
        watch(doorbell.as_fd(), DOORBELL)?;
        let packet_ports: Vec<_> =
            (0..packet.len()).filter(|&port| shared.ports[port].io == PortIo::Packet).collect();
        packet_ports.iter().try_for_each(|&port| watch(packet[port].as_fd(), port as u64))?;
        if let Some(xdp) = &xdp {
            (0..xdp.len()).try_for_each(|socket| watch(xdp.descriptor(socket), XDP_SOCKET))?;
        }
        let engine = Engine::with_state(&shared.tables.load().datapath, shared.state.clone());
        let totals = Totals::new(packet.len());
        let forwarder = Forwarder { shared, packet, totals };
        let (buffer, frames) = (ReceiveBuffer::new(), WireFrames::default());
        Ok(Self { engine, forwarder, xdp, packet_ports, buffer, frames, epoll, doorbell })
    }

    /// Forwards until the requests end, then whatever had arrived by then.
    pub fn run(mut self, requests: &Receiver<Request>, busy_poll: bool) -> io::Result<Totals> {
        let mut events = vec![
            EpollEvent::empty();
            1 + self.packet_ports.len() + self.xdp.as_ref().map_or(0, |xdp| xdp.len())
        ];
        loop {
            match requests.try_recv() {
                Ok(Request::Totals(reply)) => {
                    let _ = reply.send(self.totals());
                    continue;
                }
                Ok(Request::Visit(visit)) => {
                    visit(&self.engine);
                    continue;
                }
                Err(TryRecvError::Disconnected) => return self.finish(),
                Err(TryRecvError::Empty) => {}
            }
            // Rings are read without a system call, so a busy worker with no packet socket never polls.
            let is_busy = self.receive_xdp();
            if is_busy && self.packet_ports.is_empty() {
                continue;
            }
            let timeout = match is_busy || busy_poll {
                true => EpollTimeout::ZERO,
                false if self.is_sending() => EpollTimeout::from(1u8),
                false => EpollTimeout::NONE,
            };
            let ready = match self.epoll.wait(&mut events, timeout) {
                Err(Errno::EINTR) => 0,
                ready => ready?,
            };
            for event in &events[..ready] {
                match event.data() {
                    DOORBELL => drop(self.doorbell.read()),
                    XDP_SOCKET => {}
                    port => drop(self.receive_packets(port as usize)?),
                }
            }
        }
    }

    /// Forwards a batch from each AF_XDP socket that has one, and says whether any had.
    fn receive_xdp(&mut self) -> bool {
        let Some(xdp) = &mut self.xdp else { return false };
        let mut has_received = false;
        for socket in 0..xdp.len() {
            let Some(has_finished_checksums) = xdp.receive(socket) else { continue };
            let port = xdp.port(socket);
            if has_finished_checksums {
                self.forwarder.shared.note_checksum_offload(port);
            }
            let (batch, sender) = xdp.split();
            let frames = (0..batch.len()).map(|index| batch.get(index));
            self.forwarder.forward(&mut self.engine, port, frames, Some(sender));
            xdp.flush(&mut self.forwarder.totals.ports);
            has_received = true;
        }
        if !has_received {
            xdp.flush(&mut self.forwarder.totals.ports);
        }
        has_received
    }

    /// Forwards a burst from a packet socket, and says whether there was one.
    fn receive_packets(&mut self, port: usize) -> io::Result<bool> {
        let Self { engine, forwarder, xdp, buffer, frames, .. } = self;
        let burst = buffer.receive(&forwarder.packet[port])?;
        let count = burst.len();
        for (index, received) in burst.enumerate() {
            if received.and_then(|(frame, offloads)| frames.push(frame, offloads)).is_none() {
                forwarder.totals.ports[port].unreadable += 1;
                if forwarder.totals.ports[port].unreadable == 1 {
                    warn!(
                        "{}: dropping frames with an offload that the switch cannot finish; \
                         `ethtool -K INTERFACE tx off` at the sender, or `gro off` here, avoids them",
                        forwarder.shared.ports[port].interface.name
                    );
                }
            }
            if frames.len() < BATCH && index + 1 < count {
                continue;
            }
            for start in (0..frames.len()).step_by(BATCH) {
                let batch = (start..frames.len().min(start + BATCH)).map(|index| frames.get(index));
                forwarder.forward(engine, port, batch, xdp.as_mut().map(|xdp| xdp.split().1));
                if let Some(xdp) = xdp {
                    xdp.flush(&mut forwarder.totals.ports);
                }
            }
            frames.clear();
        }
        Ok(count > 0)
    }

    /// Whether a driver that could take frames has yet to. Nothing announces when it will.
    fn is_sending(&self) -> bool {
        let links = &self.forwarder.shared.links;
        self.xdp.as_ref().is_some_and(|xdp| xdp.waiting().any(|(port, _)| links[port].is_up()))
    }

    fn totals(&mut self) -> Totals {
        let Forwarder { packet, totals, .. } = &mut self.forwarder;
        for &port in &self.packet_ports {
            totals.ports[port].missed += packet[port].take_missed();
        }
        if let Some(xdp) = &mut self.xdp {
            xdp.count_missed(&mut totals.ports);
        }
        Totals { tables: self.engine.counters(), ..totals.clone() }
    }

    /// The XDP programs steer nothing more by now.
    fn finish(mut self) -> io::Result<Totals> {
        for port in self.packet_ports.clone() {
            self.forwarder.packet[port].stop_receiving()?;
            while self.receive_packets(port)? {}
        }
        let deadline = Instant::now() + LAST_FRAMES_TIME;
        while self.receive_xdp() || self.is_sending() && Instant::now() < deadline {}
        let mut totals = self.totals();
        for (port, unsent) in self.xdp.iter().flat_map(|xdp| xdp.waiting()) {
            let PortCounters { queue_full, link_down, .. } = &mut totals.ports[port];
            *if self.forwarder.shared.links[port].is_up() { queue_full } else { link_down } += unsent as u64;
        }
        close_together(self.forwarder.packet);
        Ok(totals)
    }
}
