//! Other processes, and the errors of system calls.

#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::{env, fs, thread};

use nix::errno::Errno;
use nix::libc;
use nix::unistd::{self, AccessFlags, ForkResult, Pid, access};

use crate::failure::Failure;

pub trait Context<T> {
    /// Says what could not be done, and what privileges it takes if those were lacking.
    fn trying_to(self, action: impl Display) -> Result<T, Failure>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn trying_to(self, action: impl Display) -> Result<T, Failure> {
        self.map_err(Into::into).map_err(|error: io::Error| {
            let advice = match error.kind() {
                ErrorKind::PermissionDenied => {
                    "; a lab needs root (CAP_SYS_ADMIN, CAP_NET_ADMIN and CAP_NET_RAW; in a container, \
                     --privileged), or a system that lets users make user namespaces"
                }
                ErrorKind::StorageFull => "; see the limits in /proc/sys/user",
                _ => "",
            };
            Failure::Fault(format!("cannot {action}: {error}{advice}"))
        })
    }
}

/// A program that the lab needs.
pub struct Tool {
    name: &'static str,
    path: PathBuf,
    variables: &'static [(&'static str, &'static str)],
}

impl Tool {
    /// Looks on `PATH`, then in the folders that only root's `PATH` tends to have.
    pub fn find(name: &'static str, package: &str) -> Result<Self, Failure> {
        let path = env::var_os("PATH").unwrap_or_default();
        let folders =
            env::split_paths(&path).chain(["/usr/local/sbin", "/usr/sbin", "/sbin"].map(PathBuf::from));
        let mut paths = folders.map(|folder| folder.join(name));
        match paths.find(|path| path.is_file() && access(path, AccessFlags::X_OK).is_ok()) {
            Some(path) => Ok(Self { name, path, variables: &[] }),
            None => Err(Failure::Fault(format!("the lab needs the program `{name}`; install {package}"))),
        }
    }

    pub fn with_variables(self, variables: &'static [(&'static str, &'static str)]) -> Self {
        Self { variables, ..self }
    }

    /// Runs it to its end, with `input` on its standard input.
    pub fn run(&self, arguments: &[impl AsRef<OsStr>], input: &str) -> Result<(), Failure> {
        let mut command = Command::new(&self.path);
        command.args(arguments).envs(self.variables.iter().copied());
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
        let output = command.spawn().and_then(|mut child| {
            let stdin = child.stdin.take();
            thread::scope(|scope| {
                // If it stops reading, its status says why.
                scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(input.as_bytes())));
                child.wait_with_output()
            })
        });
        let output = output.trying_to(format_args!("run `{}`", self.name))?;
        if output.status.success() {
            return Ok(());
        }
        let complaint = String::from_utf8_lossy(&output.stderr);
        Err(Failure::Fault(format!("`{}` failed ({}): {}", self.name, output.status, complaint.trim())))
    }
}

/// Reports a user's command that did not start, and gives the status that a shell would.
pub fn not_started(command: &Command, error: &io::Error) -> ExitCode {
    Failure::Fault(format!("cannot run `{}`: {error}", command.get_program().display())).report();
    ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
}

/// The status of a process that this signal has ended, as a shell gives it.
pub fn signalled(signal: i32) -> u8 {
    128 + signal as u8
}

/// A child that has ended, if there is one yet, with its status. It is an error to have no children.
pub fn reap() -> nix::Result<Option<(Pid, ExitCode)>> {
    let mut status = 0;
    // Not nix's `waitpid`, which loses a child that a real-time signal has ended.
    // SAFETY: `status` is valid for the one integer that is written.
    let child = Errno::result(unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) })?;
    let code = match libc::WIFSIGNALED(status) {
        true => signalled(libc::WTERMSIG(status)),
        false => libc::WEXITSTATUS(status) as u8,
    };
    Ok((child > 0).then(|| (Pid::from_raw(child), code.into())))
}

/// Copies the process, and gives the original the copy's id. No other thread may be running.
pub fn fork() -> nix::Result<Option<Pid>> {
    if fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        return Err(Errno::EBUSY);
    }
    // SAFETY: with one thread, the copy inherits no lock that another holds.
    Ok(match unsafe { unistd::fork() }? {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => None,
    })
}
