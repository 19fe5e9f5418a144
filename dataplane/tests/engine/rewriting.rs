//! Checksums, as an independent parser sees them.

use pnet::packet::Packet as _;
use pnet::packet::ethernet::{EtherTypes, EthernetPacket};
use pnet::packet::icmpv6::{self, Icmpv6Packet};
use pnet::packet::ip::IpNextHeaderProtocols as Protocols;
use pnet::packet::ipv4::{self, Ipv4Packet};
use pnet::packet::ipv6::Ipv6Packet;
use pnet::packet::tcp::{self, TcpPacket};
use pnet::packet::udp::{self, UdpPacket};
use tagline_compiler::{Field, Location, Packet};
use tagline_testkit::{Frame, Rng, random_frame};

use crate::harness::{Sent, always, assert_agrees, network, output};

const HEADER_FIELDS: [Field; 9] = {
    use Field::*;
    [EthDst, EthSrc, Ip4Dst, Ip4Src, Ip6Dst, Ip6Src, IpDscp, DstPort, SrcPort]
};

fn rewritten(assignments: Vec<(Field, u128)>, frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let sent: Vec<Sent> = frames.into_iter().map(|frame| (Location::new(1, 1), frame)).collect();
    let received = assert_agrees(&network([always([output(assignments)])]), &sent, "rewriting");
    received.into_values().flatten().map(|(_, frame)| frame).collect()
}

/// The transport checksum that a frame has, and the one that `pnet` computes.
fn checksums(frame: &[u8]) -> (u16, u16) {
    let ethernet = EthernetPacket::new(frame).unwrap();
    if ethernet.get_ethertype() == EtherTypes::Ipv4 {
        let ip = Ipv4Packet::new(ethernet.payload()).unwrap();
        assert_eq!(ip.get_checksum(), ipv4::checksum(&ip));
        let (src, dst) = (&ip.get_source(), &ip.get_destination());
        return match (
            ip.get_next_level_protocol(),
            TcpPacket::new(ip.payload()),
            UdpPacket::new(ip.payload()),
        ) {
            (Protocols::Tcp, Some(segment), _) => {
                (segment.get_checksum(), tcp::ipv4_checksum(&segment, src, dst))
            }
            (_, _, datagram) => {
                datagram.map(|it| (it.get_checksum(), udp::ipv4_checksum(&it, src, dst))).unwrap()
            }
        };
    }
    let ip = Ipv6Packet::new(ethernet.payload()).unwrap();
    let (src, dst, payload) = (&ip.get_source(), &ip.get_destination(), ip.payload());
    match ip.get_next_header() {
        Protocols::Tcp => {
            TcpPacket::new(payload).map(|it| (it.get_checksum(), tcp::ipv6_checksum(&it, src, dst)))
        }
        Protocols::Udp => {
            UdpPacket::new(payload).map(|it| (it.get_checksum(), udp::ipv6_checksum(&it, src, dst)))
        }
        _ => Icmpv6Packet::new(payload).map(|it| (it.get_checksum(), icmpv6::checksum(&it, src, dst))),
    }
    .unwrap()
}

#[test]
fn pnet_confirms_the_checksums() {
    let rng = &mut Rng::with_seed(1);
    for _ in 0..300 {
        let v4 = Frame::ip4(rng.u32(..), rng.u32(..)).ip4_options(rng.usize(..3)).payload([rng.u8(..); 6]);
        let v6 = Frame::ip6(rng.u128(..), rng.u128(..)).payload([rng.u8(..); 6]);
        let (a, b) = (rng.u16(..), rng.u16(..));
        let frames =
            [v4.clone().tcp(a, b), v4.udp(a, b), v6.clone().tcp(a, b), v6.clone().udp(a, b), v6.icmp(128)];
        let fields = rng.choose_multiple(HEADER_FIELDS, 4);
        let assignments = fields.into_iter().map(|field| (field, rng.u128(..) & field.all_ones())).collect();
        for frame in rewritten(assignments, frames.iter().map(Frame::build).collect()) {
            let (found, computed) = checksums(&frame);
            // One's complement has two zeros.
            assert_eq!(found % 0xffff, computed % 0xffff, "{frame:02x?}");
        }
    }
}

#[test]
fn every_old_checksum_is_updated_as_the_reference_does() {
    let (v4, v6) = (Frame::ip4(1, u32::MAX), Frame::ip6(1, u128::MAX));
    for (frame, at) in [(v4.clone().udp(1, 2), 40), (v4.tcp(1, 2), 50), (v6.icmp(1), 56)] {
        let frame = frame.build();
        let with_sum = |sum: u16| [&frame[..at], &sum.to_be_bytes(), &frame[at + 2..]].concat();
        let assignments = vec![(Field::Ip4Dst, 0), (Field::Ip6Dst, 0), (Field::DstPort, 9)];
        rewritten(assignments, (0..=u16::MAX).map(with_sum).collect());
    }
}

#[test]
fn assigning_the_values_that_a_frame_has_changes_no_byte() {
    let rng = &mut Rng::with_seed(2);
    for _ in 0..500 {
        let frame = random_frame(rng);
        let headers = Packet::parse(&frame).headers();
        let fields = HEADER_FIELDS.into_iter().chain([Field::VlanId, Field::VlanPcp]);
        let assignments = fields.map(|field| (field, headers.get(field).unwrap_or(1))).collect();
        assert_eq!(rewritten(assignments, vec![frame.clone()]), [frame]);
    }
}
