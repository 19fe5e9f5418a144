//! The lab's first process, once the network is built: it runs the command, serves signals and reaps orphans.

use std::ffi::{OsString, c_int};
use std::process::{self, Command, ExitCode};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use crossbeam_channel::{Receiver, at, never, select, unbounded};
use nix::libc::SI_KERNEL;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::{Pid, setpgid};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::flag::register_conditional_shutdown;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use super::files;
use super::isolate::{self, Entrance, SIGNALS};
use super::plan::Plan;
use super::switches::Switches;
use super::system::{self, Context};
use crate::failure::Failure;
use crate::output;

/// How long a process has to end by itself once it is asked to.
const GRACE: Duration = Duration::from_secs(2);

struct Caught {
    signal: Signal,
    /// If so, the command has had it too.
    is_from_terminal: bool,
}

pub struct Session {
    entrance: Entrance,
    caught: Receiver<Caught>,
    is_building: Arc<AtomicBool>,
}

impl Session {
    /// Catches signals. Until [`Self::run`], those that stop the lab do so at once.
    pub fn open(entrance: Entrance) -> Result<Self, Failure> {
        let is_building = Arc::new(AtomicBool::new(true));
        let caught = catch_signals(&is_building).trying_to("handle signals")?;
        Ok(Self { entrance, caught, is_building })
    }

    /// Runs the command, or else a shell, and ends everything when it ends.
    pub fn run(self, words: &[OsString], plan: &Plan, switches: Switches) -> Result<ExitCode, Failure> {
        let is_interactive = words.is_empty() && self.entrance.has_terminal;
        if is_interactive {
            self.greet(plan);
            // Job control needs a process group that the shell can see.
            setpgid(Pid::this(), Pid::this())
                .and_then(|()| isolate::take_terminal())
                .trying_to("take the terminal")?;
        }
        let mut command = command(words);
        self.is_building.store(false, Ordering::SeqCst);
        let status = match command.spawn() {
            Ok(child) => self.supervise(Pid::from_raw(child.id() as i32), is_interactive, &switches),
            Err(error) => system::not_started(&command, &error),
        };
        let stopped = switches.stop();
        self.dismiss_the_rest();
        stopped.map(|()| status)
    }

    fn greet(&self, plan: &Plan) {
        let [first, last] = [0, plan.hosts.len() - 1].map(|index| &plan.hosts[index].name);
        output::note(format_args!(
            "This shell is in the lab, and `exit` removes it all.\n  \
             Run on a host:          tagline lab exec {first} ping {last}\n  \
             List the ports:         ip -brief link\n  \
             Reload; see counters:   kill -HUP 1; kill -USR1 1\n  \
             Join from elsewhere:    nsenter --all --preserve-credentials --wd --target {}",
            self.entrance.outer_id
        ));
    }

    fn supervise(&self, command: Pid, is_interactive: bool, switches: &Switches) -> ExitCode {
        let mut stop: Option<(Signal, Instant)> = None;
        loop {
            while let Ok(Some((child, status))) = system::reap() {
                if child == command {
                    return status;
                }
            }
            let deadline = stop.map_or_else(never, |(_, deadline)| at(deadline));
            let caught = select! {
                recv(self.caught) -> caught => caught.ok(),
                recv(switches.ended()) -> _ => None,
                recv(deadline) -> _ => None,
            };
            match caught {
                None => return stop.map_or(1, |(signal, _)| system::signalled(signal as i32)).into(),
                Some(Caught { is_from_terminal: true, .. }) => {}
                Some(Caught { signal: signal @ (Signal::SIGINT | Signal::SIGTERM), .. }) => {
                    // An interactive shell ignores both.
                    let _ = kill(command, if is_interactive { Signal::SIGHUP } else { signal });
                    stop.get_or_insert((signal, Instant::now() + GRACE));
                }
                Some(Caught { signal: signal @ (Signal::SIGHUP | Signal::SIGUSR1), .. }) => {
                    switches.signal(signal);
                }
                Some(_) => {}
            }
        }
    }

    /// Lets background processes finish their files before the kernel kills them.
    fn dismiss_the_rest(&self) {
        // To the first process of a namespace, -1 means the others in it, and to any other far more.
        assert_eq!(process::id(), 1);
        for signal in [Signal::SIGTERM, Signal::SIGCONT] {
            let _ = kill(Pid::from_raw(-1), signal);
        }
        let deadline = Instant::now() + GRACE;
        while system::reap().is_ok_and(|ended| ended.is_some() || self.caught.recv_deadline(deadline).is_ok())
        {
        }
    }
}

fn catch_signals(is_building: &Arc<AtomicBool>) -> io::Result<Receiver<Caught>> {
    for signal in [SIGINT, SIGTERM] {
        register_conditional_shutdown(signal, system::signalled(signal).into(), Arc::clone(is_building))?;
    }
    let numbers = SIGNALS.map(|signal| signal as c_int).into_iter().chain([SIGXFSZ]);
    let (mut signals, (sender, caught)) = (SignalsInfo::<WithRawSiginfo>::new(numbers)?, unbounded());
    SigSet::from_iter(SIGNALS).thread_unblock()?;
    thread::Builder::new().name("signals".into()).spawn(move || {
        for details in signals.forever() {
            if let Ok(signal) = Signal::try_from(details.si_signo) {
                let _ = sender.send(Caught { signal, is_from_terminal: details.si_code == SI_KERNEL });
            }
        }
    })?;
    Ok(caught)
}

fn command(words: &[OsString]) -> Command {
    let shell = || env::var_os("SHELL").filter(|shell| !shell.is_empty()).unwrap_or("/bin/sh".into());
    let mut command = Command::new(words.first().cloned().unwrap_or_else(shell));
    let mut path = OsString::from(format!("{}:", files::PROGRAMS));
    path.push(env::var_os("PATH").unwrap_or("/usr/sbin:/usr/bin:/sbin:/bin".into()));
    command.args(words.iter().skip(1)).env("PATH", path);
    command
}
