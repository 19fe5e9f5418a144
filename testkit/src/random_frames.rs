//! Seeded random frames. Their fields come mostly from small pools, so that random policies match them.

use tagline_compiler::Field;

use crate::{Frame, Rng};

const MACS: &[u128] = &[0x0200_0000_0001, 0x0200_0000_0002, 0x0200_0001_0003, 0xffff_ffff_ffff, 0];
const IP4_ADDRESSES: &[u128] = &[0x0a00_0001, 0x0a00_0002, 0x0a00_0103, 0xc0a8_0001, 0xffff_ffff, 0];
const DOCUMENTATION: u128 = 0x2001_0db8 << 96;
const IP6_ADDRESSES: &[u128] =
    &[DOCUMENTATION | 1, DOCUMENTATION | 2, DOCUMENTATION | 1 << 64 | 1, 0xff02 << 112 | 1, u128::MAX, 0];

/// The values that random frames usually have in a field, and that random policies should use.
pub fn pool(field: Field) -> &'static [u128] {
    match field {
        Field::Switch | Field::Answer => &[1, 2, 3],
        Field::Port => &[1, 2, 3, 4],
        Field::Tag => &[0, 1, 2, 3],
        Field::EthTyp => &[0x0800, 0x86dd, 0x0806, 0x8847, 0x88cc],
        Field::VlanId => &[Field::NO_VLAN, 0, 1, 2, 4095],
        Field::VlanPcp => &[0, 1, 7],
        Field::EthDst | Field::EthSrc => MACS,
        Field::IpProto => &[6, 17, 1, 58, 47, 132],
        Field::Ip4Dst | Field::Ip4Src => IP4_ADDRESSES,
        Field::Ip6Dst | Field::Ip6Src => IP6_ADDRESSES,
        Field::IpDscp => &[0, 10, 46, 63],
        Field::DstPort | Field::SrcPort => &[22, 80, 443, 1024, 65535, 0],
        Field::TcpFlags => &[0x002, 0x010, 0x012, 0x011, 0xfff, 0],
        Field::IcmpType => &[0, 3, 8, 128, 135],
    }
}

/// One of `choices`, which must not be empty.
pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

/// A value of the field: usually from its pool, sometimes next to one of those, and sometimes any.
pub fn random_value(rng: &mut Rng, field: Field) -> u128 {
    let pooled = pick(rng, pool(field));
    let limit = if field == Field::VlanId { 0xfff } else { field.all_ones() };
    match rng.u8(..20) {
        0 => pooled.wrapping_add(1) & limit,
        1 => pooled.wrapping_sub(1) & limit,
        2 => rng.u128(..) & limit,
        _ => pooled,
    }
}

/// Any frame: most are whole, and the rest have a wrong IP length, padding, a changed byte or a cut end.
pub fn random_frame(rng: &mut Rng) -> Vec<u8> {
    let mut description = describe(rng);
    if one_in(rng, 10) {
        let (short, any) = (rng.u16(..80), rng.u16(..));
        description = description.ip_length(pick(rng, &[0, short, short, any]));
    }
    let mut frame = description.build();
    if one_in(rng, 5) {
        let length = frame.len().max(60) + rng.usize(..4);
        frame.resize(length, pick(rng, &[0, 0xee]));
    }
    if one_in(rng, 15) {
        let at = rng.usize(12..frame.len().min(80));
        frame[at] = rng.u8(..);
    }
    if one_in(rng, 8) {
        frame.truncate(rng.usize(..frame.len().min(120)));
    }
    frame
}

/// A frame with whole headers, right lengths, valid checksums and no padding. It may be a fragment.
pub fn random_whole_frame(rng: &mut Rng) -> Vec<u8> {
    describe(rng).build()
}

fn one_in(rng: &mut Rng, odds: u32) -> bool {
    rng.u32(..odds) == 0
}

