//! The axioms of NetKAT and Temporal NetKAT, on random terms.
//!
//! `P`, `Q` and `R` are terms, `A`, `B` and `C` predicates, `F` and `G` different fields, and `N` and `M` different
//! values of `F`. `V` is a value of `G`.

use tagline_compiler::Field;
use tagline_compiler::check::Verdict;
use tagline_testkit::{Rng, pick, random_value, seeds};

use super::outcomes;
use super::terms::{Pred, Term};

fn instance(template: &str, seed: u64) -> String {
    let (mut rng, is_temporal) = (Rng::with_seed(seed), seed % 2 == 1);
    let terms = [(); 3].map(|()| Term::random(&mut rng, 2, is_temporal).to_string());
    let preds = [(); 3].map(|()| Pred::random(&mut rng, 1, is_temporal).to_string());
    let mut fields = Vec::from_iter(
        Field::ALL.iter().copied().filter(|field| field.is_optional() && field.is_assignable()),
    );
    rng.shuffle(&mut fields);
    let (f, g) = (fields[0], fields[1]);
    let n = random_value(&mut rng, f);
    let m = std::iter::repeat_with(|| random_value(&mut rng, f)).find(|&m| m != n).unwrap();
    let v = random_value(&mut rng, g);
    let each = template.chars().map(|c| match c {
        'P' | 'Q' | 'R' => terms[c as usize - 'P' as usize].clone(),
        'A' | 'B' | 'C' => format!("({})", preds[c as usize - 'A' as usize]),
        'F' => f.to_string(),
        'G' => g.to_string(),
        'N' => f.show(n).to_string(),
        'M' => f.show(m).to_string(),
        'V' => g.show(v).to_string(),
        other => other.to_string(),
    });
    each.collect()
}

fn holds(claim: &str, seed: u64) -> bool {
    let outcome = outcomes(&format!("check {}", instance(claim, seed))).remove(0);
    assert!(matches!(outcome.verdict, Verdict::Holds | Verdict::Fails), "seed {seed}: {outcome:?}");
    outcome.verdict == Verdict::Holds
}

fn assert_axioms(axioms: &[(&str, &str)]) {
    for seed in seeds(4) {
        axioms.iter().for_each(|(name, claim)| {
            assert!(holds(claim, seed), "{name}, seed {seed}: {}", instance(claim, seed))
        });
    }
}

/// Each rule comes with something to put for `X`, which makes its premise true. It is also tried on random `X`.
fn assert_rules(rules: &[(&str, &str, &str, [&str; 2])]) {
    for seed in seeds(4) {
        for (name, premise, conclusion, [fitting, any]) in rules {
            let holds_for = |claim: &str, x| holds(&claim.replace('X', x), seed);
            assert!(holds_for(premise, fitting) && holds_for(conclusion, fitting), "{name}, seed {seed}");
            assert!(!holds_for(premise, any) || holds_for(conclusion, any), "{name}, seed {seed}");
        }
    }
}

#[test]
fn kleene_algebra() {
    assert_axioms(&[
        ("KA-PLUS-ASSOC", "equal(P + (Q + R), (P + Q) + R)"),
        ("KA-PLUS-COMM", "equal(P + Q, Q + P)"),
        ("KA-PLUS-ZERO", "equal(P + drop, P)"),
        ("KA-PLUS-IDEM", "equal(P + P, P)"),
        ("KA-SEQ-ASSOC", "equal(P; (Q; R), (P; Q); R)"),
        ("KA-ONE-SEQ", "equal(id; P, P)"),
        ("KA-SEQ-ONE", "equal(P; id, P)"),
        ("KA-SEQ-DIST-L", "equal(P; (Q + R), P; Q + P; R)"),
        ("KA-SEQ-DIST-R", "equal((P + Q); R, P; R + Q; R)"),
        ("KA-ZERO-SEQ", "equal(drop; P, drop)"),
        ("KA-SEQ-ZERO", "equal(P; drop, drop)"),
        ("KA-UNROLL-L", "equal(id + P; P*, P*)"),
        ("KA-UNROLL-R", "equal(id + P*; P, P*)"),
        ("denesting", "equal((P + Q)*, P*; (Q; P*)*)"),
        ("sliding", "equal(P; (Q; P)*, (P; Q)*; P)"),
    ]);
    assert_rules(&[
        ("KA-LFP-L", "subset(Q + P; X, X)", "subset(P*; Q, X)", ["((P + R)*; Q)", "R"]),
        ("KA-LFP-R", "subset(P + X; R, X)", "subset(P; R*, X)", ["(P; (Q + R)*)", "Q"]),
    ]);
}

