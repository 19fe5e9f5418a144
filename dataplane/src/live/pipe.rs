//! Frames that the policy sends to the control thread, and captures of them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, io};

use crate::capture::{Origin, Stamp, Time, Writer};

/// A copy that the policy sent to the control thread.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Piped {
    /// The pipe's name.
    pub pipe: Arc<str>,
    /// When a worker handled it.
    pub time: SystemTime,
    /// Its bytes.
    pub frame: Vec<u8>,
}

impl Piped {
    /// A copy that came from elsewhere than a worker.
    pub fn new(pipe: Arc<str>, time: SystemTime, frame: Vec<u8>) -> Self {
        Self { pipe, time, frame }
    }
}

/// A pcap file of piped frames.
pub struct PipeCapture(Writer);

impl PipeCapture {
    /// Creates the file. It replaces one that Tagline wrote under this name, and no other.
    pub fn create(path: PathBuf) -> io::Result<Self> {
        if path.is_file() && [Origin::Live, Origin::Derived].iter().any(|origin| origin.wrote(&path)) {
            fs::remove_file(&path)?;
        }
        Writer::create(path, Origin::Live).map(Self)
    }

    /// The file's path.
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Adds a frame, which stays in memory until the next [`Self::flush`].
    pub fn push(&mut self, piped: &Piped) {
        let microseconds = piped.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros();
        let stamp =
            Stamp { time: Time(microseconds as u64 * 1000), original_length: piped.frame.len() as u32 };
        self.0.push(stamp, &piped.frame);
    }

    /// Writes the frames that have been added.
    pub fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
