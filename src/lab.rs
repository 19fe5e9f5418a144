//! `tagline lab`: a policy's topology, built from network namespaces and veth pairs.
//!
//! Nothing here cleans up, so no path can forget to. The lab is a set of namespaces that have no name outside it:
//! one of processes, one of mounts, and one of networks for the switches and for each host. Its first process
//! builds the network, runs the switches and starts the command. When that process ends, however it ends, the
//! kernel kills all the others, and the mounts and interfaces go with them. The process that the user started
//! stays outside, passes signals in, and takes the first process with it if it is killed.

mod exec;
mod files;
mod isolate;
mod openflow;
mod ovs;
mod plan;
mod session;
mod software;
mod switches;
mod system;
mod wiring;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{ArgMatches, FromArgMatches};

pub use self::files::FOLDER;
use self::isolate::Side;
use self::session::Session;
use self::system::Tool;
use crate::failure::Failure;
use crate::policy::PolicyArgs;
use crate::running::RunningArgs;

/// Clap cannot derive arguments that a subcommand replaces, when they hold other groups.
pub enum Args {
    Start(Box<StartArgs>),
    Exec(exec::Args),
}

/// Build the topology from network namespaces, run the switches, and start a shell or a command
///
/// The exit status is the command's, and nothing is left behind. SIGHUP reloads the policy, and SIGUSR1 prints
/// the counters.
#[derive(clap::Args)]
pub struct StartArgs {
    #[command(flatten)]
    policy: PolicyArgs,

    /// What the switches are
    #[arg(long, value_name = "KIND", value_enum, default_value_t = Kind::Tagline)]
    switch: Kind,

    /// Let hosts find each other by ARP, instead of telling each the others' MAC addresses
    #[arg(long)]
    arp: bool,

    #[command(flatten)]
    running: RunningArgs,

    /// What to run in the lab [default: $SHELL]
    #[arg(last = true)]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// Tagline's software switch
    Tagline,
    /// Bridges of a private Open vSwitch, run over OpenFlow
    Ovs,
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    match args {
        Args::Start(args) => start(*args),
        Args::Exec(args) => exec::run(args),
    }
}

fn start(args: StartArgs) -> Result<ExitCode, Failure> {
    let (plan, start_switches) = match args.switch {
        Kind::Tagline => software::prepare(&args)?,
        Kind::Ovs => openflow::prepare(&args)?,
    };
    let ip = Tool::find("ip", "iproute2")?;
    let socket = args.running.server.bind("lab", &args.policy.path)?;

    let entrance = match isolate::split()? {
        Side::Outside(lab) => return lab.wait(),
        Side::Inside(entrance) => entrance,
    };
    let session = Session::open(entrance)?;
    files::mount(&plan)?;
    wiring::build(&plan, &ip, args.arp)?;
    let switches = start_switches(&args, &plan, socket.serve()?)?;
    session.run(&args.command, &plan, switches)
}

impl clap::Args for Args {
    fn augment_args(command: clap::Command) -> clap::Command {
        StartArgs::augment_args(command)
            .subcommand(exec::Args::augment_args(clap::Command::new("exec")))
            .subcommand_negates_reqs(true)
            .disable_help_subcommand(true)
            .override_usage(
                "tagline lab [OPTIONS] <POLICY> [-- <COMMAND>...]\n       tagline lab exec <HOST> <COMMAND>...",
            )
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Args {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        match matches.subcommand() {
            Some((_, matches)) => exec::Args::from_arg_matches(matches).map(Self::Exec),
            None => StartArgs::from_arg_matches(matches).map(|args| Self::Start(args.into())),
        }
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|args| *self = args)
    }
}
