//! Relevance by its definition: the interpreter tries every short future over a small universe of packets.

use tagline_compiler::state::Lesson;
use tagline_compiler::tables::Arrival;
use tagline_compiler::{History, Interpreter, Location};
use tagline_testkit::{Frame, Rng, pick};

use super::{AUTHORIZATION, FIREWALL, LEARNING_SWITCH, Running, compile};
use crate::agreement::seeds;

/// No future that the policies here need is longer.
const LONGEST_FUTURE: usize = 2;

/// Packets between hosts numbered from 1, of which policies name only the first.
struct Universe {
    places: Vec<Location>,
    dst_ports: &'static [u16],
}

impl Universe {
    fn new(switches: u64, ports: u32, dst_ports: &'static [u16]) -> Self {
        let places =
            (1..=switches).flat_map(|switch| (1..=ports).map(move |port| Location::new(switch, port)));
        Self { places: places.collect(), dst_ports }
    }

    /// Every packet once `known` hosts have appeared, with how many have then. One new host stands for any.
    fn packets(&self, known: u32) -> Vec<(Arrival, u32)> {
        let pairs = (1..=known + 1).flat_map(|from| (1..=known.max(from) + 1).map(move |to| (from, to)));
        let frames = pairs.flat_map(|(from, to)| {
            let frame = Frame::ip4(from, to).macs(from.into(), to.into());
            self.dst_ports
                .iter()
                .map(move |&port| (frame.clone().udp(5, port).build(), known.max(from).max(to)))
        });
        let frames = frames.chain([(b"runt".to_vec(), known)]);
        let at_each = |(frame, known): (Vec<u8>, u32)| {
            self.places.iter().map(move |&at| (Arrival::new(at, frame.clone(), 0), known))
        };
        frames.flat_map(at_each).collect()
    }

    /// Whether some packet fares differently after two histories and the same `length` others.
    fn tells_apart(
        &self,
        interpreter: &Interpreter<'_>,
        histories: &[History; 2],
        known: u32,
        length: usize,
    ) -> bool {
        self.packets(known).into_iter().any(|(arrival, known)| {
            let mut histories = histories.clone();
            let [a, b] = histories.each_mut().map(|history| interpreter.run_in(history, arrival.clone()));
            if length == 0 { a != b } else { self.tells_apart(interpreter, &histories, known, length - 1) }
        })
    }

    /// Sends random packets among three hosts, and counts those that were not learned and those that were.
    ///
    /// For a learned packet, a future must be found. For any other there must be none of one packet, or of as many
    /// as `TAGLINE_FUTURES` says: each one more takes fifty times as long.
    fn check(&self, policy: &str, count: usize, rng: &mut Rng) -> [usize; 2] {
        let refuted = std::env::var("TAGLINE_FUTURES").map_or(1, |text| text.parse().unwrap());
        let switches = self.places.last().unwrap().switch.0;
        let (mut running, program) =
            (Running::of(compile(policy, switches)), compile(policy, switches).program);
        assert!(running.compiled.network.is_relevance_exact());
        let (interpreter, mut history) = (program.interpreter(), History::default());
        let (mut known, mut sent, mut counts) = (1, Vec::new(), [0; 2]);
        for _ in 0..count {
            let mut packets = self.packets(known);
            packets.retain(|&(_, known)| known <= 3);
            // The first host, which policies name, sends the most.
            let arrival;
            (arrival, known) =
                packets.swap_remove(rng.usize(..packets.len()).min(rng.usize(..packets.len())));
            let without = history.clone();
            interpreter.run_in(&mut history, arrival.clone());
            sent.push(format!("{} {:02x?}", arrival.at, arrival.frame.get(26..38)));
            let is_learned = running.arrive(arrival) == Lesson::Learned;
            let (histories, longest) =
                ([without, history.clone()], if is_learned { LONGEST_FUTURE } else { refuted });
            let is_relevant =
                (0..=longest).any(|length| self.tells_apart(&interpreter, &histories, known, length));
            assert_eq!(is_learned, is_relevant, "{policy}\n{sent:#?}\n{}", running.compiled.tables());
            counts[usize::from(is_learned)] += 1;
        }
        counts
    }
}

#[test]
fn the_papers_examples_learn_what_brute_force_finds() {
    let known_at = |port| format!("seen(y: y.switch = switch and y.ethSrc = ethDst and y.port = {port})");
    let (one, two) = (known_at(1), known_at(2));
    let without_moves = format!("{one}; port := 1 + {two}; port := 2 + not ({one} or {two}); flood");
    for (policy, universe, count) in [
        (FIREWALL, Universe::new(1, 2, &[1]), 10),
        (&without_moves, Universe::new(1, 2, &[1]), 10),
        (LEARNING_SWITCH, Universe::new(2, 2, &[1]), 10),
        (AUTHORIZATION, Universe::new(1, 1, &[1, 2]), 24),
    ] {
        let counts = universe.check(policy, count, &mut Rng::with_seed(3));
        assert!(counts[0] > 1 && counts[1] > 1, "{policy}: {counts:?}");
    }
}

