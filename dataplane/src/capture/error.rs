//! What can be wrong with a capture.

use std::{fmt, io};

use super::LinkType;

/// A capture that cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {flaw}")]
#[non_exhaustive]
pub struct CaptureError {
    /// The capture's path.
    pub name: String,
    /// What is wrong with it.
    pub flaw: Flaw,
}

/// Why a capture cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum Flaw {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("cannot unpack it into a temporary file: {0}")]
    Unpack(io::Error),
    #[error("it is empty, and even a capture of no packets has a header")]
    Empty,
    #[error("it is not a pcap or pcapng capture")]
    NotACapture,
    #[error("it is compressed with {0}; unpack it first, or pipe it in from `{0} -dc`")]
    Compressed(&'static str),
    #[error("it ends within its file header")]
    CutHeader,
    #[error("{0} version {1} is not supported")]
    Version(&'static str, u16),
    #[error("link type {0} is not supported; Ethernet, Linux cooked, raw IP and BSD loopback are")]
    LinkType(LinkType),
    #[error(
        "a record claims {length} bytes, past the frame size limit of {limit}; if it is not damaged, raise --max-frame"
    )]
    TooLong { length: usize, limit: usize },
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    #[error("after packet {packets}: {flaw}")]
    After { packets: u64, flaw: Box<Flaw> },
}

/// Something that a capture held and a replay left out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// The capture ends in the middle of a record.
    Cut {
        /// The capture's path.
        name: String,
    },
    /// Some of its frames have a link type that is not supported.
    Skipped {
        /// The capture's path.
        name: String,
        /// The link type.
        link_type: LinkType,
        /// How many frames, over all loops.
        frames: u64,
    },
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cut { name } => {
                write!(f, "{name} is truncated in the middle of a record; its whole packets were replayed")
            }
            Self::Skipped { name, link_type, frames } => {
                let plural = if *frames == 1 { "" } else { "s" };
                write!(f, "{name}: skipped {frames} frame{plural} of the unsupported link type {link_type}")
            }
        }
    }
}
