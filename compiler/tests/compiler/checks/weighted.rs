//! `minimum`, `maximum`, `maxflow`, and bounds on variables.

use tagline_compiler::check::Verdict;
use tagline_testkit::{Rng, seeds};

use super::{assert_verdicts, outcome, outcomes, path};

const PAPER: &str = include_str!("../../../../examples/weighted-paths.kat");
const MAX: &str = "18446744073709551615";

fn ring(block: &str, policy: &str) -> String {
    let links = ["1@2 -- 2@3", "2@2 -- 3@3", "3@2 -- 1@3"].map(|link| format!("link {link} {{ {block} }}\n"));
    format!("packet var x = 1\npacket var y = 0\ntopology {{ {} }}\npolicy {policy}", links.concat())
}

#[test]
fn the_second_example_of_wnetkat() {
    let found = outcomes(PAPER);
    let values = found.iter().filter(|outcome| matches!(outcome.verdict, Verdict::Value(_)));
    let values = Vec::from_iter(values.map(|outcome| outcome.verdict.clone()));
    assert_eq!(values, [4, 4, 5].map(|value| Verdict::Value(Some(value))));
    let cheapest =
        ["s@1 -> s@2, cost = 1, rate = 8", "f1@1 -> f1@3, cost = 3", "f2b@1 -> f2b@3, cost = 4, rate = 4"];
    assert_eq!(path(&found[0])[..3], cheapest);
    let shares =
        found[2].evidence.iter().map(|path| path.summary.split(' ').next().unwrap().parse::<u64>().unwrap());
    assert_eq!(shares.sum::<u64>(), 5);
    assert_verdicts(
        PAPER,
        &[
            ("maximum cost from at(source) to at(sink)", "14"),
            ("minimum cost from at(sink) to at(source)", "none"),
            ("maxflow rate from at(sink) to at(source)", "none"),
            ("maxflow rate from at(source) to at(sink) and ever(switch = v)", "2"),
            ("maxflow cost from at(source) to at(sink)", MAX),
            ("check delivers(at(source), cost <= 14)", "holds"),
            ("check delivers(at(source), cost <= 13)", "fails"),
        ],
    );
}

#[test]
fn the_service_chain_of_wnetkat() {
    let program = include_str!("../../../../examples/weighted-chain.kat");
    let bounded = |cost, rate| {
        format!("check reach(at(source), at(sink) and chained and cost <= {cost} and rate >= {rate})")
    };
    assert_verdicts(
        program,
        &[(&bounded(4, 4), "holds"), (&bounded(3, 4), "fails"), (&bounded(4, 5), "fails")],
    );
    // By way of `v` and `f2b`, the rate is 1 until the function adds its 2.
    assert_verdicts(program, &[("maximum rate from at(source) to at(sink) and ever(switch = v)", "3")]);
}

#[test]
fn cycles() {
    let (both, least, most) =
        ("(port := 1 + port := 2)", "minimum x from at(1@1) to at(3@1)", "maximum x from at(1@1) to at(3@1)");
    assert_verdicts(&ring("x += 5", both), &[(least, "11"), (most, MAX)]);
    assert_verdicts(&ring("x := (x * 2)", both), &[(least, "4"), (most, MAX)]);
    assert_verdicts(&ring("x += 5; x <= 50", both), &[(least, "11"), (most, "41")]);
    assert_verdicts(&ring("x += 5; x := min(x, 1000)", both), &[(most, "1000")]);
    assert_verdicts(&ring("y += 5; x := min(y, 1000000000)", both), &[(least, "10"), (most, "1000000000")]);
    assert_verdicts(&ring("x := (7 - x)", both), &[(least, "1"), (most, "6")]);
    assert_verdicts(&ring("x += 5; y += 1; y < 9", both), &[(most, "41")]);
    assert_verdicts(
        &ring("x += 5", both),
        &[
            ("minimum x from at(1@1) to at(3@1) and x > 20", "26"),
            ("check reach(at(1@1), at(3@1) and x <= 1000000000 and ever(port = 7))", "fails"),
            ("check reach(at(1@1), at(3@1) and x = 27)", "fails"),
        ],
    );
}

#[test]
fn what_cannot_be_decided_is_unknown() {
    let endless = "packet var x = 0\npacket var y = 1\ntopology { link 1@2 -> 1@3 { x += 2; y += 2 } }\npolicy port := 2 + x = y; port := 1";
    let outcome = outcome(endless, "check reach(true, true)");
    assert!(matches!(&outcome.verdict, Verdict::Unknown(why) if why.contains("values")), "{outcome:?}");
    assert_verdicts(
        "packet var x = 0\npolicy x := length; port := 2",
        &[("maximum x from true to true", "unknown")],
    );
    assert_verdicts(
        &ring("x := min(x, y)", "port := 1 + port := 2"),
        &[("maxflow x from at(1@1) to at(2@1)", "unknown")],
    );
}

/// A flow equals its least cut, and the cheapest and widest paths are those that relaxation finds.
#[test]
fn flooding_a_random_graph() {
    const SIZE: usize = 6;
    for seed in seeds(16) {
        let rng = &mut Rng::with_seed(seed);
        let links = Vec::from_iter(
            (0..12).map(|_| (rng.usize(..SIZE), rng.usize(..SIZE), rng.u64(..9), rng.u64(1..9))),
        );
        let mut text = format!(
            "packet var cost = 0\npacket var rate = max\ntopology {{ switch 0 ports 99 switch {} ports 99\n",
            SIZE - 1
        );
        for (index, (from, to, cost, rate)) in links.iter().enumerate() {
            text += &format!(
                "link {from}@{index} -> {to}@{} {{ cost += {cost}; rate := min(rate, {rate}) }}\n",
                50 + index
            );
        }
        let (mut cheapest, mut widest) = ([None; SIZE], [None; SIZE]);
        (cheapest[0], widest[0]) = (Some(0), Some(u64::MAX));
        for &(from, to, cost, rate) in links.iter().cycle().take(SIZE * links.len()) {
            cheapest[to] = cheapest[to].into_iter().chain(cheapest[from].map(|so_far| so_far + cost)).min();
            widest[to] = widest[to].max(widest[from].map(|so_far| so_far.min(rate)));
        }
        let cut = |side: usize| {
            links.iter().filter(|link| side >> link.0 & 1 > side >> link.1 & 1).map(|link| link.3).sum()
        };
        let flow = (1..1 << (SIZE - 1)).step_by(2).map(cut).min().filter(|_| widest[SIZE - 1].is_some());
        let ends = format!("from at(0@99) to at({}@99)", SIZE - 1);
        let found = outcomes(&format!(
            "{text}}} policy flood\nminimum cost {ends}\nmaximum rate {ends}\nmaxflow rate {ends}"
        ));
        let found = Vec::from_iter(found.into_iter().map(|outcome| outcome.verdict));
        assert_eq!(
            found,
            [cheapest[SIZE - 1], widest[SIZE - 1], flow].map(Verdict::Value),
            "seed {seed}\n{text}"
        );
    }
}
