//! Writes assigned fields back into a frame. [`tagline_compiler::Packet::rewrite`] defines the result.

use tagline_compiler::Field;

use super::arena::Editor;
use super::key::{AnyKey, Word, has};
use super::{
    ETHERNET_LEN, Layout, TYPE_OFFSET, VLAN_LEN, bytes_at, ether_type, find_ether_type, put, u16_at,
};

/// A set of header fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FieldSet(u32);

impl FieldSet {
    #[inline(always)]
    pub const fn of(fields: &[Field]) -> Self {
        match fields {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << *first as u32 | Self::of(rest).0),
        }
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn add(&mut self, other: Self) {
        self.0 |= other.0;
    }

    #[inline(always)]
    pub fn contains(self, field: Field) -> bool {
        self.0 >> field as u32 & 1 == 1
    }

    #[inline(always)]
    fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

const VLAN_FIELDS: FieldSet = FieldSet::of(&[Field::VlanId, Field::VlanPcp]);
const IP_FIELDS: FieldSet = FieldSet::of(&[
    Field::IpDscp,
    Field::Ip4Src,
    Field::Ip4Dst,
    Field::Ip6Src,
    Field::Ip6Dst,
    Field::SrcPort,
    Field::DstPort,
]);

/// Gives the `assigned` fields of a frame their values in `key`.
#[inline(always)]
pub(crate) fn rewrite(mut editor: Editor<'_>, key: &impl AnyKey, layout: Layout, assigned: FieldSet) {
    if !key.has(has::ETHERNET) {
        return;
    }
    let frame = editor.bytes();
    if assigned.contains(Field::EthDst) {
        put::<6>(frame, 0, bytes_at(&key.get(Field::EthDst).to_be_bytes(), 2));
    }
    if assigned.contains(Field::EthSrc) {
        put::<6>(frame, 6, bytes_at(&key.get(Field::EthSrc).to_be_bytes(), 2));
    }
    if assigned.meets(IP_FIELDS) {
        Rewriter { frame, key, assigned }.network(layout);
    }
    if assigned.meets(VLAN_FIELDS) {
        rewrite_vlan(editor, key);
    }
}

#[inline(always)]
fn rewrite_vlan(mut editor: Editor<'_>, key: &impl AnyKey) {
    let id = key.get(Field::VlanId);
    let control = (key.get(Field::VlanPcp) << 13 | id & 0xfff) as u16;
    let frame = editor.bytes();
    let was_tagged = find_ether_type(frame).0 != TYPE_OFFSET;
    match (was_tagged, u128::from(id) != Field::NO_VLAN) {
        (false, false) => {}
        (true, false) => editor.splice::<VLAN_LEN, 0>([]),
        (false, true) => push_vlan(&mut editor, control),
        (true, true) => {
            let drop_eligible = u16_at(frame, ETHERNET_LEN) & 0x1000;
            put(frame, ETHERNET_LEN, (control | drop_eligible).to_be_bytes());
        }
    }
}

#[inline(always)]
pub(super) fn push_vlan(editor: &mut Editor<'_>, control: u16) {
    editor.splice::<0, VLAN_LEN>((u32::from(ether_type::VLAN) << 16 | u32::from(control)).to_be_bytes());
}

/// What changed fields add to a checksum: `~m + m'` of RFC 1624, not yet folded. It is 0 if nothing changed.
pub(super) type Change = u64;

struct Rewriter<'a, K> {
    frame: &'a mut [u8],
    key: &'a K,
    assigned: FieldSet,
}

