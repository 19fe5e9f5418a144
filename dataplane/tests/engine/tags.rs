//! State tags on the wire, between switches in one process and in two.

use std::collections::BTreeMap;

use tagline_compiler::tables::{Link, Network, Table, TagKind};
use tagline_compiler::{Field, Location, Pattern, SwitchId};
use tagline_dataplane::{DatapathOptions, DropReason, Egress, Engine};
use tagline_testkit::{Frame, Rng, random_frame};

use crate::harness::{Received, Sent, always, assert_agrees, network, output, rule, run, totals};

const HOST: Location = Location::new(1, 1);
const LINK_START: Location = Location::new(1, 2);
const LINK_END: Location = Location::new(2, 1);
const FAR_HOST: Location = Location::new(2, 2);

/// Switch 1 sends every frame to switch 2 with `tag`, and switch 2 passes on only those that have it.
fn line(tag_kind: TagKind, tag: u32) -> Network {
    let has_tag = (Field::Tag, Pattern::exact(Field::Tag, tag.into()));
    let second = vec![Table::new(vec![rule([has_tag], [output([(Field::Port, 2)])])])];
    let links = vec![Link { from: LINK_START, to: vec![LINK_END], tags: vec![tag] }];
    Network {
        links,
        tag_kind,
        ..network([always([output([(Field::Port, 2), (Field::Tag, tag.into())])]), second])
    }
}

fn run_alone(network: &Network, at: Location, frames: &[Vec<u8>]) -> (Received, Engine) {
    let mut options = DatapathOptions::default();
    options.local_switches = Some(vec![at.switch]);
    run(network, &frames.iter().map(|frame| (at, frame.clone())).collect::<Vec<Sent>>(), &options)
}

fn frames_at(received: &Received, egress: Egress) -> Vec<Vec<u8>> {
    received[&egress].iter().map(|(_, frame)| frame.clone()).collect()
}

#[test]
fn tags_have_the_documented_bytes() {
    let macs = [0xaa; 12];
    let cases: [(TagKind, &[u8], &[u8]); 8] = [
        (TagKind::Vlan, b"\x08\x00x", b"\x81\x00\x00\x05\x08\x00x"),
        (TagKind::Vlan, b"\x88\xa8\x00\x07\x08\x00", b"\x81\x00\x00\x05\x88\xa8\x00\x07\x08\x00"),
        // Tag 5 takes the labels from 32, which is 0x20.
        (TagKind::Mpls, b"\x08\x00x", b"\x88\x47\x00\x02\x01\xffx"),
        (TagKind::Mpls, b"\x86\xddx", b"\x88\x47\x00\x02\x11\xffx"),
        (TagKind::Mpls, b"\x81\x00\x00\x07\x08\x06", b"\x81\x00\x00\x07\x88\x47\x00\x02\x21\xff"),
        (TagKind::Mpls, b"\x00\x2ex", b"\x88\x47\x00\x02\x30\xff\x00\x03\xe1\xffx"),
        (TagKind::Mpls, b"\x88\x47host", b"\x88\x47\x00\x02\x30\xff\x08\x85\x70\xffhost"),
        (TagKind::Mpls, b"\x81\x00\x00\x07", b"\x88\x47\x00\x02\x30\xff\x08\x11\x01\xff\x00\x07"),
    ];
    for (kind, plain, tagged) in cases {
        let mut options = DatapathOptions::default();
        options.output_links = true;
        let plain = [&macs[..], plain].concat();
        let (received, _) = run(&line(kind, 5), &[(HOST, plain.clone())], &options);
        assert_eq!(frames_at(&received, Egress::Link(LINK_START)), [[&macs[..], tagged].concat()]);
        assert_eq!(frames_at(&received, Egress::Port(FAR_HOST)), [plain]);
    }
}

