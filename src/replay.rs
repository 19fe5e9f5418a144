//! `tagline replay`: runs captures through the whole network.

pub mod arrival;
mod page;
mod progress;
mod report;

use std::io;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::flag;
use tagline_dataplane::SharedState;
use tagline_dataplane::replay::{Options, Repeat, ReplayError, replay};

use self::arrival::{Arrival, FrameLimit};
use self::page::Page;
use self::report::Summary;
use crate::failure::Failure;
use crate::output;
use crate::policy::{self, PolicyArgs};
use crate::state::{StateArgs, StateSummary};

const MAX_THREADS: usize = 1024;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArgs,

    /// A pcap or pcapng file, perhaps gzipped, or `-` for standard input; and where it arrives (default 1@1)
    #[arg(
        required = true,
        value_name = "[[SWITCH@]PORT=]CAPTURE",
        value_parser = OsStringValueParser::new().try_map(Arrival::parse),
    )]
    captures: Vec<Arrival>,

    /// Write what leaves each port to DIR/SWITCH-PORT.pcap, and each pipe to DIR/pipe.NAME.pcap
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Write a page with the traffic on each link, the busiest and the unused rules, and the latency
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,

    /// Also count and write the frames on links between switches, tags and all
    #[arg(long)]
    links: bool,

    /// Worker threads; the results are the same for any number
    #[arg(long, value_name = "N", default_value = "1", value_parser = parse_threads)]
    threads: NonZeroUsize,

    /// Go through the captures N times
    #[arg(long, value_name = "N", default_value = "1")]
    loops: NonZeroU64,

    /// Go through the captures, whole, until S seconds have passed
    #[arg(long, value_name = "S", conflicts_with = "loops", value_parser = parse_seconds)]
    seconds: Option<Duration>,

    #[command(flatten)]
    frame_limit: FrameLimit,

    /// Print the results as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    state: StateArgs,
}

pub fn run(args: Args) -> Result<(), Failure> {
    // A mistyped path should not have to wait for a long compile.
    let captures = Arrival::open_all(&args.captures)?;
    args.report.as_deref().map_or(Ok(()), |path| page::file::check(path, args.out.as_deref()))?;
    let switches: Vec<_> = args.captures.iter().filter_map(|arrival| arrival.place.number()).collect();
    let program = args.policy.load(&switches, &[])?;
    let network = Arc::new(policy::compile(&program)?);
    // Only the page quotes the source, which may be large.
    let page = args.report.as_deref().zip(Some(program));
    let ports = args.captures.iter().map(|arrival| arrival.place.resolve(&network));
    let captures = ports.collect::<Result<Vec<_>, _>>()?.into_iter().zip(captures).collect();

    args.out.as_deref().map_or(Ok(()), |folder| args.state.keep_clear_of(folder))?;
    let others = args.captures.iter().filter_map(Arrival::file).chain(args.report.as_deref());
    let (state, mut file) = args.state.open(&network, &Vec::from_iter(others))?;
    let state = SharedState::new(Arc::clone(&network), state);

    let mut options = Options::default();
    options.state = Some(state.clone());
    options.threads = args.threads;
    options.repeat = args.seconds.map_or(Repeat::Loops(args.loops), Repeat::For);
    options.out = args.out;
    options.links = args.links;
    options.max_frame = args.frame_limit.bytes();
    options.survey = page.is_some();

    catch_signals(&options.stop).map_err(|error| Failure::Fault(format!("cannot catch signals: {error}")))?;
    let report = replay(Arc::clone(&network), captures, &options, progress::bar())?;
    for warning in &report.warnings {
        output::note(format_args!("warning: {warning}"));
    }
    if report.is_stopped {
        output::note("warning: interrupted; the results cover the packets read so far");
    }

    let (summary, saved) = state.read(|_, state| {
        (
            Summary::new(&network, &report, StateSummary::new(&network, state), args.threads.get()),
            file.save(state),
        )
    });
    let printed = output::print(&if args.json { summary.to_json() } else { summary.to_string() });
    let written = page.zip(report.survey.as_ref()).map_or(Ok(()), |((path, program), survey)| {
        let captures = &Vec::from_iter(args.captures.iter().map(Arrival::name));
        let page = Page { program: &program, captures, report: &report, survey, summary: &summary };
        page::file::write(path, &page.to_string())
    });
    printed.and(saved).and(written)
}

fn catch_signals(stop: &Arc<AtomicBool>) -> io::Result<()> {
    for signal in [SIGINT, SIGTERM] {
        // The first signal asks for a stop, and a second ends the process.
        flag::register_conditional_default(signal, Arc::clone(stop))?;
        flag::register(signal, Arc::clone(stop))?;
    }
    // Caught, this signal turns a write past `ulimit -f` into an error that can be reported.
    flag::register(SIGXFSZ, Arc::default()).map(drop)
}

impl From<ReplayError> for Failure {
    fn from(error: ReplayError) -> Self {
        if error.is_bad_input() { Self::BadInput(error.to_string()) } else { Self::Fault(error.to_string()) }
    }
}

fn parse_threads(text: &str) -> Result<NonZeroUsize, String> {
    let threads = text.parse().ok().filter(|threads: &NonZeroUsize| threads.get() <= MAX_THREADS);
    threads.ok_or_else(|| format!("expected a number from 1 to {MAX_THREADS}"))
}

pub fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("expected a number of seconds above 0")
}
