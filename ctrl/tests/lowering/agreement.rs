//! Seeded random programs: Open vSwitch must do what the interpreter does, to the byte, on every frame that the
//! printed exceptions leave exact. `TAGLINE_SEEDS=LOW..HIGH` runs other seeds.

use tagline_compiler::tables::{Delivery, Destination, Journey, Network, Sink};
use tagline_compiler::{Field, Location, Options};
use tagline_ctrl::lower::{Feature, LowerError, Lowered};
use tagline_ctrl::profile::{Exception, Profile, Version};
use tagline_testkit::{
    Grammar, RandomProgram, Rng, multiplies, pick, random_frame, random_network, random_paths, random_policy,
    random_whole_frame,
};

use crate::bench::{Bench, Counted};
use crate::exactness::{covers, is_refusal};
use crate::{Compiled, custom};

const FRAMES_PER_PROGRAM: usize = 24;
const MAX_STEPS: usize = 24;
/// Wide ranges without masks take long to load. Such programs are only lowered, unless seeds are given.
const MAX_FLOWS: usize = 3000;

/// What the runs covered, to show that they could have failed.
#[derive(Debug, Default)]
pub struct Coverage {
    programs: usize,
    beyond_profile: usize,
    only_lowered: usize,
    pub frames: usize,
    delivered: usize,
    tagged: usize,
    piped: usize,
    queried: usize,
    pub refused: u64,
}

/// Sends frames through a program's flows, and compares all that comes out and is counted.
pub fn compare(
    bench: &mut Bench,
    (compiled, lowered, profile): (&Compiled, &[Lowered], &Profile),
    frames: impl IntoIterator<Item = (Location, Vec<u8>)>,
    coverage: &mut Coverage,
    context: &str,
) {
    let (network, interpreter) = (&compiled.network, compiled.program.interpreter());
    let flows = || lowered.iter().map(|flows| compiled.bundle(flows)).collect::<Vec<_>>().join("\n");
    let is_query = |to| matches!(to, Destination::Sink(sink) if matches!(network.sinks[sink.0 as usize], Sink::Query(_)));
    let (mut expected_counts, mut refusable) = (Counted::default(), Vec::new());
    for (at, frame) in frames {
        if frame.len() < 14 || multiplies(network, at, &frame) {
            continue;
        }
        let journey = network.follow(at, &frame);
        if journey.steps.len() > MAX_STEPS {
            continue;
        }
        let fate = interpreter.run(at, &frame);
        let mut expected: Vec<Delivery> =
            fate.deliveries.into_iter().filter(|sent| !is_query(sent.to)).collect();
        expected.sort();
        let exceptions = exceptions(&journey, network, lowered, profile);
        if !exceptions.is_empty() {
            if exceptions.into_iter().all(is_refusal) && !fate.had_twins {
                refusable.push((at, frame, expected));
            }
            continue;
        }
        let mut actual = bench.follow(network, at, &frame);
        if fate.had_twins {
            actual.dedup();
            expected.dedup();
        }
        assert!(
            actual == expected,
            "{context}\n{}\nat {at}: {}\nactual:\n{}expected:\n{}",
            flows(),
            hex(&frame),
            show(&actual),
            show(&expected)
        );
        for step in &journey.steps {
            for output in step.outputs.iter().filter(|output| is_query(output.to)) {
                let Destination::Sink(query) = output.to else { continue };
                let total = expected_counts.queries.entry(query).or_default();
                *total = (total.0 + 1, total.1 + step.arrival.frame.len() as u64);
                coverage.queried += 1;
            }
        }
        coverage.frames += 1;
        coverage.delivered += usize::from(!actual.is_empty());
        coverage.tagged += usize::from(journey.steps.iter().any(|step| step.arrival.tag != 0));
        coverage.piped += actual.iter().filter(|sent| matches!(sent.to, Destination::Sink(_))).count();
    }
    assert_eq!(bench.counted(network, lowered), expected_counts, "{context}\n{}", flows());

    if refusable.is_empty() {
        return;
    }
    // Such a frame may be dropped, but only with a count, and it is never forwarded wrongly.
    let mut cut_short = 0;
    for (at, frame, expected) in refusable {
        let actual = bench.follow(network, at, &frame);
        assert!(
            actual.iter().all(|sent| expected.contains(sent)),
            "{context}\n{}\nat {at}: {}",
            flows(),
            hex(&frame)
        );
        cut_short += u64::from(actual != expected);
    }
    assert!(bench.counted(network, lowered).refused >= cut_short, "{context}\n{}", flows());
    coverage.refused += cut_short;
}

/// The printed exceptions that cover the frame at some switch on its way.
fn exceptions(
    journey: &Journey,
    network: &Network,
    lowered: &[Lowered],
    profile: &Profile,
) -> Vec<Exception> {
    let mut found = Vec::new();
    for step in &journey.steps {
        let index = network.switches.iter().position(|switch| switch.id == step.arrival.at.switch).unwrap();
        found.extend(lowered[index].exceptions.iter().filter(|&&exception| covers(exception, step, profile)));
    }
    found
}

