//! Finds the headers that offloads touch. Unlike the tables' parser, it cannot trust an IP length, which
//! an offloaded frame may exceed.

use super::{fold, sum};
use crate::frame::ip_protocol::{DESTINATION_OPTIONS, HOP_BY_HOP, ROUTING};
pub use crate::frame::ip_protocol::{TCP, UDP};

pub const SCTP: u8 = 132;
const IP4_IN_IP: u8 = 4;
const IP6_IN_IP: u8 = 41;
const GRE: u8 = 47;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ip {
    V4,
    V6,
}

/// Offsets in an unfragmented IP packet. Everything before `transport` lies within the frame.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub ip: Ip,
    pub network: usize,
    pub transport: usize,
    pub protocol: u8,
    /// The address that the transport checksum covers, which a routing header may hold.
    destination: usize,
}

impl Layout {
    /// The outermost IP packet.
    pub fn of(frame: &[u8]) -> Option<Self> {
        let mut at = 12;
        loop {
            match frame.get(at..at + 2)? {
                [0x81, 0x00] | [0x88, 0xa8] => at += 4,
                [0x08, 0x00] | [0x86, 0xdd] => return Self::at(frame, at + 2),
                _ => return None,
            }
        }
    }

    fn at(frame: &[u8], network: usize) -> Option<Self> {
        let header = frame.get(network..network + 20)?;
        let layout = match header[0] {
            0x45..=0x4f if word(header, 6) & 0x3fff == 0 => {
                let transport = network + usize::from(header[0] & 0xf) * 4;
                Self { ip: Ip::V4, network, transport, protocol: header[9], destination: network + 16 }
            }
            0x60..=0x6f => {
                let (mut protocol, mut transport, mut destination) = (header[6], network + 40, network + 24);
                while let HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS = protocol {
                    let &[next, units, kind, segments_left] = frame.get(transport..)?.first_chunk()?;
                    let end = transport + (usize::from(units) + 1) * 8;
                    if protocol == ROUTING && segments_left > 0 && units >= 2 {
                        // Segment routing lists the addresses backwards.
                        destination = if kind == 4 { transport + 8 } else { end - 16 };
                    }
                    (protocol, transport) = (next, end);
                }
                Self { ip: Ip::V6, network, transport, protocol, destination }
            }
            _ => return None,
        };
        (layout.transport <= frame.len()).then_some(layout)
    }

    /// The packet inside this one whose transport header is at `transport`.
    ///
    /// The kernel does not say what kind of tunnel lies between, so this looks for an IP header that ends at
    /// the right place and has the right length. GRE with a checksum or sequence number is not understood.
    pub fn tunnelled(self, frame: &[u8], transport: usize) -> Option<Self> {
        let tunnel_len = match self.protocol {
            UDP => 8,
            GRE if frame.get(self.transport)? & 0x90 == 0 => 4,
            IP4_IN_IP | IP6_IN_IP => 0,
            _ => return None,
        };
        let mut candidates =
            (self.transport + tunnel_len..transport).rev().filter_map(|at| Self::at(frame, at));
        candidates.find(|inner| inner.transport == transport && inner.stated_end(frame) == frame.len())
    }

    /// Where the IP header says that the packet ends.
    pub fn stated_end(self, frame: &[u8]) -> usize {
        match self.ip {
            Ip::V4 => self.network + usize::from(word(frame, self.network + 2)),
            Ip::V6 => self.network + 40 + usize::from(word(frame, self.network + 4)),
        }
    }

    /// Where TCP or UDP keeps its checksum.
    pub fn checksum_offset(self) -> Option<usize> {
        match self.protocol {
            TCP => Some(16),
            UDP => Some(6),
            _ => None,
        }
    }

    pub fn pseudo_header_sum(self, frame: &[u8], transport_len: usize) -> u16 {
        let (source, size) = match self.ip {
            Ip::V4 => (self.network + 12, 4),
            Ip::V6 => (self.network + 8, 16),
        };
        let address = |at: usize| u64::from(sum(&frame[at..at + size]));
        fold(address(source) + address(self.destination) + u64::from(self.protocol) + transport_len as u64)
    }
}

pub fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

pub fn put(bytes: &mut [u8], at: usize, word: u16) {
    bytes[at..at + 2].copy_from_slice(&word.to_be_bytes());
}
