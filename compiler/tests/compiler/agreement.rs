//! Seeded random programs: the tables must do what the interpreter does, to the byte.

use tagline_compiler::Options;
use tagline_compiler::tables::{Network, Next, Step, TagKind};
use tagline_testkit::{
    Grammar, RandomProgram, Rng, multiplies, pick, random_frame, random_network, random_paths, random_policy,
};

use crate::Compiled;

/// What the runs covered, to show that they could have failed.
#[derive(Debug, Default)]
struct Coverage {
    frames: usize,
    delivered: usize,
    crossed_tagged_link: usize,
    used_several_tables: usize,
}

pub use tagline_testkit::seeds;

/// Each seed gets one of the ways of compiling.
pub fn options_for(seed: u64) -> Options {
    let mut options = Options::default();
    options.tag_kind = if seed % 4 < 2 { TagKind::Mpls } else { TagKind::Vlan };
    if seed % 2 == 1 {
        options.split_eagerly();
    }
    options.distinct_copies = seed.is_multiple_of(3);
    options.single_table = seed % 10 == 4;
    options
}

fn check(count: u64, generate: impl Fn(&mut Rng) -> RandomProgram) -> Coverage {
    let mut coverage = Coverage::default();
    for seed in seeds(count) {
        let mut rng = Rng::with_seed(seed);
        let RandomProgram { text, entries } = generate(&mut rng);
        let options = options_for(seed);
        let compiled = Compiled::with(&text, &options);
        assert_well_formed(&compiled.network);
        assert!(
            !options.single_table || compiled.network.switches.iter().all(|switch| switch.tables.len() == 1)
        );
        let interpreter = compiled.program.interpreter();
        for _ in 0..30 {
            let (at, frame) = (pick(&mut rng, &entries), random_frame(&mut rng));
            if multiplies(&compiled.network, at, &frame) {
                continue;
            }
            let (mut fate, mut journey) = (interpreter.run(at, &frame), compiled.network.follow(at, &frame));
            let context =
                || format!("seed {seed}, at {at}, frame {frame:02x?}\n{text}\n{}", compiled.tables());
            for deliveries in [&mut fate.deliveries, &mut journey.deliveries] {
                deliveries.sort();
                if fate.had_twins {
                    deliveries.dedup();
                }
            }
            assert!(
                journey.deliveries == fate.deliveries,
                "{:?}\n{:?}\n{}",
                journey.deliveries,
                fate.deliveries,
                context()
            );
            assert_eq!(journey.looped, fate.looped, "{}", context());
            if options.distinct_copies {
                assert!(
                    journey
                        .steps
                        .iter()
                        .all(|step| copies_made(&compiled.network, step) == step.outputs.len()),
                    "{}",
                    context()
                );
            }
            for step in &journey.steps[1..] {
                let tags = &compiled.network.link_to(step.arrival.at).unwrap().tags;
                assert!(tags.contains(&step.arrival.tag) || tags.is_empty(), "{}", context());
            }
            coverage.frames += 1;
            coverage.delivered += usize::from(!fate.deliveries.is_empty());
            coverage.crossed_tagged_link +=
                usize::from(journey.steps.iter().any(|step| step.arrival.tag != 0));
            coverage.used_several_tables += usize::from(journey.steps.iter().any(|step| step.hits.len() > 1));
            if fate.looped {
                break;
            }
        }
    }
    assert!(coverage.delivered * 4 > coverage.frames, "{coverage:?}");
    assert!(coverage.used_several_tables * 10 > coverage.frames, "{coverage:?}");
    coverage
}

/// How many frames a switch that compares nothing would send.
pub fn copies_made(network: &Network, step: &Step) -> usize {
    let tables = &network.switch(step.arrival.at.switch).unwrap().tables;
    let rules = step.hits.iter().filter_map(|hit| Some(&tables[hit.table.0 as usize].rules[hit.rule?]));
    let actions = rules.flat_map(|rule| rule.actions.iter().map(|action| action.next));
    let actions: Vec<Next> = actions.filter(|next| !matches!(next, Next::Write(_))).collect();
    let outputs = actions.iter().filter(|&&next| next == Next::Output).count();
    // Equal copies that meet in a table are looked up once, but such a switch would go on with both.
    let merged_on_the_way = actions.len() - outputs + 1 - step.hits.len();
    outputs + if outputs > 0 { merged_on_the_way } else { 0 }
}

pub fn assert_well_formed(network: &Network) {
    let mut json = Vec::new();
    network.write_json(&mut json).unwrap();
    // Reading refuses a jump backwards, and sorts conditions and assignments.
    assert!(Network::from_json(str::from_utf8(&json).unwrap()).unwrap() == *network);
}

#[test]
fn one_switch() {
    check(600, |rng| random_policy(rng, &Grammar::stateless()));
}

#[test]
fn one_switch_with_records() {
    check(250, |rng| random_policy(rng, &Grammar::temporal()));
}

#[test]
fn networks_with_temporal_predicates() {
    let coverage = check(350, |rng| random_network(rng, &Grammar::temporal()));
    assert!(coverage.crossed_tagged_link * 40 > coverage.frames, "{coverage:?}");
}

#[test]
fn policies_with_links() {
    let coverage = check(350, |rng| {
        let grammar = if rng.bool() { Grammar::temporal() } else { Grammar::stateless() };
        random_paths(rng, &grammar)
    });
    assert!(coverage.crossed_tagged_link * 40 > coverage.frames, "{coverage:?}");
}

#[test]
fn networks_with_packet_variables() {
    let coverage = check(200, |rng| {
        let grammar = Grammar { has_variables: true, has_past: rng.bool(), ..Grammar::stateless() };
        if rng.bool() { random_network(rng, &grammar) } else { random_paths(rng, &grammar) }
    });
    assert!(coverage.crossed_tagged_link * 40 > coverage.frames, "{coverage:?}");
}
