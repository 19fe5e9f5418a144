//! Decodes pcapng (draft-ietf-opsawg-pcapng).

use super::record::{NANOSECONDS_PER_SECOND, Order, Record, Stamp, Step, Time};
use super::{Flaw, LinkType};

pub const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE_DESCRIPTION: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
const END_OF_OPTIONS: u16 = 0;
const TIME_RESOLUTION: u16 = 9;
const TIME_OFFSET: u16 = 14;

/// A block's type, and its length before and after its body.
const FRAMING: usize = 12;
const PACKET_HEADER: usize = 28;
/// How much longer than the longest frame a block may be, if it has to be held in memory.
const ROOM_FOR_OPTIONS: usize = 1 << 20;
const MAX_INTERFACES: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
enum Resolution {
    /// Spares each packet a division in the usual cases.
    NanosecondsPerTick(u64),
    TicksPerSecond(u128),
}

#[derive(Clone, Copy, Debug)]
struct Interface {
    link_type: LinkType,
    snap_length: u32,
    resolution: Resolution,
    offset_in_nanoseconds: i64,
}

impl Interface {
    #[inline(always)]
    fn time(&self, ticks: u64) -> Time {
        let nanoseconds = match self.resolution {
            Resolution::NanosecondsPerTick(tick) => ticks.saturating_mul(tick),
            Resolution::TicksPerSecond(rate) => {
                u64::try_from(u128::from(ticks) * u128::from(NANOSECONDS_PER_SECOND) / rate)
                    .unwrap_or(u64::MAX)
            }
        };
        Time(nanoseconds.saturating_add_signed(self.offset_in_nanoseconds))
    }
}

/// What the blocks so far say about those to come.
#[derive(Clone, Debug)]
pub struct Pcapng {
    pub order: Order,
    interfaces: Vec<Interface>,
    max_frame: usize,
    first_link_type: Option<LinkType>,
    has_supported_link_type: bool,
}

impl Pcapng {
    pub fn new(max_frame: usize) -> Self {
        Self {
            order: Order::Little,
            interfaces: Vec::new(),
            max_frame,
            first_link_type: None,
            has_supported_link_type: false,
        }
    }

    /// The first interface's link type, if no interface so far has a supported one.
    pub fn unusable_link_type(&self) -> Option<LinkType> {
        self.first_link_type.filter(|_| !self.has_supported_link_type)
    }

    /// A packet without a timestamp of its own gets `previous`.
    pub fn step(&mut self, bytes: &[u8], previous: Time) -> Result<Step, Flaw> {
        if bytes.len() < FRAMING {
            return Ok(Step::Need(FRAMING));
        }
        let kind = self.order.u32(bytes, 0);
        if kind == SECTION_HEADER {
            let order = Order::BOTH.into_iter().find(|order| order.u32(bytes, 8) == BYTE_ORDER_MAGIC);
            self.order = order.ok_or(Flaw::Damaged("a section header has no byte-order mark"))?;
        }
        let size = self.order.u32(bytes, 4) as usize;
        let least_size = match kind {
            SECTION_HEADER => FRAMING + 16,
            INTERFACE_DESCRIPTION => FRAMING + 8,
            SIMPLE_PACKET => FRAMING + 4,
            OBSOLETE_PACKET | ENHANCED_PACKET => PACKET_HEADER + 4,
            _ if size >= FRAMING && size.is_multiple_of(4) => return Ok(Step::Skip(size)),
            _ => FRAMING,
        };
        if size < least_size || !size.is_multiple_of(4) {
            return Err(Flaw::Damaged("a block has an impossible length"));
        }
        if size > self.max_frame.saturating_add(ROOM_FOR_OPTIONS) {
            return Err(Flaw::TooLong { length: size, limit: self.max_frame });
        }
        let Some(block) = bytes.get(..size) else { return Ok(Step::Need(size)) };
        if self.order.u32(block, size - 4) as usize != size {
            return Err(Flaw::Damaged("a block's two lengths differ"));
        }
        match kind {
            SECTION_HEADER => self.start_section(block).map(|()| Step::Skip(size)),
            INTERFACE_DESCRIPTION => self.add_interface(block).map(|()| Step::Skip(size)),
            _ => self.any_packet(kind, block, previous).map(Step::Packet),
        }
    }

