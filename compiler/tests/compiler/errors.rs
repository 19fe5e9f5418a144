//! Bad programs get a message that says what is wrong and where, and never a panic.

use tagline_compiler::{Options, Program};
use tagline_testkit::{Grammar, Rng, pick, random_network};

use crate::{Compiled, refusal};

fn assert_says(report: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(report.contains(phrase), "no {phrase:?} in:\n{report}");
    }
}

#[test]
fn a_report_shows_the_place_the_source_and_the_name_that_was_meant() {
    let report = refusal("let web = dstPort = 80\npolicy web; ip4dts = 10.0.0.1", &Options::default());
    let expected = "error: unknown name `ip4dts`
 --> test.kat:2:13
  |
2 | policy web; ip4dts = 10.0.0.1
  |             ^^^^^^
  |
  = help: did you mean `ip4Dst`?";
    assert_eq!(report, expected);
}

#[test]
fn each_mistake_is_named() {
    let cases: &[(&str, &[&str])] = &[
        ("", &["has no policy"]),
        ("let allowed = true policy alowed", &["did you mean `allowed`"]),
        ("polcy drop", &["did you mean `policy`"]),
        ("port = 1 adn port = 2", &["did you mean `and`"]),
        ("let a = a policy a", &["cannot use itself"]),
        ("let f(x) = x policy f(1, 2)", &["takes 1 argument, but is given 2"]),
        ("let f(x) = ip4Dst = x\npolicy f(true)", &["found a predicate", "in this call"]),
        ("policy drop policy id", &["only one `policy`"]),
        ("port == 1", &["one `=`"]),
        ("port = 1 && port = 2", &["write `and`"]),
        ("(port := 1", &["expected `)`", "opened here"]),
        ("if true then drop", &["expected `else`"]),
        ("first { true -> id true -> drop }", &["expected `,` or `}`"]),
        ("(* open", &["never closed"]),
        ("port := query(\"open)", &["not closed"]),
        ("port := query(\"web\u{201d})", &["a curly one does not close it"]),
        ("dstPort in 1024-2047", &["a range as `1..8`"]),
        ("ethDst = aabb-ccdd-eeff", &["a MAC address as"]),
        ("// note\ndrop", &["a comment starts with `#`"]),
        ("dstPort in [80, 443]", &["a set is written"]),
        ("dstPort = 65536", &["too wide", "65535"]),
        ("vlanId := 4096", &["too wide", "4095"]),
        ("port := 4294967296", &["too wide"]),
        ("ip4Dst = 10.0.0.256", &["not an IPv4 address"]),
        ("ip4Dst = 10.0.0.010", &["leading zero"]),
        ("ip4Dst = 10.0.0.0/33", &["from 0 to 32"]),
        ("ip4Dst = ::1", &["cannot hold an IPv6 address"]),
        ("ethDst = 01:00:5e:00:00:00/24", &["not a prefix length"]),
        ("dstPort = 80/255", &["takes no mask"]),
        ("dstPort in 9..1", &["empty"]),
        ("ip4Dst := 10.0.0.0/8", &["expected a single value"]),
        ("ethTyp := 0x800", &["cannot assign `ethTyp`"]),
        ("switch := 2", &["cannot assign `switch`"]),
        ("tag = 1", &["unknown name `tag`"]),
        ("not (port := 1)", &["expected a predicate, found a policy"]),
        ("let `m := 1 in `m := 2", &["cannot be assigned", "`var`"]),
        ("`m = 1", &["unknown name"]),
        ("flood", &["--ports"]),
        ("route", &["needs a topology"]),
        ("import \"missing.kat\" policy drop", &["cannot read missing.kat", "test.kat:1:1"]),
        ("topology { link 1@1 \u{2013} 2@1 } policy drop", &["typographic dash"]),
        (
            "topology {\nlink 1@1 -- 2@1\nlink 1@1 -- 3@1 } policy drop",
            &["1@1 is used twice", "test.kat:3:6"],
        ),
        ("topology { link 1@1 -- 2@1 link 1@1 -> 3@1 } policy drop", &["1@1 is used twice"]),
        ("topology { link 1@1 -- 2@1 } policy 1@1 => 3@1", &["1@1 is used twice"]),
        ("topology { switch core link cor@1 -- 2@1 } policy drop", &["did you mean `core`"]),
        ("topology { switch a switch b id 1 } policy drop", &["two switches have the id 1"]),
        ("topology { switch a host a } policy drop", &["`a` is declared twice"]),
        (
            "topology { host a ip 10.0.0.1\nhost b ip 10.0.0.1 } policy drop",
            &["address 10.0.0.1", "test.kat:2:6"],
        ),
        ("topology { host a host b mac 02:00:00:00:00:01 } policy drop", &["address 02:00:00:00:00:01"]),
        ("topology { host a link a -- 1@1 link a -- 1@2 } policy drop", &["two links"]),
        ("topology { host a } policy at(a)", &["has no link"]),
    ];
    for (text, phrases) in cases {
        assert_says(&refusal(text, &Options::default()), phrases);
    }
}