#[test]
fn boolean_algebra() {
    assert_axioms(&[
        ("BA-PLUS-DIST", "equal(A + B; C, (A + B); (A + C))"),
        ("BA-PLUS-ONE", "equal(A + id, id)"),
        ("BA-EXCL-MID", "equal(A + not A, id)"),
        ("BA-SEQ-COMM", "equal(A; B, B; A)"),
        ("BA-CONTRA", "equal(A; not A, drop)"),
        ("BA-SEQ-IDEM", "equal(A; A, A)"),
    ]);
}

#[test]
fn packet_algebra_on_packets_that_have_the_field() {
    assert_axioms(&[
        ("PA-MOD-MOD-COMM", "equal(F := N; G := V, G := V; F := N)"),
        ("PA-MOD-FILTER-COMM", "equal(F := N; G = V, G = V; F := N)"),
        ("PA-DUP-FILTER-COMM", "equal(dup; F = N, F = N; dup)"),
        ("PA-MOD-FILTER", "equal(F := N; F = N, (F = N or F != N); F := N)"),
        ("PA-MOD-FILTER without the field", "not equal(F := N; F = N, F := N)"),
        ("PA-FILTER-MOD", "equal(F = N; F := N, F = N)"),
        ("PA-MOD-MOD", "equal(F := N; F := M, F := M)"),
        ("PA-CONTRA", "equal(F = N; F = M, drop)"),
    ]);
    for seed in seeds(4) {
        let mut rng = Rng::with_seed(seed);
        let field = pick(&mut rng, &[Field::VlanPcp, Field::IpDscp, Field::IcmpType, Field::IpProto]);
        let (last, some) = (field.all_ones(), rng.u128(..=field.all_ones()));
        let text = format!(
            "let sum(last) = for i in 0..last do {field} = i  let present = {field} = {some} or {field} != {some}
             check equal(sum({last}), present)  check not equal(sum({}), present)  check not equal(sum({last}), id)",
            last - 1
        );
        assert!(
            outcomes(&text).iter().all(|outcome| outcome.verdict == Verdict::Holds),
            "PA-MATCH-ALL: {text}"
        );
    }
}

#[test]
fn temporal_logic() {
    assert_axioms(&[
        ("LTL-LAST-DIST-SEQ", "equal(last(A and B), last(A); last(B))"),
        ("LTL-LAST-DIST-PLUS", "equal(last(A or B), last(A) + last(B))"),
        ("LTL-WLAST-ONE", "equal(weaklast(true), id)"),
        ("LTL-SINCE-UNROLL", "equal(since(A, B), B + A; last(since(A, B)))"),
        ("LTL-NOT-SINCE", "equal(not since(A, B), backto(not B, not A and not B))"),
        ("LTL-FINITE", "subset(always(A), ever(start and A))"),
        ("PA-MOD-START", "equal(F := N; dup; start, drop)"),
        ("PA-MOD-LAST", "equal(F := N; dup; last(A), A; F := N; dup)"),
        ("PA-MOD-COMM", "equal(F := N; dup; G = V, G = V; F := N; dup)"),
        ("PA-MOD-FILTER", "equal(F := N; dup; F = N, (F = N or F != N); F := N; dup)"),
        ("PA-MOD-START without dup", "not equal(F := N; start, drop)"),
        ("a past", "not equal(ever(F = N), F = N)"),
        ("no past", "equal(start; ever(A), start; A)"),
    ]);
    assert_rules(&[(
        "LTL-INDUCTION",
        "subset(X, weaklast(X); B)",
        "subset(X, always(B))",
        ["always(A and B)", "A"],
    )]);
}
