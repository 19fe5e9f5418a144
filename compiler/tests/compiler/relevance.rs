//! A network learns a packet exactly when some future could differ for its having arrived.

mod brute_force;

use tagline_compiler::state::{Lesson, State, event};
use tagline_compiler::tables::{Arrival, Past};
use tagline_compiler::{Location, Options, PortNo, SwitchId};
use tagline_testkit::{Frame, Rng};

use crate::Compiled;

const FIREWALL: &str =
    "port = 1; port := 2 + port = 2 and seen(y: y.port = 1 and y.ip4Dst = ip4Src); port := 1";

const LEARNING_SWITCH: &str =
    "if latest(y: y.switch = switch and y.ethSrc = ethDst) then port := y.port else flood";

/// The server is 0.0.0.1. What it sends to a host's port 1 authorizes that host, and anything else undoes that.
const AUTHORIZATION: &str = "(ip4Src = 0.0.0.1 or ip4Dst = 0.0.0.1
    or latest(y: y.ip4Src = 0.0.0.1 and y.ip4Dst = ip4Src, y.dstPort = 1)
        and latest(y: y.ip4Src = 0.0.0.1 and y.ip4Dst = ip4Dst, y.dstPort = 1)); port := 9";

/// Compiles for switches with the ports 1 to 3.
fn compile(text: &str, switches: u64) -> Compiled {
    let mut options = Options::default();
    options.switches = (1..=switches).map(SwitchId).collect();
    options.flood_ports = (1..=3).map(PortNo).collect();
    Compiled::with(text, &options)
}

/// A network as it runs.
struct Running {
    compiled: Compiled,
    state: State,
}

impl Running {
    fn new(text: &str) -> Self {
        Self::of(compile(text, 1))
    }

    fn of(compiled: Compiled) -> Self {
        Self { state: State::new(&compiled.network), compiled }
    }

    /// The lesson of an input's first step. It must be decided, and be what it is without any cache.
    fn arrive(&mut self, arrival: Arrival) -> Lesson {
        let network = &self.compiled.network;
        let afresh = network.follow_in(&mut self.state.clone().carry_over(network), arrival.clone());
        let known = self.state.known_relevance(network, Past::Arrivals, &event(arrival.at, &arrival.frame));
        let lessons = network.follow_in(&mut self.state, arrival.clone()).lessons;
        assert_ne!(known, Some(lessons[0] == Lesson::Nothing), "{arrival:?}");
        assert_eq!(lessons, afresh.lessons, "{arrival:?}\n{}", self.compiled.tables());
        assert_eq!(self.state.undecided(), 0, "{arrival:?}\n{}", self.compiled.tables());
        lessons[0]
    }

    /// Sends the described packets. Those that start with `+` must be learned, and those with `-` must not.
    #[track_caller]
    fn expect(&mut self, packets: &[&str]) {
        for (index, packet) in packets.iter().enumerate() {
            let (at, frame) = self.compiled.program.sample_frame(&packet[1..]).unwrap();
            let expected = if packet.starts_with('+') { Lesson::Learned } else { Lesson::Nothing };
            let lesson = self.arrive(Arrival::new(at, frame, 0));
            assert_eq!(lesson, expected, "packet {index}: {packet}\n{}", self.compiled.tables());
        }
    }
}

#[track_caller]
fn expect(policy: &str, packets: &[&str]) {
    Running::new(policy).expect(packets);
}

fn call(port: u32, from: u32, to: u32) -> Arrival {
    Arrival::new(Location::new(1, port), Frame::ip4(from, to).udp(5, 5).build(), 0)
}

#[test]
fn the_firewall_learns_one_packet_for_each_address_called() {
    let (mut running, mut rng) = (Running::new(FIREWALL), Rng::with_seed(1));
    assert!(running.compiled.network.is_relevance_exact());
    let mut called = std::collections::BTreeSet::new();
    for _ in 0..200 {
        let (port, to) = (rng.u32(1..=3), rng.u32(..40));
        let is_new = port == 1 && called.insert(to);
        assert_eq!(running.arrive(call(port, rng.u32(..40), to)) == Lesson::Learned, is_new);
    }
}

#[test]
fn the_learning_switch_learns_one_packet_for_each_host_and_switch_and_for_each_move() {
    let (mut running, mut rng) = (Running::of(compile(LEARNING_SWITCH, 3)), Rng::with_seed(1));
    let mut places = std::collections::BTreeMap::new();
    for _ in 0..200 {
        let (at, host) = (Location::new(rng.u64(1..=3), rng.u32(1..=4)), rng.u64(..8));
        let frame = Frame::ip4(1, 2).macs(host, rng.u64(..8)).build();
        let is_news = places.insert((at.switch, host), at.port) != Some(at.port);
        assert_eq!(running.arrive(Arrival::new(at, frame, 0)) == Lesson::Learned, is_news);
    }
}

