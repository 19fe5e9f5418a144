//! What the switch does to interfaces, and what they do to it.

use tagline_testkit::netns::{Signal, available};

use crate::lan::{BOTH_PORTS, Lan, Switch, WIRE, count, echo, link, numbered};

on_each_io!(
    a_link_that_flaps_recovers,
    a_restart_at_once_works,
    settings_are_put_back,
    a_deleted_interface_costs_only_its_port,
);

fn a_link_that_flaps_recovers(io: &str) {
    let lan = Lan::new();
    let mut switch = lan.start(io, WIRE);
    for (flaps, (namespace, name)) in (1..).zip([(&lan.switch, "p2"), (&lan.h2, "eth0")]) {
        namespace.run(&format!("ip link set {name} down"));
        switch.process.stderr.wait_for("p2: the link is down", flaps);
        lan.h1.tap("eth0").send(&numbered(1));
        switch.wait_for_counters(|counters| counters["ports"]["1@2"]["link_down"] == flaps);
        namespace.run(&format!("ip link set {name} up"));
        switch.process.stderr.wait_for("p2: the link is up", flaps);
        lan.h2.wait_until_up("eth0");
        lan.switch.wait_until_up("p2");
        lan.assert_joined();
    }
    assert_eq!(switch.stop()["packets"], 6);
}

fn a_restart_at_once_works(io: &str) {
    let lan = Lan::new();
    let mut switch = lan.start(io, WIRE);
    for signal in [Signal::SIGKILL, Signal::SIGINT, Signal::SIGKILL] {
        switch.process.signal(signal);
        switch = lan.start(io, WIRE);
        lan.assert_joined();
    }
    switch.process.signal(Signal::SIGKILL);
    switch.process.wait();
    let left = link(&lan.switch, "p1");
    assert!(left["promiscuity"] == 0 && left["xdp"].is_null(), "{left}");
}

fn settings_are_put_back(io: &str) {
    let lan = Lan::new();
    lan.switch.run("ip link set p1 promisc on");
    lan.switch.run("ip link set p2 down");
    let settings = || {
        [(&lan.switch, "p1"), (&lan.switch, "p2"), (&lan.h1, "eth0")].map(|(namespace, name)| {
            let link = link(namespace, name);
            let offloads = namespace.run(&format!("ethtool -k {name}"));
            (["flags", "promiscuity", "xdp", "mtu"].map(|key| link[key].clone()), offloads)
        })
    };
    let before = settings();
    let mut switch = lan.start(io, WIRE);
    assert_eq!([&link(&lan.switch, "p1")["promiscuity"], &link(&lan.switch, "p2")["promiscuity"]], [2, 1]);
    switch.wait_for_counters(|counters| counters["ports"]["1@2"]["up"] == true);
    lan.h2.wait_until_up("eth0");
    lan.switch.wait_until_up("p2");
    lan.assert_joined();
    switch.stop();
    assert_eq!(settings(), before);
}

fn a_deleted_interface_costs_only_its_port(io: &str) {
    let lan = Lan::new();
    let mut switch = lan.start(io, "port := 1 + port := 2");
    lan.switch.run("ip link delete p2");
    switch.says("p2 is gone");
    let tap = lan.h1.tap("eth0");
    tap.send(&numbered(1));
    assert_eq!(tap.receive(), numbered(1));
    assert_eq!(switch.stop()["ports"]["1@2"]["link_down"], 1);
}

#[test]
fn a_jumbo_mtu_gets_af_packet() {
    if !available() {
        return;
    }
    let lan = Lan::with_links("mtu 9000");
    let mut switch = Switch::start(&lan.switch, WIRE, BOTH_PORTS);
    switch.says("p1: AF_PACKET; no AF_XDP");
    switch.says(if cfg!(feature = "afxdp") { "MTU of 9000" } else { "--features afxdp" });
    lan.h1.run("ping -c 1 -w 60 -M do -s 8972 10.0.0.2");
    echo(&lan.h1, "10.0.0.2:80", &lan.h2, "10.0.0.2:80");
    assert_eq!(count(&switch.stop()["ports"]["1@2"]["bad_length"]), 0);
    Switch::launch(&lan.switch, "env", WIRE, &format!("{BOTH_PORTS} --io afxdp"))
        .fails(1, "p1 cannot use AF_XDP");
}

#[test]
fn wrong_ports_are_refused() {
    if !available() {
        return;
    }
    let lan = Lan::new();
    for (arguments, message) in [
        ("--port 1=p1 --port 2=p3", "no interface `p3`"),
        ("--port 1=lo", "lo is not an Ethernet interface"),
        ("--port 1=p1 --port 2=p1", "p1 is given to two ports"),
        ("--port 1=p1 --port 1@1=p2", "port 1@1 is given twice"),
        ("--port p1", "[SWITCH@]PORT=INTERFACE"),
        ("--port 1=p1 --cpus 9999", "CPU 9999"),
        ("--port 1=p1 --pipe typo=out.pcap", "no pipe `typo`"),
    ] {
        Switch::launch(&lan.switch, "env", WIRE, arguments).fails(2, message);
    }
    let without_raw = "setpriv --bounding-set -net_raw";
    Switch::launch(&lan.switch, without_raw, WIRE, BOTH_PORTS).fails(1, "needs CAP_NET_RAW");
    let without_bind = "setpriv --bounding-set -net_bind_service";
    for flag in ["--metrics 80", "--listen 127.0.0.1:80"] {
        let arguments = format!("{BOTH_PORTS} --io packet {flag}");
        Switch::launch(&lan.switch, without_bind, WIRE, &arguments).fails(1, "needs CAP_NET_BIND_SERVICE");
    }
    let _first = lan.start("packet", WIRE);
    Switch::launch(&lan.switch, "env", WIRE, BOTH_PORTS).fails(1, "another tagline switch is using p1");
    lan.assert_joined();
}
