//! Several switches, in one process or two.

use tagline_testkit::netns::Namespace;

use crate::lan::{Lan, Switch, count, echo, numbered};

on_each_io!(
    tcp_crosses_a_trunk_with_the_policys_vlan,
    tcp_crosses_a_link_with_state_tags,
    a_link_with_interfaces_is_crossed_on_the_wire,
    a_link_without_interfaces_is_crossed_in_the_process,
);

/// Switch 2 can tell only from a tag whether a frame came in by port 1 or port 4.
const TAGGED: &str = "
    switch = 1 and port = 1; port := 3; 1@3 => 2@3; port := 2
  + switch = 1 and port = 4; port := 3; 1@3 => 2@3; port := 4
  + switch = 2 and port = 2; port := 3; 2@3 => 1@3; port := 1
  + switch = 2 and port = 4; port := 3; 2@3 => 1@3; port := 4";

/// Adds the veth pair `left` and `right`.
fn add_link(switch: &Namespace, mtu: u32) {
    switch.join("left", switch, "right", &format!("mtu {mtu}"));
}

fn tcp_crosses_a_trunk_with_the_policys_vlan(io: &str) {
    let lan = Lan::new();
    add_link(&lan.switch, 1500);
    let policy = "port = 1; vlanId := 7; port := 2 + port = 2 and vlanId = 7; vlanId := none; port := 1";
    let start = |ports| Switch::start(&lan.switch, policy, &format!("{ports} --io {io}"));
    let switches = [start("--port 1=p1 --port 2=left"), start("--port 1=p2 --port 2=right")];
    echo(&lan.h1, "10.0.0.2:80", &lan.h2, "10.0.0.2:80");
    for mut switch in switches {
        assert_eq!(switch.stop()["dropped"], 0);
    }
}

fn tcp_crosses_a_link_with_state_tags(io: &str) {
    for tags in ["mpls", "vlan"] {
        let lan = Lan::new();
        add_link(&lan.switch, 1508);
        let start = |ports| Switch::start(&lan.switch, TAGGED, &format!("{ports} --io {io} --tags {tags}"));
        let switches = [start("--port 1@1=p1 --port 1@3=left"), start("--port 2@2=p2 --port 2@3=right")];
        echo(&lan.h1, "10.0.0.2:80", &lan.h2, "10.0.0.2:80");
        for mut switch in switches {
            let counters = switch.stop();
            assert_eq!((count(&counters["dropped"]), count(&counters["no_interface"])), (0, 0));
            assert!(!switch.process.stderr.text().contains("no room"));
        }
    }
}

fn a_link_with_interfaces_is_crossed_on_the_wire(io: &str) {
    let lan = Lan::new();
    add_link(&lan.switch, 1500);
    let ports = "--port 1@1=p1 --port 1@3=left --port 2@2=p2 --port 2@3=right";
    let mut switch = Switch::start(&lan.switch, TAGGED, &format!("{ports} --io {io}"));
    switch.says("no room for the state tag");
    switch.says("ip link set dev left mtu 1508");
    let (wire, from, to) = (lan.switch.tap("left"), lan.h1.tap("eth0"), lan.h2.tap("eth0"));
    let mut full = numbered(1);
    full.resize(1514, 0);
    from.send(&full);
    from.send(&numbered(2));
    assert_eq!(to.receive(), numbered(2));
    if io == "packet" {
        assert_eq!(wire.receive()[12..14], [0x88, 0x47]);
    }
    let ports = &switch.stop()["ports"];
    assert_eq!([&ports["1@3"]["bad_length"], &ports["1@3"]["sent"], &ports["2@3"]["received"]], [1, 1, 1]);
}

fn a_link_without_interfaces_is_crossed_in_the_process(io: &str) {
    let lan = Lan::new();
    let policy = "switch = 1 and port = 1; port := 3; 1@3 => 2@1; port := 2; 2@2 => 3@3; port := 1
                + switch = 3 and port = 1; port := 3; 3@3 => 2@2; port := 1; 2@1 => 1@3; port := 1";
    let arguments = format!("--port 1@1=p1 --port 3@1=p2 --io {io}");
    let mut switch = Switch::start(&lan.switch, policy, &arguments);
    lan.assert_joined();
    assert_eq!(switch.stop()["packets"], 2);

    let mut switch = Switch::start(&lan.switch, policy, &format!("{arguments} --switch 1"));
    lan.h1.tap("eth0").send(&numbered(1));
    switch.wait_for_counters(|counters| counters["no_interface"] == 1);
    assert_eq!(switch.stop()["ports"]["3@1"]["sent"], 0);
}
