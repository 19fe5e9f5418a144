//! Verdicts on random networks, against the plain interpreter on many packets.
//!
//! The interpreter is not told about the check. Instead the policy is wrapped so that it drops what should not enter,
//! and reports to queries what the check is about. No sampled packet may beat a verdict, and each witness must show it.

use std::collections::BTreeSet;
use std::time::Duration;

use tagline_compiler::check::{Budget, Outcome, Verdict};
use tagline_compiler::tables::{Arrival, Destination, Network, Sink};
use tagline_compiler::{Field, History, Location, Program};
use tagline_testkit::{
    Grammar, RandomProgram, Rng, multiplies_in, pick, random_frame, random_network, random_paths,
    random_stateful, seeds,
};

use super::parse;

const FIELDS: [Field; 7] = [
    Field::VlanId,
    Field::VlanPcp,
    Field::Ip4Dst,
    Field::DstPort,
    Field::TcpFlags,
    Field::IpProto,
    Field::EthSrc,
];

/// Costs from here on are reported as this.
const MOST_COST: u64 = 24;

fn predicate(rng: &mut Rng, grammar: &Grammar, depth: u8) -> String {
    let tests = [
        "true",
        "switch = 1",
        "switch = 2",
        "port = 1",
        "at(2@1)",
        "port != 9",
        "ip4Dst = h1",
        "ip4Dst = h2",
        "dstPort = 22",
        "dstPort >= 80",
        "vlanId = none",
        "vlanId = 1",
        "vlanPcp = 0",
        "tcpFlags = 2/2",
        "ipProto = 6",
        "ethTyp = 0x806",
    ];
    let comparisons = ["cost <= 2", "cost > 3", "cost = 1", "rate >= 3", "left < 3"];
    let mut part = || predicate(rng, grammar, depth.saturating_sub(1));
    let (a, b) = if depth > 0 { (part(), part()) } else { Default::default() };
    match rng.u8(..12) {
        0..=2 if depth > 0 => format!("({a} and {b})"),
        3 if depth > 0 => format!("({a} or {b})"),
        4 if depth > 0 => format!("not {a}"),
        5 if depth > 0 => format!("{}({a})", pick(rng, &["last", "ever", "always"])),
        6 if depth > 0 => format!("since({a}, {b})"),
        7 | 8 if grammar.has_variables => pick(rng, &comparisons).to_owned(),
        _ => pick(rng, &tests).to_owned(),
    }
}

/// What the queries of the wrapped policy say about one packet.
#[derive(Debug, Default)]
struct Seen {
    names: BTreeSet<String>,
    looped: bool,
}

impl Seen {
    fn numbers(&self, prefix: &str) -> BTreeSet<u64> {
        self.names.iter().filter_map(|name| name.strip_prefix(prefix)?.parse().ok()).collect()
    }

    /// Whether it shows what this check looks for, and after how many switches if that is known.
    fn shows(&self, check: &str) -> Option<Option<u64>> {
        let soonest = |prefix| self.numbers(prefix).first().map(|&hops| (hops > 0).then_some(hops));
        match check {
            "reach" => soonest("arrives-"),
            "waypoint" => soonest("bypasses-"),
            "delivers" => soonest("strays-")
                .or((self.names.len() == 1 && self.names.contains("enters")).then_some(None)),
            _ => self.looped.then_some(None),
        }
    }
}

struct Observed {
    text: String,
    wrapped: Program,
    /// The tables of the program itself, which tell what is too costly to interpret.
    network: Network,
    sinks: Vec<Sink>,
}

