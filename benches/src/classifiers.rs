//! A table of the shape that each classifier serves, with packets spread over its rules.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use fastrand::Rng;
use tagline_compiler::Location;
use tagline_testkit::Frame;

use crate::Case;
use crate::workload::{Packet, Workload, any_flow};

pub const CASES: &[Case] = &[
    ("array", ports),
    ("scan", services),
    ("perfect_hash", addresses),
    ("trie", routes),
    ("wide_trie", ip6_routes),
    ("decision_trees", access_list),
];

fn port_of(rule: usize) -> u32 {
    2 + rule as u32 % 8
}

fn first(tests: impl Iterator<Item = String>) -> String {
    let rows = tests.enumerate().map(|(rule, test)| format!("{test} -> port := {},\n", port_of(rule)));
    format!("first {{\n{}}}", rows.collect::<String>())
}

fn ports(rng: &mut Rng) -> Workload {
    Workload::new(first((1..=48).map(|port| format!("port = {port}"))), || {
        let rule = rng.usize(..48);
        Packet { from: Location::new(1, rule as u32 + 1), ..Packet::forwarded(&any_flow(rng), port_of(rule)) }
    })
}

fn services(rng: &mut Rng) -> Workload {
    let ports = [22, 25, 53, 80, 443, 993];
    Workload::new(first(ports.iter().map(|port| format!("dstPort = {port}"))), || {
        let rule = rng.usize(..ports.len());
        Packet::forwarded(&any_flow(rng).tcp(rng.u16(..), ports[rule]), port_of(rule))
    })
}

/// 4,096 MAC addresses.
pub fn addresses(rng: &mut Rng) -> Workload {
    // The low bits keep them distinct.
    let macs: Vec<u64> = (0..4096).map(|rule| rng.u64(..1 << 36) << 12 | rule).collect();
    Workload::new(first(macs.iter().map(|mac| format!("ethDst = {mac}"))), || {
        let rule = rng.usize(..macs.len());
        Packet::forwarded(&any_flow(rng).macs(1, macs[rule]), port_of(rule))
    })
}

/// The leading bits of an address. An IPv4 address takes the top 32 of the 128.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Prefix {
    address: u128,
    length: u32,
}

impl Prefix {
    fn of(address: u128, length: u32) -> Self {
        Self { address: address & !(u128::MAX >> length), length }
    }

    fn any_address(self, rng: &mut Rng) -> u128 {
        self.address | rng.u128(..) >> self.length
    }

    fn covers(self, address: u128) -> bool {
        Self::of(address, self.length) == self
    }

    fn as_ip4(self) -> String {
        format!("{}/{}", ip4(self.address), self.length)
    }
}

fn ip4(address: u128) -> Ipv4Addr {
    Ipv4Addr::from((address >> 96) as u32)
}

/// 100,000 IPv4 prefixes.
pub fn routes(rng: &mut Rng) -> Workload {
    let test = |prefix: Prefix| format!("ip4Dst = {}", prefix.as_ip4());
    longest_prefix(rng, 100_000, 16..=24, test, |to| Frame::ip4(1, ip4(to)))
}

fn ip6_routes(rng: &mut Rng) -> Workload {
    let test = |prefix: Prefix| format!("ip6Dst = {}/{}", Ipv6Addr::from(prefix.address), prefix.length);
    longest_prefix(rng, 20_000, 32..=64, test, |to| Frame::ip6(1, to))
}

fn longest_prefix(
    rng: &mut Rng,
    count: usize,
    lengths: RangeInclusive<u32>,
    test: fn(Prefix) -> String,
    frame: fn(u128) -> Frame,
) -> Workload {
    let mut prefixes: Vec<_> =
        (0..count).map(|_| Prefix::of(rng.u128(..), rng.u32(lengths.clone()))).collect();
    prefixes.sort_by_key(|&prefix| (Reverse(prefix.length), prefix));
    prefixes.dedup();
    let rules: HashMap<_, _> = prefixes.iter().copied().zip(0..).collect();
    Workload::new(first(prefixes.iter().copied().map(test)), || {
        let address = prefixes[rng.usize(..prefixes.len())].any_address(rng);
        let rule = lengths.clone().rev().find_map(|length| rules.get(&Prefix::of(address, length)));
        Packet::forwarded(&frame(address).tcp(1, 2), port_of(*rule.unwrap()))
    })
}

/// A rule of an access list.
struct Filter {
    source: Prefix,
    destination: Prefix,
    ports: RangeInclusive<u16>,
}

impl Filter {
    /// Either address may be wild, but not both.
    fn random(rng: &mut Rng) -> Self {
        let lengths = [(32, 32), (24, 32), (24, 24), (16, 28), (0, 32), (0, 24), (32, 0), (24, 0)];
        let ((source, destination), port) = (rng.choice(lengths).unwrap(), rng.u16(..1024));
        Self {
            source: Prefix::of(rng.u128(..), source),
            destination: Prefix::of(rng.u128(..), destination),
            ports: rng.choice([port..=port, port..=port + 100, 1024..=u16::MAX]).unwrap(),
        }
    }

    fn test(&self) -> String {
        let (source, destination) = (self.source.as_ip4(), self.destination.as_ip4());
        let (low, high) = (self.ports.start(), self.ports.end());
        format!("ip4Src = {source} and ip4Dst = {destination} and dstPort in {low}..{high}")
    }

    fn admits(&self, source: u128, destination: u128, port: u16) -> bool {
        self.ports.contains(&port) && self.source.covers(source) && self.destination.covers(destination)
    }
}

/// 10,000 filters.
pub fn access_list(rng: &mut Rng) -> Workload {
    let filters: Vec<_> = (0..10_000).map(|_| Filter::random(rng)).collect();
    Workload::new(first(filters.iter().map(Filter::test)), || {
        let aim = &filters[rng.usize(..filters.len())];
        let (source, destination) = (aim.source.any_address(rng), aim.destination.any_address(rng));
        let port = rng.u16(aim.ports.clone());
        let rule = filters.iter().position(|filter| filter.admits(source, destination, port)).unwrap();
        Packet::forwarded(&Frame::ip4(ip4(source), ip4(destination)).tcp(rng.u16(..), port), port_of(rule))
    })
}
