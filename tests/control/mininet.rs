//! Mininet's `pingall`, on Open vSwitch's userspace datapath.

use std::fs;
use std::path::Path;

use tagline_testkit::{shared, skip};

use crate::rig::Rig;

/// With `has_topology`, Mininet builds the policy's own network.
fn pingall(policy: &str, has_topology: bool, switches: usize, hosts: usize) {
    if !Path::new("/usr/bin/mn").exists() {
        return skip("it needs Mininet");
    }
    let Some(rig) = Rig::for_interfaces() else { return };
    let mut mininet = rig.ovs.command("/usr/bin/python3");
    mininet
        .args(["-B", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/control/pingall.py"), "ready"])
        .current_dir(&rig.folder);
    if has_topology {
        fs::write(
            rig.folder.path().join("tables.json"),
            rig.launch(policy, "compile", "--format json").finish().1,
        )
        .unwrap();
        mininet.arg("tables.json");
    }
    let controller = rig.launch(policy, "control", "");
    controller.says("listening");
    let mut mininet = rig.namespace.spawn(&mut mininet);
    controller.process.stderr.wait_for("is in step", switches);
    fs::write(rig.folder.path().join("ready"), "").unwrap();
    mininet.stdout.wait_for(&format!("{hosts} hosts, 0% dropped"), 1);
    assert!(mininet.wait().success());
}

#[test]
fn frenetics_tree() {
    let Some(policy) = shared("data/frenetic/tree-2-2.kat") else { return };
    pingall(&fs::read_to_string(policy).unwrap(), false, 3, 4);
}

#[test]
fn routes_over_abilene() {
    let Some(graph) = shared("data/zoo/Abilene.graphml") else { return };
    pingall(&format!("topology {graph:?} policy route"), true, 11, 11);
}
