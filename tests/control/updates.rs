//! Updates under traffic.

use crate::rig::{FAILED, Rig, calling, udp};
use crate::traffic::{across, stamping, three_in_a_row};

const QUICK: &str = "--settle 0.02";
const PHASES: &str = "in two phases";

/// The links go from untagged to tagged and back, too.
fn updates_lose_and_mix_nothing(protocol: &str, arguments: &str, updates: u16) {
    let Some(rig) = three_in_a_row(protocol) else { return };
    let controller = rig.control(&stamping(1, false), 3, &format!("{QUICK} {arguments}"));
    let versions = across(&rig, |progress| {
        for version in 2..updates + 2 {
            controller.reload(&stamping(version, version % 4 >= 2), PHASES);
            progress.let_some_pass();
        }
    });
    assert_eq!(versions, Vec::from_iter(1..updates + 2));
    assert_eq!(controller.reload(&stamping(updates + 1, (updates + 1) % 4 >= 2), "in place"), 0);
}

#[test]
fn a_hundred_updates_lose_and_mix_nothing() {
    updates_lose_and_mix_nothing("OpenFlow13", "", 100);
}

#[test]
fn nor_do_updates_without_bundles() {
    updates_lose_and_mix_nothing("OpenFlow13", "--no-bundles", 8);
}

#[test]
fn nor_do_updates_of_single_tables() {
    updates_lose_and_mix_nothing("OpenFlow13", "--profile of13", 8);
    updates_lose_and_mix_nothing("OpenFlow10", "", 8);
}

#[test]
fn a_killed_controller_restarts_without_a_flow_mod() {
    for protocol in crate::basics::VERSIONS {
        let Some(rig) = three_in_a_row(protocol) else { return };
        let policy = stamping(1, true);
        let first = rig.control(&policy, 3, "");
        across(&rig, |progress| {
            first.kill();
            progress.let_some_pass();
            let switches = &rig.control(&policy, 3, "").stop()["switches"];
            assert_eq!(["a", "b", "c"].map(|name| &switches[name]["flow_mods"]), [0, 0, 0]);
        });
    }
}

#[test]
fn an_interrupted_update_is_finished_or_rolled_back() {
    let Some(rig) = three_in_a_row("OpenFlow13") else { return };
    rig.control(&stamping(1, false), 3, "").stop();
    let has_overlay = || (1..=3).flat_map(|number| rig.flows(number)).any(|flow| flow.contains("4095"));
    let versions = across(&rig, |progress| {
        for (version, phase, recovery) in [
            (2, "send the affected traffic", "rolling back"),
            (3, "change the policy's flows", "finishing"),
            (4, "take the traffic out", "rolling back"),
        ] {
            // It spends nearly all of a phase in the pause at its end.
            let doomed = rig.control(&stamping(version - 1, false), 3, "-v --settle 1");
            doomed.start_reload(&stamping(version, false));
            doomed.says(phase);
            doomed.kill();
            assert!(has_overlay());
            progress.let_some_pass();
            let restarted = rig.control(&stamping(version, false), 3, &format!("{QUICK} --wait 60"));
            restarted.says(recovery);
            assert!(!has_overlay() && !restarted.log().contains("mixture"));
        }
    });
    assert_eq!(versions.last(), Some(&4));
}

#[test]
fn a_restart_with_another_policy_updates_the_switches_together() {
    let Some(rig) = three_in_a_row("OpenFlow13") else { return };
    rig.control(&stamping(1, true), 3, "").kill();
    let versions =
        across(&rig, |_| rig.control(&stamping(2, false), 3, &format!("{QUICK} --wait 60")).says(PHASES));
    assert_eq!(versions, [1, 2]);
}

