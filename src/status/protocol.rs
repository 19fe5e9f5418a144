//! What is said on a status socket: one line of JSON each way, and then the connection ends.
//!
//! Both sides ignore keys that they do not know, so only a change of meaning needs a new version.

use std::fmt;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::socket;

pub const VERSION: u32 = 1;

pub const LONGEST_QUESTION: u64 = 1 << 12;
const LONGEST_ANSWER: u64 = 1 << 30;

/// The most rules that a report lists, and the most facts of one relation.
pub const MOST_ROWS: usize = 100_000;

#[derive(Serialize, Deserialize)]
pub struct Question {
    pub version: u32,
    pub ask: Topic,
    #[serde(default)]
    pub sync: bool,
    /// How many of the busiest rules to list.
    #[serde(default)]
    pub rules: usize,
    /// How many facts of each relation to list.
    #[serde(default)]
    pub facts: usize,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Topic {
    /// Only which process this is, which even a busy one can say.
    Process,
    Report,
}

#[derive(Serialize, Deserialize)]
pub struct Answer {
    pub version: u32,
    pub process: Process,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub report: Option<Report>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Process {
    pub command: String,
    pub policy: String,
    pub pid: u32,
}

/// A running command's counters and state, in both of its forms.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub text: String,
    pub json: serde_json::Value,
}

impl Question {
    pub fn new(ask: Topic) -> Self {
        Self { version: VERSION, ask, sync: false, rules: 0, facts: 0 }
    }
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "tagline {} {} (process {})", self.command, self.policy, self.pid)
    }
}

pub fn ask(path: &Path, question: &Question, timeout: Duration) -> io::Result<Answer> {
    let stream = socket::connect(path, timeout)?;
    send(&stream, question)?;
    receive(&stream, LONGEST_ANSWER)
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

/// What cannot be understood is [`ErrorKind::InvalidData`].
pub fn receive<T: DeserializeOwned>(stream: &UnixStream, longest: u64) -> io::Result<T> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }
    let mut line = Vec::new();
    let length = BufReader::new(stream.take(longest)).read_until(b'\n', &mut line)?;
    if !line.ends_with(b"\n") && (length as u64) < longest {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    let invalid = |why: String| io::Error::new(ErrorKind::InvalidData, why);
    let foreign = |error| invalid(format!("this is not Tagline's status protocol: {error}"));
    match serde_json::from_slice(&line).map_err(foreign)? {
        Header { version: VERSION } => serde_json::from_slice(&line).map_err(foreign),
        Header { version } => Err(invalid(format!(
            "this release speaks version {VERSION} of the status protocol, not {version}"
        ))),
    }
}
