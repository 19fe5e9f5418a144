//! The lab on Tagline's own switch, which runs on threads of the lab's first process.

use std::ffi::c_int;
use std::panic;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use nix::sys::signal::Signal;
use tagline_compiler::tables::Network;
use tagline_dataplane::live::{Io, Options, Port, Switch, Tables};
use tracing::subscriber::{NoSubscriber, with_default};
use tracing::{Level, enabled, info};

use super::StartArgs;
use super::plan::Plan;
use super::session::Switches;
use super::system::Context;
use crate::failure::Failure;
use crate::switch::control::Control;
use crate::switch::pipes::Pipes;
use crate::switch::report::Style;

struct Software {
    /// The control thread stops when this is dropped.
    signals: Sender<c_int>,
    ended: Receiver<()>,
    control: JoinHandle<Result<(), Failure>>,
}

pub fn start(args: &StartArgs, plan: &Plan, network: Arc<Network>) -> Result<Box<dyn Switches>, Failure> {
    if !plan.other_links.is_empty() {
        info!("one-way links and shared segments are crossed inside the switch, and have no interfaces");
    }
    let mut options = Options::default();
    // Frames that AF_XDP carries are hidden from tcpdump.
    options.io = Io::Packet;
    let first = tables(plan, network)?;
    let start = || Switch::start(first, &options);
    // The switch logs a line for each port, which here would say the same of all.
    let switch = if enabled!(Level::DEBUG) { start() } else { with_default(NoSubscriber::new(), start) }?;
    let pipes = Pipes::create(&args.pipes)?;
    let (args, plan) = (args.clone(), plan.clone());
    let compile = Arc::new(move || tables(&plan, Arc::new(args.recompile(&plan)?)));
    let control = Control { switch, pipes, style: Style::Aside, compile };

    let ((signals, caught), (running, ended)) = (unbounded(), bounded(0));
    let serve = move || {
        let _running: Sender<()> = running;
        control.run(&caught)
    };
    let control = thread::Builder::new().name("control".into()).spawn(serve).trying_to("start a thread")?;
    Ok(Box::new(Software { signals, ended, control }))
}

fn tables(plan: &Plan, network: Arc<Network>) -> Result<Tables, Failure> {
    let ports = plan.interfaces.iter().map(|(&at, name)| Port::new(at, name)).collect();
    Ok(Tables::new(network, ports, Some(&plan.switches))?)
}

impl Switches for Software {
    fn signal(&self, signal: Signal) {
        let _ = self.signals.send(signal as c_int);
    }

    fn ended(&self) -> &Receiver<()> {
        &self.ended
    }

    fn stop(self: Box<Self>) -> Result<(), Failure> {
        drop(self.signals);
        self.control.join().unwrap_or_else(|panic| panic::resume_unwind(panic))
    }
}
