//! How checks are written, and that they leave the tables alone.

use tagline_compiler::Options;
use tagline_compiler::check::{Budget, Verdict};

use super::{assert_verdicts, outcomes, parse};
use crate::refusal;

#[test]
fn checks_change_no_table() {
    let policy = "packet var x = 0\npolicy switch = 1; port = 1; port := 2; 1@2 => 2@1; not ever(dstPort = 1); port := query(\"a\")\n";
    let checks = "check empty(7@1 => 8@1; port := query(\"b\"); switch := 9)\n\
                  check reach(switch = 5, ever(dstPort = 2) and x < 3 and port = pipe(\"c\") and inslice(\"red\"))";
    let (plain, checked) = (parse(policy), parse(&format!("{policy}{checks}")));
    let network = checked.compile().unwrap();
    assert_eq!(plain.compile().unwrap(), network);
    assert_eq!(plain.warnings(&network).len(), checked.warnings(&network).len());
}

#[test]
fn outcomes_come_in_order_with_their_lines() {
    let found = outcomes(
        "check loopfree\npacket var x = 3\n\nminimum x from true\n  to true\npolicy port := 2\ncheck not (loopfree())",
    );
    let found = Vec::from_iter(
        found.iter().map(|outcome| (outcome.line, outcome.text.as_str(), outcome.verdict.clone())),
    );
    let expected = [
        (1, "check loopfree", Verdict::Holds),
        (4, "minimum x from true to true", Verdict::Value(Some(3))),
        (7, "check not (loopfree())", Verdict::Fails),
    ];
    assert_eq!(found, expected);
}

#[test]
fn the_new_words_are_not_reserved() {
    let program = "let reach(from, to) = port = from; port := to\nlet check = 1\nlet ends = 2\npolicy reach(check, ends)";
    assert_verdicts(program, &[("check reach(port = check, port = ends)", "holds")]);
}

#[test]
fn mistakes_are_explained() {
    for (text, message) in [
        ("policy id check raech(true, true)", "did you mean `reach`"),
        ("policy id check reach(true)", "`reach` takes 2 arguments, but is given 1"),
        ("policy id check reach(port := 1, true)", "a predicate"),
        ("policy id check loopfree and loopfree", "expected a declaration"),
        ("policy id check reach(late, true) let late = true", "visible only after"),
        ("policy id minimum port from true to true", "`port` is not a `packet var`"),
        ("packet var x = 0 policy id maxflow x from true", "expected `to`"),
        ("let t = network(id) policy t", "only a check can use this"),
        ("check loopfree", "there is no policy"),
        ("check empty(drop)", "has no policy"),
    ] {
        let report = refusal(text, &Options::default());
        assert!(report.contains(message), "{report}");
    }
}

#[test]
fn a_spent_budget_gives_no_verdict() {
    let program = parse("policy port := 2 check loopfree check reach(true, true) check delivers(true, true)");
    let budgets = [
        (Budget::default().with_timeout(std::time::Duration::ZERO), "--timeout"),
        (Budget::default().with_memory(1000), "--max-memory"),
    ];
    for (budget, flag) in budgets {
        for outcome in program.check(&budget) {
            assert!(matches!(&outcome.verdict, Verdict::Unknown(why) if why.contains(flag)), "{outcome:?}");
        }
    }
    // Wherever the memory runs out, no verdict is wrong.
    for bytes in (0..100_000).step_by(2500) {
        let budget = Budget::default().with_memory(bytes);
        assert!(program.check(&budget).all(|outcome| outcome.verdict != Verdict::Fails), "{bytes}");
    }
}
