//! What the fuzz targets share: their first inputs, and limits that keep each run short.

mod twins;

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use tagline_compiler::check::Budget;
use tagline_compiler::state::State;
use tagline_compiler::tables::{Arrival, Network};
use tagline_compiler::{Location, Options, PortNo, Program};
use tagline_testkit::{Grammar, Rng, random_of_any_shape, random_stateful, random_whole_frame};

pub use self::twins::Twins;

const FOLDER: &str = env!("CARGO_MANIFEST_DIR");

/// A main file in a folder that does not exist, so that no relative import finds anything.
pub const NOWHERE: &str = "/nonexistent/input";

/// Puts a target's first inputs in `corpus/TARGET`.
pub fn sow(target: &str, seeds: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let corpus = Path::new(FOLDER).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (index, seed) in seeds.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).unwrap();
    }
}

/// A file with these bytes, for a reader that takes a path. Each call replaces the last one's.
pub fn as_file(bytes: &[u8]) -> PathBuf {
    static UNNAMED: LazyLock<File> = LazyLock::new(|| tempfile::tempfile().unwrap());
    let path = PathBuf::from(format!("/proc/self/fd/{}", UNNAMED.as_raw_fd()));
    fs::write(&path, bytes).unwrap();
    path
}

/// The input as text, unless it has a string that could name a file of this machine.
pub fn self_contained(bytes: &[u8]) -> Option<&str> {
    let text = str::from_utf8(bytes).ok()?;
    (!["\"/", "\u{201c}/", "\u{201d}/", "\u{201e}/"].iter().any(|start| text.contains(start))).then_some(text)
}

/// The examples, and random programs with and without state.
pub fn policies() -> Vec<String> {
    let mut examples = Vec::from_iter(
        fs::read_dir(Path::new(FOLDER).join("../examples")).unwrap().map(|it| it.unwrap().path()),
    );
    examples.sort();
    let uncommented = |path: &PathBuf| {
        let text = fs::read_to_string(path).ok()?;
        Some(Vec::from_iter(text.lines().filter(|line| !line.starts_with('#'))).join("\n"))
    };
    let random = (0..20).flat_map(|seed| {
        let rng = &mut Rng::with_seed(seed);
        [random_of_any_shape(rng, &Grammar::temporal()).text, random_stateful(rng, &Grammar::stateful()).text]
    });
    examples.iter().filter_map(uncommented).chain(random).collect()
}

/// The tables of those [`policies`] that fit the limits.
pub fn networks() -> Vec<Network> {
    let compile = |text: &String| Program::parse(NOWHERE, text, &options()).ok()?.compile().ok();
    policies().iter().filter_map(compile).collect()
}

pub fn options() -> Options {
    let mut options = Options::default();
    options.flood_ports = [1, 2, 3].map(PortNo).into();
    options.limits.nesting = 100;
    options.limits.terms = 5_000;
    options.limits.diagram_size = 20_000;
    options.limits.states = 2_000;
    options.limits.rules = 2_000;
    options
}

pub fn budget() -> Budget<'static> {
    Budget::default().with_timeout(Duration::from_millis(20)).with_memory(50 << 20)
}

/// The same few frames on every call, at the first ports of the first switch that face hosts.
pub fn arrivals(network: &Network) -> impl Iterator<Item = Arrival> {
    static FRAMES: LazyLock<Vec<Vec<u8>>> =
        LazyLock::new(|| (0..4).map(|seed| random_whole_frame(&mut Rng::with_seed(seed))).collect());
    let ports = network
        .switches
        .iter()
        .take(1)
        .flat_map(|switch| [1, 2].map(|port| Location::new(switch.id.0, port)));
    let entries = ports.filter(|&at| network.link_to(at).is_none()).cycle();
    entries.zip(&*FRAMES).map(|(at, frame)| Arrival::new(at, frame.clone(), 0))
}

/// Sends the [`arrivals`] through the tables.
pub fn exercise(network: &Network, state: &mut State) {
    arrivals(network).for_each(|arrival| drop(network.follow_in(state, arrival)));
}
