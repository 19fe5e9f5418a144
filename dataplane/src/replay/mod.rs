//! Runs captures through a network, on several threads, with the results of one.
//!
//! The merged captures form one sequence of frames. A worker takes the `feed`'s lock, walks the next thousand
//! records, and leaves with that chunk and its number. Only the walk is serial, and the worker has fetched those
//! records while it processed its last chunk. There is no reading thread, no index, and nothing that
//! outlives a chunk, so each loop over a capture costs what the first did.
//!
//! If frames are written, each worker keeps its chunk's outputs until all earlier chunks are in the `files`, which
//! makes those the same for any number of threads.
//!
//! If the tables use a state, chunks take `turns` to change it. A worker first attempts its chunk on the state as it
//! is. In its turn it keeps that attempt, unless an earlier chunk has changed what it read, and else runs the chunk again.

mod clock;
mod feed;
mod files;
mod folder;
mod merged;
mod pinning;
mod survey;
mod turns;
mod worker;

use std::io;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tagline_compiler::Location;
use tagline_compiler::tables::Network;

use self::feed::Feed;
use self::files::Files;
use self::folder::Folder;
pub use self::merged::for_each_frame;
pub use self::survey::Survey;
use self::survey::Surveyor;
use self::worker::Crew;
pub use crate::Latency;
use crate::capture::{Capture, CaptureError, Warning};
use crate::datapath::remembered_ports;
use crate::{Counters, Datapath, DatapathError, DatapathOptions, Egress, SharedState};

/// How to run a replay.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How many workers.
    pub threads: NonZeroUsize,
    /// How often to go through the captures.
    pub repeat: Repeat,
    /// The folder for a capture of each port and pipe that is used. An earlier run's are removed from it.
    pub out: Option<PathBuf>,
    /// Whether the frames on links between switches are counted and written too.
    pub links: bool,
    /// Whether the report has a [`Survey`], which takes a little time.
    pub survey: bool,
    /// The most bytes that a captured frame may have.
    pub max_frame: usize,
    /// Setting this ends the replay early, with the results of the frames read so far.
    pub stop: Arc<AtomicBool>,
    /// The state to start from and keep up to date; by default, an empty one.
    pub state: Option<SharedState>,
}

impl Default for Options {
    fn default() -> Self {
        let repeat = Repeat::Loops(NonZeroU64::MIN);
        Self {
            threads: NonZeroUsize::MIN,
            repeat,
            out: None,
            links: false,
            survey: false,
            max_frame: 1 << 20,
            stop: Arc::default(),
            state: None,
        }
    }
}

/// How often to go through the captures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Repeat {
    /// This many times.
    Loops(NonZeroU64),
    /// Until this much time has passed. The last loop is finished.
    For(Duration),
}

/// How far a replay has come.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// The frames read so far.
    pub packets: u64,
    /// The share of the work that is done, unless a capture's length is unknown.
    pub fraction: Option<f64>,
}

/// What a replay did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// What became of the frames.
    pub counters: Counters,
    /// How many whole loops were made over captures that hold a frame.
    pub loops: u64,
    /// The time during which some worker was processing frames, not waiting for a stream or writing files.
    pub busy: Duration,
    /// The time from the first frame to the last write.
    pub elapsed: Duration,
    /// How long frames spent in the engine.
    pub latency: Latency,
    /// The traffic on each link and the hits of each rule, if they were asked for.
    pub survey: Option<Survey>,
    /// What the captures held and the replay left out.
    pub warnings: Vec<Warning>,
    /// Whether [`Options::stop`] was set.
    pub is_stopped: bool,
}