impl Observed {
    fn new(program: &RandomProgram, [a, b, w]: &[String; 3], grammar: &Grammar) -> Option<Self> {
        let (declarations, policy) = program.text.split_once("policy ").unwrap();
        let network = parse(&program.text).compile().ok()?;
        let inner = network.links.iter().map(|link| format!(" and not at({})", link.from));
        let leaves = format!("port <= 0xffffffff{}", inner.collect::<String>());
        let count = if policy.contains("=>") { "id" } else { "hops := min(hops + 1, 12)" };
        let goals = [
            ("arrives", b.clone()),
            ("bypasses", format!("{b} and not ever({w})")),
            ("strays", format!("not {b}")),
        ];
        let mut reports = goals
            .map(|(name, goal)| format!("{goal}; for n in 0..12 do (hops = n; port := query(\"{name}\", n))"))
            .to_vec();
        reports.extend(grammar.has_variables.then(|| {
            format!(
                "{b}; for n in 0..{MOST_COST} do (min(cost, {MOST_COST}) = n; port := query(\"cost\", n))"
            )
        }));
        let wrapped = parse(&format!(
            "packet var hops = 0\n{declarations}policy (start and {a}; port := query(\"enters\")) \
             + {count}; ({policy}); (not ({leaves}) + {leaves}; (id + dup; ({})))",
            reports.join(" + ")
        ));
        // Compiling the wrapped policy would take long. Its queries are numbered in the order in which they are written.
        let mut sinks = vec![Sink::Query("enters".into())];
        sinks.extend(network.sinks.iter().cloned());
        let numbered = [("arrives", 12), ("bypasses", 12), ("strays", 12), ("cost", MOST_COST)];
        sinks.extend(
            numbered
                .iter()
                .flat_map(|&(name, most)| (0..=most).map(move |n| Sink::Query(format!("{name}-{n}")))),
        );
        Some(Self { text: program.text.clone(), wrapped, network, sinks })
    }

    /// What the last of these packets shows. `None` if that is too costly to find out.
    fn run(&self, packets: &[Arrival]) -> Option<Seen> {
        let (interpreter, mut history) = (self.wrapped.interpreter(), History::default());
        let (mut state, mut seen) = (tagline_compiler::state::State::new(&self.network), Seen::default());
        for packet in packets {
            if multiplies_in(&self.network, &state, packet, 40) {
                // A lone copy on a cycle is cheap in the tables, which are tested against the interpreter elsewhere.
                let is_lone = packets.len() == 1
                    && !tagline_testkit::multiplies(&self.network, packet.at, &packet.frame);
                let looped = is_lone
                    && self.network.schema.is_empty()
                    && self.network.follow(packet.at, &packet.frame).looped;
                return looped.then(|| Seen { looped, ..Seen::default() });
            }
            self.network.follow_in(&mut state, packet.clone());
            let fate = interpreter.run_in(&mut history, packet.clone());
            let names = fate.deliveries.iter().filter_map(|delivery| match delivery.to {
                Destination::Sink(sink) => Some(&self.sinks[sink.0 as usize]),
                Destination::Port(_) => None,
            });
            let names = names.filter(|sink| !self.network.sinks.contains(sink));
            seen.names = names.map(|(Sink::Query(name) | Sink::Pipe(name))| name.clone()).collect();
        }
        if !seen.names.contains("enters") {
            seen.names.clear();
        }
        Some(seen)
    }

    /// What an outcome's evidence shows, if it has any that can be run.
    fn replay(&self, outcome: &Outcome, check: &str) -> Option<Seen> {
        let packets = outcome.evidence.first()?.packets.iter();
        let packets = Vec::from_iter(packets.map(|packet| Arrival::new(packet.at, packet.frame.clone(), 0)));
        self.run(&packets).filter(|seen| !packets.is_empty() && (!seen.looped || check == "loopfree"))
    }
}

#[derive(Debug, Default)]
struct Tally {
    proofs: usize,
    witnesses: usize,
    unknown: usize,
}

