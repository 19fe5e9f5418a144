//! Unix sockets that only their owner can use, and that leave no file behind.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};

/// A listening socket. Its file goes when it does.
pub struct Listener {
    pub socket: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Listener {
    /// Takes the place of a socket whose process is gone, and of nothing else.
    pub fn bind(path: &Path) -> io::Result<Self> {
        remove_if_stale(path);
        match path.symlink_metadata() {
            Ok(found) if found.file_type().is_socket() => {
                return Err(io::Error::new(ErrorKind::AddrInUse, "another process listens there"));
            }
            Ok(_) => return Err(io::Error::other("it exists, and is not a socket")),
            Err(_) => {}
        }
        let socket = new_socket()?;
        socket::bind(socket.as_raw_fd(), &UnixAddr::new(path)?)?;
        let (inode, path) = (path.symlink_metadata()?.ino(), std::path::absolute(path)?);
        let listener = Self { socket: socket.into(), path, inode };
        // Nobody can connect before `listen`, so the umask never matters.
        fs::set_permissions(&listener.path, Permissions::from_mode(0o600))?;
        socket::listen(&listener.socket, Backlog::MAXCONN)?;
        Ok(listener)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if self.path.symlink_metadata().is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// The timeout holds for each read and write, and for connecting to a process that accepts nothing.
pub fn connect(path: &Path, timeout: Duration) -> io::Result<UnixStream> {
    let stream = UnixStream::from(new_socket()?);
    set_timeout(&stream, timeout)?;
    socket::connect(stream.as_raw_fd(), &UnixAddr::new(path)?)?;
    Ok(stream)
}

pub fn set_timeout(stream: &UnixStream, timeout: Duration) -> io::Result<()> {
    stream.set_read_timeout(Some(timeout)).and(stream.set_write_timeout(Some(timeout)))
}

/// Removes a socket that nothing listens on any more, and says whether it was one.
pub fn remove_if_stale(path: &Path) -> bool {
    let is_refused = |error: io::Error| error.kind() == ErrorKind::ConnectionRefused;
    let is_stale = path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket())
        && connect(path, Duration::from_millis(100)).is_err_and(is_refused);
    if is_stale {
        let _ = fs::remove_file(path);
    }
    is_stale
}

fn new_socket() -> nix::Result<OwnedFd> {
    socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)
}