fn describe(rng: &mut Rng) -> Frame {
    let mut payload = vec![0; if one_in(rng, 30) { rng.usize(..1300) } else { rng.usize(..24) }];
    rng.fill(&mut payload);
    let mut frame = match rng.u8(..20) {
        0..9 => describe_ip4(rng).payload(payload),
        9..15 => describe_ip6(rng).payload(payload),
        15..17 => Frame::arp(ip4_address(rng), ip4_address(rng)),
        17 => {
            // A host's own label, often among those that state tags use, over a packet that must stay unread.
            let label = (rng.u32(16..32) << 12 | 0x140).to_be_bytes();
            Frame::ethernet(0x8847).payload([&label, &describe_ip4(rng).build()[14..]].concat())
        }
        18 => Frame::ethernet(payload.len() as u16 + 3).payload([&[0x42, 0x42, 3], &payload[..]].concat()),
        _ => Frame::ethernet(pick(rng, &[0x88cc, 0x88b5, 0x9100, 0xffff])).payload(payload),
    };
    frame = frame.macs(random_value(rng, Field::EthSrc) as u64, random_value(rng, Field::EthDst) as u64);
    for _ in 0..pick(rng, &[0, 0, 0, 0, 0, 0, 1, 1, 1, 2, 2, 3]) {
        let (id, priority) = (random_value(rng, Field::VlanId) & 0xfff, random_value(rng, Field::VlanPcp));
        let drop_eligible = u128::from(one_in(rng, 4));
        let ether_type = pick(rng, &[0x8100, 0x8100, 0x88a8]);
        frame = frame.tag(ether_type, (priority << 13 | drop_eligible << 12 | id) as u16);
    }
    frame
}

fn ip4_address(rng: &mut Rng) -> u32 {
    random_value(rng, Field::Ip4Dst) as u32
}

fn describe_ip4(rng: &mut Rng) -> Frame {
    let options = if one_in(rng, 5) { rng.usize(1..=10) } else { 0 };
    let frame = Frame::ip4(ip4_address(rng), ip4_address(rng)).ip4_options(options);
    describe_transport(rng, frame)
}

fn describe_ip6(rng: &mut Rng) -> Frame {
    let mut frame = Frame::ip6(random_value(rng, Field::Ip6Src), random_value(rng, Field::Ip6Dst));
    if one_in(rng, 2) {
        if one_in(rng, 2) {
            frame = frame.ip6_options(0, rng.u8(..3));
        }
        if one_in(rng, 3) {
            frame = frame.ip6_routing(random_value(rng, Field::Ip6Dst), rng.bool());
        }
        if one_in(rng, 4) {
            frame = frame.ip6_authentication();
        }
        if one_in(rng, 3) {
            frame = frame.ip6_options(60, rng.u8(..3));
        }
    }
    describe_transport(rng, frame)
}

fn describe_transport(rng: &mut Rng, frame: Frame) -> Frame {
    let frame = match rng.u8(..12) {
        0 => frame.fragment(0, true),
        1 => frame.fragment(pick(rng, &[1, 185, 0x1000]), rng.bool()),
        _ => frame,
    };
    let frame = frame.traffic_class(random_value(rng, Field::IpDscp) as u8, rng.u8(..4));
    let [src, dst] = [Field::SrcPort, Field::DstPort].map(|field| random_value(rng, field) as u16);
    match rng.u8(..12) {
        0..5 => frame.tcp(src, dst).tcp_flags(random_value(rng, Field::TcpFlags) as u16),
        5..8 => frame.udp(src, dst),
        8 => frame.udp(src, dst).without_udp_checksum(),
        9..11 => frame.icmp(random_value(rng, Field::IcmpType) as u8),
        _ => frame.protocol(pick(rng, &[47, 50, 59, 132])),
    }
}

#[cfg(test)]
mod tests {
    use tagline_compiler::Packet;

    use super::*;

    #[test]
    fn frames_hit_every_pooled_value_and_lack_every_optional_field() {
        let mut rng = Rng::with_seed(0);
        let seen: Vec<_> = (0..5000).map(|_| Packet::parse(&random_frame(&mut rng)).headers()).collect();
        for &field in Field::ALL.iter().filter(|field| field.is_optional()) {
            for value in pool(field).iter().copied().map(Some).chain([None]) {
                assert!(seen.iter().any(|headers| headers.get(field) == value), "{field} is never {value:?}");
            }
        }
    }
}