/// Why a replay failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum ReplayError {
    #[error(transparent)]
    Capture(#[from] CaptureError),
    #[error(transparent)]
    Datapath(#[from] DatapathError),
    #[error(
        "a capture cannot arrive at {at}: the link from {from} ends there. Name a port that faces a host"
    )]
    LinkEnd { at: String, from: String },
    #[error("cannot use {} for output: {source}", path.display())]
    Folder { path: PathBuf, source: io::Error },
    #[error("another replay is writing to {}", .0.display())]
    FolderInUse(PathBuf),
    #[error("{} is an input, and output would overwrite it; choose another output folder", .0.display())]
    InputInTheWay(PathBuf),
    #[error("{} has an output's name, but no replay wrote it; move it, or choose another output folder", .0.display())]
    FileInTheWay(PathBuf),
    #[error("cannot write {}: {source}; the output is incomplete", path.display())]
    Write { path: PathBuf, source: io::Error },
    #[error("cannot start a worker thread: {0}")]
    Thread(io::Error),
}

impl ReplayError {
    /// Whether the fault lies in what the replay was given, rather than in the machine.
    pub fn is_bad_input(&self) -> bool {
        match self {
            Self::Folder { source, .. } => {
                !matches!(source.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
            }
            Self::Capture(error) => !matches!(error.flaw, crate::capture::Flaw::Unpack(_)),
            Self::Write { .. } | Self::Thread(_) => false,
            _ => true,
        }
    }
}

/// Feeds each capture in at its port, merged by timestamp; a tie goes to the earlier capture.
///
/// `watch` is called on this thread about ten times a second.
pub fn replay(
    network: Arc<Network>,
    mut captures: Vec<(Location, Capture)>,
    options: &Options,
    watch: impl FnMut(Progress),
) -> Result<Report, ReplayError> {
    let ports: Vec<_> = captures.iter().map(|(at, _)| *at).collect();
    let inputs: Vec<_> = captures.iter().map(|(_, capture)| capture.file()).collect();
    if let Some((at, link)) = ports.iter().find_map(|&at| Some((at, network.link_to(at)?))) {
        let (at, from) = (network.location_name(at), network.location_name(link.from));
        return Err(ReplayError::LinkEnd { at, from });
    }
    let state = options.state.clone().unwrap_or_else(|| SharedState::empty(&network));
    state.carry_over(&network);
    let remembered_ports = state.read(|network, state| remembered_ports(network, state));
    let datapath_options = DatapathOptions {
        output_links: options.links || options.survey,
        remembered_ports,
        ..DatapathOptions::default()
    };
    let datapath = Datapath::new(network, &ports, &datapath_options)?;

    let mut readers = Vec::new();
    for (at, capture) in &mut captures {
        if options.repeat != Repeat::Loops(NonZeroU64::MIN) {
            capture.make_repeatable(&options.stop)?;
        }
        let ingress = datapath.ingress(*at).ok_or(DatapathError::NotLocal(*at))?;
        readers.push((capture.reader(options.max_frame, &options.stop)?, ingress));
    }
    // An earlier run's output is removed only now that every input is known to be a capture.
    let folder = options.out.as_ref().map(|path| Folder::prepare(path, datapath.network(), &inputs));
    let files = folder.transpose()?.map(|folder| Files::new(folder, &datapath, options.links));
    let surveyor = options.survey.then(|| Surveyor::new(&datapath, &ports));

    let started = Instant::now();
    let mut crew = Crew::new(
        &datapath,
        Feed::new(readers, options.repeat, files.is_some()),
        files.as_ref(),
        &options.stop,
        state,
    );
    crew.surveyor = surveyor.as_ref();
    let worked = crew.run(options.threads, watch);
    // The frames before a damaged record are still worth having.
    let flushed = files.as_ref().map_or(Ok(()), Files::flush);
    let (mut counters, latency) = worked?;
    flushed?;
    let feed = crew.feed.into_inner();
    let is_stopped = options.stop.load(Ordering::Relaxed);
    let mut warnings = feed.warnings();
    // Stopping cuts a stream anywhere.
    warnings.retain(|warning| !(is_stopped && matches!(warning, Warning::Cut { .. })));
    let (loops, busy, elapsed) = (feed.loops, crew.clock.total(), started.elapsed());
    let survey = surveyor.map(|surveyor| surveyor.finish(&ports, &counters));
    counters.outputs.retain(|egress, _| options.links || !matches!(egress, Egress::Link(_)));
    Ok(Report { counters, loops, busy, elapsed, latency, survey, warnings, is_stopped })
}
