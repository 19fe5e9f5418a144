//! `trace` and `compile` on policies with state.

use crate::sandbox::{Sandbox, find_tool};
use crate::{assert_has, firewall};

const ANSWER: &str = "'port = 2, ip4Src = 10.1.0.1'";

fn trace(sandbox: &Sandbox, arguments: &str) -> String {
    sandbox.expect(0, &format!("$TAGLINE trace p.kat {arguments}")).0
}

#[test]
fn a_described_packet_follows_a_capture_or_a_state_file() {
    let sandbox = firewall(3);
    let question = "asks seen(y: y.port = 1 and y.ip4Dst = ip4Src)";
    assert_has(&trace(&sandbox, ANSWER), &[question, "finds no fact", "answer = 0", "result: dropped"]);
    sandbox.expect(0, "replay calls.pcap --state s; cp s before");
    for past in ["--capture calls.pcap", "1@1=calls.pcap", "--state s", "- < calls.pcap"] {
        let text = trace(&sandbox, &format!("{past} {ANSWER}"));
        let fact = "finds a fact of relation 0: y.ip4Dst = 10.1.0.1";
        assert_has(&text, &[question, "ip4Src = 10.1.0.1", fact, "answer = 1", "result: leaves at 1@1"]);
        assert_eq!(text.matches("result:").count(), 1, "{past}");
    }
    assert_has(&trace(&sandbox, "--state s 'port = 1'"), &["writes bytes@1 = 360, which was 300", "learns"]);
    sandbox.expect(0, "cmp s before");
}

#[test]
fn captures_are_merged_as_in_a_replay() {
    let sandbox = firewall(2);
    let results = |arguments| {
        let text = trace(&sandbox, arguments);
        text.lines().filter_map(|line| line.strip_prefix("result: ")).collect::<Vec<_>>().join(", ")
    };
    let (out, back) = ("leaves at 1@2", "leaves at 1@1");
    assert_eq!(results("calls.pcap 2=answers.pcap"), [out, back, out, back, "dropped"].join(", "));
    assert_eq!(results("2=answers.pcap calls.pcap"), ["dropped", out, "dropped", out, "dropped"].join(", "));
    assert_eq!(results("calls.pcap 2=answers.pcap --packet 4"), back);
    assert_eq!(results("calls.pcap --packet 1 'port = 2, ip4Src = 10.1.0.1'"), [out, "dropped"].join(", "));
    assert_has(
        &trace(&sandbox, "--capture calls.pcap --packet 2"),
        &["packet 2: ", "length = 100", "writes bytes@1 = 200, which was 100", "learns a fact", "10.1.0.1"],
    );
    assert_has(&trace(&sandbox, "calls.pcap --max-facts 1"), &["learns", "has no room for"]);
}

#[test]
fn recalls_and_nested_searches_show_their_facts() {
    let sandbox = Sandbox::new("if latest(y: y.ethSrc = ethDst) then port := y.port else drop");
    let text = trace(&sandbox, "'port = 7, ethSrc = 5' 'port = 1, ethDst = 5'");
    assert_has(
        &text,
        &["learns", "recalls port = 7", "y.ethSrc = 00:00:00:00:00:05, y.port = 7", "leaves at 1@7"],
    );

    let policy = "port = 3 and seen(y, z: y.port = 1 and z.port = 2 and y.srcPort = z.dstPort); port := 4";
    let text = trace(&Sandbox::new(policy), "'port = 1, srcPort = 9' 'port = 2, dstPort = 9' 'port = 3'");
    assert_has(&text, &["finds a fact", "y.", "Port = 9", "finds a fact", "z.", "Port = 9", "leaves at 1@4"]);
}

#[test]
fn what_cannot_be_traced_is_refused() {
    let sandbox = firewall(2);
    for (arguments, message) in [
        ("calls.pcap --packet 3 'port = 1'", "there is no packet 3; the captures hold 2"),
        ("'port = 1' --packet 1", "--capture"),
        ("'port = 1' --state missing", "cannot use missing"),
        ("'port = 1' --state calls.pcap", "not a state file"),
        ("missing.pcap", "missing.pcap"),
        ("--capture p.kat 'port = 1'", "p.kat"),
        ("edge@1=calls.pcap", "no switch `edge`"),
    ] {
        sandbox.refuses(&format!("$TAGLINE trace p.kat {arguments}"), message);
    }
}

#[test]
fn compile_says_when_more_than_the_relevant_packets_may_go_to_the_control_thread() {
    for (past, is_said) in [("y", false), ("delivered y", true)] {
        let sandbox = Sandbox::new(&format!("port := 1 + seen({past}: y.ip4Dst = ip4Src); port := 2"));
        let (_, log) = sandbox.expect(0, "$TAGLINE compile p.kat");
        assert_eq!(log.contains("control thread"), is_said, "{log}");
    }
}

#[test]
fn graphviz_draws_the_state() {
    let Some(dot) = find_tool(&["dot"], &["-V"]) else { return };
    let (drawing, _) = firewall(0).expect(0, &format!("$TAGLINE compile p.kat --format dot | {dot} -Tsvg"));
    assert_has(&drawing, &["asks seen(y: y.port = 1 and y.ip4Dst = ip4Src)"]);
    assert_has(&drawing, &["switch var bytes = 0"]);
}
