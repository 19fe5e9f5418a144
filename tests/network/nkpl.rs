//! `tagline check` on NKPL files.

use serde_json::Value;

use crate::sandbox::Sandbox;

const SCRIPT: &str = "print @a←1 ∪ @a←1
graphviz \"../up\" δ⋆
graphviz \"/up\" @a=1
for i ∈ 1..2 do check @a=i ≡ @a=1";

#[test]
fn printing_does_not_spoil_json() {
    let sandbox = Sandbox::new("");
    sandbox.write("s.nkpl", SCRIPT);
    let (report, log) = sandbox.expect(1, "\"$TAGLINE\" check s.nkpl --json");
    let report: Value = serde_json::from_str(&report).unwrap();
    let results = report["results"].as_array().unwrap().iter();
    let brief = Vec::from_iter(results.map(|result| (result["line"].as_u64(), result["holds"].as_bool())));
    assert_eq!((brief, log.as_str()), (vec![(Some(4), Some(true)), (Some(4), Some(false))], "@a←1\n"));
    assert!(sandbox.expect(1, "\"$TAGLINE\" check s.nkpl").0.starts_with("@a←1\ns.nkpl:4: holds"));
    assert_eq!(Vec::from_iter(sandbox.files(".").into_keys()), ["p.kat", "s.nkpl"]);
    sandbox.refuses("\"$TAGLINE\" check s.nkpl --same-as p.kat", "this is a .nkpl file");
}

#[test]
fn drawings_stay_in_their_folder_and_replace_only_drawings() {
    let sandbox = Sandbox::new("");
    sandbox.write("s.nkpl", SCRIPT);
    for _ in 0..2 {
        sandbox.expect(1, "\"$TAGLINE\" check s.nkpl --out out");
        assert_eq!(Vec::from_iter(sandbox.files("out").into_keys()), ["up.2.dot", "up.dot"]);
    }
    assert!(String::from_utf8_lossy(&sandbox.files("out")["up.dot"]).contains("q0 -> q0"));
    sandbox.write("out/up.dot", "mine");
    sandbox.refuses("\"$TAGLINE\" check s.nkpl --out out --json >/dev/null", "is in the way");
    assert_eq!(sandbox.files("out")["up.dot"], b"mine");
}

#[test]
fn an_earlier_runs_drawings_go_unless_they_were_renamed() {
    let sandbox = Sandbox::new("");
    sandbox.write("s.nkpl", SCRIPT);
    sandbox.expect(1, "\"$TAGLINE\" check s.nkpl --out out");
    sandbox.write("s.nkpl", "graphviz \u{201c}new\u{201d} δ");
    sandbox.expect(0, "cp out/up.dot out/kept.dot; \"$TAGLINE\" check s.nkpl --out out");
    assert_eq!(Vec::from_iter(sandbox.files("out").into_keys()), ["kept.dot", "new.dot"]);
}
