//! Where a user's running processes have their sockets, unless they are told otherwise.

use std::env;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use super::protocol::Process;
use super::socket::{self, Listener};
use crate::lab;

/// Root's own folder.
const ROOT_FOLDER: &str = "/run/tagline";

/// Where the units in `packaging/` listen. They run as users of their own, whom only root can ask.
const SERVICES: [&str; 2] = ["/run/tagline-control/status.sock", "/run/tagline-switch/status.sock"];

pub fn is_in_lab() -> bool {
    Path::new(lab::FOLDER).is_dir()
}

/// A process listens in the first of these that it can use, and `status` looks in all.
///
/// They are the same under a login, `sudo`, cron and systemd, which differ in whether they set
/// `XDG_RUNTIME_DIR`. A lab has its own, so that a command in it finds that lab whatever else is running.
fn candidates() -> Vec<PathBuf> {
    if is_in_lab() {
        return vec![Path::new(lab::FOLDER).join("status")];
    }
    let user = geteuid();
    let usual = PathBuf::from(format!("/run/user/{user}"));
    let is_own = |path: &Path| path.metadata().is_ok_and(|found| found.uid() == user.as_raw());
    match env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from) {
        Some(chosen) if chosen != usual && chosen.is_absolute() && is_own(&chosen) => {
            vec![chosen.join("tagline")]
        }
        _ => {
            let own = if user.is_root() { ROOT_FOLDER.into() } else { usual.join("tagline") };
            vec![own, format!("/tmp/tagline-{user}").into()]
        }
    }
}

/// Makes a socket for this process.
pub fn listen(process: &Process) -> io::Result<Listener> {
    let mut outcome = Err(ErrorKind::NotFound.into());
    for folder in candidates() {
        outcome = outcome.or_else(|_| {
            listen_in(&folder, process)
                .map_err(|error| io::Error::other(format!("{}: {error}", folder.display())))
        });
    }
    outcome
}

fn listen_in(folder: &Path, Process { command, pid, .. }: &Process) -> io::Result<Listener> {
    match DirBuilder::new().mode(0o700).create(folder) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    let _lock = lock(folder)?;
    let taken = sweep(folder);
    // Processes in different containers may have the same id.
    let suffixes = std::iter::once(String::new()).chain((2..).map(|number: usize| format!("-{number}")));
    let mut paths = suffixes.map(|suffix| folder.join(format!("{command}-{pid}{suffix}.sock")));
    Listener::bind(&paths.find(|path| !taken.contains(path)).ok_or(ErrorKind::AddrInUse)?)
}

/// The sockets of this user's running processes, and for root those of the services.
pub fn running() -> Vec<PathBuf> {
    let folders = candidates();
    let own = folders.iter().flat_map(|folder| lock(folder).map_or(Vec::new(), |_lock| sweep(folder)));
    // systemd removes a service's folder when it ends, so none of these is stale.
    let services = SERVICES.iter().map(PathBuf::from).filter(|path| path.exists());
    own.chain(services.filter(|_| folders[0] == Path::new(ROOT_FOLDER))).collect()
}

/// Checks that the folder is safe, and locks it, since a socket that is being made looks like a stale one.
fn lock(folder: &Path) -> io::Result<File> {
    let found = folder.symlink_metadata()?;
    if !found.is_dir() || found.uid() != geteuid().as_raw() || found.mode() & 0o022 != 0 {
        return Err(io::Error::other("it is not a folder that only this user can write to"));
    }
    let lock = File::open(folder)?;
    lock.lock().map(|()| lock)
}

/// Removes the sockets of processes that were killed, and lists the others.
fn sweep(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let sockets = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_socket()));
    let mut paths: Vec<_> =
        sockets.map(|entry| entry.path()).filter(|path| !socket::remove_if_stale(path)).collect();
    paths.sort();
    paths
}
