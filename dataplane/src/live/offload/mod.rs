//! Turns frames as the kernel holds them into frames as a wire would carry them.
//!
//! Between virtual interfaces, Linux leaves undone whatever a network card could do later. A checksum is
//! only begun, a VLAN tag rides beside the frame, and one "frame" stands for dozens of TCP segments. The
//! switch finishes all that as a frame arrives, so that the tables see just what they would in a capture of
//! the wire. Passing the offloads on would be faster for bulk TCP, but wrong in several ways: a test of
//! `tcpFlags` and every count would depend on how the sender batched, an incremental update means something
//! else on a partial checksum, and a packet socket cannot ask the kernel to segment beneath an MPLS label.

mod layout;
#[cfg(test)]
mod tests;

use layout::{Ip, Layout, SCTP, TCP, UDP, put, word};

/// The size of `virtio_net_hdr`, in which a packet socket describes a frame's offloads.
pub const VNET_HEADER_LEN: usize = 10;
const NEEDS_CHECKSUM: u8 = 1;
const SEGMENT_TCP4: u8 = 1;
const SEGMENT_TCP6: u8 = 4;
const SEGMENT_UDP: u8 = 5;
const SEGMENT_ECN: u8 = 0x80;
const FIN_AND_PSH: u8 = 0x09;
const CWR: u8 = 0x80;
/// Bounds the memory that the segments of one frame take. The kernel's own count of them has 16 bits.
const MAX_SEGMENTS: usize = 1 << 16;
const MAX_HEADERS_LEN: usize = 1024;

/// The work that remains to be done on a frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Offloads {
    /// Where an unfinished checksum starts to sum, and how far from there it lies.
    checksum: Option<(usize, usize)>,
    segment_kind: u8,
    segment_size: usize,
    /// The EtherType and control word of a VLAN tag that has been taken out.
    tag: Option<[u16; 2]>,
}

impl Offloads {
    pub fn new(header: &[u8; VNET_HEADER_LEN], tag: Option<[u16; 2]>) -> Self {
        let number = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
        Self {
            checksum: (header[0] & NEEDS_CHECKSUM != 0).then(|| (number(6), number(8))),
            segment_kind: header[1] & !SEGMENT_ECN,
            segment_size: number(4),
            tag,
        }
    }
}

/// Finished frames, end to end in a buffer that is reused.
#[derive(Default)]
pub struct WireFrames {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl WireFrames {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn get(&self, index: usize) -> &[u8] {
        &self.bytes[index.checked_sub(1).map_or(0, |previous| self.ends[previous])..self.ends[index]]
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    /// Adds the frames that `frame` stands for. Adds none, and returns `None`, if it is not what `offloads` say.
    pub fn push(&mut self, frame: &[u8], offloads: Offloads) -> Option<()> {
        if offloads.tag.is_some() && frame.len() < 12 {
            return None;
        }
        match (offloads.segment_kind, offloads.checksum) {
            (0, None) => self.append(frame, &[], offloads.tag, |_| ()),
            (0, Some((start, offset))) => {
                let layout = Layout::of(frame);
                let is_sctp =
                    layout.is_some_and(|layout| (layout.protocol, layout.transport) == (SCTP, start));
                frame.get(start + offset + if is_sctp { 3 } else { 1 })?;
                let finish = if is_sctp { finish_crc } else { finish_checksum };
                self.append(frame, &[], offloads.tag, |frame| finish(&mut frame[start..], offset));
            }
            (SEGMENT_TCP4 | SEGMENT_TCP6, _) => self.push_segments(frame, offloads, TCP)?,
            (SEGMENT_UDP, _) => self.push_segments(frame, offloads, UDP)?,
            _ => return None,
        }
        Some(())
    }

    fn push_segments(&mut self, frame: &[u8], offloads: Offloads, protocol: u8) -> Option<()> {
        let outer = Layout::of(frame)?;
        let (tunnel, inner) = match offloads.checksum {
            Some((start, _)) if start != outer.transport => (Some(outer), outer.tunnelled(frame, start)?),
            _ => (None, outer),
        };
        let transport_len = match protocol {
            TCP => Some(usize::from(frame.get(inner.transport + 12)? >> 4) * 4).filter(|&len| len >= 20)?,
            _ => 8,
        };
        let (headers, payload) = frame.split_at_checked(inner.transport + transport_len)?;
        let size = offloads.segment_size;
        let is_sane = inner.protocol == protocol
            && headers.len() <= MAX_HEADERS_LEN
            && (1..=0xffff - headers.len()).contains(&size)
            && payload.len() / size < MAX_SEGMENTS;
        if !is_sane {
            return None;
        }
        let last = payload.len().saturating_sub(1) / size;
        for index in 0..=last {
            let part = &payload[index * size..payload.len().min((index + 1) * size)];
            self.append(headers, part, offloads.tag, |segment| {
                if protocol == TCP {
                    advance_tcp(&mut segment[inner.transport..], index * size, index == last);
                }
                seal(segment, inner, index, true);
                if let Some(tunnel) = tunnel {
                    let has_checksum = tunnel.protocol == UDP && word(segment, tunnel.transport + 6) != 0;
                    seal(segment, tunnel, index, has_checksum);
                }
            });
        }
        Some(())
    }