#[test]
fn frames_cross_between_processes_unchanged_and_tags_are_not_counted() {
    let rng = &mut Rng::with_seed(1);
    let mut frames: Vec<Vec<u8>> = (0..5000).map(|_| random_frame(rng)).collect();
    let stacked = Frame::ethernet(0x8847).vlan(1, 1).tag(0x88a8, 2).payload([0, 2, 1, 0xff, 9]).build();
    frames.extend((0..=stacked.len()).map(|length| stacked[..length].to_vec()));
    frames.push(Frame::ethernet(0xffff).build());
    let (taggable, runts): (Vec<_>, Vec<_>) = frames.iter().cloned().partition(|frame| frame.len() >= 14);
    for kind in [TagKind::Mpls, TagKind::Vlan] {
        for tag in [1, kind.max_tag()] {
            let network = line(kind, tag);
            let sent: Vec<Sent> = frames.iter().map(|frame| (HOST, frame.clone())).collect();
            assert_eq!(
                frames_at(&assert_agrees(&network, &sent, "together"), Egress::Port(FAR_HOST)),
                frames
            );

            let (on_wire, near) = run_alone(&network, HOST, &frames);
            let (received, far) =
                run_alone(&network, LINK_END, &frames_at(&on_wire, Egress::Port(LINK_START)));
            assert_eq!(frames_at(&received, Egress::Port(FAR_HOST)), taggable);
            let (near, far) = (near.counters(), far.counters());
            assert_eq!(near.drops, BTreeMap::from([(DropReason::TooShortToTag, runts.len() as u64)]));
            let (left, wanted) =
                (near.outputs[&Egress::Port(LINK_START)], totals(&received[&Egress::Port(FAR_HOST)]));
            assert_eq!([(left.packets, left.bytes), (far.packets, far.bytes)], [wanted; 2]);
        }
    }
}

#[test]
fn a_frame_without_one_of_the_links_tags_is_dropped() {
    for kind in [TagKind::Mpls, TagKind::Vlan] {
        let plain = Frame::ethernet(0x88cc).build();
        let on_wire = |tag| {
            let (received, _) = run_alone(&line(kind, tag), HOST, std::slice::from_ref(&plain));
            frames_at(&received, Egress::Port(LINK_START)).remove(0)
        };
        let reserved_label = Frame::ethernet(0x8847).payload([0, 0, 0x31, 0xff]).build();
        let mut frames = vec![plain.clone(), on_wire(6), on_wire(4000), reserved_label];
        frames.extend((0..on_wire(5).len()).map(|length| on_wire(5)[..length].to_vec()));
        let (received, engine) = run_alone(&line(kind, 5), LINK_END, &frames);
        assert!(received.is_empty(), "{received:?}");
        assert_eq!(engine.counters().drops, BTreeMap::from([(DropReason::BadTag, frames.len() as u64)]));
    }
}

#[test]
fn a_tag_that_the_link_does_not_use_is_never_sent() {
    let mut network = line(TagKind::Vlan, 4097);
    network.links[0].tags = vec![1];
    let (received, engine) = run_alone(&network, HOST, &[Frame::ethernet(0x0800).build()]);
    assert!(received.is_empty());
    assert_eq!(engine.counters().drops, BTreeMap::from([(DropReason::BadTag, 1)]));
}

#[test]
fn a_shared_segment_reaches_its_local_and_its_remote_ends() {
    let mut network = line(TagKind::Mpls, 5);
    network
        .switches
        .push(tagline_compiler::tables::Switch { id: SwitchId(3), ..network.switches[1].clone() });
    network.links[0].to.push(Location::new(3, 1));
    let mut options = DatapathOptions::default();
    options.local_switches = Some(vec![SwitchId(1), SwitchId(2)]);
    let frame = vec![Frame::ip4(1, 2).build()];
    let (received, _) = run(&network, &[(HOST, frame[0].clone())], &options);
    assert_eq!(frames_at(&received, Egress::Port(FAR_HOST)), frame);
    let (remote, _) =
        run_alone(&network, Location::new(3, 1), &frames_at(&received, Egress::Port(LINK_START)));
    assert_eq!(frames_at(&remote, Egress::Port(Location::new(3, 2))), frame);
}
