//! `tagline control`: runs a policy on OpenFlow switches.

mod arguments;
mod service;
mod source;

use tagline_ctrl::control::{Controller, Error, Memory};

pub use self::arguments::OpenFlowArgs;
pub use self::service::{Service, keep_state};
pub use self::source::Source;
use crate::failure::Failure;
use crate::output;
use crate::policy::PolicyArgs;
use crate::running::RunningArgs;
use crate::status::Style;
use crate::switch::control::Signals;
use crate::switch::pipes::Pipes;

/// Run a policy on OpenFlow switches
///
/// It listens on 127.0.0.1:6653 unless --listen or --connect says otherwise. SIGHUP reloads the policy, and SIGUSR1
/// prints the counters. SIGINT and SIGTERM print them and exit; the switches keep their flows.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArgs,

    /// Print what would change on each switch, and change nothing
    #[arg(long, conflicts_with_all = ["pipes", "json", "metrics"])]
    dry_run: bool,

    /// Print the counters as one line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    running: RunningArgs,

    #[command(flatten)]
    openflow: OpenFlowArgs,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let signals = Signals::catch_requests()?;
    let mut options = args.openflow.options()?;
    let source = Source::new(args.policy.clone(), args.running.gate, Vec::new(), Vec::new())?;
    let (policy, compiled) = source.load()?;
    if args.dry_run {
        options.memory = Some(Memory::new(args.running.state.read_if_there(&compiled.network)?));
        let preview = Controller::preview(policy, compiled, options)?;
        output::print(&preview.text)?;
        return if preview.is_complete {
            Ok(())
        } else {
            Err(Failure::Fault("some switches are not connected".into()))
        };
    }
    let (state, file) = args.running.open(&compiled.network)?;
    options.memory = Some(Memory::new(state));
    let pipes = Pipes::create(&args.running.pipes)?;
    signals.catch_stops()?;
    let socket = args.running.server.bind("control", &args.policy.path)?;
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
