//! `compile --certify` and `check --against`, whose packets `replay` then reproduces.

use serde_json::{Value, json};

use crate::sandbox::Sandbox;
use crate::workloads::generate;

const FIREWALL: &str =
    "port = 1; port := 2 + port = 2 and seen(y: y.port = 1 and y.ip4Dst = ip4Src); port := 1";
const COMPILE: &str = "$TAGLINE compile p.kat --certify";
const AGAINST: &str = "$TAGLINE check p.kat --against t.json";

fn result(sandbox: &Sandbox, status: i32, flags: &str) -> Value {
    let report: Value =
        serde_json::from_str(&sandbox.expect(status, &format!("{AGAINST} --json {flags}")).0).unwrap();
    report["results"][0].clone()
}

#[test]
fn compile_says_what_it_has_proved() {
    let sandbox = Sandbox::new(FIREWALL);
    let (tables, notes) = sandbox.expect(0, COMPILE);
    assert_eq!(tables, sandbox.expect(0, "$TAGLINE compile p.kat").0);
    assert_eq!(notes, "certified: the tables mean what the policy means\n");
    let notes = sandbox.expect(0, &format!("{COMPILE} --format ovs --switch 1")).1;
    assert!(notes.contains("does not cover their lowering") && notes.contains("all the switches"), "{notes}");
    let (tables, notes) = sandbox.expect(1, &format!("{COMPILE} --max-memory 1K"));
    assert!(tables.is_empty() && notes.contains("not certified") && notes.contains("UNKNOWN"), "{notes}");
}

#[test]
fn other_tables_fail_with_packets_that_replay() {
    let sandbox = Sandbox::new(FIREWALL);
    sandbox.expect(0, &format!("{COMPILE} --format json --switch 7 > t.json"));
    assert_eq!(result(&sandbox, 0, "")["holds"], true);

    sandbox.write("other.kat", FIREWALL.replace("y.port = 1", "y.port = 1 and not y.dstPort = 53"));
    sandbox.expect(0, "$TAGLINE compile other.kat --format json > t.json");
    let result = result(&sandbox, 1, "--out shown");
    assert_eq!(result["holds"], false);
    let replay = result["evidence"][0]["replay"].as_str().unwrap().replacen("tagline", "$TAGLINE", 1);
    assert_eq!(sandbox.json(&replay)["outputs"], json!({"1@1": 1, "1@2": 1}));
    assert_eq!(sandbox.json(&replay.replace("p.kat", "other.kat"))["outputs"], json!({"1@2": 1}));
}

#[test]
fn tables_that_cannot_be_read_are_bad_input() {
    let sandbox = Sandbox::new(FIREWALL);
    sandbox.refuses(AGAINST, "t.json");
    sandbox.write("t.json", "{}");
    sandbox.refuses(AGAINST, "t.json");
}

#[test]
fn a_classbench_set_and_a_change_to_one_row() {
    let Some(sandbox) = generate("fw1_10k", 1) else { return };
    let mut tables: Value =
        serde_json::from_str(&sandbox.expect(0, &format!("{COMPILE} --format json")).0).unwrap();
    let rules = tables["switches"][0]["rules"].as_array_mut().unwrap();
    assert!(rules.len() > 5000);
    let rule =
        rules.iter_mut().skip(4000).find(|rule| rule["actions"][0]["set"]["port"].is_string()).unwrap();
    rule["actions"][0]["set"]["port"] = "77".into();
    sandbox.write("t.json", tables.to_string());
    let summary = &result(&sandbox, 1, "")["evidence"][0]["summary"];
    assert!(summary.as_str().unwrap().ends_with("under the tables it goes to 1@77"), "{summary}");
}