#[test]
fn each_limit_names_its_flag() {
    let deep = format!("{}id{}", "(".repeat(20_000), ")".repeat(20_000));
    assert_says(&refusal(&deep, &Options::default()), &["--max-nesting"]);
    assert_says(&refusal("for i in 0..4000000000 do port := i", &Options::default()), &["--max-terms"]);

    let mut options = Options::default();
    options.limits.terms = 10_000;
    let doubling: String = (1..40).map(|n| format!("let f{n}(x) = f{0}(x); f{0}(x)\n", n - 1)).collect();
    assert_says(&refusal(&format!("let f0(x) = x\n{doubling}policy f39(id)"), &options), &["--max-terms"]);
    options.limits.rules = 50;
    assert_says(&refusal("for i in 1..60 do (dstPort = i; port := i)", &options), &["--max-rules"]);
    options.limits.diagram_size = 200;
    assert_says(&refusal("for i in 1..60 do (dstPort = i; port := i)", &options), &["--max-diagram-size"]);

    let mut options = Options::default();
    options.limits.states = 200;
    let report = refusal(
        "topology { link 1@1 -- 2@1 } policy for i in 1..60 do (ever(dstPort = i); port := i)",
        &options,
    );
    assert_says(&report, &["--max-states", "multiplies the states"]);
}

#[test]
fn loops_within_loops_are_refused_before_they_are_expanded() {
    // Expanding up to this limit would take minutes.
    let mut options = Options::default();
    options.limits.terms = 1 << 32;
    let text = "let n = 40000 policy for i in 1..n do for j in 1..n do port := j";
    assert_says(&refusal(text, &options), &["--max-terms"]);

    // Its first rounds are its longest, and say nothing of the whole.
    options.limits.terms = 10_000;
    let shrinking = "for i in 1..500 do for j in i..20 do (dstPort = i; port := j)";
    assert_eq!(Compiled::with(shrinking, &options).send("dstPort = 19"), "1@19 1@20");
}

#[test]
fn copies_that_multiply_count_towards_the_size_of_the_diagrams() {
    let mut options = Options::default();
    options.limits.diagram_size = 20_000;
    let fields = ["ethSrc", "ethDst", "ip4Src", "ip4Dst", "srcPort", "dstPort", "port"];
    let text = fields.map(|field| format!("(for i in 1..39 do {field} := i)")).join("; ");
    assert_says(&refusal(&text, &options), &["--max-diagram-size"]);
}

#[test]
fn deep_and_shared_programs_need_neither_much_stack_nor_much_time() {
    let deep = format!("{}port := 2{}", "(id; ".repeat(5_000), ")".repeat(5_000));
    assert_eq!(Compiled::new(&deep).send("port = 1"), "1@2");
    let chain: String =
        (1..20_000).map(|n| format!("let p{n} = p{} + dstPort = {n}; port := 2\n", n - 1)).collect();
    assert_eq!(Compiled::new(&format!("let p0 = drop\n{chain}policy p19999")).send("dstPort = 7"), "1@2");
    let doubling: String = (1..60).map(|n| format!("let p{n} = p{0}; p{0} + p{0}\n", n - 1)).collect();
    let compiled = Compiled::new(&format!("let p0 = port := 2\n{doubling}policy p59"));
    assert_eq!(compiled.network.follow(tagline_compiler::Location::new(1, 1), &[0; 60]).deliveries.len(), 1);
}

#[test]
fn damaged_programs_never_panic() {
    let scraps = [
        "(", ")", "{", "}", "*", "`", "\"", "é", "..", "@", "/", "(*", "\n", " in ", "0x", "::", "=>", "let ",
    ];
    let mut refused = 0;
    for seed in 0..1500 {
        let mut rng = Rng::with_seed(seed);
        let mut text: Vec<char> = random_network(&mut rng, &Grammar::temporal()).text.chars().collect();
        let start = rng.usize(..text.len());
        let end = (start + pick(&mut rng, &[0, 1, 3, 1000])).min(text.len());
        text.splice(start..end, pick(&mut rng, &scraps).chars());
        let outcome = Program::parse("test.kat", &String::from_iter(text), &Options::default());
        refused += usize::from(outcome.and_then(|program| program.compile()).is_err());
    }
    assert!(refused > 1000, "only {refused} were refused");
}