    /// Adds a frame made of two parts, which `finish` edits before the tag moves every offset.
    fn append(&mut self, head: &[u8], tail: &[u8], tag: Option<[u16; 2]>, finish: impl FnOnce(&mut [u8])) {
        let (start, room) = (self.bytes.len(), if tag.is_some() { 4 } else { 0 });
        for part in [&[0; 4][..room], head, tail] {
            self.bytes.extend_from_slice(part);
        }
        let frame = &mut self.bytes[start..];
        finish(&mut frame[room..]);
        if let Some([ether_type, control]) = tag {
            frame.copy_within(4..16, 0);
            put(frame, 12, ether_type);
            put(frame, 14, control);
        }
        self.ends.push(self.bytes.len());
    }
}

/// Finishes a TCP or UDP checksum that the sender only began, and says whether it did.
///
/// XDP does not say which checksums are unfinished, but such a one holds the sum of its pseudo-header. Where
/// a right checksum has that value by chance, it is computed again and stays as it is.
#[cfg(any(test, feature = "afxdp"))]
pub fn finish_if_begun(frame: &mut [u8]) -> bool {
    let Some(layout) = Layout::of(frame) else { return false };
    let Some(offset) = layout.checksum_offset() else { return false };
    let (at, end) = (layout.transport + offset, layout.stated_end(frame));
    if at + 2 > end || end > frame.len() {
        return false;
    }
    let begun = layout.pseudo_header_sum(frame, end - layout.transport);
    if word(frame, at) != begun {
        return false;
    }
    finish_checksum(&mut frame[layout.transport..end], offset);
    word(frame, at) != begun
}

fn advance_tcp(tcp: &mut [u8], offset: usize, is_last: bool) {
    let sequence = u32::from_be_bytes([tcp[4], tcp[5], tcp[6], tcp[7]]).wrapping_add(offset as u32);
    tcp[4..8].copy_from_slice(&sequence.to_be_bytes());
    if offset > 0 {
        tcp[13] &= !CWR;
    }
    if !is_last {
        tcp[13] &= !FIN_AND_PSH;
    }
}

/// Writes the lengths, identification and checksums of the segment with this index.
fn seal(segment: &mut [u8], layout: Layout, index: usize, has_checksum: bool) {
    let Layout { network, transport, .. } = layout;
    let length = segment.len() - transport;
    match layout.ip {
        Ip::V4 => {
            let header = &mut segment[network..transport];
            put(header, 2, (header.len() + length) as u16);
            put(header, 4, word(header, 4).wrapping_add(index as u16));
            put(header, 10, 0);
            put(header, 10, !sum(header));
        }
        Ip::V6 => put(segment, network + 4, (segment.len() - network - 40) as u16),
    }
    if layout.protocol == UDP {
        put(segment, transport + 4, length as u16);
    }
    if let Some(offset) = layout.checksum_offset().filter(|_| has_checksum) {
        put(segment, transport + offset, layout.pseudo_header_sum(segment, length));
        finish_checksum(&mut segment[transport..], offset);
    }
}

/// Adds the bytes to the sum that has been begun at `offset` in them.
fn finish_checksum(bytes: &mut [u8], offset: usize) {
    let checksum = !sum(bytes);
    // Only UDP keeps its checksum at this offset, and there zero means that it has none.
    put(bytes, offset, if checksum == 0 && offset == 6 { 0xffff } else { checksum });
}

fn finish_crc(bytes: &mut [u8], offset: usize) {
    bytes[offset..offset + 4].fill(0);
    let crc = crc32c::crc32c(bytes);
    bytes[offset..offset + 4].copy_from_slice(&crc.to_le_bytes());
}

/// The one's complement sum of big-endian words. RFC 1071 lets it be taken in wider words of either order.
fn sum(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let wide = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    u16::from_be(fold(words.iter().map(wide).sum::<u64>() + wide(&last)))
}

fn fold(mut total: u64) -> u16 {
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}
