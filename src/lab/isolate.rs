//! Starts the lab's first process in namespaces of its own, and waits for it outside them.

use std::io::{self, PipeWriter, stdin};
use std::os::fd::AsFd;
use std::process::ExitCode;
use std::{fs, process};

use nix::errno::Errno;
use nix::libc::SI_KERNEL;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill, killpg};
use nix::sys::signalfd::SignalFd;
use nix::unistd::{Pid, getegid, geteuid, getpgrp, tcgetpgrp, tcsetpgrp};

use super::system::{self, Context};
use crate::failure::Failure;

/// The signals that the lab acts on.
pub const SIGNALS: [Signal; 5] =
    [Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM, Signal::SIGUSR1, Signal::SIGCHLD];

pub enum Side {
    Outside(Lab),
    /// [`SIGNALS`] are blocked, so that none is lost before it has a handler.
    Inside(Entrance),
}

/// The lab, seen from outside.
pub struct Lab {
    first: Pid,
    _lifeline: PipeWriter,
}

/// What the first process cannot find out once it is inside.
pub struct Entrance {
    /// Its process id outside.
    pub outer_id: String,
    /// Whether standard input is a terminal, with the lab in its foreground.
    pub has_terminal: bool,
}

/// Returns twice: in this process, and in the lab's first.
pub fn split() -> Result<Side, Failure> {
    let has_terminal = tcgetpgrp(stdin()) == Ok(getpgrp());
    match unshare(CloneFlags::CLONE_NEWPID) {
        Err(Errno::EPERM) => pose_as_root().and_then(|()| Ok(unshare(CloneFlags::CLONE_NEWPID)?)),
        made => made.map_err(io::Error::from),
    }
    .trying_to("make namespaces")?;
    SigSet::from_iter(SIGNALS).thread_block().trying_to("block signals")?;
    let (lifeline_end, lifeline) = io::pipe().trying_to("make a pipe")?;
    if let Some(first) = system::fork().trying_to("start a process")? {
        return Ok(Side::Outside(Lab { first, _lifeline: lifeline }));
    }

    drop(lifeline);
    set_pdeathsig(Signal::SIGKILL).trying_to("tie the lab to its process")?;
    // A parent that died before that line sent no signal, but has closed the pipe.
    if poll(&mut [PollFd::new(lifeline_end.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1) {
        process::exit(1);
    }
    let outer_id = fs::read_link("/proc/self").trying_to("read /proc")?.display().to_string();
    unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWUTS)
        .trying_to("make namespaces")?;
    // Each port takes several descriptors.
    getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most))
        .trying_to("raise the limit on open files")?;
    Ok(Side::Inside(Entrance { outer_id, has_terminal }))
}

/// Enters a user namespace, in which this user is root over the namespaces that it makes, and nothing else.
fn pose_as_root() -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

impl Lab {
    /// Passes signals on until the lab has ended. The kernel tells of that only once all its processes are gone.
    pub fn wait(self) -> Result<ExitCode, Failure> {
        let signals = SignalFd::new(&SigSet::from_iter(SIGNALS)).trying_to("handle signals")?;
        loop {
            while let Some((child, status)) = system::reap().trying_to("wait for the lab")? {
                if child == self.first {
                    reclaim_terminal();
                    return Ok(status);
                }
            }
            let caught = match signals.read_signal() {
                Err(Errno::EINTR) => None,
                caught => caught.trying_to("handle signals")?,
            };
            // What the terminal sends reaches the whole process group by itself.
            if let Some(caught) = caught.filter(|caught| caught.ssi_code != SI_KERNEL)
                && let Ok(signal) = Signal::try_from(caught.ssi_signo as i32)
            {
                let _ = kill(self.first, signal);
            }
        }
    }
}

/// A shell in the lab cannot give the terminal back to a process group that it cannot see.
fn reclaim_terminal() {
    if tcgetpgrp(stdin()).is_ok_and(|group| group.as_raw() > 0 && killpg(group, None) == Err(Errno::ESRCH)) {
        let _ = take_terminal();
    }
}

/// Puts this process's group in the terminal's foreground.
pub fn take_terminal() -> nix::Result<()> {
    let before = SigSet::from(Signal::SIGTTOU).thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    tcsetpgrp(stdin(), getpgrp()).and(before.thread_set_mask())
}
