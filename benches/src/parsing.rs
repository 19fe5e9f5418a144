//! The parser at each depth. A policy of one test decides how deep it goes.

use fastrand::Rng;
use tagline_testkit::Frame;

use crate::Case;
use crate::workload::{Packet, Workload, any_flow};

pub const CASES: &[Case] = &[
    ("nothing", |rng| passing("port = 1", rng, any_flow)),
    ("ethernet", |rng| passing("ethDst = 02:00:00:00:00:02", rng, any_flow)),
    ("ip", |rng| passing("ipProto = 6", rng, any_flow)),
    ("transport", |rng| passing(TRANSPORT, rng, any_flow)),
    ("transport_vlan", |rng| passing(TRANSPORT, rng, tagged)),
    ("transport_ip6", |rng| passing(TRANSPORT, rng, ip6)),
    ("transport_mixed", |rng| passing(TRANSPORT, rng, mixed)),
];

const TRANSPORT: &str = "tcpFlags = 0x10";

fn passing(test: &str, rng: &mut Rng, frame: fn(&mut Rng) -> Frame) -> Workload {
    Workload::new(format!("{test}; port := 2"), || Packet::forwarded(&frame(rng), 2))
}

fn tagged(rng: &mut Rng) -> Frame {
    any_flow(rng).vlan(rng.u16(1..4095), 0)
}

fn ip6(rng: &mut Rng) -> Frame {
    Frame::ip6(rng.u128(..), rng.u128(..)).tcp(rng.u16(..), rng.u16(..))
}

fn mixed(rng: &mut Rng) -> Frame {
    match rng.u8(..5) {
        0 => any_flow(rng),
        1 => any_flow(rng).ip4_options(2),
        2 => tagged(rng),
        3 => ip6(rng),
        _ => ip6(rng).ip6_options(0, 0),
    }
}
