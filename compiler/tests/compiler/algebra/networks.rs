//! Claims about random networks, against runs of the interpreter and of the tables.

use std::collections::BTreeSet;

use tagline_compiler::check::{Budget, Outcome, Verdict};
use tagline_compiler::tables::{Arrival, Destination};
use tagline_compiler::{History, Location, Program};
use tagline_testkit::{
    Grammar, RandomProgram, Rng, multiplies, pick, random_frame, random_network, random_paths, random_policy,
    random_stateful, seeds,
};

use super::{outcomes, program};

type Exits = BTreeSet<(u64, String, Vec<u8>)>;

/// The program with one digit of its policy changed, or with the policy put another way.
fn variant(rng: &mut Rng, text: &str) -> String {
    let (declarations, policy) = text.split_once("policy ").unwrap();
    let digits = Vec::from_iter(policy.match_indices(['1', '2', '3']).map(|(place, _)| place));
    let policy = match rng.u8(..5) {
        0 => format!("(dstPort = 22; ({policy})) + (not dstPort = 22; ({policy}))"),
        _ if digits.is_empty() => format!("not port = 1; ({policy})"),
        _ => {
            let place = pick(rng, &digits);
            format!(
                "{}{}{}",
                &policy[..place],
                (policy.as_bytes()[place] - b'0') % 3 + 1,
                &policy[place + 1..]
            )
        }
    };
    format!("{declarations}policy {policy}")
}

/// The fate of each packet in turn: what leaves, and whether it loops.
fn fates(program: &Program, packets: &[(Location, Vec<u8>)]) -> Vec<(Exits, bool)> {
    let (interpreter, sinks, mut history) =
        (program.interpreter(), program.compile().unwrap().sinks, History::default());
    let each = packets.iter().map(|(at, frame)| {
        let fate = interpreter.run_in(&mut history, Arrival::new(*at, frame.clone(), 0));
        let exits = fate.deliveries.into_iter().map(|delivery| {
            let to = match delivery.to {
                Destination::Port(port) => port.to_string(),
                Destination::Sink(sink) => format!("{:?}", sinks[sink.0 as usize]),
            };
            (delivery.switch.0, to, delivery.frame)
        });
        (exits.collect(), fate.looped)
    });
    each.collect()
}

fn witnesses(outcome: &Outcome) -> Vec<(Location, Vec<u8>)> {
    outcome.evidence[0].packets.iter().map(|packet| (packet.at, packet.frame.clone())).collect()
}

/// A random program, a variant that compiles too, and packets whose copies stay few under both.
struct Pair {
    texts: [String; 2],
    programs: [Program; 2],
    packets: Vec<(Location, Vec<u8>)>,
}

impl Pair {
    fn new(rng: &mut Rng, RandomProgram { text, entries }: RandomProgram) -> Option<Self> {
        let texts = [variant(rng, &text), text];
        let programs = [Program::parse("new.kat", &texts[0], &Default::default()).ok()?, program(&texts[1])];
        let networks = [programs[0].compile().ok()?, programs[1].compile().ok()?];
        let packets = Vec::from_iter((0..40).map(|_| (pick(rng, &entries), random_frame(rng))));
        let is_tame =
            packets.iter().all(|(at, frame)| !networks.iter().any(|network| multiplies(network, *at, frame)));
        (is_tame && networks[0].links == networks[1].links).then_some(Self { texts, programs, packets })
    }

    fn compare(&self, seed: u64) -> Verdict {
        let outcome = self.programs[0].same_as(&self.programs[1], &Budget::default());
        let packets =
            if outcome.verdict == Verdict::Fails { witnesses(&outcome) } else { self.packets.clone() };
        let [new, old] = self.programs.each_ref().map(|program| fates(program, &packets));
        let context = format!("seed {seed}: {outcome:?}\n{}\n\n{}", self.texts[0], self.texts[1]);
        match outcome.verdict {
            Verdict::Holds => assert!(new == old, "{context}"),
            Verdict::Fails => assert!(new.last() != old.last(), "{context}"),
            _ => {}
        }
        outcome.verdict
    }
}

fn stateless_pair(seed: u64) -> Option<Pair> {
    let (mut rng, mut grammar) = (Rng::with_seed(seed), Grammar::temporal());
    grammar.has_variables = seed % 4 == 1;
    let random =
        [random_policy, random_network, random_paths, random_network][seed as usize % 4](&mut rng, &grammar);
    Pair::new(&mut rng, random)
}

#[test]
fn same_as_agrees_with_runs() {
    let (mut held, mut failed) = (0, 0);
    for (seed, pair) in seeds(40).filter_map(|seed| Some((seed, stateless_pair(seed)?))) {
        match pair.compare(seed) {
            Verdict::Holds => held += 1,
            Verdict::Fails => failed += 1,
            Verdict::Unknown(why) if why.contains("takes more than") => {}
            other => panic!("seed {seed}: {other:?}\n{}\n\n{}", pair.texts[0], pair.texts[1]),
        }
    }
    assert!(held > 5 && failed > 5, "{held} held and {failed} failed");
}

#[test]
fn with_state_every_verdict_is_true() {
    let verdicts = Vec::from_iter(seeds(30).filter_map(|seed| {
        let mut rng = Rng::with_seed(seed);
        let random = random_stateful(&mut rng, &Grammar { has_shared: seed % 3 == 0, ..Grammar::stateful() });
        Some(Pair::new(&mut rng, random)?.compare(seed))
    }));
    assert!(verdicts.contains(&Verdict::Holds) && verdicts.contains(&Verdict::Fails), "{verdicts:?}");
}

#[test]
fn ends_and_isolation_agree_with_runs() {
    let mut verdicts = BTreeSet::new();
    for seed in seeds(24).filter(|seed| seed % 4 != 1) {
        let Some(Pair { texts, packets, .. }) = stateless_pair(seed) else { continue };
        let [(declarations, p), (_, q)] = texts.each_ref().map(|text| text.split_once("policy ").unwrap());
        // A policy that leaves a mark shows where a packet changes over from one to the other.
        let q = if seed % 4 == 3 { format!("ethSrc := 7; ({q})") } else { q.to_owned() };
        let programs = [p, &q, &format!("({p}) + ({q})")]
            .map(|policy| program(&format!("{declarations}policy {policy}")));
        let Ok(network) = programs[2].compile() else { continue };
        let text = format!(
            "{declarations}check equal(ends(network({p})), ends(network({q})))\ncheck isolated({p}, {q})"
        );
        for (claim, outcome) in outcomes(&text).into_iter().enumerate() {
            assert!(
                matches!(outcome.verdict, Verdict::Holds | Verdict::Fails),
                "seed {seed}: {outcome:?}\n{text}"
            );
            let holds = outcome.verdict == Verdict::Holds;
            verdicts.insert((claim, holds));
            let mut packets = if holds { packets.clone() } else { witnesses(&outcome) };
            packets.retain(|(at, frame)| !multiplies(&network, *at, frame));
            let [p, q, both] = programs.each_ref().map(|program| fates(program, &packets));
            for ((p, q), both) in p.iter().zip(&q).zip(&both) {
                match claim {
                    0 => assert_eq!(p.0 == q.0, holds, "seed {seed}: {outcome:?}\n{text}"),
                    // Networks that are not isolated may differ only in their paths.
                    _ => assert!(!holds || both.0 == &p.0 | &q.0, "seed {seed}: {text}"),
                }
            }
        }
    }
    assert_eq!(verdicts.len(), 4, "each claim should both hold and fail: {verdicts:?}");
}
