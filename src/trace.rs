//! `tagline trace`: a packet's way through the tables, with the source lines and the state that decided it.

mod tracer;

use std::ffi::OsString;
use std::io::{self, Write};
use std::num::NonZeroU64;
use std::ops::ControlFlow;

use clap::builder::{OsStringValueParser, TypedValueParser};
use tagline_compiler::state::State;
use tagline_compiler::tables::{Arrival, Network};
use tagline_compiler::{Location, Program};
use tagline_dataplane::replay::{ReplayError, for_each_frame};

use self::tracer::Tracer;
use crate::failure::Failure;
use crate::output;
use crate::policy::{self, PolicyArgs};
use crate::replay::arrival::{Arrival as CaptureArg, FrameLimit};
use crate::state::StateArgs;

#[derive(clap::Args)]
#[command(mut_arg("state_file", |arg| arg.help("Start from the variables and facts in FILE, which is only read")))]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArgs,
    /// The packet and where it arrives, such as 'port = 1, ip4Dst = 10.0.0.2' or 'at(h1), ip4Dst = h2'. Several
    /// are traced in turn, after any captures. A capture may be named here too, as for `replay`
    #[arg(value_name = "PACKET", required_unless_present = "captures")]
    inputs: Vec<OsString>,
    /// Follow this capture, and trace each of its packets unless others are picked; repeat to merge several
    #[arg(
        long = "capture",
        value_name = "[[SWITCH@]PORT=]CAPTURE",
        value_parser = OsStringValueParser::new().try_map(CaptureArg::parse),
    )]
    captures: Vec<CaptureArg>,
    /// Trace only the Nth packet of the captures, from 1, and read no further
    #[arg(long, value_name = "N")]
    packet: Option<NonZeroU64>,
    #[command(flatten)]
    state: StateArgs,
    #[command(flatten)]
    frame_limit: FrameLimit,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let (mut sources, mut descriptions) = (args.captures, Vec::new());
    for input in args.inputs {
        match CaptureArg::parse(input.clone()) {
            Ok(capture) if capture.looks_like_a_file() => sources.push(capture),
            _ => descriptions.push(input.to_string_lossy().into_owned()),
        }
    }
    if args.packet.is_some() && sources.is_empty() {
        return Err(Failure::BadInput(
            "`--packet` picks a packet of a capture; name one with `--capture`".into(),
        ));
    }
    let mut captures = CaptureArg::open_all(&sources)?;
    let mut switches: Vec<_> = sources.iter().filter_map(|source| source.place.number()).collect();
    let mut program = Program::load(&args.policy.path, &args.policy.options(&switches, &[]))?;
    let described =
        descriptions.iter().map(|text| program.sample_frame(text)).collect::<Result<Vec<_>, _>>()?;
    if described.iter().any(|(at, _)| program.switches().all(|switch| switch != at.switch)) {
        switches.extend(described.iter().map(|(at, _)| at.switch));
        program = program.on(&switches, &[]);
    }
    let network = policy::compile(&program)?;
    let ports = sources.iter().map(|source| source.place.resolve(&network)).collect::<Result<Vec<_>, _>>()?;
    ports.iter().chain(described.iter().map(|(at, _)| at)).try_for_each(|&at| check_entry(&network, at))?;

    let tracer = Tracer { program: &program, network: &network };
    let mut run = Run { tracer, state: args.state.read(&network)?, has_shown: false };
    let (picked, mut count, mut read) = (args.packet.map(NonZeroU64::get), 0, Ok(Vec::new()));
    output::write(|out| {
        let mut written = Ok(());
        read = for_each_frame(&mut captures, args.frame_limit.bytes(), |source, frame, length| {
            count += 1;
            let arrival = Arrival { length: length.into(), ..Arrival::new(ports[source], frame.to_vec(), 0) };
            if picked.map_or(described.is_empty(), |picked| picked == count) {
                written = run.show(&format!("packet {count}"), arrival, out);
            } else if !network.schema.is_empty() {
                network.follow_in(&mut run.state, arrival);
            }
            if written.is_err() || picked == Some(count) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        written?;
        let is_ready = read.is_ok() && picked.is_none_or(|picked| picked == count);
        let mut rest = described.into_iter().filter(|_| is_ready);
        rest.try_for_each(|(at, frame)| run.show("packet", Arrival::new(at, frame, 0), out))
    })?;
    for warning in read.map_err(ReplayError::from)? {
        output::note(format_args!("warning: {warning}"));
    }
    match picked {
        Some(picked) if picked > count => {
            Err(Failure::BadInput(format!("there is no packet {picked}; the captures hold {count}")))
        }
        _ => Ok(()),
    }
}

fn check_entry(network: &Network, at: Location) -> Result<(), Failure> {
    if network.switch(at.switch).is_none() {
        return Err(Failure::BadInput(format!("the network has no switch {}", at.switch)));
    }
    if network.link_to(at).is_some() {
        let port = network.location_name(at);
        return Err(Failure::BadInput(format!(
            "a link ends at {port}; packets enter at ports that face hosts"
        )));
    }
    Ok(())
}

/// Packets in turn, each in the state that those before it left.
struct Run<'a> {
    tracer: Tracer<'a>,
    state: State,
    has_shown: bool,
}

impl Run<'_> {
    fn show(&mut self, title: &str, arrival: Arrival, out: &mut impl Write) -> io::Result<()> {
        if std::mem::replace(&mut self.has_shown, true) {
            writeln!(out)?;
        }
        let (journey, explanations) = self.tracer.network.explain_in(&mut self.state, arrival);
        self.tracer.journey(title, &journey, &explanations, out)
    }
}
