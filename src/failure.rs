//! Why a command did not succeed, and the exit status that says so.

use std::process::ExitCode;

use crate::output;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The policy was refused. The report says `error:` itself.
    #[error(transparent)]
    Policy(#[from] tagline_compiler::Error),
    /// An argument or an input file is wrong.
    #[error("error: {0}")]
    BadInput(String),
    /// Something went wrong while running.
    #[error("error: {0}")]
    Fault(String),
}

impl Failure {
    pub fn report(&self) {
        output::note(self);
    }

    pub fn exit_code(&self) -> ExitCode {
        match self {
            Self::Fault(_) => ExitCode::from(1),
            Self::Policy(_) | Self::BadInput(_) => ExitCode::from(2),
        }
    }
}
