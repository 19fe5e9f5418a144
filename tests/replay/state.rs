//! Stateful policies: what is reported, the limit, and the state file.

use std::time::Duration;

use serde_json::json;
use tagline_testkit::pcap::{self, Record};
use tagline_testkit::{Frame, Rng};

use crate::sandbox::Sandbox;

const FIREWALL: &str = include_str!("../../examples/firewall.kat");

fn between(from: u32, to: u32) -> Vec<u8> {
    Frame::ip4(from.to_be_bytes(), to.to_be_bytes()).udp(1, 2).build()
}

/// A folder with calls to the addresses below `count`, each made twice, and later their answers.
fn calls_and_answers(policy: &str, count: u32) -> Sandbox {
    let sandbox =
        Sandbox::with_input(policy, &pcap::records((0..2 * count).map(|call| between(9999, call / 2))));
    let answers = (0..count).map(|from| Record::new(Duration::from_secs(1), between(from, 9999)));
    sandbox.write("answers.pcap", pcap::encode(&Vec::from_iter(answers)));
    sandbox
}

#[test]
fn a_quota_lets_through_the_same_packets_on_any_number_of_threads() {
    let rng = &mut Rng::with_seed(1);
    let frame =
        |port: u16| Frame::ip4([1; 4], [2; 4]).udp(1, port % 2).payload(vec![0; rng.usize(..40)]).build();
    let records = pcap::records((0..3000).map(frame));
    for (counting, step) in [("bytes += length", 1), ("(if dstPort = 0 then bytes += length else id)", 2)] {
        let once: usize = records.iter().step_by(step).map(|record| record.frame.len()).sum();
        let limit = once * 5 / 2;
        let policy = format!("switch var bytes = 0\npolicy {counting}; bytes <= {limit}; port := 2");
        let (sandbox, mut bytes) = (Sandbox::with_input(&policy, &records), 0);
        let passed = records.iter().enumerate().cycle().take_while(|(index, record)| {
            bytes += if index % step == 0 { record.frame.len() } else { 0 };
            bytes <= limit
        });
        let passed: Vec<Record> = passed.map(|(_, record)| record.clone()).collect();
        for threads in [1, 2, 5] {
            let report = sandbox.json(&format!("replay in.pcap --loops 4 --threads {threads} --out out"));
            assert!(sandbox.records("out/1-2.pcap") == passed, "{threads} threads");
            assert_eq!(
                [&report["variables"], &report["to_controller"]],
                [&json!({"bytes@1": 4 * once}), &json!(0)]
            );
        }
    }
}

#[test]
fn a_firewall_learns_each_address_once() {
    let sandbox = calls_and_answers(FIREWALL, 50);
    let report = sandbox.json("replay in.pcap 2=answers.pcap --loops 2");
    assert_eq!(report["outputs"], json!({"1@1": 100, "1@2": 200}));
    assert_eq!(["to_controller", "facts", "facts_refused"].map(|key| &report[key]), [50, 50, 0]);
}

#[test]
fn at_the_limit_what_is_known_still_passes() {
    let sandbox = calls_and_answers(FIREWALL, 2000);
    let report = sandbox.json("replay in.pcap 2=answers.pcap --max-facts 30 --threads 2");
    assert_eq!(report["outputs"], json!({"1@1": 30, "1@2": 4000}));
    assert_eq!(["facts", "facts_refused"].map(|key| &report[key]), [30, 3940]);
    let (summary, log) = sandbox.expect(0, "replay in.pcap --max-facts 30");
    assert!(summary.contains("30 held, 3940 refused"), "{summary}");
    assert!(log.contains("--max-facts") && log.lines().count() < 5, "{log}");
}

#[test]
fn a_state_file_joins_two_runs() {
    let policy = "network var n = 0\npolicy n += 1; if latest(y: y.ip4Dst = ip4Src) then port := y.port else port := 8";
    let sandbox = calls_and_answers(policy, 20);
    assert_eq!(sandbox.json("replay 2=answers.pcap")["outputs"], json!({"1@8": 20}));
    sandbox.expect(0, "replay 77=in.pcap --state kept");
    // Only the file tells this run of port 77.
    let (summary, _) = sandbox.expect(0, "replay 2=answers.pcap --state kept --out out");
    assert!(summary.contains("variable n = 60"), "{summary}");
    assert_eq!(sandbox.records("out/1-77.pcap").len(), 20);
    sandbox.refuses("replay in.pcap --state in.pcap", "also uses it");
    sandbox.refuses("replay in.pcap --out out --state ./out/1-8.pcap", "writes captures of such names");
    sandbox.refuses("ln -s out/1-8.pcap link; replay in.pcap --out out --state link", "writes captures");
    sandbox.json("replay in.pcap --out out --state out/state");
}

#[test]
fn captures_that_take_turns_closely_merge_in_order() {
    let (sandbox, rng) = (Sandbox::new("port := 9"), &mut Rng::with_seed(2));
    let mut all = Vec::new();
    for capture in 0..3 {
        let mut times =
            Vec::from_iter((0..1000 * (capture + 1)).map(|_| Duration::from_micros(rng.u64(..2000))));
        times.sort();
        let records = Vec::from_iter(
            times.into_iter().zip(0..).map(|(time, n)| Record::new(time, between(capture, n))),
        );
        sandbox.write(format!("{capture}.pcap"), pcap::encode(&records));
        all.extend(records);
    }
    all.sort_by_key(|record| record.time);
    sandbox.expect(0, "replay 0.pcap 2=1.pcap 3=2.pcap --loops 2 --out out");
    assert!(sandbox.records("out/1-9.pcap") == [&all[..], &all[..]].concat());
}
