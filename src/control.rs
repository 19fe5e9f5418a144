//! `tagline control`: runs a policy on OpenFlow switches.

mod arguments;
mod report;
mod service;
mod source;

use std::path::PathBuf;

use tagline_ctrl::control::{Controller, Error, Memory};

pub use self::arguments::OpenFlowArgs;
pub use self::service::{Service, keep_state};
pub use self::source::Source;
use crate::check::Gate;
use crate::failure::Failure;
use crate::output;
use crate::policy::PolicyArgs;
use crate::state::StateArgs;
use crate::status::SocketArgs;
use crate::switch::control::Signals;
use crate::switch::parse_pipe;
use crate::switch::pipes::Pipes;
use crate::switch::report::Style;

/// Run a policy on OpenFlow switches
///
/// It listens on 127.0.0.1:6653 unless --listen or --connect says otherwise. SIGHUP reloads the policy, and SIGUSR1
/// prints the counters. SIGINT and SIGTERM print them and exit; the switches keep their flows.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArgs,

    /// Print what would change on each switch, and change nothing
    #[arg(long, conflicts_with_all = ["pipes", "json"])]
    dry_run: bool,

    /// Write the frames of a pipe to a pcap file; repeat for each pipe
    #[arg(long = "pipe", value_name = "NAME=FILE", value_parser = parse_pipe)]
    pipes: Vec<(String, PathBuf)>,

    /// Print the counters as one line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    gate: Gate,

    #[command(flatten)]
    state: StateArgs,

    #[command(flatten)]
    socket: SocketArgs,

    #[command(flatten)]
    openflow: OpenFlowArgs,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let signals = Signals::catch_requests()?;
    let mut options = args.openflow.options()?;
    let source = Source::new(args.policy.clone(), args.gate, Vec::new(), Vec::new())?;
    let (policy, compiled) = source.load()?;
    if args.dry_run {
        options.memory = Some(Memory::new(args.state.read_if_there(&compiled.network)?));
        let preview = Controller::preview(policy, compiled, options)?;
        output::print(&preview.text)?;
        return if preview.is_complete {
            Ok(())
        } else {
            Err(Failure::Fault("some switches are not connected".into()))
        };
    }
    Pipes::check(&args.pipes, &compiled.network)?;
    let (state, file) = args.state.open(&compiled.network, &Pipes::paths(&args.pipes))?;
    options.memory = Some(Memory::new(state));
    let pipes = Pipes::create(&args.pipes)?;
    signals.catch_stops()?;
    let socket = args.socket.bind("control", &args.policy.path)?;
    let controller = Controller::start(policy, compiled, None, options)?;
    let style = if args.json { Style::Json } else { Style::Text };
    let (saver, server) = (keep_state(file, &controller)?, socket.serve()?);
    Service { controller, source, switch: None, pipes, style, saver, server }.run(&signals.caught)
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Policy(_) => Self::BadInput(error.to_string()),
            _ => Self::Fault(error.to_string()),
        }
    }
}