#[test]
fn a_deauthorization_matters_only_for_a_host_that_is_authorized() {
    let grant = "+ip4Src = 0.0.0.1, ip4Dst = 0.0.0.7, dstPort = 1";
    let revoke = "+ip4Src = 0.0.0.1, ip4Dst = 0.0.0.7, dstPort = 2";
    let [idle_grant, idle_revoke] = [grant, revoke].map(|packet| packet.replace('+', "-"));
    let for_the_server = "-ip4Src = 0.0.0.1, ip4Dst = 0.0.0.1, dstPort = 1";
    expect(
        AUTHORIZATION,
        &[&idle_revoke, &idle_revoke, grant, &idle_grant, revoke, &idle_revoke, for_the_server],
    );
}

#[test]
fn two_addresses_are_enough_for_one_to_differ() {
    let policy = "seen(y: y.ip4Dst != ip4Src); port := 2";
    expect(policy, &["+ip4Dst = 1.0.0.1", "+ip4Dst = 1.0.0.2", "-ip4Dst = 1.0.0.3", "-ip4Dst = 1.0.0.4"]);
}

#[test]
fn the_rest_of_the_policy_counts() {
    let (a, b) = ("seen(y: y.port = 1 and y.ip4Dst = ip4Src)", "seen(y: y.port = 2 and y.ip4Dst = ip4Src)");
    let in_halves =
        ["+port = 1, ip4Dst = 1.0.0.1", "-port = 2, ip4Dst = 1.0.0.1", "+port = 2, ip4Dst = 1.0.0.2"];
    expect(&format!("({a} or {b}); port := 3"), &in_halves);
    expect(&format!("{a}; port := 3 + {b}; port := 3"), &in_halves);
    expect(&format!("{a}; {b}; port := 3"), &["+port = 1, ip4Dst = 1.0.0.1", "+port = 2, ip4Dst = 1.0.0.1"]);
    expect(&format!("not ip4Src = 9.0.0.0/8; {a}; port := 3"), &["+ip4Dst = 8.0.0.1", "-ip4Dst = 9.0.0.1"]);
    expect(&format!("ip4Src := 1.0.0.1; {a}; port := 3"), &["-ip4Dst = 1.0.0.2", "+ip4Dst = 1.0.0.1"]);
    expect(&format!("if {a} then port := 3 else port := 3"), &["-ip4Dst = 1.0.0.1"]);
}

#[test]
fn outputs_differ_only_by_what_goes_on_the_wire() {
    let either = |before, then| format!("{before}; (if seen(y: y.port = 1) then {then} else id); port := 3");
    expect(&either("dstPort = 80", "dstPort := 80"), &["-port = 1"]);
    expect(&either("dstPort in 80..81", "dstPort := 80"), &["+port = 1"]);
    expect(&either("icmpType = 8", "dstPort := 80"), &["-port = 1"]);
    expect(&either("vlanId = none", "vlanPcp := 3"), &["-port = 1"]);
    expect(&either("vlanId = 5", "vlanPcp := 3"), &["+port = 1"]);
    let mirror = "port := 2 + if latest(y: true) then port := y.port else drop";
    expect(mirror, &["-port = 2", "+port = 3", "+port = 2"]);
}

#[test]
fn futures_are_real_frames() {
    let with = |other| format!("seen(y: y.port = 1) and seen(z: {other}); port := 3");
    for impossible in [
        "z.ethTyp = 0x806 and z.dstPort = 80",
        "z.ipProto = 17 and z.tcpFlags = 2",
        "z.ip4Src = 1.0.0.1 and z.ip6Src = ::1",
        "z.vlanId = none and z.vlanPcp = 1",
        "z.switch = 2",
        // Whatever makes the second half hold makes the first hold too.
        "z.port = 1 and z.dstPort = 80",
    ] {
        expect(&with(impossible), &["-port = 1, dstPort = 22"]);
    }
    for possible in ["z.ethTyp = 0x806 and z.ip4Src = 1.0.0.1", "z.ipProto = 6 and not z.dstPort in 0..65535"]
    {
        expect(&with(possible), &["+port = 1, dstPort = 22"]);
    }
}

#[test]
fn a_field_can_run_out_of_values() {
    // A call matters only while some priority is yet to be seen on port 2.
    let policy =
        "not seen(y: y.port = 2 and y.vlanPcp = vlanPcp) and seen(y: y.port = 1 and y.ip4Dst = ip4Src)";
    let mut running = Running::new(&format!("{policy}; port := 3"));
    for priority in 0..8 {
        running
            .expect(&[&format!("+ip4Dst = 1.0.0.{priority}"), &format!("+port = 2, vlanPcp = {priority}")]);
    }
    running.expect(&["-ip4Dst = 1.0.0.9"]);
}

#[test]
fn a_known_row_can_overturn_a_verdict() {
    // Port 2 opens the gate, but the packet that does so is also the latest to its address.
    let policy = "seen(y: y.port = 2 and y.ip4Dst = ip4Src) and latest(y: y.ip4Dst = ip4Src, y.dstPort = 1)
        or latest(y: y.ip4Dst = ip4Src, y.dstPort = 3)";
    let to = |sign, port, dst_port| format!("{sign}port = {port}, ip4Dst = 1.0.0.1, dstPort = {dst_port}");
    let mut running = Running::new(&format!("({policy}); port := 3"));
    running.expect(&[&to('+', 1, 3), &to('+', 1, 2), &to('-', 1, 1), &to('+', 2, 2), &to('+', 1, 1)]);
}

