//! What a controller sends.

use super::actions::{self, ANY, CONTROLLER, OUTPUT, WHOLE_FRAME};
use super::bytes::Writer;
use super::message::kind;
use super::{Entry, oxm, v1_0, version_byte};
use crate::flow::{Group, Match};
use crate::profile::Version;

const ALL_TABLES: u8 = 0xff;
const NO_BUFFER: u32 = u32::MAX;
const SEND_FLOW_REMOVED: u16 = 1;
/// Open vSwitch's `nx-match`, in which the first fragment has its ports.
const MATCH_FRAGMENTS: u16 = 3;
/// Bundles, as extension 230 adds them to OpenFlow 1.3.
const BUNDLE_CONTROL: u32 = 2300;
const BUNDLE_ADD: u32 = 2301;
const ATOMIC_AND_ORDERED: u16 = 3;
/// A connection has one bundle open at a time.
const BUNDLE_ID: u32 = 1;

/// What to do with one flow or group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Add,
    /// Changes what it does, and keeps its counters.
    Modify,
    Delete,
}

#[derive(Clone, Copy, Debug)]
pub enum Bundle {
    Open = 0,
    Commit = 4,
    Discard = 6,
}

#[derive(Clone, Copy, Debug)]
pub enum Request<'a> {
    /// Offers both versions.
    Hello,
    /// Says that there is no version in common.
    HelloFailed,
    Echo,
    EchoReply(&'a [u8]),
    Features,
    Configure {
        matches_fragments: bool,
    },
    Barrier,
    Description,
    /// OpenFlow 1.3 only.
    Ports,
    PortCounts,
    /// The tables' features, or in OpenFlow 1.0 their statistics.
    Tables,
    /// OpenFlow 1.3 only.
    GroupFeatures,
    /// OpenFlow 1.3 only.
    Groups,
    /// The flows whose cookies have all these bits. OpenFlow 1.0 answers with every flow.
    Flows {
        cookie_bits: u64,
    },
    /// With `reports_removal`, the switch sends the flow's last counts when it goes.
    Flow {
        command: Command,
        entry: &'a Entry,
        reports_removal: bool,
        is_bundled: bool,
    },
    Group(Command, &'a Group),
    Bundle(Bundle),
    /// Sends a frame out of a port, as it is.
    PacketOut(u32, &'a [u8]),
}

/// A flow or group that no message can hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it does not fit in an OpenFlow message")]
pub struct TooLong;

impl Request<'_> {
    /// Appends the message. After an error, `out` ends in a part of it.
    pub fn write(self, version: Version, xid: u32, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let start = out.len();
        out.number(1, version_byte(version)).zeros(3).number(4, xid);
        out[start + 1] = self.write_body(version, xid, out)?;
        out.set_length(start + 2, start);
        if out.len() - start > u16::MAX.into() { Err(TooLong) } else { Ok(()) }
    }

    /// Returns the message's type.
    fn write_body(self, version: Version, xid: u32, out: &mut Vec<u8>) -> Result<u8, TooLong> {
        let is_old = version == Version::V1_0;
        let multipart = |out: &mut Vec<u8>, subject: u16| {
            out.number(2, subject).zeros(if is_old { 2 } else { 6 });
            kind::multipart_request(version)
        };
        Ok(match self {
            Self::Hello => {
                let offered = 1_u32 << version_byte(Version::V1_0) | 1 << version_byte(Version::V1_3);
                out.typed(kind::VERSION_BITMAP, |out| _ = out.number(4, offered));
                kind::HELLO
            }
            Self::HelloFailed => {
                out.zeros(4).extend_from_slice(b"Tagline speaks OpenFlow 1.3 and 1.0");
                kind::ERROR
            }
            Self::Echo => kind::ECHO_REQUEST,
            Self::EchoReply(data) => {
                out.extend_from_slice(data);
                kind::ECHO_REPLY
            }
            Self::Features => kind::FEATURES_REQUEST,
            Self::Configure { matches_fragments } => {
                out.number(2, if matches_fragments { MATCH_FRAGMENTS } else { 0 }).number(2, WHOLE_FRAME);
                kind::SET_CONFIG
            }
            Self::Barrier => kind::barrier_request(version),
            Self::Description => multipart(out, 0),
            Self::Ports => multipart(out, 13),
            Self::PortCounts => {
                let kind = multipart(out, 4);
                out.number(if is_old { 2 } else { 4 }, ANY).zeros(if is_old { 6 } else { 4 });
                kind
            }
            Self::Tables => multipart(out, if is_old { 3 } else { 12 }),
            Self::GroupFeatures => multipart(out, 8),
            Self::Groups => multipart(out, 7),
            Self::Flows { cookie_bits } => {
                let kind = multipart(out, 1);
                if is_old {
                    v1_0::write_match(out, &Match::default());
                    out.number(1, ALL_TABLES).zeros(1).number(2, ANY);
                } else {
                    out.number(1, ALL_TABLES).zeros(3).number(4, ANY).number(4, ANY).zeros(4);
                    oxm::write_match(out.number(8, cookie_bits).number(8, cookie_bits), &Match::default());
                }
                kind
            }
            Self::Flow { command, entry, reports_removal, is_bundled: true } => {
                out.number(4, oxm::ONF)
                    .number(4, BUNDLE_ADD)
                    .number(4, BUNDLE_ID)
                    .number(4, ATOMIC_AND_ORDERED);
                Self::Flow { command, entry, reports_removal, is_bundled: false }.write(version, xid, out)?;
                kind::EXPERIMENTER
            }
            Self::Flow { command, entry, reports_removal, .. } => {
                write_flow(out, is_old, command, entry, if reports_removal { SEND_FLOW_REMOVED } else { 0 })?;
                kind::FLOW_MOD
            }
            Self::Group(command, group) => {
                out.number(2, command as u16).zeros(2).number(4, group.id);
                if command != Command::Delete {
                    group.buckets.iter().for_each(|bucket| actions::write_bucket(out, bucket));
                }
                kind::GROUP_MOD
            }
            Self::PacketOut(port, frame) => {
                let (port_len, padding, actions_len) = if is_old { (2, 0, 8_u16) } else { (4, 6, 16) };
                out.number(4, NO_BUFFER).number(port_len, CONTROLLER).number(2, actions_len).zeros(padding);
                out.typed(OUTPUT, |out| _ = out.number(port_len, port).zeros(2));
                out.extend_from_slice(frame);
                kind::PACKET_OUT
            }
            Self::Bundle(step) => {
                out.number(4, oxm::ONF).number(4, BUNDLE_CONTROL).number(4, BUNDLE_ID);
                out.number(2, step as u16).number(2, ATOMIC_AND_ORDERED);
                kind::EXPERIMENTER
            }
        })
    }
}

fn write_flow(
    out: &mut Vec<u8>,
    is_old: bool,
    command: Command,
    entry: &Entry,
    flags: u16,
) -> Result<(), TooLong> {
    let write_match = |out: &mut Vec<u8>| match &entry.strange_match {
        Some(bytes) => out.extend_from_slice(bytes),
        None if is_old => v1_0::write_match(out, &entry.matches),
        None => oxm::write_match(out, &entry.matches),
    };
    // The strict commands, which with the whole cookie reach one flow and never another's.
    let (code, cookie_mask): (u8, u64) = match command {
        Command::Add => (0, 0),
        Command::Modify => (2, u64::MAX),
        Command::Delete => (4, u64::MAX),
    };
    if is_old {
        write_match(out);
        out.number(8, entry.cookie).number(2, code).zeros(4).number(2, entry.priority);
        out.number(4, NO_BUFFER).number(2, ANY).number(2, flags);
    } else {
        out.number(8, entry.cookie).number(8, cookie_mask).number(1, entry.table).number(1, code).zeros(4);
        out.number(2, entry.priority).number(4, NO_BUFFER).number(4, ANY).number(4, ANY);
        write_match(out.number(2, flags).zeros(2));
    }
    match &entry.strange_instructions {
        _ if command == Command::Delete => {}
        Some(bytes) => out.extend_from_slice(bytes),
        None if is_old => return v1_0::write_actions(out, &entry.instructions).then_some(()).ok_or(TooLong),
        None => actions::write_instructions(out, &entry.instructions),
    }
    Ok(())
}
