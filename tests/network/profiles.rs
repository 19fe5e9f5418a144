//! `compile --profile` and `compile --format ovs`.

use tagline_testkit::ovs::{self, Ovs};

use crate::sandbox::{Sandbox, udp};

const WAYPOINT: &str = include_str!("../../examples/waypoint.kat");
const COMPILE: &str = "\"$TAGLINE\" compile p.kat";

#[test]
fn open_vswitch_takes_what_is_printed() {
    let Some(ovs) = ovs::available().then(Ovs::start) else { return };
    ovs.add_bridge("b", 1, 1..=2);
    let sandbox = Sandbox::new("not dstPort = 22; port := 2");
    for flags in ["", "--profile of13", "--profile of10"] {
        let (bundle, _) = sandbox.expect(0, &format!("{COMPILE} --format ovs {flags}"));
        ovs.ofctl_with_input("-O OpenFlow13 bundle b -", &bundle);
        ovs.settle();
        ovs.inject("b", 1, &[udp(22), udp(80)]);
        assert_eq!(ovs.sent("b", 2), [udp(80)]);
    }
}

#[test]
fn a_profile_prints_its_exceptions_beside_the_tables() {
    let (json, log) = Sandbox::new(WAYPOINT).expect(0, &format!("{COMPILE} --profile of13 --format json"));
    assert!(serde_json::from_str::<serde_json::Value>(&json).is_ok());
    assert!(log.contains("a VLAN tag of its own is dropped and counted"), "{log}");
    let (_, log) = Sandbox::new("ethDst = 1; port := 2").expect(0, &format!("{COMPILE} --profile of10"));
    assert_eq!(log, "note: the profile of10 is exact for this policy\n");
}

#[test]
fn a_network_has_a_bundle_for_each_switch() {
    let sandbox = Sandbox::new(WAYPOINT);
    let (all, log) = sandbox.expect(0, &format!("{COMPILE} --format ovs"));
    assert!(log.contains("`--switch` prints one"), "{log}");
    let (one, _) = sandbox.expect(0, &format!("{COMPILE} --format ovs --switch core"));
    assert!(one.contains("push_vlan") && all.contains(&one) && all != one, "{one}");
}

#[test]
fn what_a_profile_lacks_is_bad_input() {
    let sandbox = Sandbox::new("port = 1;\nethSrc := 5;\nport := 2");
    sandbox.write("mine.toml", "version = 1\nbase = \"of13\"\nset = []\n");
    sandbox.refuses(
        &format!("{COMPILE} --profile mine.toml"),
        "p.kat:2: switch 1 needs an action that sets `ethSrc`",
    );
    sandbox.refuses(&format!("{COMPILE} --profile of12"), "not a shipped profile");
    Sandbox::new(WAYPOINT).refuses(&format!("{COMPILE} --format ovs --tags mpls"), "--tags vlan");
}
