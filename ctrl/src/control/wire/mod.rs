//! The bytes of OpenFlow 1.3 and 1.0, as far as a controller needs them. It knows nothing of I/O.
//!
//! Both versions are read into the one flow model. A switch may hold flows that the model cannot say; those keep
//! their bytes, so that they can still be deleted and put back. Every read is checked against its enclosing
//! length, so no input causes a panic, and nothing is allocated in proportion to a number that the peer names.

mod actions;
mod bytes;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod message;
mod oxm;
mod refusal;
mod replies;
mod request;
#[cfg(test)]
mod tests;
mod v1_0;

use std::fmt;

pub use actions::CONTROLLER;
pub use bytes::Malformed;
pub use message::{Features, HEADER_LEN, Header, Message, PacketIn, negotiate};
pub use refusal::Refusal;
pub use replies::{
    PortCounts, TableFeatures, description, flows, group_capacity, groups, port_counts, ports,
    table_capacity, tables,
};
pub use request::{Bundle, Command, Request, TooLong};
pub use v1_0::{fit as fit_to_1_0, settable as settable_in_1_0};

use crate::flow::{Instructions, Match};
use crate::profile::Version;

const fn version_byte(version: Version) -> u8 {
    match version {
        Version::V1_0 => 1,
        Version::V1_3 => 4,
    }
}

/// Some frames, and the sum of their lengths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Count {
    /// How many frames.
    pub packets: u64,
    /// How many bytes.
    pub bytes: u64,
}

/// A flow as a switch holds it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub table: u8,
    pub priority: u16,
    pub cookie: u64,
    pub matches: Match,
    pub instructions: Instructions,
    /// The match's bytes, if `matches` is only a part of it.
    pub strange_match: Option<Box<[u8]>>,
    /// The instructions' bytes, if `instructions` is only a part of them.
    pub strange_instructions: Option<Box<[u8]>>,
    pub count: Count,
}

impl Entry {
    pub fn is_strange(&self) -> bool {
        self.strange_match.is_some() || self.strange_instructions.is_some()
    }
}

/// As `ovs-ofctl` would read it, with `...` for whatever the model cannot say.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "table={},priority={},", self.table, self.priority)?;
        self.matches.fields().iter().try_for_each(|test| write!(f, "{test},"))?;
        if self.strange_match.is_some() {
            f.write_str("...,")?;
        }
        match self.strange_instructions {
            Some(_) => f.write_str("actions=..."),
            None => write!(f, "actions={}", self.instructions),
        }
    }
}

/// What could be read of something, and whether that was all of it.
struct Partly<T> {
    known: T,
    is_whole: bool,
}