#[test]
fn a_full_table_rolls_every_switch_back() {
    for arguments in ["", "--no-bundles"] {
        let Some(rig) = three_in_a_row("OpenFlow13") else { return };
        let controller = rig.control(&stamping(1, false), 3, &format!("{QUICK} {arguments}"));
        let before = [1, 2, 3].map(|number| rig.flows(number));
        // The overlay fits, so the refusal comes when the other switches have changed already.
        rig.ovs.vsctl("-- --id=@t create Flow_Table flow_limit=8 overflow_policy=refuse -- set Bridge s3 flow_tables:1=@t");
        let rows: String = (1..12)
            .map(|port| format!(" + switch = c and port = 4 and dstPort = {}; port := 3", port * 3))
            .collect();
        let versions = across(&rig, |_| {
            let news = controller.try_reload(&(stamping(2, false) + &rows));
            assert!(
                news.contains("switch c refused `add table=1")
                    && news.contains("table is full")
                    && news.contains(FAILED),
                "{news}"
            );
        });
        assert_eq!(versions.last(), Some(&1));
        assert_eq!([1, 2, 3].map(|number| rig.flows(number)), before);
    }
}

#[test]
fn only_the_affected_traffic_takes_a_version() {
    let Some(rig) = three_in_a_row("OpenFlow13") else { return };
    let policy = |special: &str, guard: &str| {
        let rows: String =
            (2..200).map(|mac| format!("ethDst = {mac} -> port := {},", 2 + mac % 2)).collect();
        format!(
            "topology {{ link 1@2 -- 2@1 link 2@2 -- 3@1 }}
             policy {guard}; port = 1; first {{ ethDst = 1 -> {special}; port := 2, {rows} }}"
        )
    };
    let controller = rig.control(&policy("id", "id"), 3, QUICK);
    assert!(controller.reload(&policy("ethSrc := 5", "id"), PHASES) < 150);
    // Only the last switch changes, and nothing leads from it to itself.
    assert!(
        controller.reload(&policy("ethSrc := 5; (if switch = 3 then ethSrc := 6 else id)", "id"), "in place")
            < 10
    );
}

#[test]
fn where_a_version_has_no_room_it_says_so_first() {
    let Some(rig) = three_in_a_row("OpenFlow13") else { return };
    let small = rig.small_profile("of13", 5);
    let simple = |version| stamping(version, false).replace("srcPort", "ethSrc");
    let strict = rig.control(&simple(1), 3, &format!("{small} --strict"));
    let before = rig.flows(1);
    let news = strict.try_reload(&simple(2));
    assert!(news.contains("no room for a version") && news.contains(FAILED), "{news}");
    assert_eq!(rig.flows(1), before);
    strict.stop();
    let preview = rig.launch(&simple(2), "control", &format!("{small} --dry-run {}", calling(3)));
    assert!(preview.finish().1.contains("no room for a version"));
    let news = rig.control(&simple(1), 3, &small).try_reload(&simple(2));
    assert!(news.find("no room for a version").unwrap() < news.find("reloaded in place").unwrap());
}

#[test]
fn several_tables_change_as_one_without_bundles() {
    let Some(rig) = Rig::new() else { return };
    rig.ovs.vsctl("set Open_vSwitch . other_config:flow-limit=0");
    rig.add_switch(1, "OpenFlow13");
    let policy = |version: u16| {
        let rows = |field: &str, action: &str| {
            (1..40).map(|value| format!("{field} = {} -> {action},", 2 * value + 1)).collect::<String>()
        };
        format!(
            "port = 1; first {{ {} }}; first {{ {} }}; port := 2",
            rows("dstPort", &format!("ethSrc := {version}; ethDst := {version}")),
            rows("srcPort", &format!("srcPort := {version}")),
        )
    };
    let controller = rig.control(&policy(1), 1, &format!("{QUICK} -v --no-bundles"));
    let (send, receive) = (|frames: &[Vec<u8>]| rig.ovs.inject("s1", 1, frames), || rig.ovs.sent("s1", 2));
    let versions = crate::traffic::under_traffic(send, receive, |progress| {
        for version in 2..6 {
            controller.reload(&policy(version), "in place");
            progress.let_some_pass();
        }
    });
    assert_eq!(versions, [1, 2, 3, 4, 5]);
    controller.says("build the overlay");
    assert_eq!(rig.fate(1, 1, &udp(2)), [0; 0]);
}
