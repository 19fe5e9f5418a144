//! The arguments of every command that keeps a policy running: `switch`, `control` and `lab`.

use std::path::PathBuf;

use tagline_compiler::state::State;
use tagline_compiler::tables::Network;

use crate::check::Gate;
use crate::failure::Failure;
use crate::state::{StateArgs, StateFile};
use crate::status::ServerArgs;
use crate::switch::parse_pipe;
use crate::switch::pipes::Pipes;

#[derive(clap::Args)]
pub struct RunningArgs {
    /// Write the frames of a pipe to a pcap file; repeat for each pipe
    #[arg(long = "pipe", value_name = "NAME=FILE", value_parser = parse_pipe)]
    pub pipes: Vec<(String, PathBuf)>,

    #[command(flatten)]
    pub gate: Gate,

    #[command(flatten)]
    pub state: StateArgs,

    #[command(flatten)]
    pub server: ServerArgs,
}

impl RunningArgs {
    /// Checks the pipes against the policy, and gives the state to start from and the file to keep it in.
    pub fn open(&self, network: &Network) -> Result<(State, StateFile), Failure> {
        Pipes::check(&self.pipes, network)?;
        self.state.open(network, &Pipes::paths(&self.pipes))
    }
}
