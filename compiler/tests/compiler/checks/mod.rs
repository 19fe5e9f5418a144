//! Checks of the network, and questions about packet variables.

mod brute_force;
mod language;
mod network;
mod weighted;

use std::time::Duration;

use tagline_compiler::check::{Budget, Outcome, Verdict, Witness};
use tagline_compiler::{Options, Program};

fn parse(text: &str) -> Program {
    Program::parse("test.kat", text, &Options::default()).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

fn outcomes(text: &str) -> Vec<Outcome> {
    parse(text).check(&Budget::default().with_timeout(Duration::from_secs(300))).collect()
}

/// The outcome of one check of a program.
fn outcome(program: &str, check: &str) -> Outcome {
    outcomes(&format!("{program}\n{check}")).pop().unwrap()
}

/// Each check with its verdict: `holds`, `fails`, `unknown`, `none` or a number.
#[track_caller]
fn assert_verdicts(program: &str, expected: &[(&str, &str)]) {
    for &(check, wanted) in expected {
        let outcome = outcome(program, check);
        let found = match outcome.verdict {
            Verdict::Holds => "holds".to_owned(),
            Verdict::Fails => "fails".to_owned(),
            Verdict::Value(value) => value.map_or("none".to_owned(), |value| value.to_string()),
            _ => "unknown".to_owned(),
        };
        assert_eq!(found, wanted, "{check}\n{outcome:#?}");
    }
}

/// The packet that an outcome speaks of.
fn witness(outcome: &Outcome) -> &Witness {
    outcome.evidence[0].packets.last().unwrap()
}

fn path(outcome: &Outcome) -> Vec<&str> {
    witness(outcome).path.iter().map(|hop| hop.text.as_str()).collect()
}
