//! The counts, the summary and the flags.

use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use serde_json::json;
use tagline_testkit::pcap;

use crate::sandbox::{Sandbox, WIRE, random_records, udp};

#[test]
fn the_office_example_does_what_its_comments_say() {
    let sandbox = Sandbox::new(include_str!("../../examples/office.kat"));
    sandbox.write("in.pcap", include_bytes!("../../pcaps/office.pcap"));
    let (summary, log) = sandbox.expect(0, "replay in.pcap --out out");
    let rows: Vec<_> =
        summary.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    for row in
        ["in 82 5,240", "out 1@1 28 ", "out 1@2 29 ", "out 1@3 16 ", "query \"dns\" 6 ", "dropped 6", "rate "]
    {
        assert!(rows.iter().any(|found| found.starts_with(row)), "no {row:?} in\n{summary}");
    }
    assert_eq!(log, "", "only a terminal gets progress");
    let to_port = |file, port: u16| {
        sandbox.records(file).iter().filter(|record| record.frame[36..38] == port.to_be_bytes()).count()
    };
    assert_eq!([8080, 80, 22, 23].map(|port| to_port("out/1-2.pcap", port)), [15, 0, 5, 0]);
}

#[test]
fn json_has_every_count() {
    let policy = r#"first {
        dstPort = 1 -> port := 2 + port := 10 + port := query("one"),
        dstPort = 2 -> port := pipe("two"),
        dstPort = 9 -> port := query("never"),
    }"#;
    let report =
        Sandbox::with_input(policy, &pcap::records([1, 1, 2, 3].map(udp))).json("replay in.pcap --loops 5");
    let expected = json!({
        "packets": 20, "bytes": 840, "loops": 5, "outputs": {"1@2": 10, "1@10": 10}, "dropped": 5, "looped": 0,
        "to_controller": 5, "pipes": {"two": {"packets": 5, "bytes": 210}}, "variables": {}, "interrupted": false,
        "queries": {"one": {"packets": 10, "bytes": 420}, "never": {"packets": 0, "bytes": 0}},
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&report[key], value, "{key}");
    }
    let number = |pointer| report.pointer(pointer).unwrap().as_f64().unwrap();
    assert!((number("/mpps") * number("/seconds") * 1e6 - 20.0).abs() < 1e-6);
    assert!(number("/seconds") <= number("/elapsed_seconds"));
    assert!(0.0 < number("/latency_ns/p50") && number("/latency_ns/p50") <= number("/latency_ns/max"));
}

#[test]
fn seconds_makes_whole_loops() {
    let report =
        Sandbox::with_input(WIRE, &random_records(77)).json("replay in.pcap --seconds 0.2 --threads 2");
    assert!(report["elapsed_seconds"].as_f64().unwrap() >= 0.2);
    assert_eq!(report["outputs"]["1@2"], report["loops"].as_u64().unwrap() * 77);
}

#[test]
fn an_empty_capture_is_not_looped_for_ever() {
    for flags in ["--seconds 100000", "--loops 18446744073709551615"] {
        let report = Sandbox::with_input(WIRE, &[]).json(&format!("replay in.pcap {flags}"));
        assert_eq!(
            [&report["packets"], &report["mpps"], &report["outputs"]],
            [&json!(0), &json!(0.0), &json!({})]
        );
    }
}

#[test]
fn a_loop_is_cut_short_and_counted() {
    let policy = "topology { link 1@2 -- 2@2 } policy port := 2";
    let report = Sandbox::with_input(policy, &pcap::records([udp(1)])).json("replay in.pcap");
    assert_eq!([&report["looped"], &report["dropped"]], [1, 1]);
}

#[test]
fn bad_arguments_are_named() {
    let sandbox = Sandbox::with_input("topology { switch a switch b link a@2 -- b@2 } policy port := 3", &[]);
    for (arguments, message) in [
        ("in.pcap --threads 0", "--threads"),
        ("in.pcap --threads 1000000", "--threads"),
        ("in.pcap --loops 0", "--loops"),
        ("in.pcap --seconds nan", "--seconds"),
        ("in.pcap --seconds 1 --loops 2", "--loops"),
        ("missing.pcap", "missing.pcap: No such file"),
        (".", "directory"),
        ("a@x=in.pcap", "a@x"),
        ("1=", "expected a capture"),
        ("nowhere@1=in.pcap", "nowhere"),
        ("b@2=in.pcap", "the link from a@2 ends there"),
        ("- 3=-", "only once"),
        ("in.pcap --out in.pcap", "cannot use in.pcap for output"),
    ] {
        sandbox.refuses(&format!("replay {arguments}"), message);
    }
}

#[test]
fn a_closed_pipe_ends_quietly_and_a_full_one_does_not() {
    let sandbox = Sandbox::with_input(WIRE, &random_records(1));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let run = sandbox.command("replay in.pcap").stdout(writer).output().unwrap();
    assert_eq!((run.status.code(), run.stderr), (Some(0), Vec::new()));
    assert!(sandbox.expect(1, "replay in.pcap >/dev/full").1.contains("No space left"));
}

#[test]
fn an_interrupted_replay_reports_and_keeps_what_it_read() {
    let sandbox = Sandbox::new(WIRE);
    let mut command = sandbox.command(r#"exec "$TAGLINE" replay p.kat - --out out --json --threads 2"#);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    // The pipe stays open, and falls silent.
    let mut stdin = child.stdin.take().unwrap();
    stdin.write_all(&pcap::encode(&random_records(1500))).unwrap();
    while !sandbox.path("out/1-2.pcap").exists() {
        assert_eq!(child.try_wait().unwrap(), None);
        std::thread::sleep(Duration::from_millis(5));
    }
    sandbox.expect(0, &format!("kill {}", child.id()));
    let report: serde_json::Value =
        serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(report["interrupted"], true);
    assert_eq!(report["packets"], sandbox.records("out/1-2.pcap").len());
}
