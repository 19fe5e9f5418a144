//! Seeded random programs with state, on sequences of packets: the tables and their facts must do what the
//! interpreter does with the whole history.

use tagline_compiler::state::{Lesson, State};
use tagline_compiler::tables::Arrival;
use tagline_compiler::{History, Program};
use tagline_testkit::{Grammar, RandomProgram, Rng, pick, random_frame, random_of_any_shape};

use crate::Compiled;
use crate::agreement::{assert_well_formed, copies_made, options_for, seeds};

/// Why a random program may be refused.
const REFUSALS: [&str; 7] = [
    "--max-diagram-size",
    "side by side",
    "repeat this write",
    "bring different values",
    "rounds of a loop",
    "each found from the last",
    "cannot hold every value",
];

/// The interpreter searches the whole history, which a flood around a cycle would make too long.
const MOST_STEPS: usize = 12;

#[derive(Debug, Default)]
struct Coverage {
    programs: usize,
    refused: usize,
    frames: usize,
    learned: usize,
    wrote: usize,
    /// The frames that went otherwise than they would have as the first.
    swayed: usize,
}

fn check(count: u64, grammar: impl Fn(&mut Rng) -> Grammar) -> Coverage {
    let mut coverage = Coverage::default();
    for seed in seeds(count) {
        let (mut rng, mut options) = (Rng::with_seed(seed), options_for(seed));
        options.limits.diagram_size = 20_000;
        let grammar = grammar(&mut rng);
        let RandomProgram { text, entries } = random_of_any_shape(&mut rng, &grammar);
        let program = Program::parse("test.kat", &text, &options).unwrap_or_else(|error| panic!("{error}"));
        coverage.programs += 1;
        let compiled = match program.compile() {
            Ok(network) => Compiled { program, network },
            Err(error) => {
                assert!(REFUSALS.iter().any(|why| error.to_string().contains(why)), "seed {seed}: {error}");
                coverage.refused += 1;
                continue;
            }
        };
        assert_well_formed(&compiled.network);
        let (network, interpreter) = (&compiled.network, compiled.program.interpreter());
        let (mut state, mut history) = (State::new(network), History::default());
        state.judge_briefly();
        let frames: Vec<Vec<u8>> = (0..10).map(|_| random_frame(&mut rng)).collect();
        for index in 0..30 {
            let arrival = Arrival::new(pick(&mut rng, &entries), rng.choice(&frames).unwrap().clone(), 0);
            if tagline_testkit::multiplies_in(network, &state, &arrival, MOST_STEPS) {
                continue;
            }
            let mut journey = network.follow_in(&mut state, arrival.clone());
            let mut fate = interpreter.run_in(&mut history, arrival.clone());
            if fate.had_twins {
                break;
            }
            let context =
                || format!("seed {seed}, packet {index}: {arrival:02x?}\n{text}\n{}", compiled.tables());
            let first = network.switch(arrival.at.switch).unwrap().process(network, arrival.clone());
            coverage.swayed += usize::from(first.outputs != journey.steps[0].outputs);
            fate.deliveries.sort();
            journey.deliveries.sort();
            assert!(
                journey.deliveries == fate.deliveries,
                "{:?}\n{:?}\n{}",
                journey.deliveries,
                fate.deliveries,
                context()
            );
            assert_eq!(state.variables(network), interpreter.variables(&history), "{}", context());
            if options.distinct_copies {
                assert!(
                    journey.steps.iter().all(|step| copies_made(network, step) == step.outputs.len()),
                    "{}",
                    context()
                );
            }
            coverage.frames += 1;
            coverage.learned += usize::from(journey.lessons.contains(&Lesson::Learned));
            coverage.wrote += usize::from(journey.steps.iter().any(|step| !step.written.is_empty()));
        }
    }
    assert!(coverage.refused * 4 < coverage.programs, "{coverage:?}");
    assert!(coverage.swayed * 30 > coverage.frames, "{coverage:?}");
    coverage
}

#[test]
fn earlier_packets() {
    let coverage = check(200, |_| Grammar { has_shared: false, ..Grammar::stateful() });
    assert!(coverage.learned * 30 > coverage.frames, "{coverage:?}");
}

#[test]
fn switch_and_network_variables() {
    let coverage =
        check(200, |rng| Grammar { has_history: false, has_variables: rng.bool(), ..Grammar::stateful() });
    assert!(coverage.wrote * 5 > coverage.frames, "{coverage:?}");
}

#[test]
fn everything_together() {
    check(200, |rng| Grammar { has_past: true, has_variables: rng.bool(), ..Grammar::stateful() });
}