    /// The record at the start of `bytes` in a section of this `order`, if it is a whole and sound enhanced
    /// packet block with an Ethernet frame.
    #[inline(always)]
    pub fn ordinary_packet(&self, order: Order, bytes: &[u8]) -> Option<Record> {
        let header = bytes.get(..PACKET_HEADER)?;
        let interface = self.interfaces.get(order.u32(header, 8) as usize)?;
        let record = timed_packet(order, header, interface);
        let is_sound = order.u32(header, 0) == ENHANCED_PACKET
            && interface.link_type == LinkType::ETHERNET
            && record.size.is_multiple_of(4)
            && record.size <= bytes.len().min(self.max_frame)
            && record.end + 4 <= record.size
            && order.u32(bytes, record.size - 4) as usize == record.size;
        is_sound.then_some(record)
    }

    fn any_packet(&self, kind: u32, block: &[u8], previous: Time) -> Result<Record, Flaw> {
        let index = match kind {
            SIMPLE_PACKET => 0,
            OBSOLETE_PACKET => self.order.u16(block, 8).into(),
            _ => self.order.u32(block, 8) as usize,
        };
        let interface =
            self.interfaces.get(index).ok_or(Flaw::Damaged("a packet names no known interface"))?;
        let record = if kind == SIMPLE_PACKET {
            let stamp = Stamp { time: previous, original_length: self.order.u32(block, 8) };
            let end = 12 + stamp.original_length.min(interface.snap_length) as usize;
            Record { stamp, link_type: interface.link_type, start: 12, end, size: block.len() }
        } else {
            timed_packet(self.order, block, interface)
        };
        match record.end - record.start {
            _ if record.end + 4 > record.size => Err(Flaw::Damaged("a packet is longer than its block")),
            length if length > self.max_frame => Err(Flaw::TooLong { length, limit: self.max_frame }),
            _ => Ok(record),
        }
    }

    fn start_section(&mut self, block: &[u8]) -> Result<(), Flaw> {
        self.interfaces.clear();
        match self.order.u16(block, 12) {
            1 => Ok(()),
            version => Err(Flaw::Version("pcapng", version)),
        }
    }

    fn add_interface(&mut self, block: &[u8]) -> Result<(), Flaw> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(Flaw::Damaged("a section describes over a million interfaces"));
        }
        let mut interface = Interface {
            link_type: LinkType(self.order.u16(block, 8)),
            snap_length: Some(self.order.u32(block, 12)).filter(|&length| length != 0).unwrap_or(u32::MAX),
            resolution: resolution(6),
            offset_in_nanoseconds: 0,
        };
        let mut options = &block[16..block.len() - 4];
        while options.len() >= 4 {
            let (code, length) = (self.order.u16(options, 0), usize::from(self.order.u16(options, 2)));
            if code == END_OF_OPTIONS {
                break;
            }
            let (value, rest) = options[4..]
                .split_at_checked(length.next_multiple_of(4))
                .ok_or(Flaw::Damaged("an option is longer than its block"))?;
            match (code, length) {
                (TIME_RESOLUTION, 1) => interface.resolution = resolution(value[0]),
                (TIME_OFFSET, 8) => {
                    let seconds = self.order.i64(value, 0);
                    interface.offset_in_nanoseconds = seconds.saturating_mul(NANOSECONDS_PER_SECOND as i64);
                }
                _ => {}
            }
            options = rest;
        }
        self.first_link_type.get_or_insert(interface.link_type);
        self.has_supported_link_type |= interface.link_type.is_supported();
        self.interfaces.push(interface);
        Ok(())
    }
}

/// Reads the header that enhanced and obsolete packet blocks share.
#[inline(always)]
fn timed_packet(order: Order, header: &[u8], interface: &Interface) -> Record {
    let ticks = u64::from(order.u32(header, 12)) << 32 | u64::from(order.u32(header, 16));
    Record {
        stamp: Stamp { time: interface.time(ticks), original_length: order.u32(header, 24) },
        link_type: interface.link_type,
        start: PACKET_HEADER,
        end: PACKET_HEADER + order.u32(header, 20) as usize,
        size: order.u32(header, 4) as usize,
    }
}

/// Decodes `if_tsresol`: a negative power of ten or, with the top bit set, of two.
fn resolution(code: u8) -> Resolution {
    match code {
        0..=9 => Resolution::NanosecondsPerTick(10_u64.pow(9 - u32::from(code))),
        10..0x80 => Resolution::TicksPerSecond(10_u128.saturating_pow(code.into())),
        0x80.. => Resolution::TicksPerSecond(1 << (code & 0x7f)),
    }
}
