//! The arguments of every command that keeps state: how much, and in which file.

mod disk;
mod saver;
mod summary;

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};

use tagline_compiler::state::{DEFAULT_MAX_FACTS, FileError, Frozen, Snapshot, State};
use tagline_compiler::tables::Network;

use self::disk::Claim;
pub use self::saver::Saver;
pub use self::summary::StateSummary;
use crate::failure::Failure;
use crate::output;

#[derive(clap::Args, Clone, Debug)]
pub struct StateArgs {
    /// Start from the variables and facts in FILE, if it exists, and keep them there
    #[arg(id = "state_file", long = "state", value_name = "FILE")]
    path: Option<PathBuf>,
    /// How many facts about earlier packets to hold; more are refused and counted
    #[arg(long, value_name = "N", help_heading = "Limits", default_value_t = DEFAULT_MAX_FACTS)]
    max_facts: usize,
}

impl StateArgs {
    /// The state to start from, and the file to keep it in. `others` are the files that the command reads or
    /// writes, besides the policy's.
    pub fn open(&self, network: &Network, others: &[&Path]) -> Result<(State, StateFile), Failure> {
        let Some(path) = &self.path else { return Ok((self.empty(network), StateFile(None))) };
        let refused =
            |error| Failure::of_path(format_args!("cannot use {} for the state", path.display()), &error);
        let mut others = network.files.iter().map(Path::new).chain(others.iter().copied());
        if let Some(other) = others.find(|other| disk::is_same_file(path, other)) {
            return Err(unusable(path, format_args!("this command also uses it, as {}", other.display())));
        }
        let claim = Claim::take(path).map_err(refused)?;
        let (state, saved) = match self.load(path, network) {
            Ok((state, saved)) => (state, Some(saved)),
            Err(FileError::Io(error)) if error.kind() == io::ErrorKind::NotFound => {
                (self.empty(network), None)
            }
            Err(error) => return Err(unusable(path, error)),
        };
        Ok((state, StateFile(Some(Kept { claim, saved }))))
    }

    /// Refuses a file that could be one of the captures that the command writes into `folder`.
    pub fn keep_clear_of(&self, folder: &Path) -> Result<(), Failure> {
        match &self.path {
            Some(path) if disk::is_capture_in(path, folder) => {
                Err(unusable(path, "this command writes captures of such names there"))
            }
            _ => Ok(()),
        }
    }

    /// The state to start from, for a command that leaves the file alone. The file must exist.
    pub fn read(&self, network: &Network) -> Result<State, Failure> {
        let Some(path) = &self.path else { return Ok(self.empty(network)) };
        self.load(path, network).map(|(state, _)| state).map_err(|error| unusable(path, error))
    }

    /// The same, where a file that does not exist yet stands for the first state.
    pub fn read_if_there(&self, network: &Network) -> Result<State, Failure> {
        if self.path.as_deref().is_some_and(Path::exists) {
            self.read(network)
        } else {
            Ok(self.empty(network))
        }
    }

    fn empty(&self, network: &Network) -> State {
        let mut state = State::new(network);
        state.set_max_facts(self.max_facts);
        state
    }

    fn load(&self, path: &Path, network: &Network) -> Result<(State, Snapshot), FileError> {
        // Opening a named pipe would wait for a writer.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file").into());
        }
        let saved = Snapshot::read(BufReader::new(File::open(path)?))?;
        let (mut state, path) = (self.empty(network), path.display());
        let unused = saved.missing_from(&state.freeze(None).encode());
        state.restore(&saved)?;
        for part in unused {
            output::note(format_args!("warning: {path} has {part}, which this policy does not use"));
        }
        if state.fact_count() > self.max_facts {
            output::note(format_args!(
                "warning: {path} has {} facts, and `--max-facts` is {}; all are kept, and new ones are refused",
                state.fact_count(),
                self.max_facts
            ));
        }
        Ok((state, saved))
    }
}

fn unusable(path: &Path, why: impl std::fmt::Display) -> Failure {
    Failure::BadInput(format!("cannot use {} for the state: {why}", path.display()))
}

/// The file of `--state`, which no other process can keep meanwhile. Without that flag, saving does nothing.
pub struct StateFile(Option<Kept>);

struct Kept {
    claim: Claim,
    /// What the file holds, if it exists.
    saved: Option<Snapshot>,
}

impl StateFile {
    /// Brings the file up to date.
    pub fn save(&mut self, state: &State) -> Result<(), Failure> {
        self.freeze(state).map_or(Ok(()), |frozen| self.store(frozen))
    }

    fn freeze(&self, state: &State) -> Option<Frozen> {
        Some(state.freeze(self.0.as_ref()?.saved.as_ref()))
    }

    fn store(&mut self, frozen: Frozen) -> Result<(), Failure> {
        let Some(kept) = &mut self.0 else { return Ok(()) };
        kept.store(frozen.encode()).map_err(|error| {
            Failure::Fault(format!("cannot save the state in {}: {error}", kept.claim.path().display()))
        })
    }
}

impl Kept {
    fn store(&mut self, snapshot: Snapshot) -> io::Result<()> {
        let old = self.saved.as_ref().filter(|_| self.claim.path().exists());
        if old != Some(&snapshot) {
            let draft = self.claim.draft(|file| snapshot.write(file))?;
            let lost = old.map_or(Vec::new(), |old| old.missing_from(&snapshot));
            if !lost.is_empty() {
                let copy = self.claim.set_aside()?;
                output::note(format_args!(
                    "note: the earlier state, with {}, is kept in {}",
                    lost.join(" and "),
                    copy.display()
                ));
            }
            draft.commit()?;
        }
        self.saved = Some(snapshot);
        Ok(())
    }
}
