//! Decodes classic pcap (draft-ietf-opsawg-pcap).

use super::record::{NANOSECONDS_PER_SECOND, Order, Record, Stamp, Step, Time};
use super::{Flaw, LinkType};

pub const MICROSECOND_MAGIC: u32 = 0xa1b2_c3d4;
pub const NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
/// An old Linux variant, whose record headers have 8 more bytes.
const MODIFIED_MAGIC: u32 = 0xa1b2_cd34;
pub const FILE_HEADER: usize = 24;
pub const RECORD_HEADER: usize = 16;

/// What the file header says about the records.
#[derive(Clone, Copy, Debug)]
pub struct Pcap {
    pub order: Order,
    link_type: LinkType,
    nanoseconds_per_tick: u64,
    record_header: usize,
    max_frame: usize,
}

impl Pcap {
    /// Reads the file header, or gives `None` if the first four bytes open another format.
    pub fn recognize(bytes: &[u8], max_frame: usize) -> Result<Option<Self>, Flaw> {
        for order in Order::BOTH {
            let (nanoseconds_per_tick, record_header) = match order.u32(bytes, 0) {
                MICROSECOND_MAGIC => (1000, RECORD_HEADER),
                NANOSECOND_MAGIC => (1, RECORD_HEADER),
                MODIFIED_MAGIC => (1000, RECORD_HEADER + 8),
                _ => continue,
            };
            let header = bytes.get(..FILE_HEADER).ok_or(Flaw::CutHeader)?;
            if order.u16(header, 4) != 2 {
                return Err(Flaw::Version("pcap", order.u16(header, 4)));
            }
            // The upper bits only tell of a frame check sequence, which passes as a trailer.
            let link_type = LinkType(order.u32(header, 20) as u16);
            if !link_type.is_supported() {
                return Err(Flaw::LinkType(link_type));
            }
            return Ok(Some(Self { order, link_type, nanoseconds_per_tick, record_header, max_frame }));
        }
        Ok(None)
    }

    pub fn step(&self, bytes: &[u8]) -> Result<Step, Flaw> {
        if let Some(record) = self.packet(bytes) {
            return Ok(Step::Packet(record));
        }
        if bytes.len() < RECORD_HEADER {
            return Ok(Step::Need(RECORD_HEADER));
        }
        match self.order.u32(bytes, 8) as usize {
            length if length > self.max_frame => Err(Flaw::TooLong { length, limit: self.max_frame }),
            length => Ok(Step::Need(self.record_header + length)),
        }
    }

    /// Whether the file has Ethernet frames, and record headers of the usual length.
    pub fn is_ordinary(&self) -> bool {
        self.link_type == LinkType::ETHERNET && self.record_header == RECORD_HEADER
    }

    /// The record at the start of `bytes` in an ordinary file of this `order`, if it is whole.
    #[inline(always)]
    pub fn ordinary_packet(&self, order: Order, bytes: &[u8]) -> Option<Record> {
        Self { order, record_header: RECORD_HEADER, ..*self }.packet(bytes)
    }

    #[inline(always)]
    fn packet(&self, bytes: &[u8]) -> Option<Record> {
        let order = self.order;
        let header = bytes.get(..RECORD_HEADER)?;
        let length = order.u32(header, 8) as usize;
        let size = self.record_header + length;
        if length > self.max_frame || size > bytes.len() {
            return None;
        }
        let (seconds, ticks) = (u64::from(order.u32(header, 0)), u64::from(order.u32(header, 4)));
        let time = Time(seconds * NANOSECONDS_PER_SECOND + ticks * self.nanoseconds_per_tick);
        let stamp = Stamp { time, original_length: order.u32(header, 12) };
        Some(Record { stamp, link_type: self.link_type, start: self.record_header, end: size, size })
    }
}
