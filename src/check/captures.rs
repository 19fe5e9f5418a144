//! Evidence as captures, and the command that replays them.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use tagline_compiler::Location;
use tagline_compiler::check::{Evidence, Outcome};
use tagline_dataplane::capture::{is_unrenamed_output, write_frames};

use super::drawings;
use crate::failure::Failure;
use crate::policy::PolicyArgs;

/// `replay` and `check` mark their captures alike, so the names of these tell them apart.
const PREFIX: &str = "check.";

/// A folder that holds no capture or drawing of an earlier check, and that no other run is writing to.
pub struct Captures {
    path: PathBuf,
    /// The replay command, as far as its captures.
    command: String,
    outcomes: usize,
    _lock: File,
}

impl Captures {
    /// Creates the folder, or removes an earlier check's files from it. If it refuses, nothing has been removed.
    pub fn prepare(path: &Path, policy: &PolicyArgs) -> Result<Self, Failure> {
        let unusable = |error| Failure::of_path(format_args!("cannot write to {}", path.display()), &error);
        fs::create_dir_all(path).map_err(unusable)?;
        let lock = File::open(path).map_err(unusable)?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Failure::BadInput(format!("another run is writing to {}", path.display())));
        }
        let mut earlier = Vec::new();
        for entry in fs::read_dir(path).map_err(unusable)? {
            let entry = entry.map_err(unusable)?;
            if drawings::is_unrenamed(&entry.path()) {
                earlier.push(entry.path());
            }
            if !entry.file_name().to_str().is_some_and(is_our_name) {
                continue;
            }
            // A policy or tables file has no capture's mark, so no input is ever removed.
            if !entry.file_type().map_err(unusable)?.is_file() || !is_unrenamed_output(&entry.path()) {
                let file = entry.path().display().to_string();
                return Err(Failure::BadInput(format!("{file} is in the way, and no check wrote it")));
            }
            earlier.push(entry.path());
        }
        earlier.into_iter().try_for_each(fs::remove_file).map_err(unusable)?;
        let words = policy.as_arguments().into_iter().map(|word| quoted(&word));
        let command = format!("tagline replay {}", Vec::from_iter(words).join(" "));
        Ok(Self { path: path.into(), command, outcomes: 0, _lock: lock })
    }

    /// For each piece of evidence that has packets, the command that replays it.
    pub fn write(&mut self, outcome: &Outcome) -> Result<Vec<Option<String>>, Failure> {
        self.outcomes += 1;
        let each = (1..).zip(&outcome.evidence).map(|(number, evidence)| {
            let part = if outcome.evidence.len() > 1 { format!("-{number}") } else { String::new() };
            self.write_evidence(&format!("{PREFIX}{}{part}", self.outcomes), evidence)
        });
        let failed = |error| Failure::Fault(format!("cannot write to {}: {error}", self.path.display()));
        each.collect::<io::Result<_>>().map_err(failed)
    }

    /// One capture for each port. The timestamps put the packets back in order.
    fn write_evidence(&self, stem: &str, evidence: &Evidence) -> io::Result<Option<String>> {
        let mut by_port: BTreeMap<Location, Vec<(u32, &[u8])>> = BTreeMap::new();
        for (second, packet) in (1..).zip(&evidence.packets) {
            by_port.entry(packet.at).or_default().push((second, &packet.frame));
        }
        let mut command = self.command.clone();
        for (at, frames) in &by_port {
            let path = self.path.join(format!("{stem}.{}-{}.pcap", at.switch, at.port));
            write_frames(&path, frames)?;
            command = format!("{command} {}", quoted(&format!("{at}={}", path.display())));
        }
        Ok((!by_port.is_empty()).then_some(command))
    }
}

fn is_our_name(name: &str) -> bool {
    let middle = name.strip_prefix(PREFIX).and_then(|rest| rest.strip_suffix(".pcap"));
    middle.is_some_and(|middle| {
        middle.contains('.') && middle.chars().all(|c| matches!(c, '0'..='9' | '-' | '.'))
    })
}

/// A word as a shell needs it.
fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_alphanumeric() || "_-./@=,:+".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
