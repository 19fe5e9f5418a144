//! `reach`, `waypoint` and `delivers`, over all histories.

use tagline_compiler::check::{Budget, Verdict};
use tagline_compiler::tables::{Arrival, Destination};
use tagline_compiler::{Field, History, Interpreter, Location, Options, PortNo, Program};
use tagline_testkit::{Frame, Grammar, Rng, random_stateful, seeds};

use crate::LINE;

const FIREWALL: &str =
    "policy port = 1; port := 2 + port = 2 and seen(y: y.port = 1 and y.ip4Dst = ip4Src); port := 1";

/// The verdict, and how many packets show it.
fn decided(program: &Program) -> (Verdict, usize) {
    let outcome = program.check(&Budget::default()).next().unwrap();
    (outcome.verdict, outcome.evidence.first().map_or(0, |evidence| evidence.packets.len()))
}

#[track_caller]
fn assert_decided(policy: &str, check: &str, verdict: Verdict, packets: usize) {
    let program = Program::parse("test.kat", &format!("{policy}\ncheck {check}"), &Options::default());
    assert_eq!(decided(&program.unwrap_or_else(|error| panic!("{error}"))), (verdict, packets), "{check}");
}

#[test]
fn the_firewall_lets_in_only_answers() {
    assert_decided(FIREWALL, "reach(port = 2, port = 1)", Verdict::Holds, 2);
    assert_decided(FIREWALL, "delivers(port = 2, port = 1)", Verdict::Fails, 1);
    assert_decided(FIREWALL, "reach(port = 2 and ethTyp = 0x86dd, true)", Verdict::Fails, 0);
    assert_decided(
        FIREWALL,
        "delivers(port = 2 and seen(z: z.ip4Dst = ip4Src and z.port = 1), port = 1)",
        Verdict::Holds,
        0,
    );
    assert_decided(
        FIREWALL,
        "delivers(port = 2 and seen(z: z.ip4Dst = ip4Src), port = 1)",
        Verdict::Fails,
        2,
    );
}

#[test]
fn a_witness_has_as_many_packets_as_the_formulas_need() {
    let knocks = "policy dstPort = 22 and seen(a, b, c: a.dstPort = 1 and b.dstPort = 2 and c.dstPort = 3
        and a.ip4Src = ip4Src and b.ip4Src = a.ip4Src and c.ip4Src = b.ip4Src); port := 2";
    assert_decided(knocks, "reach(true, true)", Verdict::Holds, 4);
    assert_decided(
        "policy latest(y: true, y.port = 1) and not seen(y: y.port = 1); port := 2",
        "reach(true, true)",
        Verdict::Fails,
        0,
    );
}

#[test]
fn a_learning_switch_can_be_taught_to_send_a_packet_back() {
    let learning = "topology { switch 1 ports 1..3 }
        policy port in 1..3; if latest(y: y.port in 1..3 and y.ethSrc = ethDst) then port := y.port else flood";
    assert_decided(learning, "reach(port = 1, port = 1)", Verdict::Holds, 2);
    assert_decided(learning, "delivers(port in 1..3, port in 1..3)", Verdict::Holds, 0);
}

#[test]
fn only_what_the_network_can_carry_joins_the_history() {
    let policy = format!(
        "{LINE} policy (switch = a; not dstPort = 23 + switch = b + switch = c; (not start or seen(y: y.switch = b and y.port = 2 and y.dstPort = srcPort))); route"
    );
    assert_decided(&policy, "reach(at(hc) and srcPort = 22, at(ha))", Verdict::Holds, 2);
    assert_decided(&policy, "reach(at(hc) and srcPort = 23, true)", Verdict::Fails, 0);
    assert_decided(&policy, "waypoint(at(hc), at(ha), switch = b)", Verdict::Holds, 0);
    assert_decided(&policy, "waypoint(at(hc), true, switch = b)", Verdict::Fails, 2);
}

#[test]
fn deliveries_may_need_more_packets_than_the_bound() {
    let ladder = "policy (dstPort = 1 or for_each); port := 2";
    let step = |port| format!("dstPort = {port} and seen(delivered y: y.dstPort = {})", port - 1);
    let ladder = ladder.replace("for_each", &[step(2), step(3)].join(" or "));
    assert_decided(&ladder, "reach(dstPort = 3, true)", Verdict::Holds, 3);
    let circular = Program::parse(
        "test.kat",
        "policy seen(delivered y: true); port := 2 check reach(true, true)",
        &Options::default(),
    );
    assert_ne!(decided(&circular.unwrap()).0, Verdict::Holds);
}

/// The fewest of these packets, up to `most`, after which one from port 1 leaves by port 2.
fn fewest(
    interpreter: &Interpreter<'_>,
    history: &History,
    packets: &[Arrival],
    most: usize,
) -> Option<usize> {
    let each = packets.iter().filter(|_| most > 0).filter_map(|packet| {
        let mut history = history.clone();
        let deliveries = interpreter.run_in(&mut history, packet.clone()).deliveries;
        let is_shown =
            packet.at.port.0 == 1 && deliveries.iter().any(|copy| copy.to == Destination::Port(PortNo(2)));
        if is_shown {
            Some(1)
        } else {
            fewest(interpreter, &history, packets, most - 1).map(|count| count + 1)
        }
    });
    each.min()
}

#[test]
fn on_one_switch_every_question_is_decided_as_brute_force_finds() {
    let fields = vec![Field::SrcPort, Field::DstPort];
    let grammar = Grammar { fields, has_deliveries: false, has_shared: false, ..Grammar::stateful() };
    let frames = [(80, 80), (80, 22), (22, 80)]
        .map(|(from, to)| Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(from, to).build());
    let at_each_port =
        |frame: &Vec<u8>| [1, 2, 3].map(|port| Arrival::new(Location::new(1, port), frame.clone(), 0));
    let packets: Vec<Arrival> = frames.iter().flat_map(at_each_port).collect();
    let (mut impossible, mut needing_history) = (0, 0);
    for seed in seeds(30) {
        let mut rng = Rng::with_seed(seed);
        let random = std::iter::repeat_with(|| random_stateful(&mut rng, &grammar).text)
            .find(|text| !text.contains("link"));
        let text = format!("{}\ncheck reach(port = 1, port = 2)", random.unwrap());
        let program = Program::parse("test.kat", &text, &Options::default()).unwrap();
        let (verdict, count) = decided(&program);
        assert!(matches!(verdict, Verdict::Holds | Verdict::Fails), "seed {seed}: {verdict:?}\n{text}");
        // A witness has been run by the interpreter, so what is left to show is that none was missed.
        let shorter = if verdict == Verdict::Holds { (count - 1).min(3) } else { 3 };
        assert_eq!(
            fewest(&program.interpreter(), &History::default(), &packets, shorter),
            None,
            "seed {seed}\n{text}"
        );
        impossible += usize::from(verdict == Verdict::Fails);
        needing_history += usize::from(count > 1);
    }
    assert!(impossible > 0 && needing_history > 0, "{impossible} {needing_history}");
}
