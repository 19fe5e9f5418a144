//! Why a command did not succeed, and the exit status that says so.

use std::fmt::Display;
use std::io;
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
    /// A path that the user named cannot be written to. That is bad input, unless the disk is full.
    pub fn of_path(attempt: impl Display, error: &io::Error) -> Self {
        let is_full = matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
        (if is_full { Self::Fault } else { Self::BadInput })(format!("{attempt}: {error}"))
    }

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
