//! `tagline check`, and the replay of what it finds.

use serde_json::{Value, json};
use tagline_testkit::{Grammar, Rng, random_network, seeds};

use crate::sandbox::Sandbox;

const FAULTY: &str = "topology {
  host h ip 10.0.0.1  link h -- 1@1  host g ip 10.0.0.2  link g -- 2@1
  link 1@2 -- 2@2
}
packet var cost = 7
policy if dstPort = 23 then port := 2 else if dstPort = 22 then drop else route
check not reach(at(h), at(g))
check delivers(at(h) and ip4Dst = g and dstPort = 22, at(g))
check loopfree
check waypoint(at(h), at(g), switch = 2)
minimum cost from at(h) to at(g)
maximum cost from at(h) to at(3@3)
";

fn results(sandbox: &Sandbox, status: i32, arguments: &str) -> Vec<Value> {
    let (report, _) = sandbox.expect(status, &format!("\"$TAGLINE\" check {arguments} --json"));
    serde_json::from_str::<Value>(&report).unwrap()["results"].as_array().unwrap().clone()
}

/// Runs the command that a result gives, as it is printed.
fn replay(sandbox: &Sandbox, result: &Value) -> Value {
    let command = result["evidence"][0]["replay"].as_str().unwrap();
    sandbox.json(&format!("tagline() {{ \"$TAGLINE\" \"$@\"; }}; {command}"))
}

#[test]
fn every_counterexample_replays() {
    let sandbox = Sandbox::new("");
    sandbox.write("it's.kat", FAULTY);
    let found = results(&sandbox, 1, "\"it's.kat\" --out 'the faults'");
    let answers =
        found.iter().map(|result| json!([result["line"], result.get("holds").unwrap_or(&result["value"])]));
    assert_eq!(
        Value::from_iter(answers),
        json!([[7, false], [8, false], [9, false], [10, true], [11, 7], [12, null]])
    );
    assert_eq!(found[5].get("value"), Some(&Value::Null));
    assert_eq!(replay(&sandbox, &found[0])["outputs"], json!({"2@1": 1}));
    assert_eq!(replay(&sandbox, &found[1])["dropped"], 1);
    assert_eq!(replay(&sandbox, &found[2])["looped"], 1);
}

#[test]
fn a_run_of_several_packets_replays_in_order() {
    let sandbox = Sandbox::new("switch var n = 0\npolicy n += 1; n = 3; flood\ncheck reach(port = 1, true)");
    let report = replay(&sandbox, &results(&sandbox, 0, "p.kat --ports 1..2 --out out")[0]);
    assert_eq!((&report["packets"], &report["outputs"]), (&json!(3), &json!({"1@2": 1})));
}

#[test]
fn witnesses_of_random_networks_replay() {
    let mut count = 0;
    for seed in seeds(6) {
        let program = random_network(&mut Rng::with_seed(seed), &Grammar::temporal());
        let sandbox = Sandbox::new(&format!(
            "{}\ncheck reach(at(1@1), at(2@1))\ncheck not reach(true, true)",
            program.text
        ));
        let result = &results(&sandbox, 1, "p.kat --out out")[0];
        if result["holds"] == true {
            assert!(replay(&sandbox, result)["outputs"]["2@1"].is_u64(), "seed {seed}");
            count += 1;
        }
    }
    assert!(count > 0);
}

#[test]
fn the_text_shows_a_packet_that_trace_takes() {
    let sandbox = Sandbox::new(FAULTY);
    let (text, _) = sandbox.expect(1, "\"$TAGLINE\" check p.kat");
    let expected = "p.kat:8: FAILS: check delivers(at(h) and ip4Dst = g and dstPort = 22, at(g))
  no copy of this packet leaves the network
    packet: at(1@1), ip4Dst = 10.0.0.2, dstPort = 22
      1@1: dropped
          p.kat:6: policy if dstPort = 23";
    assert!(text.contains(expected) && text.ends_with("1 held, 2 answered, 3 failed\n"), "{text}");
    for packet in text.lines().filter_map(|line| line.strip_prefix("    packet: ")) {
        sandbox.expect(0, &format!("\"$TAGLINE\" trace p.kat '{packet}'"));
    }
}

#[test]
fn the_folder_holds_only_this_runs_captures() {
    let sandbox = Sandbox::new(FAULTY);
    results(&sandbox, 1, "p.kat --out out");
    sandbox.write("out/mine.pcap", "mine");
    // A replay into the same folder must not take its own input for an earlier output.
    sandbox.expect(0, "replay 1@1=out/check.1.1-1.pcap --out out; test -e out/check.1.1-1.pcap");
    sandbox.write("p.kat", "policy port := 2 check loopfree check reach(port = 5, true)");
    results(&sandbox, 0, "p.kat --out out");
    assert_eq!(
        Vec::from_iter(sandbox.files("out").into_keys()),
        ["2-1.pcap", "check.2.1-5.pcap", "mine.pcap"]
    );
    sandbox.expect(0, "cp p.kat out/check.9.1-1.pcap");
    let before = sandbox.files("out");
    sandbox.refuses("\"$TAGLINE\" check out/check.9.1-1.pcap --out out", "is in the way");
    assert_eq!(sandbox.files("out"), before);
}

#[test]
fn unknown_is_null_and_bad_input_is_refused() {
    let sandbox = Sandbox::new(FAULTY);
    for (limit, reason) in [("--timeout 0.000000001", "--timeout"), ("--max-memory 1K", "--max-memory")] {
        for result in results(&sandbox, 1, &format!("p.kat {limit}")) {
            assert_eq!(result.get("holds"), Some(&Value::Null));
            assert!(result["reason"].as_str().unwrap().contains(reason), "{result}");
        }
    }
    sandbox.refuses("\"$TAGLINE\" check p.kat --max-memory lots", "expected a size");
    sandbox.refuses("\"$TAGLINE\" check missing.kat", "cannot read");
    sandbox.refuses("\"$TAGLINE\" check p.kat --out p.kat", "cannot write to p.kat");
}

#[test]
fn what_only_a_compile_finds_is_reported() {
    let sandbox = Sandbox::new("switch var x = 0 policy (x := 1 + x := 2); port := 2 check equal(id, id)");
    let (_, from_compile) = sandbox.expect(2, "\"$TAGLINE\" compile p.kat");
    sandbox.refuses("\"$TAGLINE\" check p.kat", &from_compile);

    sandbox.write("p.kat", "policy for i in 1..60 do (dstPort = i; port := i) check loopfree");
    let (results, log) = sandbox.expect(0, "\"$TAGLINE\" check p.kat --max-rules 50");
    assert!(results.contains("holds") && log.starts_with("warning: this policy cannot be compiled"), "{log}");
}
