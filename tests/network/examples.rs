//! The examples do what their comments say, when run as their comments say.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use serde_json::{Value, json};

use crate::sandbox::Sandbox;

/// Runs the replay in an example's opening comment under both kinds of tag, and checks its counts.
#[track_caller]
fn assert_counts(name: &str, expected: Value) {
    let (sandbox, checkout) = (Sandbox::new(""), Path::new(env!("CARGO_MANIFEST_DIR")));
    for folder in ["examples", "pcaps"] {
        symlink(checkout.join(folder), sandbox.path(folder)).unwrap();
    }
    let source =
        fs::read_to_string(sandbox.path(format!("examples/{name}.kat"))).unwrap().replace("\\\n#", "");
    let arguments = source.lines().find_map(|line| line.strip_prefix("#   tagline replay ")).unwrap();
    assert!(arguments.starts_with(&format!("examples/{name}.kat ")));
    for kind in ["mpls", "vlan"] {
        let (report, log) =
            sandbox.expect(0, &format!("\"$TAGLINE\" replay {arguments} --tags {kind} --json"));
        assert_eq!(log, "", "an example draws no warning");
        let report: Value = serde_json::from_str(&report).unwrap();
        let mut queries = report["queries"].clone();
        queries.as_object_mut().unwrap().values_mut().for_each(|count| *count = count["packets"].take());
        let mut found =
            json!({"outputs": report["outputs"], "queries": queries, "dropped": report["dropped"]});
        for key in ["to_controller", "variables"].into_iter().filter(|key| expected.get(key).is_some()) {
            found[key] = report[key].clone();
        }
        assert_eq!(found, expected, "{kind}");
    }
}

#[test]
fn simple_path() {
    let expected = json!({"outputs": {"s2@1": 5, "s3@1": 6}, "queries": {"s1-s2-s3": 5}, "dropped": 0});
    assert_counts("simple-path", expected);
}

#[test]
fn slice_isolation() {
    assert_counts(
        "slice-isolation",
        json!({"outputs": {"rack@1": 14}, "queries": {"crossed": 5}, "dropped": 0}),
    );
}

#[test]
fn physical_isolation() {
    let (outputs, queries) = (json!({"vault@1": 5, "annex@1": 2}), json!({"isolated": 5, "exposed": 2}));
    assert_counts("physical-isolation", json!({"outputs": outputs, "queries": queries, "dropped": 0}));
}

#[test]
fn ddos_sources() {
    let outputs = json!({"1@1": 1, "2@1": 1, "5@1": 57});
    let queries = json!({"from-1": 5, "from-2": 40, "from-3": 12});
    assert_counts("ddos-sources", json!({"outputs": outputs, "queries": queries, "dropped": 0}));
}

#[test]
fn congested_link() {
    let outputs = json!({"w@1": 3, "x@1": 1, "y@1": 1, "e@1": 5});
    assert_counts("congested-link", json!({"outputs": outputs, "queries": {"congested": 8}, "dropped": 0}));
}

#[test]
fn slices() {
    assert_counts("slices", json!({"outputs": {"right@1": 3, "right@2": 5}, "queries": {}, "dropped": 1}));
}

#[test]
fn waypoint() {
    assert_counts("waypoint", json!({"outputs": {"rack@1": 6}, "queries": {"bypassed": 7}, "dropped": 1}));
}

#[test]
fn firewall() {
    assert_counts(
        "firewall",
        json!({"outputs": {"1@1": 4, "1@2": 7}, "queries": {}, "dropped": 2, "to_controller": 2}),
    );
}

#[test]
fn learning_switches() {
    let counts = |second: u8| json!({"outputs": {"1@1": 3, "1@2": second, "1@3": 2}, "queries": {}, "dropped": 0, "to_controller": 3});
    assert_counts("learning", counts(3));
    assert_counts("learning-moves", counts(2));
}

#[test]
fn authorization() {
    let outputs = json!({"1@2": 4, "1@3": 3});
    assert_counts(
        "authorization",
        json!({"outputs": outputs, "queries": {}, "dropped": 2, "to_controller": 3}),
    );
}

#[test]
fn permission() {
    assert_counts(
        "permission",
        json!({"outputs": {"office@2": 1, "lobby@1": 2}, "queries": {}, "dropped": 4}),
    );
}

#[test]
fn quota() {
    assert_counts(
        "quota",
        json!({"outputs": {"1@2": 5}, "queries": {}, "dropped": 3, "variables": {"bytes@1": 8000}}),
    );
}

#[test]
fn round_robin() {
    let outputs = json!({"1@2": 3, "1@3": 2, "1@4": 2});
    assert_counts(
        "round-robin",
        json!({"outputs": outputs, "queries": {}, "dropped": 0, "variables": {"turn@1": 1}}),
    );
}

#[test]
fn latency_budget() {
    assert_counts(
        "latency-budget",
        json!({"outputs": {"east@1": 3, "island@1": 1}, "queries": {"late": 2}, "dropped": 0}),
    );
}

#[test]
fn service_chain() {
    assert_counts("service-chain", json!({"outputs": {"rack@1": 5}, "queries": {}, "dropped": 1}));
}

#[test]
fn split_and_merge() {
    assert_counts("split-merge", json!({"outputs": {"exit@1": 2}, "queries": {"short": 1}, "dropped": 0}));
}
