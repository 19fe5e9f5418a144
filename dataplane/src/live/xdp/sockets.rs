//! One worker's AF_XDP sockets, and the memory (UMEM) that they share.
//!
//! Every buffer is in exactly one place: the free list, a socket's fill or receive ring, the batch being
//! handled, or a socket's transmit or completion ring. A frame that leaves unchanged goes from the batch to a
//! transmit ring as a descriptor; a further copy or a rewritten frame takes a free buffer. Buffers return to
//! the free list only in [`Sockets::flush`], which cannot be called while a batch is borrowed. Each socket may
//! hold only so many, and there are enough for all at once, so a stuck port cannot starve the others.

#![allow(unsafe_code)]

use std::io::{self, Write};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, send};
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue, Umem};

use super::XdpPort;
use crate::BATCH;
use crate::live::counters::PortCounters;
use crate::live::ethtool::Kind;
use crate::live::offload::finish_if_begun;
use crate::live::sys::{option, retry_while_busy};

const RECEIVE_RING: u32 = 2048;
const TRANSMIT_RING: u32 = 1024;

/// The socket on one queue of one port.
struct Socket {
    port: usize,
    receive: RxQueue,
    fill: FillQueue,
    transmit: TxQueue,
    completion: CompQueue,
    is_zero_copy: bool,
    finishes_checksums: bool,
    /// Buffers that the fill ring is short of.
    unfilled: usize,
    /// Frames of this batch, not yet on the transmit ring.
    staged: Vec<FrameDesc>,
    /// Frames on the transmit ring.
    waiting: usize,
    /// Frames that are staged, waiting, or sent and not yet given back.
    outstanding: usize,
    missed_so_far: u64,
}

pub struct Sockets {
    umem: Umem,
    batch: Vec<FrameDesc>,
    sender: SenderState,
}

struct SenderState {
    sockets: Vec<Socket>,
    /// The socket that sends for each port.
    by_port: Vec<Option<usize>>,
    free: Vec<FrameDesc>,
    /// Which frames of the batch have been moved to a transmit ring.
    moved: [bool; BATCH],
}

/// The frames that one socket has received.
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    umem: &'a Umem,
    frames: &'a [FrameDesc],
}

/// Queues frames for the next [`Sockets::flush`].
pub struct Sender<'a> {
    batch: Batch<'a>,
    state: &'a mut SenderState,
}

/// xsk-rs keeps the kernel's error as the source of its own.
fn cause(error: impl std::error::Error) -> io::Error {
    match error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error()) {
        Some(code) => io::Error::from_raw_os_error(code),
        None => io::Error::other(error.to_string()),
    }
}

