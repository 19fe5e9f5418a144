//! The cases that are easy to lower wrongly, each on a real Open vSwitch.

use tagline_compiler::tables::Destination;
use tagline_compiler::{Location, Options, PortNo};
use tagline_ctrl::profile::{Exception, Profile};
use tagline_testkit::Frame;
use tagline_testkit::ovs::{self, Ovs};

use crate::Compiled;
use crate::agreement::{Coverage, compare};
use crate::bench::Bench;

const A: [u8; 4] = [10, 0, 0, 1];
const B: [u8; 4] = [10, 0, 0, 2];

/// The last switch can tell where a frame entered only by a state tag.
const TWO_SWITCHES: &str = "topology { link 1@3 -- 2@3 }
    policy switch = 1; port := 3
    + switch = 2; (ever(start and port = 1); port := 1 + ever(start and port = 2); port := 2)";

fn frames() -> Vec<Vec<u8>> {
    let (ip4, ip6) = (Frame::ip4(A, B), Frame::ip6(1_u128, 2_u128));
    let mut frames = vec![Frame::arp(A, B), Frame::arp(B, A), Frame::ethernet(0x88cc).payload([7; 50])];
    for ip in [ip4, ip6] {
        let ip = ip.payload([7; 40]);
        frames.extend([0, 22, 80, 1024, 40000].map(|port| ip.clone().tcp(5, port)));
        frames.extend([ip.clone().udp(5, 22), ip.clone().udp(5, 80).without_udp_checksum()]);
        frames.extend([ip.clone().icmp(0), ip.clone().icmp(8), ip.clone().protocol(132)]);
        frames.extend([ip.clone().tcp(5, 22).fragment(0, true), ip.tcp(5, 22).fragment(100, false)]);
    }
    let tagged = |frame: &Frame| [frame.build(), frame.clone().vlan(5, 3).build()];
    let twice = Frame::ip4(A, B).udp(5, 22).vlan(5, 3).vlan(6, 0).build();
    frames.iter().flat_map(tagged).chain([twice]).collect()
}

/// Runs every kind of frame through each policy, as it is usually compiled and in as many tables as can be.
fn agree(profile: &Profile, policies: &[&str]) -> Option<Coverage> {
    let (mut bench, mut coverage) = (Bench::new(profile)?, Coverage::default());
    for policy in policies {
        let mut eagerly = Options::default();
        eagerly.split_eagerly();
        for compiled in [Compiled::new(policy), Compiled::with(policy, eagerly)] {
            let lowered = compiled.lower(profile).unwrap_or_else(|error| panic!("{error}\n{policy}"));
            bench.install(&compiled, &lowered, profile.name == "of10");
            let frames = frames().into_iter().map(|frame| (Location::new(1, 1), frame));
            compare(&mut bench, (&compiled, &lowered, profile), frames, &mut coverage, policy);
        }
    }
    assert!(coverage.frames > 20 * policies.len(), "{coverage:?}");
    Some(coverage)
}

const ON_EVERY_PROFILE: &[&str] = &[
    "not dstPort = 22; port := 2",
    "dstPort = 0; port := 2 + icmpType = 0; port := 3 + ip4Dst = 10.0.0.2; port := 4",
    "first { not dstPort = 22 -> port := 2, ethTyp != 0x88cc -> port := 3, true -> port := 1 }",
    "dstPort in 1024..65535; port := 2",
    "dstPort := 8080; ipDscp := 10; ip4Src := 10.9.9.9; port := 1",
    "ethDst := 1; port := 2 + port := 3 + id",
    "vlanId := none; (if vlanId = none then port := 2 else port := 3)",
    "vlanPcp := 6; first { vlanId = none and vlanPcp = 6 -> vlanId := 9, vlanId = 5 -> id }; port := 2",
    "port := query(\"all\") + ethSrc := 1; port := pipe(\"a\") + vlanId := 7; port := pipe(\"b\")",
];

const WITH_COPIES: &[&str] = &[
    "ethDst := 1; port := 2 + ip4Src := 10.9.9.9; port := 3 + vlanId := none; port := 1",
    "vlanId := 8; port := 2 + vlanPcp := 1; port := 2 + dstPort := 22; port := 2",
];

#[test]
fn on_ovs() {
    let flags = ["tcpFlags = 0/0x10; port := 2 + ethDst = 0/1; port := 3"];
    agree(&Profile::ovs(), &[ON_EVERY_PROFILE, WITH_COPIES, &flags].concat());
}

