//! NKPL scripts.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tagline_compiler::check::{Budget, Outcome, Verdict};
use tagline_compiler::nkpl::{Event, Script};
use tagline_compiler::{ErrorKind, Limits};
use tagline_testkit::{Rng, pick, seeds, shared};

fn script(text: &str) -> Script {
    Script::parse("test.nkpl", text, &Limits::default()).unwrap_or_else(|error| panic!("{error}"))
}

fn outcomes(script: &Script, budget: &Budget<'_>) -> Vec<Outcome> {
    script
        .run(budget)
        .filter_map(|event| if let Event::Checked(outcome) = event { Some(outcome) } else { None })
        .collect()
}

#[track_caller]
fn assert_all_hold(text: &str) {
    let outcomes = outcomes(&script(text), &Budget::default());
    assert!(!outcomes.is_empty());
    outcomes.iter().for_each(|outcome| assert_eq!(outcome.verdict, Verdict::Holds, "{outcome:?}"));
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn every_shared_file_gives_its_answers_and_swapped_the_opposite() {
    let Some(folder) = shared("data/nkpl") else { return };
    let mut total = 0;
    for path in files(&folder) {
        let text = fs::read_to_string(&path).unwrap();
        // A file without checks is one that others import.
        if !text.contains("check") {
            continue;
        }
        let swapped = String::from_iter(text.chars().map(|c| match c {
            '≡' => '≢',
            '≢' => '≡',
            other => other,
        }));
        // An import is read once, so the two share their routing tables.
        let both = Script::parse(&path, &format!("{text}\n{swapped}"), &Limits::default()).unwrap();
        let verdicts =
            Vec::from_iter(outcomes(&both, &Budget::default()).into_iter().map(|outcome| outcome.verdict));
        let count = verdicts.len() / 2;
        assert!(count > 0, "{}", path.display());
        assert_eq!(
            verdicts,
            [vec![Verdict::Holds; count], vec![Verdict::Fails; count]].concat(),
            "{}",
            path.display()
        );
        total += count;
    }
    assert!(total > 300, "only {total} checks ran");
}

#[test]
fn the_operators_mean_what_the_manual_says() {
    assert_all_hold(
        "check δ⋆ ∩ (δ⋅δ)⋆ ≡ (δ⋅δ)⋆
         check δ⋆ ∖ (δ⋅δ)⋆ ≡ δ⋅(δ⋅δ)⋆
         check δ⋆ ⊕ δ⋅δ⋆ ≡ ⊤
         check @a=1 ∪ @a=2 ∩ @b=1 ≡ @a=1 ∪ (@a=2 ∩ @b=1)
         check @a←1⋅δ ∖ @a=1⋅δ ≡ @a≠1⋅@a←1⋅δ
         check forward @a=1⋅δ⋅@a←2⋅δ⋅@b=3 ≡ @a=2⋅@b=3
         check backward @a=1⋅δ⋅@a←2⋅δ⋅@b=3 ≡ @a=1⋅@b=3
         check backward (@a=1⋅@a←2⋅δ ∪ @a=2⋅@a←3⋅δ)⋆⋅@a=3 ≡ rangesum @a 1..3
         check exists @a @a=1⋅@b=2 ≡ @b=2
         check forall a (@a=1 ∪ @b=2) ≡ @b=2
         check forall @a (rangesum @a -9223372036854775807..9223372036854775806) ≡ ⊥
         check rangesum @a -1..1 ≡ @a=-1 ∪ @a=0 ∪ @a=1
         check rangesum @a 1..0 ≡ ⊥
         check ¬@a=1⋆ ≡ ⊤
         n = 4  m = n  check @a=m ≡ @a=4",
    );
}

#[test]
fn a_loop_includes_both_ends_and_each_round_is_a_result() {
    let text = "i = 7\nfor i ∈ 1..2 do for j ∈ i..2 do\n check @a=i ≡ @a=j\nfor k ∈ 1..0 do check @a=k ≡ ⊥\ncheck @a=i ≡ @a=7";
    let found = outcomes(&script(text), &Budget::default());
    let brief = Vec::from_iter(found.iter().map(|outcome| (outcome.line, outcome.verdict == Verdict::Holds)));
    assert_eq!(brief, [(3, true), (3, false), (3, true), (5, true)]);
    assert_eq!(found[1].text, "check @a=i ≡ @a=j (i = 1, j = 2)");
    assert_all_hold("all = ⊥  for i ∈ 0..3 do all = all ∪ @a=i  check all ≡ rangesum @a 0..3");
}

#[test]
fn a_counterexample_is_a_shortest_trace() {
    let found = outcomes(
        &script("check (@a=1⋅@a←2⋅δ ∪ @a=2⋅@a←3⋅δ ∪ δ)⋆⋅@a=3 ≡ @a≠1⋅(@a=2⋅@a←3⋅δ ∪ δ)⋆⋅@a=3"),
        &Budget::default(),
    );
    assert_eq!(found[0].evidence[0].summary, "only the left side has this trace: @a=1⋅@a←2⋅δ⋅@a←3⋅δ");
}

fn random_term(rng: &mut Rng, depth: u8) -> String {
    let (field, value) = (pick(rng, &["a", "b"]), rng.i8(-1..3));
    match rng.u8(if depth == 0 { 0..9 } else { 8..16 }) {
        0..=6 => format!("@{field}{}{value}", pick(rng, &["=", "≠", "←", "←"])),
        7 => format!("(rangesum @{field} {value}..4)"),
        8 => "δ".into(),
        9 => format!("({})⋆", random_term(rng, depth - 1)),
        _ => {
            let operator = pick(rng, &["⋅", "⋅", "∪", "∪", "∩", "⊕", "∖"]);
            format!("({} {operator} {})", random_term(rng, depth - 1), random_term(rng, depth - 1))
        }
    }
}

#[test]
fn what_is_printed_reads_back_as_the_same_term() {
    for seed in seeds(200) {
        let term = random_term(&mut Rng::with_seed(seed), 1 + seed as u8 % 3);
        let events = Vec::from_iter(script(&format!("print {term}")).run(&Budget::default()));
        let [Event::Printed(printed)] = &events[..] else { panic!("{events:?}") };
        assert_all_hold(&format!("check {term} ≡ {printed}"));
    }
}

#[test]
fn a_field_that_chooses_between_tables_comes_first() {
    let text = "t = @pt=0 ∪ @sw=1⋅(@dst=1⋅@pt←1 ∪ @dst=2⋅@pt←2)  print @dst=1⋅@pt=2⋅@sw=3";
    let events = Vec::from_iter(script(text).run(&Budget::default()));
    assert_eq!(events, [Event::Printed("@sw=3⋅(@pt=2⋅@dst=1)".into())]);
}

#[test]
fn errors_show_their_line() {
    for (text, kind, words) in [
        ("check ⊤ ≡", ErrorKind::Syntax, "expected an expression"),
        ("check ⊤ = ⊤", ErrorKind::Syntax, "expected `≡` or `≢`"),
        ("check (⊤ ≡ ⊤", ErrorKind::Syntax, "to close this"),
        ("chek ⊤ ≡ ⊤", ErrorKind::Syntax, "did you mean `check`?"),
        ("main = ⊤ print mian", ErrorKind::Name, "did you mean `main`?"),
        ("n = 1 check n ≡ ⊤", ErrorKind::Type, "`n` is an integer"),
        ("p = ⊤ print @a=p", ErrorKind::Type, "`p` is an expression"),
        ("print ¬δ", ErrorKind::Type, "only a test can be negated"),
        ("print @a=9223372036854775807", ErrorKind::Type, "an integer must lie in"),
        ("print @a€1", ErrorKind::Syntax, "`€` has no meaning"),
        ("import \"x", ErrorKind::Syntax, "never closed"),
        ("import \"no-such-file.nkpl\"", ErrorKind::Io, "cannot read"),
        ("for i ∈ 0..999999999999 do print i", ErrorKind::Limit, "--max-terms"),
        (&format!("print {}", "(".repeat(20_000)), ErrorKind::Limit, "--max-nesting"),
        (&format!("print {}", "¬".repeat(20_000)), ErrorKind::Limit, "--max-nesting"),
    ] {
        let error =
            Script::parse("test.nkpl", &format!("-- a comment\n{text}"), &Limits::default()).unwrap_err();
        let report = error.to_string();
        assert!(
            error.kind() == kind && report.contains(words) && report.contains("test.nkpl:2:"),
            "{report:.999}"
        );
    }
}

#[test]
fn no_damaged_script_panics() {
    let whole = Vec::from_iter("n = -1 for i ∈ 0..2 do check exists @a (forward ¬@a=i?⋅δ⋆) ≢ @b←n -- x\ngraphviz \"g\" δ ∖ ε print n".chars());
    for seed in seeds(500) {
        let (mut rng, mut text) = (Rng::with_seed(seed), whole.clone());
        for _ in 0..rng.u8(1..4) {
            let (place, other) = (rng.usize(..text.len()), pick(&mut rng, &whole));
            text.splice(place..(place + rng.usize(..4)).min(text.len()), [other]);
        }
        match Script::parse("test.nkpl", &String::from_iter(text), &Limits::default()) {
            Ok(script) => assert!(
                script
                    .with_drawings()
                    .run(&Budget::default())
                    .all(|event| !matches!(event, Event::Skipped(_)))
            ),
            Err(error) => assert!(error.to_string().contains("test.nkpl:"), "{error}"),
        }
    }
}

#[test]
fn deep_terms_and_many_fields_do_not_overflow_the_stack() {
    let fields = Vec::from_iter((0..5000).map(|number| format!("@f{number}←1"))).join("⋅");
    assert_all_hold(&format!("p = {fields} check p⋅p ≡ p check p⋅δ ≢ δ⋅p check backward p⋅δ ≡ ⊤"));
    assert_all_hold("p = δ for i ∈ 1..20000 do p = p⋅@a=1 check p ≡ @a=1⋅δ");
}

#[test]
fn imports_are_relative_and_read_once() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("parts")).unwrap();
    fs::write(folder.path().join("parts/a.nkpl"), "import \"../main.nkpl\"\np = δ\ncheck p ≢ ⊤").unwrap();
    fs::write(folder.path().join("main.nkpl"), "import \"parts/a.nkpl\" import \"parts/a.nkpl\" check p ≡ δ")
        .unwrap();
    let found = outcomes(
        &Script::load(folder.path().join("main.nkpl"), &Limits::default()).unwrap(),
        &Budget::default(),
    );
    let places =
        Vec::from_iter(found.iter().map(|outcome| (outcome.file.rsplit('/').next().unwrap(), outcome.line)));
    assert_eq!(places, [("a.nkpl", 3), ("main.nkpl", 1)]);
}

#[test]
fn a_check_past_its_budget_is_unknown_and_later_ones_still_run() {
    let huge = script("p = δ for i ∈ 1..60 do p = p⋅p check p ≡ ⊥ check δ ≡ δ");
    let found = outcomes(&huge, &Budget::default().with_memory(1 << 20));
    assert!(matches!(&found[0].verdict, Verdict::Unknown(why) if why.contains("--max-memory")), "{found:?}");
    assert_eq!(found[1].verdict, Verdict::Holds);
    let found = outcomes(&huge, &Budget::default().with_timeout(Duration::from_millis(20)));
    assert!(matches!(&found[0].verdict, Verdict::Unknown(why) if why.contains("--timeout")), "{found:?}");
}
