//! What `tagline status` and `--metrics` read from Open vSwitch.

use serde_json::{Value, json};
use tagline_testkit::metrics::scrape;

use crate::basics::VERSIONS;
use crate::rig::{Rig, udp};
use crate::state::{FIREWALL, answer, call};

const ARGUMENTS: &str = "--socket status --settle 0.05 --metrics 9464";

/// The flow that has all these in its text.
#[track_caller]
fn flow<'a>(report: &'a Value, phrases: &[&str]) -> &'a Value {
    let has_all =
        |flow: &&Value| phrases.iter().all(|phrase| flow["rule"].as_str().unwrap().contains(phrase));
    report["rules"]["busiest"]
        .as_array()
        .unwrap()
        .iter()
        .find(has_all)
        .unwrap_or_else(|| panic!("{report:#}"))
}

#[test]
fn flows_have_their_hits_and_source_lines() {
    for protocol in VERSIONS {
        let Some(rig) = Rig::new() else { return };
        rig.add_switch(1, protocol);
        let policy = "let web = port = 1 and dstPort = 80; port := 2\n\
                      let dns = port = 1 and dstPort = 53; port := 3\n\
                      policy web + dns";
        let controller = rig.control(policy, 1, ARGUMENTS);
        rig.ovs.inject("s1", 1, &[80, 80, 80, 53, 22, 22].map(udp));
        rig.ovs.settle();
        let report = controller.status("--sync --rules 100");
        for (output, hits, source) in [("output:2", 3, "policy.kat:1"), ("output:3", 1, "policy.kat:2")] {
            let flow = flow(&report, &[output, "proto=17"]);
            assert!(flow["hits"] == hits && flow["source"].as_str().unwrap().starts_with(source), "{flow}");
        }
        let switch = &report["switches"]["1"];
        assert_eq!(switch["drops"], json!({ "no_rule": 2 }));
        assert_eq!([&switch["ports"]["1"]["received"], &switch["ports"]["2"]["sent"]], [6, 3]);
        let metrics = rig.namespace.enter(|| scrape("127.0.0.1:9464"));
        assert_eq!(metrics[r#"port_sent_packets_total{switch="1",port="3"}"#], 1.0);
        let hits = metrics.iter().filter(|(series, _)| series.starts_with("rule_hits_total"));
        assert_eq!(hits.map(|(_, hits)| hits).sum::<f64>(), 6.0);

        controller.reload(&format!("\n\n{policy}"), "in place");
        let report = controller.status("");
        assert!(flow(&report, &["output:2"])["source"].as_str().unwrap().starts_with("policy.kat:3"));
    }
}

#[test]
fn learned_flows_have_them_too() {
    let Some(rig) = Rig::new() else { return };
    rig.add_switch(1, "OpenFlow13");
    let controller = rig.control(FIREWALL, 1, ARGUMENTS);
    for address in [7, 8] {
        rig.ovs.inject("s1", 1, &[call(address)]);
        controller.sync();
        rig.ovs.inject("s1", 2, &[answer(address), answer(address)]);
        rig.ovs.settle();
        let report = controller.status("--sync --rules 100");
        let flow = flow(&report, &[&format!("ip_src=11.0.0.{address}")]);
        assert_eq!([&flow["hits"], &flow["source"]], [&json!(2), &json!("policy.kat:1")], "{report:#}");
    }
    assert_eq!(rig.namespace.enter(|| scrape("127.0.0.1:9464"))["hold_seconds_count"], 2.0);
}
