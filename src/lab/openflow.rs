//! The lab on Open vSwitch, whose tables come from the same controller as in `tagline control`.

use std::thread;
use std::time::{Duration, Instant};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use tagline_ctrl::control::{Controller, Memory, Progress};

use super::StartArgs;
use super::ovs::Ovs;
use super::plan::Plan;
use super::switches::{Start, Switches};
use super::system::Context;
use crate::control::{OpenFlowArgs, Service, Source, keep_state};
use crate::failure::Failure;
use crate::status::Style;
use crate::switch::pipes::Pipes;

/// How long the bridges may take to connect and be filled.
const PATIENCE: Duration = Duration::from_secs(300);

pub fn prepare(args: &StartArgs) -> Result<(Plan, Start), Failure> {
    let source = Source::new(args.policy.clone(), args.running.gate, Vec::new(), Vec::new())?;
    let (policy, compiled) = source.load()?;
    let plan = Plan::new(&compiled.network)?;
    let ovs = Ovs::find(&plan, &compiled.network)?;
    let (state, file) = args.running.open(&compiled.network)?;
    let start = move |args: &StartArgs, plan: &Plan, server| {
        // Open vSwitch would start without this privilege, and then forward nothing.
        socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)
            .trying_to("open a packet socket")?;
        // The default address is on the loopback interface, which is the lab's own.
        let mut options = OpenFlowArgs::default().options()?;
        options.memory = Some(Memory::new(state));
        let controller = Controller::start(policy, compiled, None, options)?;
        ovs.start(plan, controller.addresses()[0])?;
        wait_until_filled(&controller)?;
        let plan = plan.clone();
        let source = source.with_check(move |network| plan.check_fits(network));
        let pipes = Pipes::create(&args.running.pipes)?;
        let saver = keep_state(file, &controller)?;
        let service = Service { controller, source, switch: None, pipes, style: Style::Aside, saver, server };
        Switches::serve(|signals| service.run(signals))
    };
    Ok((plan, Box::new(start)))
}

fn wait_until_filled(controller: &Controller) -> Result<(), Failure> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match controller.progress() {
            Progress::InStep => return Ok(()),
            Progress::Underway if Instant::now() < deadline => thread::sleep(Duration::from_millis(5)),
            _ => return Err(Failure::Fault("Open vSwitch did not take the policy".into())),
        }
    }
}
