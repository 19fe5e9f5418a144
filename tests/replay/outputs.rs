//! The files under `--out`.

use std::fs::{self, File};

use serde_json::json;
use tagline_dataplane::live::PipeCapture;
use tagline_testkit::pcap;

use crate::sandbox::{Sandbox, WIRE, random_records, udp};

#[test]
fn any_number_of_threads_writes_the_same_files() {
    let policy = r#"
        topology { link 1@5 -- 2@1  link 1@6 -- 3@1  link 2@2 -- 3@2 }
        policy switch = 1; (ipProto = 6; ip4Dst := 9.9.9.9; port := 5 + vlanId := 7; port := 6 + port := 2)
             + switch = 2; (port := 2 + dstPort = 80; port := pipe("web"))
             + switch = 3; (port := 3 + vlanId = 7; vlanId := none; port := pipe("web"))"#;
    let sandbox = Sandbox::with_input(policy, &random_records(20_000));
    let run = |threads: u32| {
        let report =
            sandbox.json(&format!("replay in.pcap --loops 2 --links --out {threads} --threads {threads}"));
        let counts =
            ["packets", "bytes", "outputs", "links", "pipes", "dropped"].map(|key| report[key].clone());
        (counts, sandbox.files(&threads.to_string()))
    };
    let alone = run(1);
    assert!(alone.1.keys().eq(["1-2.pcap", "1-5.pcap", "1-6.pcap", "2-2.pcap", "3-3.pcap", "pipe.web.pcap"]));
    assert_eq!(alone.0[2]["3@3"], pcap::decode(&alone.1["3-3.pcap"]).len());
    for threads in [2, 3, 16] {
        assert!(run(threads) == alone, "{threads} threads");
    }
}

#[test]
fn a_chunk_whose_copies_outgrow_memory_keeps_its_order() {
    let records = pcap::records((0..3000_u16).map(|index| [udp(index), vec![0; 1400]].concat()));
    let sandbox = Sandbox::with_input("for i in 2..9 do port := i", &records);
    sandbox.json("replay in.pcap --out out --threads 3");
    for port in 2..=9 {
        assert!(sandbox.records(&format!("out/1-{port}.pcap")) == records);
    }
}

#[test]
fn links_are_written_only_on_request() {
    let policy = "topology { switch a switch b link a@2 -- b@1 } policy vlanId := 5; port := 2";
    let sandbox = Sandbox::with_input(policy, &pcap::records([udp(1)]));
    let report = sandbox.json("replay in.pcap --links --out out");
    assert_eq!(report["outputs"], json!({"b@2": 1}));
    assert_eq!(report["links"], json!({"a@2": {"packets": 1, "bytes": 46}}));
    assert_eq!(sandbox.records("out/a-2.pcap"), sandbox.records("out/b-2.pcap"));
    sandbox.json("replay in.pcap --out out");
    assert!(sandbox.files("out").keys().eq(["b-2.pcap"]));
}

#[test]
fn thousands_of_ports_need_few_descriptors() {
    let records = pcap::records([udp(1), udp(2)]);
    let sandbox = Sandbox::with_input("for i in 1..3000 do port := i", &records);
    sandbox.json("ulimit -n 32; replay in.pcap --out out");
    let files = sandbox.files("out");
    assert_eq!(files.len(), 3000);
    assert!(files.values().all(|file| pcap::decode(file) == records));
}

#[test]
fn an_earlier_runs_files_go_and_the_users_stay() {
    let sandbox =
        Sandbox::with_input("topology { switch old } policy port := 2 + port := 3", &random_records(3));
    sandbox
        .expect(0, "replay in.pcap --out out; cd out; cp old-2.pcap kept-2.pcap; cp ../in.pcap 2024-01.pcap");
    sandbox.write("out/notes.txt", "mine");
    sandbox.write("p.kat", WIRE);
    sandbox.json("replay in.pcap --out out");
    assert!(sandbox.files("out").keys().eq(["1-2.pcap", "2024-01.pcap", "kept-2.pcap", "notes.txt"]));
}

#[test]
fn the_captures_of_checks_and_of_live_pipes_stay() {
    let policy = "policy port := 2 + port := pipe(\"web\") check reach(true, true)";
    let sandbox = Sandbox::new(policy);
    sandbox.expect(0, "\"$TAGLINE\" check p.kat --out out");
    PipeCapture::create(sandbox.path("out/monday-1.pcap")).unwrap();
    sandbox.json("replay out/check.1.1-1.pcap --out out");
    assert!(sandbox.files("out").keys().eq([
        "1-2.pcap",
        "check.1.1-1.pcap",
        "monday-1.pcap",
        "pipe.web.pcap"
    ]));
}

#[test]
fn a_refused_run_leaves_the_folder_as_it_was() {
    let sandbox = Sandbox::with_input("port := 2 + port := 3", &random_records(3));
    sandbox.expect(0, "replay in.pcap --out out; ln -s out/1-2.pcap soft; ln out/1-3.pcap hard");
    let refuses = |arguments: &str, message| {
        let before = sandbox.files("out");
        sandbox.refuses(&format!("replay {arguments} --out out"), message);
        assert_eq!(sandbox.files("out"), before, "{arguments}");
    };
    for input in ["out/1-2.pcap", "soft", "hard", "- <out/1-3.pcap"] {
        refuses(input, "is an input");
    }
    refuses("in.pcap p.kat", "not a pcap");

    let other_run = File::open(sandbox.path("out")).unwrap();
    other_run.lock().unwrap();
    refuses("in.pcap", "another replay");
    other_run.unlock().unwrap();

    fs::copy(sandbox.path("in.pcap"), sandbox.path("out/1-7.pcap")).unwrap();
    refuses("in.pcap", "1-7.pcap has an output's name");
}

#[test]
fn a_failed_write_is_a_fault() {
    let sandbox = Sandbox::with_input(WIRE, &random_records(100));
    for flags in ["", "--loops 100000000 --threads 4"] {
        let (report, log) = sandbox.expect(1, &format!("ulimit -f 1; replay in.pcap --out out {flags}"));
        assert!(report.is_empty() && log.contains("cannot write out/1-2.pcap"), "{log}");
    }
}

#[test]
fn names_stay_text() {
    let policy = r#"port := pipe("../../$(x)") + port := query("a\\b <i> é")"#;
    let sandbox = Sandbox::with_input(policy, &random_records(2));
    let report = sandbox.json("replay in.pcap --out out");
    assert_eq!(report["queries"]["a\\b <i> é"]["packets"], 2);
    assert_eq!(sandbox.records("out/pipe.%2E%2E%2F%2E%2E%2F%24%28x%29.pcap"), random_records(2));
}