impl Sockets {
    /// Memory for this many sockets, on a switch with this many ports.
    pub fn new(sockets: usize, ports: usize, buffer_size: u32) -> io::Result<Self> {
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(buffer_size).map_err(cause)?)
            .fill_queue_size(QueueSize::new(RECEIVE_RING).map_err(cause)?)
            .comp_queue_size(QueueSize::new(TRANSMIT_RING).map_err(cause)?)
            .build()
            .map_err(cause)?;
        let buffers = sockets as u32 * RECEIVE_RING + sockets.min(ports) as u32 * TRANSMIT_RING;
        let buffers = NonZeroU32::new(buffers).ok_or(io::ErrorKind::InvalidInput)?;
        let (umem, free) = Umem::new(config, buffers, false).map_err(cause)?;
        let sender =
            SenderState { sockets: Vec::new(), by_port: vec![None; ports], free, moved: [false; BATCH] };
        Ok(Self { umem, batch: Vec::with_capacity(BATCH), sender })
    }

    /// Adds a socket on a queue, and says whether it is zero-copy. The first one decides that for all.
    pub fn bind(&mut self, port: usize, xdp: &XdpPort, queue: u32, must_copy: bool) -> io::Result<bool> {
        let copy = if must_copy { BindFlags::XDP_COPY } else { BindFlags::empty() };
        let config = SocketConfig::builder()
            .rx_queue_size(QueueSize::new(RECEIVE_RING).map_err(cause)?)
            .tx_queue_size(QueueSize::new(TRANSMIT_RING).map_err(cause)?)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(BindFlags::XDP_USE_NEED_WAKEUP | copy)
            .build();
        let name = xdp.name.parse()?;
        let (transmit, receive, rings) = retry_while_busy(|| {
            // SAFETY: libxdp loads no program, so it has none to free twice.
            unsafe { xsk_rs::Socket::new(config, &self.umem, &name, queue) }.map_err(cause)
        })?;
        let (fill, completion) = rings.ok_or(io::ErrorKind::AlreadyExists)?;
        let mut socket = Socket {
            port,
            receive,
            fill,
            transmit,
            completion,
            is_zero_copy: false,
            finishes_checksums: xdp.kind != Kind::Card,
            unfilled: RECEIVE_RING as usize,
            staged: Vec::with_capacity(TRANSMIT_RING as usize),
            waiting: 0,
            outstanding: 0,
            missed_so_far: 0,
        };
        let [options] = option(&socket, libc::SOL_XDP, libc::XDP_OPTIONS)?;
        let is_zero_copy = options & libc::XDP_OPTIONS_ZEROCOPY != 0;
        socket.is_zero_copy = is_zero_copy;
        socket.refill(&mut self.sender.free);
        if queue < xdp.queues.receive {
            xdp.program.steer(queue, &socket)?;
        }
        if queue < xdp.queues.transmit {
            self.sender.by_port[port].get_or_insert(self.sender.sockets.len());
        }
        self.sender.sockets.push(socket);
        Ok(is_zero_copy)
    }

    pub fn len(&self) -> usize {
        self.sender.sockets.len()
    }

    pub fn descriptor(&self, socket: usize) -> BorrowedFd<'_> {
        self.sender.sockets[socket].as_fd()
    }

    pub fn port(&self, socket: usize) -> usize {
        self.sender.sockets[socket].port
    }

    /// Starts a batch with what a socket has received, and says whether any checksum had to be finished.
    /// The previous batch must have been flushed.
    pub fn receive(&mut self, socket: usize) -> Option<bool> {
        let socket = &mut self.sender.sockets[socket];
        let count = BATCH.min(socket.receive.nb_avail(BATCH as u32) as usize);
        if count == 0 {
            return None;
        }
        self.batch.resize(count, FrameDesc::default());
        // SAFETY: the descriptors are overwritten with ones of this UMEM, and any others are cut off.
        let count = unsafe { socket.receive.consume(&mut self.batch) };
        self.batch.truncate(count);
        socket.unfilled += count;
        self.sender.moved = [false; BATCH];
        let mut has_finished_any = false;
        if socket.finishes_checksums {
            for frame in &mut self.batch {
                // SAFETY: the kernel has just handed this buffer over, and nothing else refers to it.
                has_finished_any |= finish_if_begun(&mut unsafe { self.umem.data_mut(frame) });
            }
        }
        Some(has_finished_any)
    }

    /// The current batch, which is empty after a flush, and the means to send.
    pub fn split(&mut self) -> (Batch<'_>, Sender<'_>) {
        let batch = Batch { umem: &self.umem, frames: &self.batch };
        (batch, Sender { batch, state: &mut self.sender })
    }

    /// Ends the batch: sends what is queued, and recycles buffers.
    pub fn flush(&mut self, counters: &mut [PortCounters]) {
        let SenderState { sockets, free, moved, .. } = &mut self.sender;
        free.extend(
            self.batch.drain(..).zip(moved).filter(|(_, is_moved)| !**is_moved).map(|(frame, _)| frame),
        );
        for socket in sockets.iter_mut().filter(|socket| socket.outstanding > 0) {
            socket.send(&mut counters[socket.port]);
            socket.reclaim(free);
        }
        for socket in sockets.iter_mut().filter(|socket| socket.unfilled > 0) {
            socket.refill(free);
        }
    }

    /// Each port with frames that its driver has yet to take, and their number.
    pub fn waiting(&self) -> impl Iterator<Item = (usize, usize)> {
        let sockets = self.sender.sockets.iter();
        sockets.filter(|socket| socket.waiting > 0).map(|socket| (socket.port, socket.waiting))
    }

    /// Counts the frames that the kernel has had no room for since the last call.
    pub fn count_missed(&mut self, counters: &mut [PortCounters]) {
        for socket in &mut self.sender.sockets {
            if let Ok(statistics) = socket.receive.fd().xdp_statistics() {
                let missed = statistics.rx_dropped() + statistics.rx_ring_full();
                counters[socket.port].missed += missed - std::mem::replace(&mut socket.missed_so_far, missed);
            }
        }
    }
}

