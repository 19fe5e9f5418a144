//! Proofs about a program, and the packets that disprove them.
//!
//! ```
//! use tagline_compiler::check::Budget;
//! use tagline_compiler::{Options, Program};
//!
//! let text = "policy not dstPort = 22; port := 2   check not reach(dstPort = 22, true)";
//! let program = Program::parse("firewall.kat", text, &Options::default())?;
//! for outcome in program.check(&Budget::default()) {
//!     println!("line {}: {:?}", outcome.line, outcome.verdict);
//! }
//! # Ok::<(), tagline_compiler::Error>(())
//! ```

mod algebra;
mod budget;
pub(crate) mod frames;
mod history;
mod network;
mod outcome;
mod weighted;

pub use budget::Budget;
pub(crate) use outcome::{Decision, Finding, Undecided};
pub use outcome::{Evidence, Hop, Outcome, Verdict, Witness};

use crate::Options;
use crate::elaborate::{Check, CheckKind, Core};
use crate::source::Sources;

/// What every procedure works from.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    /// The program, with the terms of its checks.
    pub core: &'a Core,
    pub options: &'a Options,
    pub sources: &'a Sources,
    pub budget: &'a Budget<'a>,
}

impl Context<'_> {
    pub fn run(self, check: &Check) -> Outcome {
        let decision = match check.kind {
            CheckKind::Algebra(relation) => algebra::decide(self, relation),
            CheckKind::Network(property) => network::decide(self, property),
            CheckKind::Weighted(measure, counter, from, to) => {
                weighted::answer(self, measure, counter, from, to)
            }
        };
        let decision = if check.is_negated { decision.map(Finding::negated) } else { decision };
        let line = self.sources.line(check.span);
        Outcome::new(
            self.sources.file(line.file).name.clone(),
            line.line,
            self.sources.text(check.span),
            decision,
        )
    }

    /// Whether every packet has the same fate under both programs.
    pub fn same_as(self, old: Context<'_>) -> Outcome {
        let text = format!("the same as {}", old.sources.file(0).name);
        Outcome::new(self.sources.file(0).name.clone(), 0, &text, algebra::same_as(self, old))
    }
}
