//! Follows each port's carrier and MTU, so that workers can read them without a system call.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::EventFd;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, socket,
};
use tracing::{info, warn};

use super::ports::{OpenPort, PortIo};

const ETHERNET_LEN: usize = 14;
const VLAN_LEN: usize = 4;

/// A port as it was last seen.
pub struct LinkState {
    is_up: AtomicBool,
    is_gone: AtomicBool,
    mtu: AtomicU32,
    queues: AtomicU32,
}

impl LinkState {
    pub fn new(port: &OpenPort) -> Self {
        let state = Self {
            is_up: true.into(),
            is_gone: false.into(),
            mtu: port.interface.device.mtu().unwrap_or(0).into(),
            queues: port.interface.device.queues().receive.into(),
        };
        state.refresh(port);
        state
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    pub fn mtu(&self) -> u32 {
        self.mtu.load(Relaxed)
    }

    /// The kernel's rule for packet sockets, which AF_XDP does not apply: one 802.1Q tag may exceed the MTU.
    pub fn carries(&self, frame: &[u8]) -> bool {
        let tag = if frame.get(12..14) == Some(&[0x81, 0x00]) { VLAN_LEN } else { 0 };
        (ETHERNET_LEN..=self.mtu() as usize + ETHERNET_LEN + tag).contains(&frame.len())
    }

    /// Reads the state again, and logs what has changed.
    pub fn refresh(&self, port: &OpenPort) {
        let (name, device) = (&port.interface.name, &port.interface.device);
        let (Ok(is_up), Ok(mtu)) = (device.has_link(), device.mtu()) else {
            self.is_up.store(false, Relaxed);
            if !self.is_gone.swap(true, Relaxed) {
                warn!("{name} is gone; its port stays down until the switch restarts");
            }
            return;
        };
        if self.is_up.swap(is_up, Relaxed) != is_up {
            info!("{name}: the link is {}", if is_up { "up" } else { "down" });
        }
        let (queues, has_xdp) = (device.queues().receive, port.io != PortIo::Packet);
        if self.mtu.swap(mtu, Relaxed) < mtu && has_xdp {
            warn!("{name}: the MTU is now {mtu}; restart the switch to fit AF_XDP's buffers to it");
        }
        if self.queues.swap(queues, Relaxed) < queues && has_xdp {
            warn!(
                "{name} now has {queues} receive queues; frames on new ones are lost until the switch restarts"
            );
        }
    }
}

/// The kernel's announcements that some interface has changed.
pub struct Announcements(OwnedFd);

impl Announcements {
    pub fn subscribe() -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))?;
        Ok(Self(socket))
    }

    /// Waits for some, or returns false once `stop` is written to. They go unread: asking each port afresh
    /// stays right when some have been lost.
    pub fn wait(&self, stop: &EventFd) -> io::Result<bool> {
        let mut waiting = [self.0.as_fd(), stop.as_fd()].map(|source| PollFd::new(source, PollFlags::POLLIN));
        if let Err(error) = poll(&mut waiting, PollTimeout::NONE)
            && error != Errno::EINTR
        {
            return Err(error.into());
        }
        while let Ok(_) | Err(Errno::ENOBUFS) = recv(self.0.as_raw_fd(), &mut [0], MsgFlags::empty()) {}
        Ok(waiting[1].any() != Some(true))
    }
}