/// A test on the earlier packet `own`, which may look at the packets in `others`. The current one is "".
fn random_test(rng: &mut Rng, own: &str, others: &[&str]) -> String {
    let address = |rng: &mut Rng, of: &str| format!("{of}{}", pick(rng, &["ip4Src", "ip4Dst"]));
    let atom = |rng: &mut Rng| {
        let (other, sign) = (pick(rng, others), pick(rng, &["=", "=", "!="]));
        let test = match rng.u8(..8) {
            0 | 1 => format!("{own}port {sign} 1"),
            2 => format!("{} {sign} 0.0.0.1", address(rng, own)),
            3 if rng.bool() => format!("{own}ip4Src {sign} {own}ip4Dst"),
            _ => format!("{} {sign} {}", address(rng, own), address(rng, other)),
        };
        if rng.u8(..8) == 0 { format!("not {test}") } else { test }
    };
    match rng.u8(..6) {
        0..3 => atom(rng),
        3 => format!("({} or {})", atom(rng), atom(rng)),
        _ => format!("{} and {}", atom(rng), atom(rng)),
    }
}

/// A formula with one variable.
fn random_simple_formula(rng: &mut Rng) -> String {
    let [first, second] = [(); 2].map(|()| random_test(rng, "y.", &[""]));
    if rng.bool() { format!("seen(y: {first})") } else { format!("latest(y: {first}, {second})") }
}

fn random_formula(rng: &mut Rng) -> String {
    let y = random_test(rng, "y.", &[""]);
    let [z, more] = [(); 2].map(|()| random_test(rng, "z.", &["", "y.", "y."]));
    match rng.u8(..6) {
        0 => random_simple_formula(rng),
        1 => format!("seen(y, z: {y} and {z})"),
        2 => format!("latest(y: {y}, latest(z: {z}, {more}))"),
        3 => format!("latest(y: {y}, seen(z: {z}))"),
        _ => {
            let joint = pick(rng, &["and", "or", "and not", "or not"]);
            format!("({} {joint} {})", random_simple_formula(rng), random_simple_formula(rng))
        }
    }
}

fn random_policy(rng: &mut Rng) -> String {
    let before =
        pick(rng, &["id", "id", "port = 1", "ip4Src = 0.0.0.1", "ip4Src != 0.0.0.1", "ip4Dst := 0.0.0.1"]);
    let rest = match rng.u8(..8) {
        0 => format!("{}; port := 3 + {}; port := 3", random_simple_formula(rng), random_simple_formula(rng)),
        1 => {
            let (found, then) = (random_test(rng, "y.", &[""]), random_simple_formula(rng));
            let then = if rng.bool() { &then.replace('y', "z") } else { "id" };
            format!("(if latest(y: {found}) then ip4Src := y.ip4Dst else id); {then}; port := 3")
        }
        2 => format!("(if {} then ip4Src := 0.0.0.1 else id); port := 3", random_formula(rng)),
        _ => format!("{}; port := 3", random_formula(rng)),
    };
    format!("{before}; ({rest})")
}

#[test]
fn random_formulas_learn_what_brute_force_finds() {
    let (universe, mut totals) = (Universe::new(1, 2, &[1]), [0; 2]);
    for seed in seeds(40) {
        let mut rng = Rng::with_seed(seed);
        let counts = universe.check(&random_policy(&mut rng), 6, &mut rng);
        totals = [totals[0] + counts[0], totals[1] + counts[1]];
    }
    assert!(totals[0] * 4 > totals[1] && totals[1] * 4 > totals[0], "{totals:?}");
}

#[test]
fn long_histories_are_judged_alike_with_and_without_caches_and_forward_as_the_interpreter_does() {
    let packets = Universe::new(1, 2, &[1]).packets(3);
    for seed in seeds(40) {
        let mut rng = Rng::with_seed(seed);
        let policy = random_policy(&mut rng);
        let (mut running, mut history) = (Running::new(&policy), History::default());
        for _ in 0..40 {
            let arrival = packets[rng.usize(..packets.len())].0.clone();
            let Running { compiled, state } = &running;
            let meant = compiled.program.interpreter().run_in(&mut history, arrival.clone());
            let journey = compiled.network.follow_in(&mut state.clone(), arrival.clone());
            assert_eq!(journey.deliveries, meant.deliveries, "seed {seed}: {policy}");
            running.arrive(arrival);
        }
    }
}
