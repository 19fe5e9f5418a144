//! `tagline switch`: the live software switch.

pub mod control;
pub mod pipes;

use std::num::{NonZeroU16, NonZeroUsize};
use std::path::PathBuf;
use std::sync::Arc;

use tagline_compiler::tables::Network;
use tagline_compiler::{Location, SwitchId};
use tagline_ctrl::control::{Controller, Memory, Software};
use tagline_dataplane::live::{self, Io, Options, Port, Switch, Tables};
use tagline_dataplane::{SharedState, StateChange};

use self::control::{Control, Signals, keep_state};
use self::pipes::Pipes;
use crate::control::{OpenFlowArgs, Service, Source};
use crate::failure::Failure;
use crate::place::{Place, SwitchName};
use crate::policy::PolicyArgs;
use crate::running::RunningArgs;
use crate::status::Style;

/// Forward between live interfaces
///
/// With --listen or --connect, it also runs the policy's other switches over OpenFlow.
///
/// SIGHUP reloads the policy, and SIGUSR1 prints the counters. SIGINT and SIGTERM print them and exit.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArgs,

    /// Give a port an interface; repeat for each port
    #[arg(long = "port", required = true, value_name = "[SWITCH@]PORT=INTERFACE", value_parser = parse_port)]
    interfaces: Vec<(Place, String)>,

    /// Run only these switches and those of --port [default: also all that links without interfaces lead to]
    #[arg(long = "switch", value_name = "SWITCH", value_delimiter = ',')]
    switches: Option<Vec<SwitchName>>,

    /// The kind of I/O
    #[arg(long, value_enum, default_value_t = IoChoice::Auto)]
    io: IoChoice,

    /// Worker threads [default: one for each of --cpus, or 1]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroU16>,

    /// Pin the workers to these CPUs, in turn
    #[arg(long, value_name = "CPU,...", value_delimiter = ',')]
    cpus: Vec<usize>,

    /// Spin instead of sleeping when idle, for the least latency
    #[arg(long)]
    busy_poll: bool,

    /// Print the counters as one line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    running: RunningArgs,

    #[command(flatten)]
    openflow: OpenFlowArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum IoChoice {
    /// AF_XDP on each port that can have it, else AF_PACKET
    Auto,
    /// AF_XDP on every port, or an error
    Afxdp,
    /// AF_PACKET on every port
    Packet,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let signals = Signals::catch_requests()?;
    if args.openflow.has_addresses() {
        return run_with_openflow(&args, &signals);
    }
    args.openflow.check_unused()?;
    let tables = args.tables()?;
    let (state, file) = args.running.open(tables.network())?;
    let mut options = args.options();
    options.state = Some(SharedState::new(Arc::clone(tables.network()), state));
    // Until here there was nothing to put back, and a long compile could be interrupted.
    signals.catch_stops()?;
    let socket = args.running.server.bind("switch", &args.policy.path)?;
    let switch = Switch::start(tables, &options)?;
    let pipes = Pipes::create(&args.running.pipes)?;
    let (saver, server) = (keep_state(file, &switch)?, socket.serve()?);
    let style = args.style();
    Control { switch, pipes, style, saver, server, compile: Arc::new(move || args.tables()) }
        .run(&signals.caught)
}

