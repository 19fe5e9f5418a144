//! A policy that needs more than a profile has is refused, by line and feature.

use tagline_compiler::tables::TagKind;
use tagline_compiler::{Field, SwitchId};
use tagline_ctrl::flow::MatchField;
use tagline_ctrl::lower::{self, Feature};
use tagline_ctrl::profile::{Exception, Profile};

use crate::{Compiled, custom};

const TAGGED: &str =
    "topology { link 1@3 -- 2@3 } policy port = 1; port := 3; 1@3 => 2@3; port := 1 + port = 2;";
const ONWARD: &str = "port := 3; 1@3 => 2@3; port := 2";

#[test]
fn the_line_and_the_feature_are_named() {
    let (of13, of10) = (Profile::of13, Profile::of10);
    let cases = [
        (of13(), "tcpFlags = 2/2", Feature::Match(MatchField::TcpFlags)),
        (of13(), "dstPort in 10000..40000", Feature::Masks(MatchField::UdpDst)),
        (of10(), "ethDst = 01:00:00:00:00:00/01:00:00:00:00:00", Feature::Masks(MatchField::EthDst)),
        (of10(), "ip6Dst = ::1", Feature::Ipv6(Field::Ip6Dst)),
        (of10(), "ip6Src := ::1", Feature::Ipv6(Field::Ip6Src)),
        (of10(), "ethTyp = 0x86dd and dstPort = 22", Feature::Ipv6(Field::DstPort)),
        (of10(), "ethTyp = 0x806; ip4Dst := 1", Feature::Set(MatchField::ArpTpa)),
        (custom("base = 'of13'\nset = []"), "ethSrc := 1", Feature::Set(MatchField::EthSrc)),
    ];
    for (profile, needy, feature) in cases {
        let compiled = Compiled::new(&format!("port = 1;\n{needy};\nport := 2"));
        let error = compiled.lower(&profile).unwrap_err();
        assert_eq!(error.feature, feature);
        let report = error.report(&compiled.network, |line| compiled.program.source_text(line));
        assert!(
            report.starts_with("p.kat:2: switch 1 needs ") && report.ends_with(&format!("2 | {needy};")),
            "{report}"
        );
    }
}

fn lacking(policy: &str, profile: &Profile) -> Feature {
    let error = Compiled::new(policy).lower(profile).unwrap_err();
    assert!(error.to_string().starts_with("p.kat:"), "{error}");
    error.feature
}

#[test]
fn ports_must_fit() {
    assert_eq!(lacking("port := 0", &Profile::ovs()), Feature::Port(0));
    assert_eq!(lacking("port := 65533", &Profile::ovs()), Feature::Port(65533));
    assert_eq!(lacking("port = 70000; port := 1", &Profile::of10()), Feature::Port(70000));
    assert_eq!(lacking("port := 4294967293", &Profile::of13()), Feature::Port(0xffff_fffd));
    assert!(Compiled::new("port = 70000; port := 4000000000").lower(&Profile::of13()).is_ok());
}

#[test]
fn a_rewrite_that_would_leak_needs_groups() {
    let policy = "ethSrc := 1; port := 2 + ethDst := 1; port := 3";
    assert_eq!(lacking(policy, &Profile::of10()), Feature::Copies);
    assert_eq!(lacking(policy, &custom("base = 'of13'\ngroups = 1")), Feature::Groups(1));
    assert!(Compiled::new(&format!("ethSrc = 5; ({policy})")).lower(&Profile::of10()).is_ok());
}

#[test]
fn a_pipeline_is_flattened_only_if_it_fits() {
    let rows = |row: fn(u32) -> String| (1..=40).map(row).collect::<String>();
    let policy = format!(
        "first {{ {} }};\nfirst {{ {} }}",
        rows(|row| format!("ethSrc = {row} -> ethSrc := {},", row + 100)),
        rows(|row| format!("ethDst = {row} -> port := {row},"))
    );
    assert_eq!(
        lacking(&policy, &custom("base = 'of13'\nrules = 1000")),
        Feature::Tables { needed: 2, rules: 1000 }
    );
    assert_eq!(lacking(&policy, &custom("base = 'ovs'\nrules = 50")), Feature::Rules(50));
    assert!(Compiled::new(&policy).lower(&custom("base = 'ovs'\nrules = 100")).is_ok());
    assert!(Compiled::new(&policy).lower(&Profile::of13()).is_ok());
}

#[test]
fn too_little_metadata_falls_back_on_one_table() {
    let lowered = Compiled::new(&format!("{TAGGED} {ONWARD}"))
        .lower(&custom("base = 'ovs'\nmetadata_bits = 8"))
        .unwrap();
    assert!(lowered[1].flows.iter().all(|flow| flow.table == 0));
}

#[test]
fn state_tags_need_vlans() {
    assert_eq!(
        lacking(
            &format!(
                "{TAGGED} vlanId := 5; vlanId = 5; {ONWARD} + port = 4; vlanId := 5; port := 3; 1@3 => 2@3; port := 4"
            ),
            &Profile::of13()
        ),
        Feature::VlanUnderState
    );
    let mut network = Compiled::new(&format!("{TAGGED} {ONWARD}")).network;
    network.tag_kind = TagKind::Mpls;
    assert_eq!(lower::lower(&network, SwitchId(1), &Profile::ovs()).unwrap_err().feature, Feature::Mpls);
}

#[test]
fn only_the_exceptions_that_touch_a_policy_are_given() {
    let exceptions = |policy, profile| Compiled::new(policy).lower(&profile).unwrap().remove(0).exceptions;
    assert_eq!(exceptions("ethDst = 1; port := 2", Profile::of10()), [].into());
    assert!(!exceptions("dstPort = 22; port := 2", Profile::ovs()).contains(&Exception::Fragments));
    assert!(exceptions("dstPort = 22; port := 2", Profile::of13()).contains(&Exception::Fragments));
    assert!(!exceptions("ip4Dst = 1; port := 2", Profile::of13()).contains(&Exception::Fragments));
    assert!(exceptions("dstPort = 22; port := 2", Profile::of10()).contains(&Exception::Ipv6));
    assert!(exceptions("ip4Dst := 1; port := 2", Profile::of10()).contains(&Exception::Arp));
}
