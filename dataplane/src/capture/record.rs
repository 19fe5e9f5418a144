//! What the decoders of both formats have in common.

use super::LinkType;

pub const NANOSECONDS_PER_SECOND: u64 = 1_000_000_000;

/// Nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

/// What a capture says about a frame, beside its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    pub time: Time,
    pub original_length: u32,
}

/// A packet's record, all of which is at hand.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub stamp: Stamp,
    pub link_type: LinkType,
    /// Where the frame starts and ends in the record.
    pub start: usize,
    pub end: usize,
    /// The length of the whole record.
    pub size: usize,
}

/// What a decoder finds at the start of some bytes.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Packet(Record),
    /// This many bytes, which may be more than are at hand, hold no packet.
    Skip(usize),
    /// It cannot tell until this many bytes are at hand.
    Need(usize),
}

/// A byte order. Callers check the length first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Little,
    Big,
}

impl Order {
    pub const BOTH: [Self; 2] = [Self::Little, Self::Big];

    #[inline(always)]
    fn big_endian<const N: usize>(self, bytes: &[u8], at: usize) -> [u8; N] {
        let mut number = [0; N];
        number.copy_from_slice(&bytes[at..at + N]);
        if self == Self::Little {
            number.reverse();
        }
        number
    }

    pub fn u16(self, bytes: &[u8], at: usize) -> u16 {
        u16::from_be_bytes(self.big_endian(bytes, at))
    }

    #[inline(always)]
    pub fn u32(self, bytes: &[u8], at: usize) -> u32 {
        u32::from_be_bytes(self.big_endian(bytes, at))
    }

    pub fn i64(self, bytes: &[u8], at: usize) -> i64 {
        i64::from_be_bytes(self.big_endian(bytes, at))
    }
}
