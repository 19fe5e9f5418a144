//! Assignments, and the checksum updates that they need.

use fastrand::Rng;
use tagline_testkit::Frame;

use crate::Case;
use crate::workload::{Packet, Workload, any_flow};

pub const CASES: &[Case] = &[
    ("macs", |rng| changing("ethSrc := 7; ethDst := 8", rng, |frame| frame.macs(7, 8))),
    ("dscp", |rng| changing("ipDscp := 46", rng, |frame| frame.traffic_class(46, 0))),
    ("push_vlan", |rng| changing("vlanId := 7", rng, |frame| frame.vlan(7, 0))),
    ("nat", |rng| nat(rng, 0)),
    ("nat_full_size", |rng| nat(rng, 1460)),
    ("nat_ip6", nat_ip6),
];

fn changing(assignments: &str, rng: &mut Rng, change: fn(Frame) -> Frame) -> Workload {
    Workload::new(format!("{assignments}; port := 2"), || {
        let frame = any_flow(rng);
        Packet::rewritten(&frame, &change(frame.clone()), 2)
    })
}

fn nat(rng: &mut Rng, payload_bytes: usize) -> Workload {
    Workload::new("ip4Dst := 10.0.0.1; dstPort := 8443; port := 2", || {
        let (client, client_port) = (rng.u32(..), rng.u16(..));
        let to = |server: u32, port| {
            Frame::ip4(client, server).tcp(client_port, port).payload(vec![0; payload_bytes])
        };
        Packet::rewritten(&to(rng.u32(..), 443), &to(0x0a00_0001, 8443), 2)
    })
}

fn nat_ip6(rng: &mut Rng) -> Workload {
    Workload::new("ip6Dst := 2001:db8::1; dstPort := 8443; port := 2", || {
        let (client, client_port) = (rng.u128(..), rng.u16(..));
        let to = |server: u128, port| Frame::ip6(client, server).tcp(client_port, port);
        Packet::rewritten(&to(rng.u128(..), 443), &to(0x2001_0db8 << 96 | 1, 8443), 2)
    })
}
