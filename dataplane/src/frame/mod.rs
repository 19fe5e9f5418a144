//! The bytes of one frame: reading its headers, rewriting them, and pushing and popping tags.

mod arena;
pub(crate) mod key;
mod parse;
mod patch;
mod rewrite;
pub(crate) mod tag;

pub(crate) use arena::{Arena, Frame};
pub(crate) use parse::{Depth, Layout, Reach, parse};
pub(crate) use patch::Patch;
pub(crate) use rewrite::{FieldSet, rewrite};

/// The length of an Ethernet header.
const ETHERNET_LEN: usize = 14;
/// Where its EtherType, or the first VLAN tag, starts.
const TYPE_OFFSET: usize = 12;
const VLAN_LEN: usize = 4;

mod ether_type {
    pub const IP4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const VLAN: u16 = 0x8100;
    pub const IP6: u16 = 0x86dd;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const SERVICE_VLAN: u16 = 0x88a8;
}

/// IP's protocol numbers, among which are IPv6's extension headers.
pub(crate) mod ip_protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMP6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;
}

/// The `N` bytes at `at`, which the caller knows to be there.
#[inline(always)]
fn bytes_at<const N: usize>(frame: &[u8], at: usize) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&frame[at..at + N]);
    bytes
}

#[inline(always)]
fn u16_at(frame: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(bytes_at(frame, at))
}

#[inline(always)]
fn u32_at(frame: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes_at(frame, at))
}

#[inline(always)]
fn u64_at(frame: &[u8], at: usize) -> u64 {
    u64::from_be_bytes(bytes_at(frame, at))
}

#[inline(always)]
fn put<const N: usize>(frame: &mut [u8], at: usize, bytes: [u8; N]) {
    frame[at..at + N].copy_from_slice(&bytes);
}

/// The offset and value of the EtherType past every whole VLAN tag, in a frame with an Ethernet header.
#[inline(always)]
fn find_ether_type(frame: &[u8]) -> (usize, u16) {
    let mut at = TYPE_OFFSET;
    loop {
        let found = u16_at(frame, at);
        if !matches!(found, ether_type::VLAN | ether_type::SERVICE_VLAN) || at + VLAN_LEN + 2 > frame.len() {
            return (at, found);
        }
        at += VLAN_LEN;
    }
}
