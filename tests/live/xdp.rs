//! When a port gets AF_XDP, and in which mode.

use tagline_testkit::netns::available;

use crate::lan::{BOTH_PORTS, Lan, Switch, WIRE, echo, link};

#[test]
fn ports_of_both_kinds_work_together() {
    if !available() {
        return;
    }
    let lan = Lan::new();
    lan.switch.run("ip link set p2 mtu 9000");
    let mut switch = Switch::start(&lan.switch, WIRE, &format!("{BOTH_PORTS} --threads 2"));
    echo(&lan.h1, "10.0.0.2:80", &lan.h2, "10.0.0.2:80");
    let ports = &switch.stop()["ports"];
    assert_eq!([&ports["1@1"]["io"], &ports["1@2"]["io"]], ["afxdp", "packet"]);
}

#[test]
fn an_mtu_of_3000_gets_larger_buffers() {
    if !available() {
        return;
    }
    let lan = Lan::with_links("mtu 3000");
    let _switch = lan.start("afxdp", WIRE);
    lan.h1.run("ping -c 1 -w 60 -M do -s 2972 10.0.0.2");
}

#[test]
fn a_driver_without_xdp_gets_generic_mode() {
    if !available() {
        return;
    }
    let lan = Lan::new();
    lan.switch.run("ip link add over up link p2 type macvlan mode passthru");
    let ports = "--port 1=p1 --port 2=over";
    let mut switch = Switch::start(&lan.switch, WIRE, &format!("{ports} --io afxdp"));
    switch.says("over: AF_XDP (generic mode, copy, 1 queue); the driver refuses native XDP");
    switch.says("`ethtool -K INTERFACE tx off txvlan off`");
    lan.assert_joined();
    lan.h2.run("ethtool -K eth0 tx off txvlan off");
    echo(&lan.h1, "10.0.0.2:80", &lan.h2, "10.0.0.2:80");
    switch.stop();
    Switch::start(&lan.switch, WIRE, ports).says("over: AF_PACKET; no AF_XDP: on a virtual interface");
}

#[test]
fn a_missing_capability_is_named() {
    if !available() {
        return;
    }
    let lan = Lan::new();
    for (wrapper, message) in [
        ("setpriv --bounding-set -bpf,-sys_admin", "needs CAP_BPF"),
        ("prlimit --memlock=65536 setpriv --bounding-set -ipc_lock", "needs CAP_IPC_LOCK"),
    ] {
        Switch::launch(&lan.switch, wrapper, WIRE, &format!("{BOTH_PORTS} --io afxdp")).fails(1, message);
        let switch = Switch::launch(&lan.switch, wrapper, WIRE, BOTH_PORTS).ready();
        switch.says("p1: AF_PACKET");
        switch.says(message);
        assert!(link(&lan.switch, "p1")["xdp"].is_null());
        lan.assert_joined();
    }
    let only_those_documented = "setpriv --bounding-set -all,+net_raw,+net_admin,+bpf,+ipc_lock";
    let _switch =
        Switch::launch(&lan.switch, only_those_documented, WIRE, &format!("{BOTH_PORTS} --io afxdp")).ready();
    lan.assert_joined();
}
