//! The usual rewrites, worked out in advance as masks over bytes at fixed offsets.
//!
//! A patch sets MAC addresses on any Ethernet frame, and addresses and ports on plain TCP or UDP over IPv4. It gives
//! the bytes that [`rewrite`](super::rewrite) does, with no branch on which fields it sets.

use std::hint::select_unpredictable;

use tagline_compiler::Field;

use super::key::{AnyKey, Key, has};
use super::parse::PLAIN_LEN;
use super::rewrite::{Change, FieldSet, updated};
use super::{ETHERNET_LEN, bytes_at, put};

const IP_CHECKSUM: usize = ETHERNET_LEN + 10;
const ADDRESSES: usize = ETHERNET_LEN + 12;
const PORTS: usize = ETHERNET_LEN + 20;
const UDP_CHECKSUM: usize = PORTS + 6;
const TCP_CHECKSUM: usize = PORTS + 16;

/// The MAC addresses, and then the IP addresses and ports, each as they lie in a frame.
type Bytes = [u8; 24];
const LINK_BYTES: usize = 12;

/// Each field that a patch can set, and where it ends in [`Bytes`].
const FIELDS: [(Field, usize); 6] = [
    (Field::EthDst, 6),
    (Field::EthSrc, 12),
    (Field::Ip4Src, 16),
    (Field::Ip4Dst, 20),
    (Field::SrcPort, 22),
    (Field::DstPort, 24),
];
const LINK_FIELDS: u8 = 0b11;

/// For each subset of [`FIELDS`], the bits that stay.
static KEPT: [Bytes; 1 << FIELDS.len()] = {
    let (mut kept, mut subset) = ([[0xff; _]; _], 0);
    while subset < 1 << FIELDS.len() {
        let (mut byte, mut field) = (0, 0);
        while field < FIELDS.len() {
            if subset >> field & 1 == 1 {
                kept[subset][byte] = 0;
            }
            byte += 1;
            field += (byte == FIELDS[field].1) as usize;
        }
        subset += 1;
    }
    kept
};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Patch {
    values: Bytes,
    /// A bit for each of [`FIELDS`] that it sets.
    fields: u8,
}

impl Patch {
    /// Sets the `assigned` fields to their values in `key`. `None` if a patch cannot set them all.
    pub fn new(assigned: FieldSet, key: &Key) -> Option<Self> {
        let (mut patch, mut covered, mut start) = (Self::default(), FieldSet::default(), 0);
        for (index, (field, end)) in FIELDS.into_iter().enumerate() {
            if assigned.contains(field) {
                patch.values[start..end].copy_from_slice(&key.get(field).to_be_bytes()[8 - (end - start)..]);
                patch.fields |= 1 << index;
                covered.add(FieldSet::of(&[field]));
            }
            start = end;
        }
        (covered == assigned).then_some(patch)
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.fields == 0
    }

    /// Whether it can be applied to the frame with this key.
    #[inline(always)]
    pub fn fits(&self, key: &impl AnyKey) -> bool {
        key.has(if self.fields > LINK_FIELDS { has::PLAIN_IP4 | has::PORTS } else { has::ETHERNET })
    }

    /// Changes a frame that it [fits](Self::fits).
    #[inline(always)]
    pub fn apply(&self, frame: &mut [u8], key: &impl AnyKey) {
        let kept = &KEPT[usize::from(self.fields) % KEPT.len()];
        // Each gives a word as it was, and as it is now.
        let long = |frame: &mut [u8], at, own| {
            let [old, kept, set] = [bytes_at(frame, at), bytes_at(kept, own), bytes_at(&self.values, own)]
                .map(u64::from_ne_bytes);
            put(frame, at, (old & kept | set).to_ne_bytes());
            (old, old & kept | set)
        };
        let short = |frame: &mut [u8], at, own| {
            let [old, kept, set] = [bytes_at(frame, at), bytes_at(kept, own), bytes_at(&self.values, own)]
                .map(u32::from_ne_bytes);
            put(frame, at, (old & kept | set).to_ne_bytes());
            (old, old & kept | set)
        };
        let link = &mut frame[..LINK_BYTES];
        long(link, 0, 0);
        short(link, 8, 8);
        if self.fields <= LINK_FIELDS {
            return;
        }

        // One's complement sums are the same in either byte order, so nothing is swapped.
        let frame = &mut frame[..PLAIN_LEN];
        let (addresses, ports) = (long(frame, ADDRESSES, LINK_BYTES), short(frame, PORTS, LINK_BYTES + 8));
        let halves = |word: u64| (word >> 32) + (word & 0xffff_ffff);
        let change: Change = Change::from(u32::MAX) + halves(!addresses.0) + halves(addresses.1);
        if addresses.0 != addresses.1 {
            let sum = updated(u16::from_ne_bytes(bytes_at(frame, IP_CHECKSUM)), change);
            put(frame, IP_CHECKSUM, sum.to_ne_bytes());
        } else if ports.0 == ports.1 {
            return;
        }
        let is_udp = !key.has(has::TCP);
        let at = select_unpredictable(is_udp, UDP_CHECKSUM, TCP_CHECKSUM);
        let old = u16::from_ne_bytes(bytes_at(frame, at));
        let new = match updated(old, change + Change::from(!ports.0) + Change::from(ports.1)) {
            _ if (old == 0) & is_udp => 0,
            0 if is_udp => 0xffff,
            sum => sum,
        };
        put(frame, at, new.to_ne_bytes());
    }
}
