//! What a switch sends.

use tagline_compiler::PortNo;

use super::bytes::{Malformed, Reader, Result};
use super::{Count, Refusal, oxm, replies, v1_0, version_byte};
use crate::flow::MatchField;
use crate::profile::Version;

pub const HEADER_LEN: usize = 8;
const PORT_DELETED: u8 = 1;
const MORE_PARTS: u16 = 1;
const MATCHES_ARP_ADDRESSES: u32 = 1 << 7;

/// The types of message.
pub(super) mod kind {
    use crate::profile::Version;

    pub const HELLO: u8 = 0;
    pub const ERROR: u8 = 1;
    pub const ECHO_REQUEST: u8 = 2;
    pub const ECHO_REPLY: u8 = 3;
    pub const EXPERIMENTER: u8 = 4;
    pub const FEATURES_REQUEST: u8 = 5;
    pub const FEATURES_REPLY: u8 = 6;
    pub const SET_CONFIG: u8 = 9;
    pub const PACKET_IN: u8 = 10;
    pub const FLOW_REMOVED: u8 = 11;
    pub const PORT_STATUS: u8 = 12;
    pub const PACKET_OUT: u8 = 13;
    pub const FLOW_MOD: u8 = 14;
    pub const GROUP_MOD: u8 = 15;
    /// The type of a hello's element.
    pub const VERSION_BITMAP: u16 = 1;

    /// The reply's type is the next.
    pub fn multipart_request(version: Version) -> u8 {
        if version == Version::V1_0 { 16 } else { 18 }
    }

    /// The reply's type is the next.
    pub fn barrier_request(version: Version) -> u8 {
        multipart_request(version) + 2
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    version: u8,
    kind: u8,
    /// The whole message's.
    pub length: usize,
    pub xid: u32,
}

impl Header {
    pub fn read(bytes: &[u8]) -> Result<Self> {
        let mut from = Reader(bytes);
        let header =
            Self { version: from.u8()?, kind: from.u8()?, length: from.u16()?.into(), xid: from.u32()? };
        if header.length < HEADER_LEN { Err(Malformed("it is shorter than its header")) } else { Ok(header) }
    }

    pub fn is_hello(&self) -> bool {
        self.kind == kind::HELLO
    }
}

/// The newest version that both sides speak, given the peer's hello.
pub fn negotiate(hello: Header, body: &[u8]) -> Option<Version> {
    // A hello may have any body, so one that cannot be read is ignored.
    let elements = Reader(body).each(Reader::typed_and_padded).unwrap_or_default();
    let bitmap = elements.into_iter().find(|(kind, _)| *kind == kind::VERSION_BITMAP);
    let bitmap = bitmap.filter(|_| hello.version > 1).and_then(|(_, mut bits)| bits.u32().ok());
    [Version::V1_3, Version::V1_0].into_iter().find(|&version| match bitmap {
        Some(bits) => bits >> version_byte(version) & 1 == 1,
        None => hello.version.min(version_byte(Version::V1_3)) == version_byte(version),
    })
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Features {
    pub datapath_id: u64,
    pub tables: u8,
    /// The rest is from OpenFlow 1.0 only.
    pub matches_arp_addresses: bool,
    pub actions: u32,
    pub ports: Vec<PortNo>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PacketIn {
    pub port: PortNo,
    pub metadata: u64,
    /// OpenFlow 1.0 has none.
    pub cookie: Option<u64>,
    pub frame: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Error(Refusal),
    Echo(Vec<u8>),
    Features(Features),
    BarrierReply,
    /// A part of a list, for one of the readers in `replies`.
    Part {
        items: Vec<u8>,
        is_last: bool,
    },
    PacketIn(PacketIn),
    FlowRemoved {
        cookie: u64,
        count: Count,
    },
    Port {
        port: PortNo,
        exists: bool,
    },
    /// One that a controller has no use for.
    Other,
}

impl Message {
    pub fn read(version: Version, header: Header, body: &[u8]) -> Result<Self> {
        // An error may be about the version itself.
        if header.version != version_byte(version) && header.kind != kind::ERROR {
            return Err(Malformed("it is not of the version that was agreed"));
        }
        let (mut from, is_old) = (Reader(body), version == Version::V1_0);
        Ok(match header.kind {
            kind::ERROR => Self::Error(Refusal { version, kind: from.u16()?, code: from.u16()? }),
            kind::ECHO_REQUEST => Self::Echo(body.to_vec()),
            kind::FEATURES_REPLY => Self::Features(Features {
                datapath_id: from.u64()?,
                tables: from.skip(4)?.u8()?,
                matches_arp_addresses: from.skip(3)?.u32()? & MATCHES_ARP_ADDRESSES != 0,
                actions: from.u32()?,
                ports: replies::ports(version, from.0)?,
            }),
            kind::PACKET_IN if is_old => {
                let port = PortNo(v1_0::widen_port(from.skip(6)?.u16()?));
                Self::PacketIn(PacketIn { port, metadata: 0, cookie: None, frame: from.skip(2)?.0.to_vec() })
            }
            kind::PACKET_IN => {
                let (cookie, context) = (from.skip(8)?.u64()?, oxm::read_match(&mut from)?.known);
                let value = |field| context.get(field).map_or(0, |test| test.value);
                Self::PacketIn(PacketIn {
                    port: PortNo(value(MatchField::InPort) as u32),
                    metadata: value(MatchField::Metadata) as u64,
                    cookie: Some(cookie),
                    frame: from.skip(2)?.0.to_vec(),
                })
            }
            kind::FLOW_REMOVED => Self::FlowRemoved {
                cookie: from.skip(if is_old { 40 } else { 0 })?.u64()?,
                count: Count { packets: from.skip(16)?.u64()?, bytes: from.u64()? },
            },
            kind::PORT_STATUS => {
                let exists = from.u8()? != PORT_DELETED;
                let port = replies::port(version, from.skip(7)?)?;
                port.map_or(Self::Other, |port| Self::Port { port, exists })
            }
            other if other == kind::multipart_request(version) + 1 => {
                let is_last = from.skip(2)?.u16()? & MORE_PARTS == 0;
                Self::Part { items: from.skip(if is_old { 0 } else { 4 })?.0.to_vec(), is_last }
            }
            other if other == kind::barrier_request(version) + 1 => Self::BarrierReply,
            _ => Self::Other,
        })
    }
}
