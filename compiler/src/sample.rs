//! Builds an ordinary frame that has given values in its fields.

use crate::{Field, Packet};

const IP4: u16 = 0x0800;
const ARP: u16 = 0x0806;
const IP6: u16 = 0x86dd;
const SHORTEST_FRAME: usize = 60;

/// `None` if no frame has all of these. `switch` and `port` are ignored. `defaults` apply where the frame has them.
pub(crate) fn frame_with(values: &[(Field, u128)], defaults: &[(Field, u128)]) -> Option<Vec<u8>> {
    let value = |wanted| values.iter().find(|(field, _)| *field == wanted).map(|&(_, value)| value);
    let is_ip6 = value(Field::Ip6Src).or(value(Field::Ip6Dst)).is_some();
    let is_icmp6 = value(Field::IpProto) == Some(58) && value(Field::IcmpType).is_some();
    let ether_type =
        value(Field::EthTyp).map_or(if is_ip6 || is_icmp6 { IP6 } else { IP4 }, |number| number as u16);
    let protocol = match (value(Field::IpProto), value(Field::TcpFlags), value(Field::IcmpType)) {
        (Some(number), ..) => number as u8,
        (_, Some(_), _) => 6,
        (_, _, Some(_)) => {
            if ether_type == IP6 {
                58
            } else {
                1
            }
        }
        _ => 17,
    };
    let payload = transport(
        protocol,
        value(Field::TcpFlags).unwrap_or(0x002) as u16,
        value(Field::IcmpType).unwrap_or(8) as u8,
    );
    // The assignable fields start as zeros, under right checksums. Assigning them then keeps those right.
    let mut frame = [&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1][..], &ether_type.to_be_bytes()].concat();
    match ether_type {
        IP4 => frame.extend(ip4(protocol, payload)),
        IP6 => frame.extend(ip6(protocol, payload)),
        ARP => frame.extend([0, 1, 8, 0, 6, 4, 0, 1, 2, 0, 0, 0, 0, 1]),
        _ => {}
    }
    frame.resize(frame.len().max(SHORTEST_FRAME), 0);
    let packet = Packet::parse(&frame);
    let mut headers = packet.headers();
    if value(Field::VlanPcp).is_some_and(|priority| priority != 0) {
        headers.assign(Field::VlanId, 0);
    }
    defaults
        .iter()
        .chain(values)
        .filter(|(field, _)| field.is_assignable())
        .for_each(|&(field, value)| headers.assign(field, value));
    let frame = packet.rewrite(&headers);
    let built = Packet::parse(&frame).headers();
    let is_met = |&(field, value): &(Field, u128)| !field.is_optional() || built.get(field) == Some(value);
    values.iter().all(is_met).then_some(frame)
}

/// A transport header, and where its checksum goes if it has one.
fn transport(protocol: u8, tcp_flags: u16, icmp_type: u8) -> (Vec<u8>, Option<usize>) {
    match protocol {
        6 => (
            [&[0; 12][..], &(0x5000 | tcp_flags).to_be_bytes(), &[0xff, 0xff, 0, 0, 0, 0]].concat(),
            Some(16),
        ),
        17 => (vec![0, 0, 0, 0, 0, 8, 0, 0], Some(6)),
        1 | 58 => (vec![icmp_type, 0, 0, 0, 0, 0, 0, 0], Some(2)),
        _ => (vec![0; 8], None),
    }
}

fn ip4(protocol: u8, payload: (Vec<u8>, Option<usize>)) -> Vec<u8> {
    let payload = with_checksum(payload, (protocol != 1).then_some(protocol));
    let mut header = vec![0x45, 0, 0, 20 + payload.len() as u8, 0, 0, 0, 0, 64, protocol];
    header.resize(20, 0);
    [with_checksum((header, Some(10)), None), payload].concat()
}

fn ip6(protocol: u8, payload: (Vec<u8>, Option<usize>)) -> Vec<u8> {
    let payload = with_checksum(payload, Some(protocol));
    [&[0x60, 0, 0, 0, 0, payload.len() as u8, protocol, 64][..], &[0; 32], &payload].concat()
}

/// With a protocol, the sum covers a pseudo-header whose addresses are zero.
fn with_checksum((mut bytes, place): (Vec<u8>, Option<usize>), protocol: Option<u8>) -> Vec<u8> {
    if let Some(place) = place {
        let pseudo_header = protocol.map_or(0, |protocol| u32::from(protocol) + bytes.len() as u32);
        let words = bytes.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
        let sum = 0xffff - ((words.sum::<u32>() + pseudo_header) % 0xffff) as u16;
        bytes[place..place + 2].copy_from_slice(&sum.to_be_bytes());
    }
    bytes
}
