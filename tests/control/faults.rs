//! Faults that a real Open vSwitch can be made to show.

use crate::basics::VERSIONS;
use crate::rig::{FAILED, Rig, WIRE, calling, udp};
use crate::traffic::{stamping, three_in_a_row};

#[test]
fn a_switch_that_restarts_empty_is_filled_again() {
    for protocol in VERSIONS {
        let Some(rig) = Rig::new() else { return };
        rig.add_switch(1, protocol);
        let controller = rig.control(WIRE, 1, "");
        let before = rig.flows(1);
        rig.ovs.vsctl("del-br s1");
        controller.says("switch 1 is disconnected");
        rig.add_switch(1, protocol);
        controller.process.stderr.wait_for("is in step", 2);
        assert_eq!(rig.flows(1), before);
        assert_eq!(rig.fate(1, 1, &udp(9)), [2]);
    }
}

#[test]
fn only_what_differs_is_mended_and_foreign_flows_are_left() {
    for protocol in VERSIONS {
        let Some(rig) = Rig::new() else { return };
        rig.add_switch(1, protocol);
        let ofctl = |line: &str| rig.ovs.ofctl(&format!("-O {protocol} {line}"));
        // The second has the match and priority that Tagline's last flow would like.
        ofctl("add-flow s1 cookie=7,priority=60000,udp,tp_dst=53,actions=output:4");
        ofctl("add-flow s1 cookie=7,priority=16,actions=normal");
        let policy = format!("{WIRE} + port = 3; port := 4");
        let first = rig.control(&policy, 1, "");
        first.says("shadows the policy, and is left alone: table=0,priority=60000");
        first.kill();
        let before = rig.flows(1);
        assert_eq!(before.iter().filter(|flow| flow.contains("cookie=0x7,")).count(), 2);

        let ours = |port: &str| before.iter().find(|flow| flow.contains(port)).unwrap().replace(", ", ",");
        ofctl("del-flows s1 in_port=1");
        ofctl(&format!("add-flow s1 {}", ours("in_port=2").replace(" actions=output:1", ",actions=flood")));
        ofctl(&format!("add-flow s1 {}", ours("in_port=3").replace("in_port=3 ", "in_port=4,arp,arp_op=1,")));
        let counters = rig.control(&policy, 1, "").stop();
        assert_eq!(counters["switches"]["1"]["flow_mods"], 3);
        assert_eq!(rig.flows(1).len(), before.len());
        assert_eq!([1, 2, 3].map(|port| rig.fate(1, port, &udp(9))), [[2], [1], [4]]);
        assert_eq!(rig.fate(1, 1, &udp(53)), [4]);
    }
}

#[test]
fn a_full_table_keeps_the_old_policy_whole() {
    for protocol in VERSIONS {
        let Some(rig) = Rig::new() else { return };
        rig.add_switch(1, protocol);
        let controller = rig.control(WIRE, 1, "");
        let before = rig.flows(1);
        rig.ovs.vsctl("-- --id=@t create Flow_Table flow_limit=6 overflow_policy=refuse -- set Bridge s1 flow_tables:0=@t");
        let news = controller.try_reload("port = 1; port := 3 + for i in 5..20 do (port = i; port := 4)");
        assert!(news.contains("its table is full") && news.contains(FAILED), "{news}");
        assert_eq!(rig.flows(1), before);
        controller.reload("port = 1; port := 3", "in place");
        assert_eq!(rig.fate(1, 1, &udp(9)), [3]);
    }
}

#[test]
fn the_profile_is_narrowed_by_what_the_switch_reports() {
    let Some(rig) = Rig::new() else { return };
    rig.add_switch(1, "OpenFlow13");
    rig.ovs.vsctl(
        "-- --id=@t create Flow_Table flow_limit=6 overflow_policy=refuse -- set Bridge s1 flow_tables:0=@t",
    );
    let controller = rig.control(WIRE, 1, "--profile of13");
    let news = controller.try_reload("for i in 5..20 do (port = i; port := 4)");
    assert!(
        news.contains("policy.kat:1") && news.contains("of13 lacks") && !news.contains("refused"),
        "{news}"
    );
}

#[test]
fn a_switch_outside_the_topology_is_turned_away() {
    let Some(rig) = Rig::new() else { return };
    [1, 2].into_iter().for_each(|number| rig.add_switch(number, "OpenFlow13"));
    let controller = rig.launch(&format!("topology {{ switch only }} policy {WIRE}"), "control", &calling(2));
    controller.says("switch only is in step");
    controller.says("the topology has no switch with its datapath id, 0x2");
    assert_eq!(rig.flows(2), [""; 0]);
}

#[test]
fn an_update_waits_for_a_switch_that_is_away() {
    let Some(rig) = three_in_a_row("OpenFlow13") else { return };
    let controller = rig.control(&stamping(1, false), 3, "--settle 0.02 --wait 600");
    let before = rig.flows(1);
    // A bridge that loses its last controller loses its flows, so it gets another.
    rig.ovs.vsctl("set-controller s2 ptcp:7999:127.0.0.1");
    controller.says("switch 2 is disconnected");
    controller.start_reload(&stamping(2, false));
    controller.says("the update waits for switch b");
    assert_eq!(rig.flows(1), before);
    rig.listen(2, "OpenFlow13");
    controller.says("reloaded in two phases");
}
