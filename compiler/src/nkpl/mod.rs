//! NKPL, the language of the KATch verifier: NetKAT over fields that hold any integer.
//!
//! ```
//! use tagline_compiler::Limits;
//! use tagline_compiler::check::{Budget, Verdict};
//! use tagline_compiler::nkpl::{Event, Script};
//!
//! let script = Script::parse("dup.nkpl", "check δ⋅@a=3 ≡ @a=3⋅δ", &Limits::default())?;
//! let events: Vec<Event> = script.run(&Budget::default()).collect();
//! assert!(matches!(&events[..], [Event::Checked(outcome)] if outcome.verdict == Verdict::Holds));
//! # Ok::<(), tagline_compiler::Error>(())
//! ```

mod lexer;
mod parser;
mod run;
mod show;
mod syntax;

use std::path::Path;

use crate::check::{Budget, Outcome};
use crate::error::Result;
use crate::source::{SourceFile, Sources};
use crate::{Error, Limits};

/// An NKPL file with its imports, free of errors.
#[derive(Clone, Debug)]
pub struct Script {
    sources: Sources,
    syntax: syntax::Syntax,
    draws: bool,
}

/// What one statement gives.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The result of a `check`.
    Checked(Outcome),
    /// The line that a `print` writes.
    Printed(String),
    /// The result of a `graphviz`.
    Drawn {
        /// The statement's string, as written. It is not safe to use as a path.
        name: String,
        /// The graph, in the DOT language.
        dot: String,
    },
    /// A `print` or `graphviz` ran out of time or memory. The message says which and where.
    Skipped(String),
}

impl Script {
    /// Reads a `.nkpl` file, and those that it imports.
    pub fn load(path: impl AsRef<Path>, limits: &Limits) -> Result<Self, Error> {
        Self::read(path.as_ref(), limits, |sources| sources.read(path.as_ref(), None))
    }

    /// Reads a script from text. `path` names it in messages, and its imports are found beside that path.
    pub fn parse(path: impl AsRef<Path>, text: &str, limits: &Limits) -> Result<Self, Error> {
        let name = path.as_ref().display().to_string();
        Self::read(path.as_ref(), limits, |sources| sources.add(name, text.to_owned(), false))
    }

    fn read(
        path: &Path,
        limits: &Limits,
        open: impl FnOnce(&mut Sources) -> Result<std::sync::Arc<SourceFile>>,
    ) -> Result<Self, Error> {
        let mut sources = Sources::default();
        match open(&mut sources).and_then(|file| parser::parse(&file, path, &mut sources, limits)) {
            Ok(syntax) => Ok(Self { sources, syntax, draws: false }),
            Err(problem) => Err(problem.into_error(&sources)),
        }
    }

    /// Makes `graphviz` statements run. Otherwise they are passed over.
    pub fn with_drawings(self) -> Self {
        Self { draws: true, ..self }
    }

    /// Runs the statements in order, each as the iterator reaches it.
    pub fn run<'a>(&'a self, budget: &'a Budget<'a>) -> impl Iterator<Item = Event> + 'a {
        let mut runner = run::Runner::new(self, budget);
        self.syntax.statements.iter().filter_map(move |statement| runner.run(statement))
    }
}
