//! The output folder: what its files are called, and which of the files in it may be removed.

use std::collections::HashSet;
use std::fmt::Write;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use tagline_compiler::tables::{Network, Sink};

use super::ReplayError;
use crate::capture::{FileId, is_unrenamed_output};

/// Leaves room for the rest of a name within the 255 bytes that file systems allow.
const MAX_ESCAPED: usize = 200;

/// A folder that holds no output of an earlier run, and that no other run is writing to.
pub struct Folder {
    pub path: PathBuf,
    _lock: File,
}

impl Folder {
    /// Creates the folder, or removes an earlier run's files from it. If it refuses, nothing has been removed.
    pub fn prepare(path: &Path, network: &Network, inputs: &[FileId]) -> Result<Self, ReplayError> {
        let unusable = |source| ReplayError::Folder { path: path.into(), source };
        fs::create_dir_all(path).map_err(unusable)?;
        let lock = File::open(path).map_err(unusable)?;
        // Some network file systems have no locks, and still make good folders.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(ReplayError::FolderInUse(path.into()));
        }
        let names = OutputNames::of(network);
        let mut earlier = Vec::new();
        for entry in fs::read_dir(path).map_err(unusable)? {
            let entry = entry.map_err(unusable)?;
            let (path, name) = (entry.path(), entry.file_name());
            let Some(name) = name.to_str().filter(|name| could_be_output(name)) else { continue };
            let metadata = entry.metadata().map_err(unusable)?;
            let is_earlier = metadata.is_file() && is_unrenamed_output(&path);
            if !is_earlier && !names.contains(name) {
                continue;
            } else if inputs.contains(&FileId::of(&metadata)) {
                return Err(ReplayError::InputInTheWay(path));
            } else if !is_earlier {
                return Err(ReplayError::FileInTheWay(path));
            }
            earlier.push(path);
        }
        earlier.into_iter().try_for_each(fs::remove_file).map_err(unusable)?;
        Ok(Self { path: path.into(), _lock: lock })
    }
}

/// Whether a replay of any network could write a file of this name. The captures of a check are not such files.
fn could_be_output(name: &str) -> bool {
    name.strip_suffix(".pcap").is_some_and(|stem| stem.starts_with("pipe.") || !stem.contains('.'))
}

/// Every name that a run of one network could write.
struct OutputNames {
    switches: HashSet<String>,
    pipes: HashSet<String>,
}

impl OutputNames {
    fn of(network: &Network) -> Self {
        let pipes = network.sinks.iter().filter_map(|sink| match sink {
            Sink::Pipe(name) => Some(pipe_file(name)),
            Sink::Query(_) => None,
        });
        Self {
            switches: network.switches.iter().map(|switch| escape(&switch.name)).collect(),
            pipes: pipes.collect(),
        }
    }

    fn contains(&self, name: &str) -> bool {
        let place = name.strip_suffix(".pcap").and_then(|stem| stem.rsplit_once('-'));
        self.pipes.contains(name)
            || place
                .is_some_and(|(switch, port)| self.switches.contains(switch) && port.parse::<u32>().is_ok())
    }
}

pub fn port_file(switch: &str, port: u32) -> String {
    format!("{}-{port}.pcap", escape(switch))
}

/// No switch's escaped name has a dot, so this is never a port's file.
pub fn pipe_file(name: &str) -> String {
    format!("pipe.{}.pcap", escape(name))
}

/// Makes any text a harmless part of a file name, and keeps different texts apart.
fn escape(name: &str) -> String {
    let mut escaped = String::new();
    for character in name.chars() {
        if character.is_alphanumeric() || character == '_' || character == '-' && !escaped.is_empty() {
            escaped.push(character);
        } else {
            for byte in character.encode_utf8(&mut [0; 4]).bytes() {
                let _ = write!(escaped, "%{byte:02X}");
            }
        }
    }
    if escaped.len() > MAX_ESCAPED {
        let mut checksum = flate2::Crc::new();
        checksum.update(name.as_bytes());
        escaped.truncate(escaped.floor_char_boundary(MAX_ESCAPED));
        let _ = write!(escaped, "~{:08x}", checksum.sum());
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        assert_eq!(port_file("edge", 2), "edge-2.pcap");
        assert_eq!(port_file("-rf", 2), "%2Drf-2.pcap");
        assert_eq!(pipe_file("../a b\n%"), "pipe.%2E%2E%2Fa%20b%0A%25.pcap");
        assert_eq!(pipe_file("zürich-1"), "pipe.zürich-1.pcap");
    }

    #[test]
    fn long_names_fit_and_differ() {
        let [one, other] = ["1", "2"].map(|end| pipe_file(&format!("x{}{end}", "ü".repeat(300))));
        assert!(one.len() <= 255 && one != other);
    }
}
