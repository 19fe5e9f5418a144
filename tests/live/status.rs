//! What `tagline status` and `--metrics` say of a switch that forwards.

use serde_json::{Value, json};
use tagline_testkit::Frame;
use tagline_testkit::metrics::scrape;
use tagline_testkit::netns::{available, command, eventually};

use crate::lan::{BOTH_PORTS, Lan, Switch, count};

on_each_io!(hits_facts_and_latency_are_reported);

const ARGUMENTS: &str = "--threads 2 --socket status --metrics 9464";
const POLICY: &str = "switch var calls = 0
let out = port = 1 and dstPort = 53; calls += 1; calls < 100; port := 2
let back = port = 2 and seen(y: y.port = 1 and y.ip4Dst = ip4Src); port := 1
policy out + back";

fn status(switch: &Switch, flags: &str) -> String {
    let mut status = command(env!("CARGO_BIN_EXE_tagline"));
    let output = status
        .args(["status", "--socket"])
        .arg(switch.path("status"))
        .args(flags.split_whitespace())
        .output();
    String::from_utf8(output.unwrap().stdout).unwrap()
}

/// The report once so many packets have been through the tables.
fn report_after(switch: &Switch, packets: u64, flags: &str) -> Value {
    let ask = || serde_json::from_str::<Value>(&status(switch, &format!("--json {flags}"))).unwrap();
    eventually(|| (ask()["packets"] == packets).then_some(())).expect("the packets arrive");
    ask()
}

fn udp(to: u8, port: u16) -> Vec<u8> {
    Frame::ip4([10, 1, 0, 1], [10, 2, 0, to]).udp(to.into(), port).build()
}

fn hits_facts_and_latency_are_reported(io: &str) {
    let lan = Lan::with_links("numrxqueues 2 numtxqueues 2");
    let switch = Switch::start(&lan.switch, POLICY, &format!("{BOTH_PORTS} --io {io} {ARGUMENTS}"));
    let tap = lan.h1.tap("eth0");
    (1..=7).map(|to| udp(to, 53)).chain([udp(1, 22), udp(2, 22)]).for_each(|frame| tap.send(&frame));
    let report = report_after(&switch, 9, "--rules 100 --facts 100");
    let rules = report["rules"]["busiest"].as_array().unwrap();
    let hits_in = |table: u64| {
        rules.iter().filter(|rule| rule["table"] == table).map(|rule| count(&rule["hits"])).sum::<u64>()
    };
    assert_eq!(hits_in(0), 9, "{report:#}");
    let sends = rules.iter().find(|rule| rule["rule"].as_str().unwrap().contains("port := 2")).unwrap();
    assert!(
        sends["hits"] == 7 && sends["source"].as_str().unwrap().starts_with("policy.kat:2"),
        "{report:#}"
    );
    assert!(rules.is_sorted_by(|a, b| count(&a["hits"]) >= count(&b["hits"])));
    assert_eq!(rules.iter().filter(|rule| rule["hits"] == 0).count(), report["rules"]["unused"]);
    let facts = Vec::from_iter((1..=7).map(|to| json!({ "ip4Dst": format!("10.2.0.{to}") })));
    assert_eq!(report["relations"][0]["sample"], json!(facts));
    assert!((1..=count(&report["latency_ns"]["max"])).contains(&count(&report["latency_ns"]["p50"])));
    let text = status(&switch, "");
    for phrase in [
        "1@1 (p1)",
        "2 dropped (",
        "calls@1 = 7",
        "latency  p50",
        "ip4Dst = 10.2.0.",
        "and 2 more",
        "policy.kat:2",
    ] {
        assert!(text.contains(phrase), "no `{phrase}` in:\n{text}");
    }

    let metrics = lan.switch.enter(|| scrape("127.0.0.1:9464"));
    let sum = |prefix: &str| {
        metrics.iter().filter(|(series, _)| series.starts_with(prefix)).map(|(_, value)| value).sum::<f64>()
    };
    for (prefix, expected) in [
        (r#"port_received_packets_total{switch="1",port="1"}"#, 9.0),
        (r#"output_packets_total{switch="1",port="2"}"#, 7.0),
        (r#"rule_hits_total{switch="1",table="0","#, 9.0),
        (r#"latency_seconds_bucket{le="+Inf"}"#, 9.0),
        ("dropped_packets_total{", 2.0),
        ("facts{", 7.0),
        ("port_up{", 2.0),
    ] {
        assert_eq!(sum(prefix), expected, "{prefix} in {metrics:#?}");
    }

    switch.reload("port = 1; port := 2", "reloaded");
    let rules = &report_after(&switch, 9, "")["rules"];
    assert_eq!([&rules["total"], &rules["unused"]], [1, 1]);
}

#[test]
fn the_busiest_are_found_all_over_a_large_table() {
    if !available() {
        return;
    }
    let lan = Lan::with_links("numrxqueues 2 numtxqueues 2");
    let policy = "for i in 1..5000 do (dstPort = i; srcPort := i; port := 2)";
    let switch = Switch::start(&lan.switch, policy, &format!("{BOTH_PORTS} --io packet {ARGUMENTS}"));
    let tap = lan.h1.tap("eth0");
    let ports = [5000, 1, 4097, 4096];
    for (times, port) in (1..=4).rev().zip(ports) {
        (0..times).for_each(|to| tap.send(&udp(to, port)));
    }
    let rules = &report_after(&switch, 10, "--rules 4")["rules"];
    assert_eq!([&rules["total"], &rules["unused"]], [5000, 4996]);
    for ((rule, port), hits) in rules["busiest"].as_array().unwrap().iter().zip(ports).zip([4, 3, 2, 1]) {
        let is_for_port = rule["rule"].as_str().unwrap().starts_with(&format!("dstPort = {port} "));
        assert!(is_for_port && rule["hits"] == hits, "{rules:#}");
    }
}
