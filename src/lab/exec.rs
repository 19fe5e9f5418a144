//! `tagline lab exec`: becomes a command on one of the lab's hosts.

use std::ffi::OsString;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};

use nix::sched::{CloneFlags, unshare};
use nix::unistd::sethostname;

use super::system::{self, Context};
use super::{files, wiring};
use crate::failure::Failure;

/// An error names at most this many hosts.
const MOST_NAMED: usize = 9;

/// Inside a lab, run a command on one of its hosts
#[derive(clap::Args)]
pub struct Args {
    /// The host's name
    host: String,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(Args { host, command: words }: Args) -> Result<ExitCode, Failure> {
    check_host(&host)?;
    wiring::enter(&host)?;
    unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWUTS).trying_to("make namespaces")?;
    files::keep_mounts_inside()?;
    files::show_interfaces();
    // Only for prompts, so a name that is too long can be done without.
    let _ = sethostname(&host);
    let mut command = Command::new(&words[0]);
    let error = command.args(&words[1..]).exec();
    Ok(system::not_started(&command, &error))
}

fn check_host(host: &str) -> Result<(), Failure> {
    if !Path::new(files::FOLDER).exists() {
        return Err(Failure::BadInput("this is not inside a lab; `tagline lab POLICY` starts one".into()));
    }
    let entries = fs::read_dir(files::NAMESPACES).trying_to("list the hosts")?;
    let mut hosts = Vec::from_iter(entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok()));
    if hosts.iter().any(|name| name == host) {
        return Ok(());
    }
    hosts.sort();
    if hosts.len() > MOST_NAMED {
        hosts.splice(MOST_NAMED.., ["...".into()]);
    }
    Err(Failure::BadInput(format!("the lab has no host `{host}`; it has {}", hosts.join(", "))))
}