impl<'a> Batch<'a> {
    pub fn len(self) -> usize {
        self.frames.len()
    }

    pub fn get(self, index: usize) -> &'a [u8] {
        // SAFETY: the batch's buffers are neither written nor given to the kernel until the flush.
        unsafe { self.umem.data(&self.frames[index]) }.contents()
    }
}

impl Sender<'_> {
    /// Whether this worker has a socket that sends on the port.
    pub fn serves(&self, port: usize) -> bool {
        self.state.by_port[port].is_some()
    }

    /// Queues a frame on a port that it serves. `input` is its place in the batch, if it is unchanged.
    pub fn send(&mut self, port: usize, frame: &[u8], input: Option<usize>, counters: &mut PortCounters) {
        let SenderState { sockets, by_port, free, moved } = &mut *self.state;
        let has_room = |socket: &&mut Socket| socket.outstanding < TRANSMIT_RING as usize;
        let Some(socket) = by_port[port].map(|socket| &mut sockets[socket]).filter(has_room) else {
            counters.queue_full += 1;
            return;
        };
        let descriptor = if let Some(input) = input.filter(|&input| input < self.batch.len() && !moved[input])
        {
            moved[input] = true;
            self.batch.frames[input]
        } else if let Some(mut buffer) = free.pop() {
            // SAFETY: a free buffer belongs to neither the kernel nor the batch.
            let mut data = unsafe { self.batch.umem.data_mut(&mut buffer) };
            let mut cursor = data.cursor();
            cursor.set_pos(0);
            if cursor.write_all(frame).is_err() {
                free.push(buffer);
                counters.bad_length += 1;
                return;
            }
            buffer
        } else {
            counters.queue_full += 1;
            return;
        };
        socket.staged.push(descriptor);
        socket.outstanding += 1;
    }
}

impl Socket {
    fn send(&mut self, counters: &mut PortCounters) {
        // SAFETY: the buffers are this UMEM's, and are not touched again until they are reclaimed. They all
        // fit, since the ring holds as many as may be outstanding.
        self.waiting += unsafe { self.transmit.produce(&self.staged) };
        self.staged.clear();
        // In copy mode one call sends only a few frames, and stops at one that the driver drops.
        while self.waiting > 0 {
            let result = match self.transmit.needs_wakeup() || !self.is_zero_copy {
                true => send(self.as_fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT),
                false => Ok(0),
            };
            let still_waiting = (TRANSMIT_RING - self.transmit.nb_free_exact()) as usize;
            let taken = (std::mem::replace(&mut self.waiting, still_waiting) - still_waiting) as u64;
            if taken == 0 {
                break;
            }
            let dropped = u64::from(result == Err(Errno::EBUSY) && !self.is_zero_copy);
            counters.sent += taken - dropped;
            counters.queue_full += dropped;
        }
    }

    fn reclaim(&mut self, free: &mut Vec<FrameDesc>) {
        let before = free.len();
        free.resize(before + self.completion.nb_avail_exact() as usize, FrameDesc::default());
        // SAFETY: the descriptors are overwritten with ones of this UMEM, and any others are cut off.
        let count = unsafe { self.completion.consume(&mut free[before..]) };
        free.truncate(before + count);
        self.outstanding -= count;
    }

    fn refill(&mut self, free: &mut Vec<FrameDesc>) {
        let room = self.unfilled.min(self.fill.nb_free_exact() as usize);
        let kept = free.len().saturating_sub(room);
        // SAFETY: these free buffers are this UMEM's, and leave the list if the ring takes them (all or none).
        let count = unsafe { self.fill.produce(&free[kept..]) };
        free.truncate(free.len() - count);
        self.unfilled -= count;
        if self.fill.needs_wakeup() {
            // This fails only while the link is down, and the driver looks at the ring when it comes up.
            let _ = recv(self.as_fd().as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the queue keeps its socket open.
        unsafe { BorrowedFd::borrow_raw(self.receive.fd().as_raw_fd()) }
    }
}