/// Here a switch runs in this process only if the command line names it.
fn run_with_openflow(args: &Args, signals: &Signals) -> Result<(), Failure> {
    let mut options = args.openflow.options()?;
    let (switches, ports) = args.numbered();
    let source = Source::new(args.policy.clone(), args.running.gate, switches, ports)?;
    let (policy, compiled) = source.load()?;
    let network = compiled.network.clone();
    let ports = args.ports(&network)?;
    let others = find_switches(&network, args.switches.as_deref().unwrap_or_default())?;
    let tables = Tables::new(network.clone(), ports.clone(), Some(&others))?;
    let switches = tables.switches().to_vec();
    let (state, file) = args.running.open(&network)?;
    let (state, mut own_options) = (SharedState::new(network.clone(), state), args.options());
    own_options.state = Some(state.clone());
    options.memory = Some(Memory::lent(move |visit| state.update(|_, state| visit(state))));
    signals.catch_stops()?;
    let socket = args.running.server.bind("switch", &args.policy.path)?;
    let switch = Arc::new(Switch::start(tables, &own_options)?);
    let pipes = Pipes::create(&args.running.pipes)?;

    let (locations, running) = (ports.iter().map(|port| port.at).collect(), Arc::downgrade(&switch));
    let publish = move |network| {
        let switch = running.upgrade().ok_or("it has stopped")?;
        let tables = Tables::new(network, ports.clone(), Some(&others));
        tables.and_then(|tables| switch.publish(tables)).map_err(|error| error.to_string())
    };
    let software = Software::new(switches, locations, network, publish);
    let controller = Controller::start(policy, compiled, Some(software), options)?;
    let notifier = controller.notifier();
    switch.state().listen(move |changes| {
        notifier.changed(changes.iter().filter_map(|change| match change {
            StateChange::Learned(past, packet) => Some((*past, **packet)),
            _ => None,
        }));
    });
    // The switch has been forwarding for a moment, with nobody to tell.
    controller.notifier().changed_anything();
    let (saver, server) = (keep_state(file, &switch)?, socket.serve()?);
    tracing::info!("forwarding");
    Service { controller, source, switch: Some(switch), pipes, style: args.style(), saver, server }
        .run(&signals.caught)
}

impl Args {
    fn style(&self) -> Style {
        if self.json { Style::Json } else { Style::Text }
    }

    /// The switches and ports that are named by number.
    fn numbered(&self) -> (Vec<SwitchId>, Vec<Location>) {
        let places = || self.interfaces.iter().map(|(place, _)| place);
        let others = self.switches.iter().flatten().filter_map(SwitchName::number);
        let numbered: Vec<_> = places().filter_map(Place::number).chain(others).collect();
        let location = |place: &Place| Some(Location { switch: place.number()?, port: place.port });
        (numbered, places().filter_map(location).collect())
    }

    fn ports(&self, network: &Network) -> Result<Vec<Port>, Failure> {
        let port = |(place, interface): &(Place, String)| Ok(Port::new(place.resolve(network)?, interface));
        self.interfaces.iter().map(port).collect()
    }

    /// Reads and compiles the policy.
    fn tables(&self) -> Result<Tables, Failure> {
        let (numbered, live_ports) = self.numbered();
        let network = Arc::new(self.running.gate.compile(&self.policy, &numbered, &live_ports)?);
        let ports = self.ports(&network)?;
        let others = self.switches.as_deref().map(|names| find_switches(&network, names)).transpose()?;
        Ok(Tables::new(network, ports, others.as_deref())?)
    }

    fn options(&self) -> Options {
        let mut options = Options::default();
        options.io = match self.io {
            IoChoice::Auto => Io::Auto,
            IoChoice::Afxdp => Io::AfXdp,
            IoChoice::Packet => Io::Packet,
        };
        let threads = self.threads.map(NonZeroUsize::from).or(NonZeroUsize::new(self.cpus.len()));
        options.threads = threads.unwrap_or(options.threads);
        options.cpus.clone_from(&self.cpus);
        options.busy_poll = self.busy_poll;
        options
    }
}

fn find_switches(network: &Network, names: &[SwitchName]) -> Result<Vec<SwitchId>, Failure> {
    names.iter().map(|name| Ok(name.resolve(network)?.id)).collect()
}

fn split_pair<'a>(text: &'a str, form: &str) -> Result<(&'a str, &'a str), String> {
    text.split_once('=').filter(|(_, right)| !right.is_empty()).ok_or_else(|| format!("expected {form}"))
}

fn parse_port(text: &str) -> Result<(Place, String), String> {
    let (place, interface) = split_pair(text, "[SWITCH@]PORT=INTERFACE, such as 1=eth0")?;
    Ok((place.parse()?, interface.into()))
}

pub fn parse_pipe(text: &str) -> Result<(String, PathBuf), String> {
    split_pair(text, "NAME=FILE").map(|(name, path)| (name.into(), path.into()))
}

impl From<live::Error> for Failure {
    fn from(error: live::Error) -> Self {
        if error.is_bad_input() { Self::BadInput(error.to_string()) } else { Self::Fault(error.to_string()) }
    }
}
