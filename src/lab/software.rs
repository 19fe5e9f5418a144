//! The lab on Tagline's own switch.

use std::sync::Arc;

use tagline_compiler::state::State;
use tagline_compiler::tables::Network;
use tagline_dataplane::SharedState;
use tagline_dataplane::live::{Io, Options, Port, Switch, Tables};
use tracing::subscriber::{NoSubscriber, with_default};
use tracing::{Level, enabled, info};

use super::StartArgs;
use super::plan::Plan;
use super::switches::{Start, Switches};
use crate::failure::Failure;
use crate::state::StateFile;
use crate::status::{Server, Style};
use crate::switch::control::{Control, keep_state};
use crate::switch::pipes::Pipes;

pub fn prepare(args: &StartArgs) -> Result<(Plan, Start), Failure> {
    let network = args.running.gate.compile(&args.policy, &[], &[])?;
    let (plan, state) = (Plan::new(&network)?, args.running.open(&network)?);
    Ok((plan, Box::new(|args, plan, server| start(args, plan, network, state, server))))
}

fn start(
    args: &StartArgs,
    plan: &Plan,
    network: Network,
    (state, file): (State, StateFile),
    server: Server,
) -> Result<Switches, Failure> {
    if !plan.other_links.is_empty() {
        info!("one-way links and shared segments are crossed inside the switch, and have no interfaces");
    }
    let mut options = Options::default();
    // Frames that AF_XDP carries are hidden from tcpdump.
    options.io = Io::Packet;
    let first = tables(plan, network)?;
    options.state = Some(SharedState::new(first.network().clone(), state));
    let start = || Switch::start(first, &options);
    // The switch logs a line for each port, which here would say the same of all.
    let switch = if enabled!(Level::DEBUG) { start() } else { with_default(NoSubscriber::new(), start) }?;
    let pipes = Pipes::create(&args.running.pipes)?;
    let (policy, gate, plan) = (args.policy.clone(), args.running.gate, plan.clone());
    let compile = Arc::new(move || {
        let network = gate.compile(&policy, &[], &[])?;
        plan.check_fits(&network)?;
        tables(&plan, network)
    });
    let saver = keep_state(file, &switch)?;
    let control = Control { switch, pipes, style: Style::Aside, compile, saver, server };
    Switches::serve(|signals| control.run(signals))
}

fn tables(plan: &Plan, network: Network) -> Result<Tables, Failure> {
    let ports = plan.interfaces.iter().map(|(&at, name)| Port::new(at, name)).collect();
    Ok(Tables::new(network.into(), ports, Some(&Vec::from_iter(plan.switches.keys().copied())))?)
}
