//! The socket options and interface requests that `nix` has no wrapper for.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::{Duration, Instant};
use std::{io, mem, ptr, thread};

use libc::c_int;
use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

/// How long the kernel may take to release what a switch that has just died was holding.
const RELEASE_TIME: Duration = Duration::from_secs(3);

/// Repeats `attempt` while it finds its resource busy, for as long as a restart can explain that.
pub fn retry_while_busy<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + RELEASE_TIME;
    loop {
        match attempt() {
            Err(error) if is_busy(&error) && Instant::now() < deadline => {
                thread::sleep(Duration::from_millis(10));
            }
            result => return result,
        }
    }
}

pub fn is_busy(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EADDRINUSE | libc::EEXIST))
}

pub fn set_option<T>(socket: impl AsFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (value, length) = (ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads, and `value` is valid for `length` bytes.
    Errno::result(unsafe { libc::setsockopt(socket.as_fd().as_raw_fd(), level, name, value, length) })?;
    Ok(())
}

/// Reads an option that consists of `N` 32-bit words.
pub fn option<const N: usize>(socket: impl AsFd, level: c_int, name: c_int) -> io::Result<[u32; N]> {
    let mut words = [0; N];
    let (value, mut length) = (words.as_mut_ptr().cast(), size_of_val(&words) as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes, and any bytes are valid words.
    Errno::result(unsafe { libc::getsockopt(socket.as_fd().as_raw_fd(), level, name, value, &mut length) })?;
    Ok(words)
}

/// Reads and changes one interface's settings. It follows the interface through a change of name.
pub struct Device {
    socket: OwnedFd,
    index: u32,
}

impl Device {
    pub fn new(index: u32) -> io::Result<Self> {
        Ok(Self {
            socket: socket(AddressFamily::Unix, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?,
            index,
        })
    }

    pub fn index(&self) -> u32 {
        self.index
    }

    pub fn is_ethernet(&self) -> io::Result<bool> {
        // SAFETY: the request takes no pointer, and fills in this member.
        let address = unsafe { self.request(libc::SIOCGIFHWADDR, |_| ())?.ifru_hwaddr };
        Ok(address.sa_family == libc::ARPHRD_ETHER)
    }

    pub fn mtu(&self) -> io::Result<u32> {
        // SAFETY: the request takes no pointer, and fills in this member.
        Ok(unsafe { self.request(libc::SIOCGIFMTU, |_| ())?.ifru_mtu } as u32)
    }

    /// Whether the interface is administratively up.
    pub fn is_enabled(&self) -> io::Result<bool> {
        Ok(self.flags()? & libc::IFF_UP as i16 != 0)
    }

    pub fn set_enabled(&self, is_enabled: bool) -> io::Result<()> {
        let flags = self.flags()? & !(libc::IFF_UP as i16) | if is_enabled { libc::IFF_UP as i16 } else { 0 };
        // SAFETY: the request takes no pointer.
        unsafe { self.request(libc::SIOCSIFFLAGS, |argument| argument.ifru_flags = flags) }.map(drop)
    }

    fn flags(&self) -> io::Result<i16> {
        // SAFETY: the request takes no pointer, and fills in this member.
        Ok(unsafe { self.request(libc::SIOCGIFFLAGS, |_| ())?.ifru_flags })
    }

    /// Runs the ethtool command in the first word, whose answer replaces `words`.
    ///
    /// # Safety
    /// `words` must have room for all that the kernel reads and writes for that command.
    pub unsafe fn ethtool(&self, words: &mut [u32]) -> io::Result<()> {
        let data = words.as_mut_ptr().cast();
        // SAFETY: the caller vouches for the buffer's size, and any bytes are valid words.
        unsafe { self.request(libc::SIOCETHTOOL, |argument| argument.ifru_data = data) }.map(drop)
    }

    /// # Safety
    /// Where `code` takes a pointer, `prepare` must store one that suits it.
    unsafe fn request(
        &self,
        code: libc::c_ulong,
        prepare: impl FnOnce(&mut libc::__c_anonymous_ifr_ifru),
    ) -> io::Result<libc::__c_anonymous_ifr_ifru> {
        let socket = self.socket.as_raw_fd();
        // SAFETY: zero is a valid `ifreq`, and both calls stay within it but for the caller's pointer.
        unsafe {
            let mut request: libc::ifreq = mem::zeroed();
            request.ifr_ifru.ifru_ifindex = self.index as c_int;
            Errno::result(libc::ioctl(socket, libc::SIOCGIFNAME as _, &mut request))?;
            prepare(&mut request.ifr_ifru);
            Errno::result(libc::ioctl(socket, code as _, &mut request))?;
            Ok(request.ifr_ifru)
        }
    }
}
