//! Checked compilation. Each verdict is itself checked, by running packets.

mod cases;
mod mutation;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use tagline_compiler::check::{Budget, Outcome, Verdict};
use tagline_compiler::state::State;
use tagline_compiler::tables::{Arrival, Network, TagKind};
use tagline_compiler::{Field, History, Location, Options, Packet, Program};
use tagline_testkit::{
    Grammar, RandomProgram, Rng, multiplies, multiplies_in, pick, random_frame, random_network,
    random_of_any_shape, random_paths, random_policy, seeds,
};

use crate::Compiled;
use crate::agreement::options_for;
use mutation::{HARMLESS, Mutation, OF_RULES, OF_STATE, mutant};

fn certify(program: &Program, network: &Network) -> Outcome {
    program.certify(network, &Budget::default().with_timeout(Duration::from_secs(120)))
}

/// The place of the first packet on which the tables and the interpreter differ.
fn first_difference(
    program: &Program,
    network: &Network,
    packets: impl IntoIterator<Item = (Location, Vec<u8>)>,
    most_steps: Option<usize>,
) -> Option<usize> {
    let (interpreter, mut state, mut history) =
        (program.interpreter(), State::new(network), History::default());
    state.judge_briefly();
    for (index, (at, frame)) in packets.into_iter().enumerate() {
        let arrival = Arrival::new(at, frame, 0);
        if most_steps.is_some_and(|most| multiplies_in(network, &state, &arrival, most)) {
            continue;
        }
        let mut journey = network.follow_in(&mut state, arrival.clone());
        let mut fate = interpreter.run_in(&mut history, arrival);
        if fate.had_twins && !network.schema.is_empty() && most_steps.is_some() {
            return None;
        }
        for deliveries in [&mut fate.deliveries, &mut journey.deliveries] {
            deliveries.sort();
            if fate.had_twins {
                deliveries.dedup();
            }
        }
        let meant = (fate.deliveries, fate.looped, interpreter.variables(&history));
        if meant != (journey.deliveries, journey.looped, state.variables(network)) {
            return Some(index);
        }
    }
    None
}

/// Frames from hosts, most of which are aimed at a rule or two.
fn aimed_packets(rng: &mut Rng, network: &Network, count: usize) -> Vec<(Location, Vec<u8>)> {
    let ports =
        network.switches.iter().flat_map(|switch| (1..=4).map(|port| Location::new(switch.id.0, port)));
    let entries = Vec::from_iter(ports.filter(|&at| network.link_to(at).is_none()));
    let tables = network.switches.iter().flat_map(|switch| &switch.tables);
    let rules = Vec::from_iter(tables.flat_map(|table| &table.rules));
    let one = |_| {
        let packet = Packet::parse(&random_frame(rng));
        let mut headers = packet.headers();
        for rule in (0..rng.u8(..3)).filter_map(|_| rng.choice(&rules)) {
            for test in rule
                .conditions
                .iter()
                .filter(|test| test.field.is_assignable() && test.field != Field::VlanId)
            {
                let bounds = test.pattern.as_range(test.field);
                headers.assign(
                    test.field,
                    bounds.map_or(test.pattern.fixed_bits(test.field).0, |bounds| bounds.1),
                );
            }
        }
        (pick(rng, &entries), packet.rewrite(&headers))
    };
    (0..count).map(one).collect()
}

/// Certifies tables, and checks the verdict.
fn judge(rng: &mut Rng, program: &Program, network: &Network, context: &dyn Fn() -> String) -> Outcome {
    let outcome = certify(program, network);
    let packets = outcome.evidence.iter().flat_map(|evidence| &evidence.packets);
    let packets = Vec::from_iter(packets.map(|packet| (packet.at, packet.frame.clone())));
    if outcome.verdict == Verdict::Holds {
        let packets = aimed_packets(rng, network, 40);
        let difference = first_difference(program, network, packets.clone(), Some(12));
        assert_eq!(difference.map(|index| &packets[index]), None, "wrongly accepted: {}", context());
    } else if outcome.evidence.iter().any(|evidence| evidence.summary.contains("takes another way")) {
        let ways = |network: &Network| {
            let mut state = State::new(network);
            let journeys = packets
                .iter()
                .map(|(at, frame)| network.follow_in(&mut state, Arrival::new(*at, frame.clone(), 0)));
            BTreeSet::from_iter(
                journeys.flat_map(|journey| journey.steps).map(|step| (step.arrival.at, step.arrival.frame)),
            )
        };
        assert_ne!(ways(network), ways(&program.compile().unwrap()), "{outcome:?}\n{}", context());
    } else if let Some(last) = packets.len().checked_sub(1) {
        assert_eq!(
            first_difference(program, network, packets, None),
            Some(last),
            "{outcome:?}\n{}",
            context()
        );
    } else if outcome.verdict == Verdict::Fails {
        assert!(outcome.evidence[0].summary.contains("other tags"), "{outcome:?}\n{}", context());
    }
    outcome
}