#[test]
fn a_hole_jumps_to_the_rows_after_it() {
    let rows = crate::sizes::table(300, |row| match row {
        1 => "not dstPort in {22, 80} and vlanId = 5 -> port := 2".into(),
        150 => "not icmpType = 8 and ethTyp != 0x86dd -> ethSrc := 1; port := 3".into(),
        _ => format!("srcPort = {} -> port := 4", 301 - row),
    });
    let then = crate::sizes::table(20, |row| format!("port = {row} -> ethDst := {row}"));
    agree(&Profile::ovs(), &[&format!("{rows}; {then}")]);
}

#[test]
fn on_of13() {
    agree(&Profile::of13(), &[ON_EVERY_PROFILE, WITH_COPIES].concat());
}

#[test]
fn on_of10() {
    let Some(coverage) = agree(&Profile::of10(), ON_EVERY_PROFILE) else { return };
    assert!(coverage.refused > 0, "{coverage:?}");
}

#[test]
fn a_hosts_tag_travels_under_the_state_tag() {
    let text = format!("{TWO_SWITCHES}; (if vlanId = 5 then vlanId := 6 else port := query(\"other\"))");
    agree(&Profile::ovs(), &[TWO_SWITCHES, &text]);
}

#[test]
fn one_table_drops_and_counts_a_hosts_tag() {
    let (profile, compiled) = (Profile::of13(), Compiled::new(TWO_SWITCHES));
    let Some(mut bench) = Bench::new(&profile) else { return };
    let lowered = compiled.lower(&profile).unwrap();
    assert!(lowered[0].exceptions.contains(&Exception::VlanUnderState));
    bench.install(&compiled, &lowered, false);
    let frame = Frame::ip4(A, B).udp(1, 2);
    assert_eq!(bench.follow(&compiled.network, Location::new(1, 1), &frame.build()).len(), 1);
    assert_eq!(bench.step(&compiled.network, Location::new(1, 1), frame.vlan(1, 0).build()), []);
    assert_eq!(bench.counted(&compiled.network, &lowered).refused, 1);
}

#[test]
fn the_state_tag_is_an_outermost_vlan_tag_and_others_are_dropped() {
    let (compiled, frame) = (Compiled::new(TWO_SWITCHES), Frame::ip4(A, B).udp(1, 2));
    let network = &compiled.network;
    let tag = network.follow(Location::new(1, 2), &frame.build()).steps[1].arrival.tag as u16;
    let on_wire = frame.clone().vlan(tag, 0).build();
    for profile in [Profile::ovs(), Profile::of13(), Profile::of10()] {
        let Some(mut bench) = Bench::new(&profile) else { return };
        bench.install(&compiled, &compiled.lower(&profile).unwrap(), profile.name == "of10");
        let mut step = |switch, port, frame| bench.step(network, Location::new(switch, port), frame);
        assert_eq!(step(1, 2, frame.build()), [(Destination::Port(PortNo(3)), on_wire.clone())]);
        assert_eq!(step(2, 3, on_wire.clone()), [(Destination::Port(PortNo(2)), frame.build())]);
        assert_eq!(step(2, 3, frame.clone().vlan(99, 0).build()), []);
        assert_eq!(step(2, 3, frame.build()), []);
    }
}

#[test]
fn a_bundle_works_as_printed_on_a_new_bridge_and_over_an_older_one() {
    let Some(ovs) = ovs::available().then(Ovs::start) else { return };
    ovs.add_bridge("b", 1, 1..=3);
    // As `add-br` leaves it, the bridge floods by a flow of its own.
    ovs.vsctl("del-fail-mode b -- remove Open_vSwitch . other_config vlan-limit");
    let [ssh, web] = [22, 80].map(|port| Frame::ip4(A, B).tcp(1, port).build());
    for (policy, profile) in [
        ("dstPort = 80; (ethSrc := 1; port := 2 + ethDst := 1; port := 3)", Profile::of13()),
        ("dstPort = 80; (ethSrc := 1; port := 2 + ethDst := 1; port := 3)", Profile::of13()),
        ("not dstPort = 22; port := 3", Profile::ovs()),
    ] {
        let compiled = Compiled::new(policy);
        ovs.ofctl_with_input(
            "-O OpenFlow13 bundle b -",
            &compiled.bundle(&compiled.lower(&profile).unwrap()[0]),
        );
        ovs.settle();
        ovs.inject("b", 1, &[ssh.clone(), web.clone()]);
        let expected = compiled.program.interpreter().run(Location::new(1, 1), &web).deliveries;
        let sent: Vec<_> = (1..=3).flat_map(|port| ovs.sent("b", port)).collect();
        assert_eq!(sent, expected.into_iter().map(|delivery| delivery.frame).collect::<Vec<_>>());
    }
}
