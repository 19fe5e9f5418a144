//! Switch and network variables.

use tagline_compiler::Options;

use crate::{Compiled, LINE, refusal};

const DECLARED: &str = "switch var x = 0 packet var p = 0 policy ";

/// Where one packet comes out, and `x` afterwards.
fn once(policy: &str) -> String {
    let (places, variables) = Compiled::new(&format!("{DECLARED}{policy}")).send_all(&["dstPort = 80"]);
    format!("{places} {variables}")
}

#[test]
fn a_read_sees_the_writes_before_it_and_not_those_beside_it() {
    assert_eq!(once("x += 1; x = 1; port := 2"), "1@2 x@1=1");
    assert_eq!(once("x += 1; port := 2 + x = 0; port := 3"), "1@2 1@3 x@1=1");
    assert_eq!(once("(x += 1; drop + id); x = 1; port := 2"), "1@2 x@1=1");
}

#[test]
fn a_write_runs_once_however_many_copies_reach_it() {
    assert_eq!(once("(port := 2 + port := 3); x += 1"), "1@2 1@3 x@1=1");
    assert_eq!(once("drop; x += 1"), " x@1=0");
}

#[test]
fn a_let_that_is_used_twice_writes_twice() {
    let text = "switch var x = 0 let up = x += 1 policy (up + up); up; drop";
    assert_eq!(Compiled::new(text).send_all(&["port = 1"]).1, "x@1=3");
}

#[test]
fn additions_come_first_but_each_branch_keeps_its_order() {
    assert_eq!(once("(x -= 2 + x += 3); drop"), " x@1=1");
    assert_eq!(once("x -= 2; x += 3; drop"), " x@1=3");
    assert_eq!(once("(x -= 2; x += 3 + x += 1); drop"), " x@1=3");
    assert_eq!(once("x := max; x += length; drop"), format!(" x@1={}", u64::MAX));
}

#[test]
fn a_loop_may_write_once() {
    assert_eq!(once("(while dstPort = 80 do (x += 1; dstPort := 81)); x = 1; port := 2"), "1@2 x@1=1");
    assert_eq!(once("(port = 1; port := 2 + port = 2; x += 5; port := 3)*; port = 3"), "1@3 x@1=5");
}

#[test]
fn each_switch_has_its_own_and_the_network_one() {
    let text = format!("switch var here = 0 network var all = 10 {LINE} policy here += 1; all += 1; route");
    let sent = Compiled::new(&text).send_all(&["at(ha), ip4Dst = hb", "at(hb), ip4Dst = hb"]);
    assert_eq!(sent.1, "here@a=1 here@b=2 here@c=0 all=13");
}

#[test]
fn a_packet_carries_as_much_of_a_variable_as_later_tests_need() {
    let text = format!(
        "network var n = 999999 packet var p = 0 {LINE}
         policy (if switch = a then n += 1; p := n else id); (switch != c or p > 1000000); route"
    );
    let compiled = Compiled::new(&text);
    assert_eq!(compiled.network.tag_count(), 2);
    assert_eq!(compiled.send_all(&["at(ha), ip4Dst = hc"; 2]).0, "|c@1");
}

#[test]
fn a_record_reads_variables_as_they_are_then() {
    assert_eq!(
        once("x += 1; dup; x += 1; ever(x = 1) and last(x = 0) and not ever(x = 2); port := 2"),
        "1@2 x@1=2"
    );
}

#[test]
fn writes_that_tests_keep_apart_are_accepted() {
    assert_eq!(once("(x = 0; x := 1 + x = 1; x := 0); drop"), " x@1=1");
    assert_eq!(once("(x <= 3; x := 7 + x >= 4; x := 0); drop"), " x@1=7");
    assert_eq!(once("(dstPort = 80; x := 1 + ethTyp = 0x806; x := 2); drop"), " x@1=1");
    assert_eq!(once("(p := 1; dstPort = 80 + p := 2; dstPort = 81); x += p; drop"), " x@1=1");
}

#[test]
fn clashes_and_misuse_are_named() {
    for (policy, expected) in [
        ("x := 1 + x := 2", "side by side"),
        ("x := 1 + x += 1", "side by side"),
        ("x < 5; x := 1 + x > 3; x := 2", "side by side"),
        ("(port := 2 + port := 3); if port = 2 then x := 1 else x := 2", "side by side"),
        ("(p := 1 + p := 2); x += p", "different values"),
        ("(x += 1)*", "repeat this write"),
        ("while x < 3 do x += 1", "repeat this write"),
        ("length += 1", "expected a variable"),
        ("port := x", "a single value"),
        ("p := length; x += p", "bound it with `min`"),
        ("drop network var x = 1", "two variables called `x`"),
        ("drop topology { link 1@1 -- 2@1 { x += 1 } }", "a link's block"),
    ] {
        let report = refusal(&format!("{DECLARED}{policy}"), &Options::default());
        assert!(report.contains(expected), "{policy}\n{report}");
    }
}