/// For each kind of change, how many were accepted, refuted and left unknown.
#[derive(Debug, Default)]
struct Tally(BTreeMap<&'static str, [usize; 3]>);

impl Tally {
    fn try_changes(
        &mut self,
        rng: &mut Rng,
        compiled: &Compiled,
        name: &str,
        changes: &[(&'static str, Mutation)],
    ) {
        for &(kind, mutation) in changes {
            let Some(network) = mutant(rng, &compiled.network, mutation) else { continue };
            let changed = Compiled { program: compiled.program.clone(), network };
            let context = || format!("{kind} in {name}\n{}\nbecame\n{}", compiled.tables(), changed.tables());
            let verdict = judge(rng, &changed.program, &changed.network, &context).verdict;
            let is_harmless = HARMLESS.iter().any(|&(harmless, _)| harmless == kind);
            assert!(verdict == Verdict::Holds || !is_harmless, "{verdict:?}: {}", context());
            let column = [Verdict::Holds, Verdict::Fails].iter().position(|other| *other == verdict);
            assert!(column.is_some() || !changed.network.schema.is_empty(), "{verdict:?}: {}", context());
            self.0.entry(kind).or_default()[column.unwrap_or(2)] += 1;
        }
    }

    fn assert_each_was(&self, verdict: Verdict, changes: &[(&'static str, Mutation)]) {
        let column = usize::from(verdict == Verdict::Fails);
        for (kind, _) in changes {
            assert!(self.0.get(kind).is_some_and(|counts| counts[column] > 0), "{kind}: {self:?}");
        }
    }

    fn assert_mostly_decided(&self) {
        let total = |column: usize| self.0.values().map(|counts| counts[column]).sum::<usize>();
        assert!(total(2) * 3 < total(0) + total(1) && total(1) > 0, "{self:?}");
    }
}

/// Certifies the compiler's own tables for random programs, and then up to so many changes to each.
fn check_random(count: u64, changes: usize, generate: impl Fn(&mut Rng) -> RandomProgram) {
    let mut tally = Tally::default();
    for seed in seeds(count) {
        let (mut rng, mut options) = (Rng::with_seed(seed), options_for(seed));
        options.limits.diagram_size = 10_000;
        let text = generate(&mut rng).text;
        let program = Program::parse("test.kat", &text, &options).unwrap();
        let Ok(network) = program.compile() else { continue };
        let (compiled, name) = (Compiled { program, network }, format!("seed {seed}\n{text}"));
        let outcome = certify(&compiled.program, &compiled.network);
        assert_eq!(outcome.verdict, Verdict::Holds, "{name}\n{}\n{outcome:?}", compiled.tables());
        // Showing a difference in a flood around a cycle takes the interpreter seconds.
        let packets = aimed_packets(&mut Rng::with_seed(seed), &compiled.network, 10);
        if compiled.network.schema.is_empty()
            && packets.iter().any(|(at, frame)| multiplies(&compiled.network, *at, frame))
        {
            continue;
        }
        let of_state = if compiled.network.schema.is_empty() { &[][..] } else { &OF_STATE };
        let mut kinds = [&OF_RULES[..], &HARMLESS, of_state, of_state].concat();
        rng.shuffle(&mut kinds);
        kinds.truncate(rng.usize(..=changes));
        tally.try_changes(&mut rng, &compiled, &name, &kinds);
    }
    tally.assert_mostly_decided();
}

#[test]
fn random_policies_for_one_switch() {
    check_random(60, 6, |rng| {
        let grammar = Grammar { has_past: rng.bool(), ..Grammar::stateless() };
        random_policy(rng, &grammar)
    });
}

#[test]
fn random_networks_with_tags() {
    check_random(24, 3, |rng| {
        let grammar =
            Grammar { has_past: rng.u8(..4) > 0, has_variables: rng.bool(), ..Grammar::stateless() };
        if rng.bool() { random_network(rng, &grammar) } else { random_paths(rng, &grammar) }
    });
}

#[test]
fn random_policies_about_earlier_packets() {
    check_random(20, 2, |rng| {
        let grammar = Grammar { has_shared: false, has_past: rng.bool(), ..Grammar::stateful() };
        random_of_any_shape(rng, &grammar)
    });
}

#[test]
fn random_policies_with_variables() {
    check_random(16, 2, |rng| {
        let (has_history, has_past, has_variables) = (rng.u8(..3) == 0, rng.bool(), rng.bool());
        random_of_any_shape(rng, &Grammar { has_history, has_past, has_variables, ..Grammar::stateful() })
    });
}

#[test]
fn every_example_and_changes_to_it() {
    let folder = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples")).unwrap();
    let mut paths = Vec::from_iter(folder.map(|entry| entry.unwrap().path()));
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "kat"));
    paths.sort();
    let mut tally = Tally::default();
    for path in &paths {
        let both = [TagKind::Mpls, TagKind::Vlan].map(|kind| {
            let mut options = Options::default();
            (options.tag_kind, options.distinct_copies) = (kind, kind == TagKind::Vlan);
            let compiled = Compiled::of(Program::load(path, &options).unwrap());
            assert_eq!(
                certify(&compiled.program, &compiled.network).verdict,
                Verdict::Holds,
                "{path:?}, {kind:?}"
            );
            compiled
        });
        for seed in seeds(1) {
            let mut rng = Rng::with_seed(seed + path.file_name().unwrap().len() as u64);
            let (compiled, name) = (&both[rng.usize(..2)], format!("{path:?}, seed {seed}"));
            tally.try_changes(&mut rng, compiled, &name, &[&OF_RULES[..], &OF_STATE, &HARMLESS].concat());
        }
    }
    tally.assert_each_was(Verdict::Fails, &[&OF_RULES[..], &OF_STATE].concat());
    tally.assert_each_was(Verdict::Holds, &HARMLESS);
    tally.assert_mostly_decided();
}
