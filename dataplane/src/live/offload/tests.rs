use std::net::Ipv6Addr;

use tagline_testkit::{Frame, Rng, random_frame};

use super::*;

fn packets() -> Vec<Frame> {
    let ip4 = Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]);
    let ip6 = Frame::ip6(Ipv6Addr::from(0xfd << 120 | 1), Ipv6Addr::from(0xfd << 120 | 2));
    let routed = ip6.clone().ip6_options(0, 1).ip6_routing(Ipv6Addr::from(0xfd << 120 | 3), false);
    vec![ip4.clone(), ip4.ip4_options(2).vlan(9, 1), ip6, routed]
}

/// A frame as Linux hands it over, with only the pseudo-header in its checksum.
fn begun(frame: &Frame) -> (Vec<u8>, Offloads) {
    let mut bytes = frame.build();
    let layout = Layout::of(&bytes).unwrap();
    let (start, offset) = (layout.transport, layout.checksum_offset().unwrap());
    let pseudo_header = layout.pseudo_header_sum(&bytes, bytes.len() - start);
    put(&mut bytes, start + offset, pseudo_header);
    (bytes, Offloads { checksum: Some((start, offset)), ..Offloads::default() })
}

fn finished(frame: &[u8], offloads: Offloads) -> Vec<Vec<u8>> {
    let mut frames = WireFrames::default();
    frames.push(frame, offloads).unwrap();
    (0..frames.len()).map(|index| frames.get(index).to_vec()).collect()
}

/// The frame, with its IPv4 identification advanced as for the segment with this index.
fn numbered(frame: Frame, index: u16) -> Vec<u8> {
    let mut bytes = frame.build();
    if let Some(Layout { ip: Ip::V4, network, .. }) = Layout::of(&bytes) {
        for (at, change) in [(network + 4, index), (network + 10, index.wrapping_neg())] {
            let changed = word(&bytes, at).wrapping_add(change);
            put(&mut bytes, at, changed);
        }
    }
    bytes
}

#[test]
fn a_begun_checksum_is_finished_and_no_other_is_touched() {
    for frame in packets().into_iter().flat_map(|ip| [ip.clone().tcp(1, 2), ip.udp(3, 4)]) {
        let frame = frame.payload(*b"odd");
        let (mut bytes, offloads) = begun(&frame);
        assert_eq!(finished(&bytes, offloads), [frame.build()]);
        assert!(finish_if_begun(&mut bytes));
        assert_eq!(bytes, frame.build());
        *bytes.last_mut().unwrap() ^= 1;
        assert!(!finish_if_begun(&mut bytes), "a wrong checksum stays wrong");
    }
}

#[test]
fn tcp_segments_have_their_own_numbers_and_flags() {
    let payload: Vec<u8> = (0..=250).collect();
    for ip in packets() {
        let tcp = |flags, sequence, part: &[u8]| {
            ip.clone().tcp(1, 2).tcp_flags(flags).tcp_numbers(sequence, 7).payload(part)
        };
        let (bytes, offloads) = begun(&tcp(0x99, u32::MAX - 49, &payload));
        let expected = [
            numbered(tcp(0x90, u32::MAX - 49, &payload[..100]), 0),
            numbered(tcp(0x10, 50, &payload[100..200]), 1),
            numbered(tcp(0x19, 150, &payload[200..]), 2),
        ];
        let offloads = Offloads { segment_kind: SEGMENT_TCP4, segment_size: 100, ..offloads };
        assert_eq!(finished(&bytes, offloads), expected);
    }
}

#[test]
fn each_udp_segment_gets_the_stripped_tag() {
    let udp = Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(3, 4);
    let (bytes, offloads) = begun(&udp.clone().payload(*b"onetwo"));
    let offloads =
        Offloads { segment_kind: SEGMENT_UDP, segment_size: 3, tag: Some([0x88a8, 5]), ..offloads };
    let tagged = |part: &[u8]| udp.clone().tag(0x88a8, 5).payload(part);
    assert_eq!(finished(&bytes, offloads), [numbered(tagged(b"one"), 0), numbered(tagged(b"two"), 1)]);
}

#[test]
fn sctp_gets_a_crc() {
    let frame = Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).protocol(SCTP).payload([0; 32]).build();
    let offloads = Offloads { checksum: Some((34, 8)), ..Offloads::default() };
    // The CRC-32C of 32 zero bytes.
    assert_eq!(finished(&frame, offloads)[0][42..46], [0xaa, 0x36, 0x91, 0x8a]);
}

#[test]
fn offloads_that_do_not_fit_the_frame_add_nothing() {
    let (mut rng, mut frames, mut refused) = (Rng::with_seed(1), WireFrames::default(), 0);
    for _ in 0..50_000 {
        let mut frame = random_frame(&mut rng);
        let offloads = Offloads {
            checksum: rng.bool().then(|| (rng.usize(..100), rng.usize(..20))),
            segment_kind: rng.u8(..7),
            segment_size: rng.usize(..40),
            tag: rng.bool().then_some([0x8100, 1]),
        };
        frames.clear();
        let is_refused = frames.push(&frame, offloads).is_none();
        assert_eq!(is_refused, frames.len() == 0);
        refused += usize::from(is_refused);
        finish_if_begun(&mut frame);
    }
    assert!((1000..49_000).contains(&refused), "{refused}");
}