#[test]
fn a_copy_must_pass_all_its_tests_in_one_world() {
    let policy = "latest(y: true, y.ip4Dst != ip4Dst and y.ip4Src = ip4Dst); port := 3";
    let [useful, idle, also_idle] =
        [(1, 3), (2, 2), (3, 3)].map(|(a, b)| format!("ip4Src = 0.0.0.{a}, ip4Dst = 0.0.0.{b}"));
    expect(policy, &[&format!("+{useful}"), &format!("+{idle}"), &format!("-{also_idle}")]);
}

#[test]
fn a_long_access_list_is_taken_into_account() {
    let rows = |verdict| -> String {
        let row = |n: u32| {
            format!("ip4Src = 10.{}.{}.0/24 and dstPort = {} -> {verdict},", n / 100, n % 100, n % 7)
        };
        (0..600).map(row).collect()
    };
    let policy = |list| format!("port = 1; port := 2 + port = 2; first {{ {list} }}; ({FIREWALL})");
    let mut allowing = Running::new(&policy(rows("id")));
    let mut denying = Running::new(&policy(rows("drop") + "dstPort = 3 -> id,"));
    let mut rng = Rng::with_seed(1);
    for host in 0..60 {
        let (high, low) = (rng.u8(..8), rng.u8(..120));
        let row = (high < 6 && low < 100).then(|| u32::from(high) * 100 + u32::from(low));
        let arrival = call(1, 1, u32::from_be_bytes([10, high, low, host]));
        assert_eq!(allowing.arrive(arrival.clone()) == Lesson::Learned, row.is_some());
        assert_eq!(denying.arrive(arrival) == Lesson::Learned, row.is_none_or(|row| row % 7 != 3));
    }
}

#[test]
fn a_packet_can_matter_at_another_switch_and_only_with_a_tag() {
    let path = "switch = 1 and port = 1; port := 2; 1@2 => 2@2; ip4Src = 1.0.0.0/8;
        seen(y: y.switch = 1 and y.port = 3 and y.ip4Dst = ip4Src); port := 1";
    let other = "switch = 1 and port = 4; port := 2; 1@2 => 2@2; port := 4";
    let mut running = Running::of(Compiled::new(&format!("{path} + {other}")));
    assert_eq!(running.compiled.network.tag_count(), 2);
    running.expect(&["+port = 3, ip4Dst = 1.0.0.1", "-port = 1, ip4Dst = 1.0.0.2"]);
}

#[test]
fn a_write_makes_a_step_differ() {
    let policy =
        "switch var answers = 0 policy ip4Src = 1.0.0.0/8; seen(y: y.ip4Dst = ip4Src); answers += 1; drop";
    expect(policy, &["+ip4Dst = 1.0.0.1", "-ip4Dst = 2.0.0.1"]);
}

#[test]
fn every_new_fact_is_learned_where_the_tables_ask_about_more_than_arrivals() {
    for other in ["n < 5", "length < 100", "not seen(delivered z: z.port = 7)"] {
        let mut running = Running::new(&format!("switch var n = 0 policy n += 1; {other}; ({FIREWALL})"));
        assert!(!running.compiled.network.is_relevance_exact());
        running.expect(&["+ip4Dst = 1.0.0.1", "-ip4Dst = 1.0.0.1"]);
    }
}

#[test]
fn only_relevant_packets_are_refused_at_the_limit() {
    let mut running = Running::new(&format!("not ip4Src = 0.0.0.9; ({FIREWALL})"));
    running.state.set_max_facts(1);
    let lessons = [1, 9, 2, 9, 1].map(|to| running.arrive(call(1, 5, to)));
    assert_eq!(
        lessons,
        [Lesson::Learned, Lesson::Nothing, Lesson::Refused, Lesson::Nothing, Lesson::Nothing]
    );
    assert_eq!(running.state.refused(), 1);
}

#[test]
fn a_decision_that_is_too_much_work_is_counted_and_its_packet_learned() {
    // Nine priorities cannot all differ, but only trying them shows it.
    let pairs = (0..9).flat_map(|a| (0..a).map(move |b| format!("z{a}.vlanPcp != z{b}.vlanPcp")));
    let names: Vec<String> = (0..9).map(|index| format!("z{index}")).collect();
    let pigeons = format!("seen({}: {})", names.join(", "), pairs.collect::<Vec<_>>().join(" and "));
    let network = compile(&format!("{pigeons}; port := 2"), 1).network;
    let mut state = State::new(&network);
    assert_eq!(network.follow_in(&mut state, call(1, 1, 2)).lessons, [Lesson::Learned]);
    assert_eq!(state.undecided(), 1);
}
