//! The captures that `--pipe` asks for.

use std::fs;
use std::path::{Path, PathBuf};

use tagline_compiler::tables::{Network, Sink};
use tagline_dataplane::live::{PipeCapture, Piped};
use tracing::error;

use crate::failure::Failure;

/// A capture that cannot be written is given up, since forwarding matters more.
pub struct Pipes {
    captures: Vec<(String, PipeCapture)>,
    failure: Option<String>,
}

impl Pipes {
    /// The files that the command line gives the pipes.
    pub fn paths(pipes: &[(String, PathBuf)]) -> Vec<&Path> {
        pipes.iter().map(|(_, path)| &**path).collect()
    }

    pub fn check(wanted: &[(String, PathBuf)], network: &Network) -> Result<(), Failure> {
        match wanted.iter().find(|(name, _)| !network.sinks.contains(&Sink::Pipe(name.clone()))) {
            Some((name, _)) => Err(Failure::BadInput(format!("the policy has no pipe `{name}`"))),
            None => Ok(()),
        }
    }

    pub fn create(wanted: &[(String, PathBuf)]) -> Result<Self, Failure> {
        let mut captures: Vec<(String, PipeCapture)> = Vec::new();
        for (name, path) in wanted {
            let real_path = fs::canonicalize(path).ok();
            if captures.iter().any(|(_, earlier)| fs::canonicalize(earlier.path()).ok() == real_path) {
                return Err(Failure::BadInput(format!("{} is given to two pipes", path.display())));
            }
            let capture = PipeCapture::create(path.clone()).map_err(|error| {
                Failure::of_path(format_args!("cannot create {}", path.display()), &error)
            })?;
            captures.push((name.clone(), capture));
        }
        Ok(Self { captures, failure: None })
    }

    /// Writes the frames of the pipes that have captures, and discards the others.
    pub fn write(&mut self, frames: impl Iterator<Item = Piped>) {
        for piped in frames {
            let captures = self.captures.iter_mut().filter(|(name, _)| **name == *piped.pipe);
            captures.for_each(|(_, capture)| capture.push(&piped));
        }
        self.captures.retain_mut(|(_, capture)| {
            let Err(cause) = capture.flush() else { return true };
            let failure = format!("cannot write {}: {cause}", capture.path().display());
            error!("{failure}; the switch goes on without that capture");
            self.failure = Some(failure);
            false
        });
    }

    /// Fails if any capture is incomplete.
    pub fn finish(self) -> Result<(), Failure> {
        self.failure.map_or(Ok(()), |failure| Err(Failure::Fault(failure)))
    }
}