impl<K: AnyKey> Rewriter<'_, K> {
    #[inline(always)]
    fn network(&mut self, layout: Layout) {
        let at = layout.network as usize;
        if self.key.has(has::IP6) {
            self.ip6(at, layout.transport as usize);
        } else if self.key.has(has::IP) {
            let addresses = self.field::<4>(Field::Ip4Src, at + 12) + self.field::<4>(Field::Ip4Dst, at + 16);
            let change = addresses + self.dscp(at, 2);
            if change != 0 {
                let sum = updated(u16_at(self.frame, at + 10), change);
                put(self.frame, at + 10, sum.to_be_bytes());
            }
            if self.key.has(has::PORTS) {
                let at = layout.transport as usize;
                let change = addresses + self.ports(at);
                if change != 0 {
                    self.transport_checksum(at, change);
                }
            }
        } else if self.key.has(has::IP4_ADDRESSES) {
            self.field::<4>(Field::Ip4Src, at + 14);
            self.field::<4>(Field::Ip4Dst, at + 24);
        }
    }

    #[inline(always)]
    fn ip6(&mut self, at: usize, transport: usize) {
        self.dscp(at, 6);
        let has_checksum = self.key.has(has::PORTS) || self.key.has(has::ICMP);
        let is_final = !self.key.has(has::UNFINISHED_ROUTE);
        for (field, at, high, is_summed) in [
            (Field::Ip6Src, at + 8, Word::Ip6SrcHigh, true),
            (Field::Ip6Dst, at + 24, Word::Ip6DstHigh, is_final),
        ] {
            let old = u128::from_be_bytes(bytes_at(self.frame, at));
            let new = u128::from(self.key[high]) << 64 | u128::from(self.key.get(field));
            if self.assigned.contains(field) && old != new {
                put(self.frame, at, new.to_be_bytes());
                if has_checksum && is_summed {
                    let sum = |value: u128| {
                        (0..4).map(|i| Change::from((value >> (32 * i)) as u32)).sum::<Change>()
                    };
                    self.transport_checksum(transport, sum(!old) + sum(new));
                }
            }
        }
        if self.key.has(has::PORTS) {
            let change = self.ports(transport);
            if change != 0 {
                self.transport_checksum(transport, change);
            }
        }
    }

    #[inline(always)]
    fn ports(&mut self, at: usize) -> Change {
        self.field::<2>(Field::SrcPort, at) + self.field::<2>(Field::DstPort, at + 2)
    }

    #[inline(always)]
    fn dscp(&mut self, at: usize, shift: u32) -> Change {
        if !self.assigned.contains(Field::IpDscp) {
            return 0;
        }
        let others = u32::from(u16_at(self.frame, at)) & !(0x3f << shift);
        self.replace::<2>(at, others | (self.key.get(Field::IpDscp) as u32) << shift)
    }

    #[inline(always)]
    fn field<const N: usize>(&mut self, field: Field, at: usize) -> Change {
        if self.assigned.contains(field) { self.replace::<N>(at, self.key.get(field) as u32) } else { 0 }
    }

    /// Writes the low `N` bytes of `new`.
    #[inline(always)]
    fn replace<const N: usize>(&mut self, at: usize, new: u32) -> Change {
        let mut old = [0; 4];
        put::<N>(&mut old, 4 - N, bytes_at(self.frame, at));
        let old = u32::from_be_bytes(old);
        put::<N>(self.frame, at, bytes_at(&new.to_be_bytes(), 4 - N));
        // The first term is a multiple of 0xffff, so it only keeps a real change from being 0.
        if old == new { 0 } else { Change::from(u32::MAX) + Change::from(!old) + Change::from(new) }
    }

    #[inline(always)]
    fn transport_checksum(&mut self, transport: usize, change: Change) {
        let is_udp = self.key.has(has::PORTS) && !self.key.has(has::TCP);
        let at = transport
            + if self.key.has(has::TCP) {
                16
            } else if is_udp {
                6
            } else {
                2
            };
        let old = u16_at(self.frame, at);
        let new = match updated(old, change) {
            _ if is_udp && old == 0 => 0,
            0 if is_udp => 0xffff,
            sum => sum,
        };
        put(self.frame, at, new.to_be_bytes());
    }
}

/// RFC 1624, equation 3: `HC' = ~(~HC + ~m + m')`.
#[inline(always)]
pub(super) fn updated(checksum: u16, change: Change) -> u16 {
    let sum = u64::from(!checksum) + change;
    let (sum, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let sum = sum + u32::from(carry);
    !((sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16)
}
