//! `equal`, `subset`, `empty`, `isolated` and `--same-as`.

mod axioms;
mod cases;
mod networks;
mod terms;

use tagline_compiler::check::{Budget, Outcome};
use tagline_compiler::{Options, Program};

fn program(text: &str) -> Program {
    Program::parse("test.kat", text, &Options::default()).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

fn outcomes(text: &str) -> Vec<Outcome> {
    program(text).check(&Budget::default()).collect()
}