fn hex(frame: &[u8]) -> String {
    frame.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn show(deliveries: &[Delivery]) -> String {
    deliveries.iter().map(|sent| format!("  {} {:?} {}\n", sent.switch, sent.to, hex(&sent.frame))).collect()
}

/// `is_beyond` says whether an error is due to a feature that the program has and the profile does not list.
fn check(profile: &Profile, count: u64, grammar: &Grammar, is_beyond: impl Fn(&LowerError, &str) -> bool) {
    let Some(mut bench) = Bench::new(profile) else { return };
    let given = std::env::var("TAGLINE_SEEDS").ok();
    let bounds = given.as_deref().and_then(|text| text.split_once(".."));
    let mut coverage = Coverage::default();
    for seed in bounds.map_or(0..count, |(low, high)| low.parse().unwrap()..high.parse().unwrap()) {
        let mut rng = Rng::with_seed(seed);
        let RandomProgram { text, entries } = match seed % 4 {
            0 | 1 => random_policy(&mut rng, &Grammar { has_past: seed % 8 == 0, ..grammar.clone() }),
            2 => random_network(&mut rng, grammar),
            _ => random_paths(&mut rng, grammar),
        };
        let mut options = Options::default();
        if seed % 3 > 0 {
            options.split_eagerly();
        }
        let (compiled, context) = (Compiled::with(&text, options), format!("seed {seed}\n{text}"));
        coverage.programs += 1;
        let lowered = match compiled.lower(profile) {
            Ok(lowered) => lowered,
            Err(error) => {
                assert!(is_beyond(&error, &text) && !error.lines.is_empty(), "{error}\n{context}");
                coverage.beyond_profile += 1;
                continue;
            }
        };
        if given.is_none() && lowered.iter().any(|switch| switch.flows.len() > MAX_FLOWS) {
            coverage.only_lowered += 1;
            continue;
        }
        lowered.iter().for_each(assert_layered);
        bench.install(&compiled, &lowered, profile.openflow == Version::V1_0 && seed % 5 > 0);
        let needs_whole = lowered.iter().any(|flows| flows.exceptions.contains(&Exception::ShortHeaders));
        let frames = (0..FRAMES_PER_PROGRAM).map(|_| {
            let mut frame = if needs_whole { random_whole_frame(&mut rng) } else { random_frame(&mut rng) };
            if rng.bool() && needs_whole {
                frame.resize(frame.len().max(60), 0);
            }
            (pick(&mut rng, &entries), frame)
        });
        compare(&mut bench, (&compiled, &lowered, profile), frames, &mut coverage, &context);
    }
    println!("{}: {coverage:?}", profile.name);
    if given.is_none() {
        assert!(coverage.beyond_profile * 3 < coverage.programs, "{coverage:?}");
        assert!(coverage.only_lowered * 8 < coverage.programs, "{coverage:?}");
        assert!(coverage.delivered * 4 > coverage.frames, "{coverage:?}");
        assert!(coverage.tagged > 0 && coverage.piped > 0 && coverage.queried > 0, "{coverage:?}");
    }
}

/// OpenFlow leaves it open which of two overlapping flows of one priority wins.
fn assert_layered(lowered: &Lowered) {
    assert!(lowered.flows.is_sorted_by_key(|flow| (flow.table, std::cmp::Reverse(flow.priority))));
    for layer in lowered.flows.chunk_by(|a, b| (a.table, a.priority) == (b.table, b.priority)) {
        for (index, flow) in layer.iter().enumerate().take(100) {
            assert!(layer[index + 1..].iter().all(|other| !flow.matches.overlaps(&other.matches)), "{flow}");
        }
    }
}

fn without(lacking: &[Field]) -> Grammar {
    let mut grammar = Grammar::temporal();
    grammar.fields.retain(|field| !lacking.contains(field));
    grammar
}

/// What a single table of OpenFlow 1.3 rightly refuses in a program about its own fields.
fn is_beyond_of13(error: &LowerError, text: &str) -> bool {
    match error.feature {
        Feature::Masks(_) => text.replace("ports 1..4", "").replace("in 2..3", "").contains(".."),
        Feature::VlanUnderState => text.contains("vlanId :="),
        _ => false,
    }
}

#[test]
fn ovs() {
    check(&Profile::ovs(), 60, &Grammar::temporal(), |_, _| false);
}

#[test]
fn of13() {
    check(&Profile::of13(), 40, &without(&[Field::TcpFlags]), is_beyond_of13);
}

#[test]
fn of10() {
    let is_beyond = |error: &LowerError, text: &str| match error.feature {
        Feature::Masks(_) if text.contains('/') => true,
        Feature::Copies => text.replace("port :=", "").contains(":="),
        Feature::Ipv6(_) | Feature::Set(_) => text.contains("ethTyp"),
        _ => is_beyond_of13(error, text),
    };
    check(&Profile::of10(), 40, &without(&[Field::TcpFlags, Field::Ip6Src, Field::Ip6Dst]), is_beyond);
}

#[test]
fn several_tables_without_extensions() {
    let profile = custom("base = 'of13'\ntables = 8\nmetadata_bits = 64\nvlan_depth = 2");
    check(&profile, 40, &without(&[Field::TcpFlags]), |error, text| match error.feature {
        Feature::Resubmit => text.contains("pipe"),
        Feature::Clone => text.contains("vlan"),
        Feature::VlanUnderState => false,
        _ => is_beyond_of13(error, text),
    });
}

#[test]
fn two_tables() {
    check(&custom("base = 'ovs'\ntables = 2"), 30, &Grammar::temporal(), |_, _| false);
}
