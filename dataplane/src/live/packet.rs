//! AF_PACKET sockets, which move a batch of frames in each system call.
//!
//! The memory-mapped rings do not suit a switch: version 3 holds a lone frame back until a timer fires, and
//! version 2 needs every slot to be as large as the largest offloaded frame.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{io, mem, ptr};

use libc::{SOL_PACKET, SOL_SOCKET, c_int};
use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use super::counters::PortCounters;
use super::offload::{Offloads, VNET_HEADER_LEN};
use super::sys::{option, set_option};

/// The most frames in one system call.
const BURST: usize = 32;
/// Room for the largest offloaded frame (BIG TCP's 512 KiB). Pages that no frame reaches cost nothing, and
/// the odd size keeps the slots' first bytes in different cache sets.
const SLOT_LEN: usize = (512 << 10) + 320;
/// The kernel doubles this, to allow for its own overhead.
const SOCKET_BUFFER: c_int = 4 << 20;

fn open() -> io::Result<OwnedFd> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    Ok(socket(AddressFamily::Packet, SockType::Raw, flags, None)?)
}

/// Keeps an interface promiscuous for as long as the result is open.
pub fn hold_promiscuous(interface: u32) -> io::Result<OwnedFd> {
    let socket = open()?;
    let membership = libc::packet_mreq {
        mr_ifindex: interface as c_int,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_option(&socket, SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &membership)?;
    Ok(socket)
}

/// Drops things that hold packet sockets. The kernel pauses for some milliseconds to close each, and with
/// hundreds of ports those pauses must overlap.
pub fn close_together<T: Send>(mut holders: Vec<T>) {
    const MOST_THREADS: usize = 128;
    let share = holders.len().div_ceil(MOST_THREADS);
    std::thread::scope(|scope| {
        while holders.len() > share {
            let part = holders.split_off(holders.len() - share);
            // If the thread does not start, its part is dropped here.
            let _ = std::thread::Builder::new().spawn_scoped(scope, move || drop(part));
        }
        drop(holders);
    });
}

pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    /// A socket that only sends.
    pub fn sender(interface: u32) -> io::Result<Self> {
        Self::bind(interface, 0)
    }

    /// `count` sockets that send, and share the interface's incoming frames by flow.
    pub fn group(interface: u32, count: usize) -> io::Result<Vec<Self>> {
        let bound = (0..count).map(|_| Self::bind(interface, libc::ETH_P_ALL as u16));
        let sockets = bound.collect::<io::Result<Vec<_>>>()?;
        if let [first, rest @ ..] = &sockets[..]
            && !rest.is_empty()
        {
            let new_group = (libc::PACKET_FANOUT_HASH | libc::PACKET_FANOUT_FLAG_UNIQUEID) << 16;
            set_option(first, SOL_PACKET, libc::PACKET_FANOUT, &new_group)?;
            let [group] = option(first, SOL_PACKET, libc::PACKET_FANOUT)?;
            let same_group = libc::PACKET_FANOUT_HASH << 16 | group & 0xffff;
            rest.iter()
                .try_for_each(|socket| set_option(socket, SOL_PACKET, libc::PACKET_FANOUT, &same_group))?;
        }
        // Only now, or each socket would have got its own copy of a frame that came meanwhile.
        sockets.iter().try_for_each(|socket| socket.admit(u32::MAX))?;
        Ok(sockets)
    }

    fn bind(interface: u32, protocol: u16) -> io::Result<Self> {
        let socket = Self(open()?);
        socket.stop_receiving()?;
        set_option(&socket, SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        set_option(&socket, SOL_PACKET, libc::PACKET_AUXDATA, &1)?;
        // Only saves work, where the kernel has it. The filter is what keeps outgoing frames away.
        let _ = set_option(&socket, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1);
        for (forced, capped) in
            [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
        {
            set_option(&socket, SOL_SOCKET, forced, &SOCKET_BUFFER)
                .or_else(|_| set_option(&socket, SOL_SOCKET, capped, &SOCKET_BUFFER))?;
        }
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: protocol.to_be(),
            sll_ifindex: interface as c_int,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the address is valid for `length` bytes.
        Errno::result(unsafe { libc::bind(socket.0.as_raw_fd(), ptr::from_ref(&address).cast(), length) })?;
        Ok(socket)
    }

    /// Admits no more frames. Those that are queued can still be read.
    pub fn stop_receiving(&self) -> io::Result<()> {
        self.admit(0)
    }

    /// Admits up to `length` bytes of each frame that comes from the wire, and none of any other.
    fn admit(&self, length: u32) -> io::Result<()> {
        let step = |code: u32, jt: u8, k: u32| libc::sock_filter { code: code as u16, jt, jf: 0, k };
        let mut steps = [
            step(
                libc::BPF_LD | libc::BPF_W | libc::BPF_ABS,
                0,
                (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32,
            ),
            step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::PACKET_OUTGOING.into()),
            step(libc::BPF_RET, 0, length),
            step(libc::BPF_RET, 0, 0),
        ];
        let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        set_option(self, SOL_SOCKET, libc::SO_ATTACH_FILTER, &filter)
    }

    /// How many frames have found the receive queue full since the last call.
    pub fn take_missed(&self) -> u64 {
        option(self, SOL_PACKET, libc::PACKET_STATISTICS).map_or(0, |[_all, dropped]| dropped.into())
    }

    /// Sends frames without ever waiting, and counts what becomes of each.
    pub fn send<'a>(&self, mut frames: impl Iterator<Item = &'a [u8]>, counters: &mut PortCounters) {
        let no_offloads = [0; VNET_HEADER_LEN];
        let vector =
            |bytes: &[u8]| libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        let mut vectors = [[vector(&no_offloads); 2]; BURST];
        loop {
            let mut count = 0;
            for (parts, frame) in vectors.iter_mut().zip(&mut frames) {
                parts[1] = vector(frame);
                count += 1;
            }
            if count == 0 {
                return;
            }
            let mut messages = vectors.each_mut().map(|parts| message(parts));
            let mut rest = &mut messages[..count];
            while !rest.is_empty() {
                // SAFETY: each message points at two vectors, which point at live bytes that are only read.
                let sent =
                    unsafe { libc::sendmmsg(self.0.as_raw_fd(), rest.as_mut_ptr(), rest.len() as u32, 0) };
                // An error is about the first frame alone.
                let (outcome, count) = match Errno::result(sent) {
                    Ok(sent) => (&mut counters.sent, sent as usize),
                    Err(Errno::EINTR) => continue,
                    Err(Errno::EAGAIN | Errno::ENOBUFS | Errno::ENOMEM) => (&mut counters.queue_full, 1),
                    Err(Errno::EMSGSIZE | Errno::EINVAL) => (&mut counters.bad_length, 1),
                    Err(_) => (&mut counters.link_down, 1),
                };
                *outcome += count as u64;
                rest = &mut rest[count..];
            }
        }
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn message(vectors: &mut [libc::iovec]) -> libc::mmsghdr {
    // SAFETY: zero is a valid `mmsghdr`.
    let mut message: libc::mmsghdr = unsafe { mem::zeroed() };
    message.msg_hdr.msg_iov = vectors.as_mut_ptr();
    message.msg_hdr.msg_iovlen = vectors.len() as _;
    message
}

/// The one control message that comes with a frame.
#[repr(C)]
#[derive(Clone, Copy)]
struct Control {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

impl Control {
    fn stripped_tag(&self) -> Option<[u16; 2]> {
        let has = |flag| self.header.cmsg_type == libc::PACKET_AUXDATA && self.data.tp_status & flag != 0;
        let ether_type = if has(libc::TP_STATUS_VLAN_TPID_VALID) { self.data.tp_vlan_tpid } else { 0x8100 };
        has(libc::TP_STATUS_VLAN_VALID).then_some([ether_type, self.data.tp_vlan_tci])
    }
}

/// A frame as the kernel holds it, or `None` for one that it could not hand over whole.
pub type Received<'a> = Option<(&'a [u8], Offloads)>;

/// Where a worker's sockets receive, one at a time.
pub struct ReceiveBuffer(Vec<u8>);

impl ReceiveBuffer {
    pub fn new() -> Self {
        Self(vec![0; BURST * SLOT_LEN])
    }

    /// The frames that are waiting, up to a burst.
    pub fn receive(
        &mut self,
        socket: &PacketSocket,
    ) -> io::Result<impl ExactSizeIterator<Item = Received<'_>> + use<'_>> {
        // SAFETY: zero is a valid `Control`.
        let mut controls: [Control; BURST] = unsafe { mem::zeroed() };
        let start = self.0.as_mut_ptr();
        let slot =
            |index| libc::iovec { iov_base: start.wrapping_add(index * SLOT_LEN).cast(), iov_len: SLOT_LEN };
        let mut vectors: [_; BURST] = std::array::from_fn(|index| [slot(index)]);
        let mut messages = vectors.each_mut().map(|parts| message(parts));
        for (message, control) in messages.iter_mut().zip(&mut controls) {
            message.msg_hdr.msg_control = ptr::from_mut(control).cast();
            message.msg_hdr.msg_controllen = size_of::<Control>() as _;
        }
        let count = loop {
            // SAFETY: each message points at a slot and a `Control` of its own, with their true sizes.
            let count = unsafe {
                libc::recvmmsg(socket.0.as_raw_fd(), messages.as_mut_ptr(), BURST as u32, 0, ptr::null_mut())
            };
            match Errno::result(count) {
                Ok(count) => break count as usize,
                Err(Errno::EAGAIN) => break 0,
                // The kernel has dropped a frame whose offload it cannot describe. Its length is still 0.
                Err(Errno::EINVAL) => break 1,
                // A link that goes down says so once.
                Err(Errno::EINTR | Errno::ENETDOWN) => {}
                Err(error) => return Err(error.into()),
            }
        };
        let is_whole = |message: &libc::mmsghdr| message.msg_hdr.msg_flags & libc::MSG_TRUNC == 0;
        let lengths = messages.map(|message| if is_whole(&message) { message.msg_len as usize } else { 0 });
        Ok(self.0.chunks(SLOT_LEN).take(count).enumerate().map(move |(index, slot)| {
            let (header, frame) = slot[..lengths[index]].split_first_chunk()?;
            Some((frame, Offloads::new(header, controls[index].stripped_tag())))
        }))
    }
}
