//! State tags on the wire.
//!
//! A VLAN tag goes outermost, and its id is the tag. An MPLS label goes below the frame's own VLAN tags and
//! takes the place of its EtherType, so the label is `4 * (tag + 3) + code`, where the code says what to put
//! back: IPv4, IPv6, ARP, or whatever a second label holds. Popping restores every byte.

use tagline_compiler::tables::TagKind;

use super::arena::Editor;
use super::rewrite::push_vlan;
use super::{
    ETHERNET_LEN, TYPE_OFFSET, VLAN_LEN, bytes_at, ether_type, find_ether_type, put, u16_at, u32_at,
};

/// The EtherTypes that have a code of their own. The next code announces a second label.
const CODED_TYPES: [u16; 3] = [ether_type::IP4, ether_type::IP6, ether_type::ARP];
/// Labels below this one have special meanings.
const FIRST_LABEL: u32 = 16;
const LABEL_LEN: usize = 4;
const LABEL_SHIFT: u32 = 12;
const BOTTOM_OF_STACK: u32 = 1 << 8;
const TIME_TO_LIVE: u32 = 255;

/// Whether a frame of this length has a place for a tag.
#[inline(always)]
pub(crate) fn fits(length: usize) -> bool {
    length >= ETHERNET_LEN
}

/// Pushes a tag from 1 to [`TagKind::max_tag`] on a frame that it [`fits`].
#[inline(always)]
pub(crate) fn push(mut editor: Editor<'_>, kind: TagKind, tag: u32) {
    if kind == TagKind::Vlan {
        return push_vlan(&mut editor, tag as u16);
    }
    let covered = editor.after_addresses().map(u16::from_be_bytes);
    match CODED_TYPES.iter().position(|&coded| Some(coded) == covered) {
        Some(code) => {
            let header =
                u64::from(ether_type::MPLS) << 32 | u64::from(first_label(tag, code) | BOTTOM_OF_STACK);
            editor.splice::<2, { 2 + LABEL_LEN }>(bytes_at(&header.to_be_bytes(), 2));
        }
        None => editor.lend(|editor| push_anywhere(editor, tag)),
    }
}

#[inline(always)]
const fn entry(label: u32) -> u32 {
    label << LABEL_SHIFT | TIME_TO_LIVE
}

#[inline(always)]
const fn first_label(tag: u32, code: usize) -> u32 {
    entry(FIRST_LABEL + 4 * (tag - 1) + code as u32)
}

/// Pushes labels below any VLAN tags, and over any EtherType.
#[inline(never)]
fn push_anywhere(mut editor: Editor<'_>, tag: u32) {
    let (at, covered) = find_ether_type(editor.bytes());
    let code = CODED_TYPES.iter().position(|&coded| coded == covered).unwrap_or(CODED_TYPES.len());
    let first = first_label(tag, code);
    if code < CODED_TYPES.len() {
        editor.insert(at, [0; LABEL_LEN]);
        put(editor.bytes(), at + 2, (first | BOTTOM_OF_STACK).to_be_bytes());
    } else {
        let labels_follow = matches!(covered, ether_type::MPLS | ether_type::MPLS_MULTICAST);
        let second =
            entry(FIRST_LABEL + u32::from(covered)) | if labels_follow { 0 } else { BOTTOM_OF_STACK };
        editor.insert(at, [0; 2 * LABEL_LEN]);
        put(editor.bytes(), at + 2, (u64::from(first) << 32 | u64::from(second)).to_be_bytes());
    }
    put(editor.bytes(), at, ether_type::MPLS.to_be_bytes());
}

/// The id of a frame's outermost 802.1Q tag.
#[inline(always)]
pub(crate) fn outermost_vlan(frame: &[u8]) -> Option<u32> {
    let is_tagged = frame.len() >= ETHERNET_LEN + VLAN_LEN && u16_at(frame, TYPE_OFFSET) == ether_type::VLAN;
    is_tagged.then(|| (u16_at(frame, ETHERNET_LEN) & 0xfff).into())
}

/// Pops the tag and returns it, or returns `None` if the frame carries none.
#[inline(always)]
pub(crate) fn pop(mut editor: Editor<'_>, kind: TagKind) -> Option<u32> {
    let header: [u8; 2 + LABEL_LEN] = editor.after_addresses()?;
    if kind == TagKind::Vlan {
        let tag = outermost_vlan(editor.bytes())?;
        editor.splice::<VLAN_LEN, 0>([]);
        return Some(tag);
    }
    if u16_at(&header, 0) == ether_type::MPLS
        && let Some(first) = (u32_at(&header, 2) >> LABEL_SHIFT).checked_sub(FIRST_LABEL)
        && let Some(covered) = CODED_TYPES.get(first as usize % 4)
    {
        editor.splice::<{ 2 + LABEL_LEN }, 2>(covered.to_be_bytes());
        return Some(first / 4 + 1);
    }
    editor.lend(pop_anywhere)
}

#[inline(never)]
fn pop_anywhere(mut editor: Editor<'_>) -> Option<u32> {
    let frame = editor.bytes();
    let (at, ether_type::MPLS) = find_ether_type(frame) else { return None };
    let label = |index: usize| {
        let entry = frame.get(at + 2 + index * LABEL_LEN..)?.first_chunk::<LABEL_LEN>()?;
        (u32_at(entry, 0) >> LABEL_SHIFT).checked_sub(FIRST_LABEL)
    };
    let first = label(0)?;
    let (covered, length) = match CODED_TYPES.get(first as usize % 4) {
        Some(&coded) => (coded, LABEL_LEN),
        None => (u16::try_from(label(1)?).ok()?, 2 * LABEL_LEN),
    };
    put(frame, at + length, covered.to_be_bytes());
    editor.remove(at, length);
    Some(first / 4 + 1)
}