fn compare(seed: u64, rng: &mut Rng, program: &RandomProgram, grammar: &Grammar, tally: &mut Tally) {
    let is_stateful = grammar.has_history || grammar.has_shared;
    let hosts = if program.text.contains("host h2") { ("", "") } else { ("= h", "= 10.0.0.") };
    let predicates =
        [1, 2, 1].map(|depth| format!("({})", predicate(rng, grammar, depth).replace(hosts.0, hosts.1)));
    let Some(observed) = Observed::new(program, &predicates, grammar) else { return };
    let [a, b, w] = &predicates;
    let packet = |rng: &mut Rng| Arrival::new(pick::<Location>(rng, &program.entries), random_frame(rng), 0);
    let runs =
        (0..40).map(|_| Vec::from_iter((0..if is_stateful { rng.u8(1..4) } else { 1 }).map(|_| packet(rng))));
    let samples = Vec::from_iter(runs.filter_map(|packets| observed.run(&packets)));
    let mut ask = |text: String| {
        // A few programs with state take very long, and having no verdict for those is no fault.
        let budget = Budget::default().with_timeout(Duration::from_secs(if is_stateful { 2 } else { 300 }));
        let outcome = parse(&format!("{}\n{text}", observed.text)).check(&budget).next().unwrap();
        let context = format!("seed {seed}\n{}\n{text}\n{outcome:?}", observed.text);
        let is_unknown = matches!(outcome.verdict, Verdict::Unknown(_));
        // Only what is computed from tags that have been popped for long has no verdict.
        assert!(!is_unknown || is_stateful || observed.text.contains("vlanId := none"), "{context}");
        tally.unknown += usize::from(is_unknown);
        *if outcome.evidence.is_empty() { &mut tally.proofs } else { &mut tally.witnesses } +=
            usize::from(!is_unknown);
        (!is_unknown).then_some((outcome, context))
    };
    let checks = [
        ("reach", format!("not reach({a}, {b})")),
        ("waypoint", format!("waypoint({a}, {b}, {w})")),
        ("delivers", format!("delivers({a}, {b})")),
        ("loopfree", "loopfree".to_owned()),
    ];
    for (check, text) in checks {
        let Some((outcome, context)) = ask(format!("check {text}")) else { continue };
        let mut shown = samples.iter().filter_map(|seen| seen.shows(check));
        if outcome.verdict == Verdict::Holds {
            assert_eq!(shown.next(), None, "{context}");
            continue;
        }
        let length = super::witness(&outcome).path.len() as u64;
        assert!(
            is_stateful || shown.flatten().all(|hops| hops >= length.min(12)),
            "not the shortest: {context}"
        );
        assert!(observed.replay(&outcome, check).is_none_or(|seen| seen.shows(check).is_some()), "{context}");
    }
    for question in ["minimum", "maximum"].into_iter().filter(|_| program.text.contains("var cost")) {
        let Some((outcome, context)) = ask(format!("{question} cost from {a} to {b}")) else { continue };
        let Verdict::Value(value) = outcome.verdict else { panic!("{context}") };
        let value = value.map(|value| value.min(MOST_COST));
        for cost in samples.iter().flat_map(|seen| seen.numbers("cost-")) {
            assert!(
                value.is_some_and(|value| if question == "minimum" { value <= cost } else { value >= cost }),
                "{context}"
            );
        }
        let shown = observed.replay(&outcome, question);
        assert!(shown.is_none_or(|seen| seen.numbers("cost-").contains(&value.unwrap())), "{context}");
    }
}

fn agree(count: u64, grammar: impl Fn(u64) -> Grammar, random: fn(&mut Rng, &Grammar) -> RandomProgram) {
    let mut tally = Tally::default();
    for seed in seeds(count) {
        let (rng, grammar) =
            (&mut Rng::with_seed(seed), Grammar { fields: FIELDS.to_vec(), ..grammar(seed) });
        let program = random(rng, &grammar);
        let grammar = Grammar { has_variables: program.text.contains("var cost"), ..grammar };
        compare(seed, rng, &program, &grammar, &mut tally);
    }
    println!("{tally:?}");
    assert!(tally.proofs.min(tally.witnesses) > tally.unknown.max(count as usize / 2), "{tally:?}");
}

fn stateless(seed: u64) -> Grammar {
    Grammar { has_past: seed % 2 == 1, has_variables: seed % 4 > 1, ..Grammar::stateless() }
}

#[test]
fn policies_without_links() {
    agree(24, stateless, random_network);
}

#[test]
fn policies_with_links() {
    agree(24, stateless, random_paths);
}

#[test]
fn policies_with_state() {
    agree(
        12,
        |seed| Grammar { has_history: seed % 2 == 1, has_variables: seed % 4 > 1, ..Grammar::stateful() },
        random_stateful,
    );
}
