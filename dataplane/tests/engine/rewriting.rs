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
use tagline_testkit::{Frame, Rng, pick, random_frame};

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
    for (frame, at) in [(v4.clone().udp(1, 2).payload([7; 20]), 40), (v4.tcp(1, 2), 50), (v6.icmp(1), 56)] {
        let frame = frame.build();
        let with_sum = |sum: u16| [&frame[..at], &sum.to_be_bytes(), &frame[at + 2..]].concat();
        let assignments = vec![(Field::Ip4Dst, 0), (Field::Ip6Dst, 0), (Field::DstPort, 9)];
        rewritten(assignments, (0..=u16::MAX).map(with_sum).collect());
    }
}

#[test]
fn every_choice_of_addresses_and_ports_is_written_on_plain_and_odd_frames() {
    use Field::*;
    let rng = &mut Rng::with_seed(3);
    for choice in (1..64).flat_map(|choice| [choice; 4]) {
        // Few values, so that some assignments change nothing, and some sums are all ones or none.
        let value = |rng: &mut Rng| pick(rng, &[0, 1, u32::MAX]);
        let fields = [EthDst, EthSrc, Ip4Src, Ip4Dst, SrcPort, DstPort].into_iter().enumerate();
        let chosen = fields.filter(|(index, _)| choice >> index & 1 == 1);
        let assignments =
            chosen.map(|(_, field)| (field, u128::from(value(rng)) & field.all_ones())).collect();
        let frames = (0..100).map(|_| {
            let (ip, ports) =
                (Frame::ip4(value(rng), value(rng)).payload([0; 20]), [value(rng) as u16, value(rng) as u16]);
            let (mut frame, at) = match rng.u8(..5) {
                0 => return random_frame(rng),
                1 | 2 => (ip.tcp(ports[0], ports[1]).build(), 50),
                _ => (ip.udp(ports[0], ports[1]).build(), 40),
            };
            for at in [24, at] {
                frame[at..at + 2].copy_from_slice(&(value(rng) as u16).to_be_bytes());
            }
            frame
        });
        rewritten(assignments, frames.collect());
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
