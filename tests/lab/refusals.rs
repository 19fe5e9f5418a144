//! What a lab cannot be made of, and what it needs of the machine.

use crate::machine::{Machine, assert_has};

#[test]
fn bad_input_is_refused_before_anything_runs() {
    let Some(machine) = Machine::new() else { return };
    let with_host = |addresses| format!("topology {{ host h {addresses} link h -- 1@1 }} policy route");
    for (policy, flags, message) in [
        ("port := 2".into(), "", "a lab needs hosts"),
        ("port :=".into(), "", "p.kat:1"),
        (with_host("ip 127.0.0.2"), "", "host `h` has the address 127.0.0.2"),
        (with_host("ip 224.0.0.1"), "", "host `h` has the address 224.0.0.1"),
        (with_host("mac 01:00:00:00:00:01"), "", "host `h` has the address 01:00:00:00:00:01"),
        (with_host(""), "--pipe p=p.pcap", "no pipe `p`"),
    ] {
        machine.write("p.kat", &policy);
        let (said, log) = machine.expect(2, &format!("$LAB {flags} -- echo started"));
        assert_has(&log, message);
        assert_eq!(said, "");
    }
}

#[test]
fn what_open_vswitch_cannot_stand_for_is_refused() {
    let Some(machine) = Machine::with_switch("ovs") else { return };
    for (links, flags, message) in [
        ("link h -- 1@1  link 1@2 -> 2@1", "", "the link 1@2 -> 2@1 is one-way or shared"),
        ("link h -- 1@0", "", "cannot have 1@0"),
        ("link h -- 1@65280", "", "cannot have 1@65280"),
        ("link h -- 0@1", "", "datapath id 0"),
        ("link h -- 1@1", "--tags mpls", "VLAN tags"),
    ] {
        machine.write("p.kat", &format!("topology {{ host h ip 10.0.0.1 {links} }} policy route"));
        assert_has(&machine.expect(2, &format!("$LAB {flags} -- true")).1, message);
    }
}

#[test]
fn exec_needs_a_lab_and_one_of_its_hosts() {
    let Some(machine) = Machine::new() else { return };
    assert_has(&machine.expect(2, "$TAGLINE lab exec client true").1, "this is not inside a lab");
    for name in ["edge", "../netns/client"] {
        let (_, log) = machine.expect(2, &format!("$LAB -- tagline lab exec {name} true"));
        assert_has(&log, &format!("the lab has no host `{name}`; it has client, guest, server"));
    }
}

#[test]
fn a_missing_program_or_privilege_is_named() {
    let Some(machine) = Machine::new() else { return };
    let without_ip = "unshare --mount sh -c 'mount --bind /dev/null $(command -v ip) && $LAB -- true'";
    assert_has(&machine.expect(1, without_ip).1, "the lab needs the program `ip`; install iproute2");
    // A user without an id has no capability, and cannot make a user namespace.
    assert_has(&machine.expect(1, "unshare --user $LAB -- true").1, "a lab needs root");
}

on_each_switch!(a_missing_capability_is_named, a_user_who_may_make_user_namespaces_needs_no_root);

fn a_missing_capability_is_named(machine: Machine) {
    for (capability, name) in [("net_raw", "CAP_NET_RAW"), ("net_admin", "CAP_NET_ADMIN")] {
        let lab = format!("setpriv --bounding-set -{capability} $LAB --no-check -- true");
        assert_has(&machine.expect(1, &lab).1, name);
    }
}

fn a_user_who_may_make_user_namespaces_needs_no_root(machine: Machine) {
    let as_nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups";
    let probe = format!("{as_nobody} unshare --map-root-user --net --pid --fork --mount-proc true");
    if !machine.namespace.try_run(&probe).status.success() {
        return tagline_testkit::skip("it needs user namespaces");
    }
    machine.open_to_all();
    let lab = format!(
        "{as_nobody} ./tagline lab p.kat --switch $SWITCH -- tagline lab exec client ping -c 1 server"
    );
    assert_has(&machine.expect(0, &format!("cp $TAGLINE .; {lab}")).0, "1 received");
}

#[test]
fn a_policy_whose_checks_fail_is_refused() {
    let Some(machine) = Machine::new() else { return };
    machine
        .write("p.kat", "topology { host h ip 10.0.0.1 link h -- 1@1 } policy drop check reach(true, true)");
    let (said, log) = machine.expect(1, "$LAB -- echo started");
    assert_has(&log, "a check fails");
    assert_eq!(said, "");
    assert_has(&machine.expect(0, "$LAB --no-check -- echo started").0, "started");
}
