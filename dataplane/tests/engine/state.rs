//! Stateful policies, on traffic that is calm for long stretches, so that batches both stand and fail.

use std::num::NonZeroUsize;
use std::sync::Arc;

use tagline_compiler::state::State;
use tagline_compiler::tables::{Delivery, Destination, Network};
use tagline_compiler::{Field, History, Location, Options, Packet, Program};
use tagline_dataplane::capture::Capture;
use tagline_dataplane::replay::{self, replay};
use tagline_dataplane::{Counters, DatapathOptions, DropReason, Egress, Engine, SharedState, StateChange};
use tagline_testkit::pcap::{self, Record};
use tagline_testkit::{Frame, Grammar, Rng, multiplies_in, pick, random_frame, random_of_any_shape};

use crate::harness::{
    Sent, UNCAPTURED, arrival, assert_agrees_in, assert_same_state, datapath, process, run,
};

const FIREWALL: &str =
    "port = 1; port := 2 + port = 2 and seen(y: y.port = 1 and y.ip4Dst = ip4Src); port := 1";
const LEARNING: &str =
    "if latest(y: y.switch = switch and y.ethSrc = ethDst) then port := y.port else port := 9";

/// One for each way in which a batch can depend on the state.
const POLICIES: [&str; 17] = [
    FIREWALL,
    LEARNING,
    "if latest(y: y.ip4Src = ip4Dst) then (ethDst := y.ethSrc; dstPort := y.srcPort; port := 1) else port := 2",
    "if latest(y: y.ip4Src = ip4Dst) then port := y.dstPort else port := 1 + port := 2",
    "latest(y: y.ip4Src = ip4Src, y.dstPort = 2); port := 2",
    "seen(y: y.ip4Src = ip4Src and y.dstPort != dstPort); port := 2",
    "if seen(delivered y: y.port = 2 and y.ip4Dst = ip4Src) then port := 1 + port := 3 else port := 2",
    "switch var bytes = 0\npolicy bytes += length; bytes <= 500000; port := 2",
    "switch var bytes = 0\npolicy (if dstPort = 1 then bytes += length else id); bytes <= 99999; ethDst := 7; port := 2",
    "switch var bytes = 0\npolicy if bytes <= (700000 - length) then bytes += length; port := 2 else port := 3",
    "switch var n = 0\npolicy (n += 1; port := 1) + (n += 2; n < 9000; port := 2) + (n > 12000; port := query(\"q\"))",
    "switch var t = 900\npolicy if port = 1 then (t += 3; port := 2) else (t >= 2; t -= 2; port := 1)",
    "switch var t = max\npolicy (if port = 1 then t += length else t -= 170); t > 18446744073709551000; port := 2",
    "network var a = 0\nnetwork var b = 2000\npolicy (if port = 1 then a += 2 else b += 1); a < b; port := 3",
    "switch var n = 0\npolicy n += 1; if n = 1500 then (n := 0; port := 1) else port := 2",
    "switch var on = 0\npolicy (if dstPort = 3 then on := 1 else id); if on = 1 and length > 170 then port := 1 else port := 2",
    "topology { link 1@3 -- 2@3 }\nnetwork var all = 0\nswitch var own = 0\n\
     policy own += length; all += 1; all < 7000; if switch = 1 then port := 3 else (own < 400000; port := 1)",
];

fn compile(text: &str) -> Network {
    let network = Program::parse("test.kat", text, &Options::default()).and_then(|program| program.compile());
    network.unwrap_or_else(|error| panic!("{error}"))
}

/// A few random programs are huge, and the limit refuses those early.
fn options_for(seed: u64) -> Options {
    let mut options = Options::default();
    options.limits.diagram_size = 20_000;
    if seed % 2 == 1 {
        options.split_eagerly();
    }
    options
}

/// A frame between two of a few hosts.
fn between_hosts(rng: &mut Rng) -> Sent {
    let (from, to) = (rng.u8(1..6), rng.u8(1..6));
    let mut frame = Frame::ip4([10, 0, 0, from], [10, 0, 0, to]).udp(rng.u16(1..4), rng.u16(1..4)).build();
    (frame[..6]).copy_from_slice(&[2, 0, 0, 0, 0, to]);
    (frame[6..12]).copy_from_slice(&[2, 0, 0, 0, 0, from]);
    frame.resize(rng.usize(60..90), 0);
    (Location::new(1, rng.u32(1..=2)), frame)
}

/// Stretches of a few repeated frames, each of which starts with a burst of others.
fn traffic(rng: &mut Rng, count: usize, mut new: impl FnMut(&mut Rng) -> Sent) -> Vec<Sent> {
    let mut sent = Vec::new();
    while sent.len() < count {
        sent.extend((0..rng.usize(..8)).map(|_| new(rng)));
        let usual: Vec<Sent> = (0..rng.usize(1..4)).map(|_| new(rng)).collect();
        sent.extend((0..rng.usize(..count / 2)).map(|_| usual[rng.usize(..usual.len())].clone()));
    }
    sent.truncate(count);
    sent
}

fn empty_state(network: &Network, max_facts: usize) -> State {
    let mut state = State::new(network);
    state.set_max_facts(max_facts);
    state.judge_briefly();
    state
}

/// Checks the engine against the reference, and replays on one and two threads against the engine.
#[track_caller]
fn assert_all_agree(network: &Network, max_facts: usize, sent: &[Sent], case: &str) -> State {
    let (received, engine) = assert_agrees_in(network, empty_state(network, max_facts), sent, case);
    let (network, folder) = (Arc::new(network.clone()), tempfile::tempdir().unwrap());
    let mut captures = std::collections::BTreeMap::<Location, Vec<Record>>::new();
    for (record, (at, _)) in pcap::records(sent.iter().map(|(_, frame)| frame.clone())).into_iter().zip(sent)
    {
        let original_length = record.original_length + UNCAPTURED as u32;
        captures.entry(*at).or_default().push(Record { original_length, ..record });
    }
    let path = |at: &Location| folder.path().join(format!("{at}.pcap"));
    captures.iter().for_each(|(at, records)| pcap::write(path(at), records));
    let expected = engine.state().read(|_, state| state.clone());
    for threads in [1, 2] {
        let (mut options, out) = (replay::Options::default(), folder.path().join("out"));
        let state = SharedState::new(Arc::clone(&network), empty_state(&network, max_facts));
        (options.threads, options.out) = (NonZeroUsize::new(threads).unwrap(), Some(out.clone()));
        options.state = Some(state.clone());
        let captures = captures.keys().map(|at| (*at, Capture::open(&path(at)).unwrap())).collect();
        let report = replay(Arc::clone(&network), captures, &options, drop).unwrap();
        let case = format!("{threads} threads, {case}");
        assert_eq!(report.counters, engine.counters(), "{case}");
        state.read(|_, state| assert_same_state(&network, state, &expected, &case));
        for (egress, frames) in &received {
            let Egress::Port(at) = egress else { continue };
            let written =
                pcap::read(out.join(format!("{}.pcap", network.location_name(*at).replace('@', "-"))));
            let written = written.into_iter().map(|record| (record.time.as_micros() as usize, record.frame));
            assert!(written.eq(frames.iter().cloned()), "at {at}, {case}");
        }
    }
    expected
}

#[test]
fn each_kind_of_state_agrees_with_the_reference() {
    for (seed, text) in (0..).zip(POLICIES) {
        let sent = traffic(&mut Rng::with_seed(seed), 5000, between_hosts);
        assert_all_agree(&compile(text), usize::MAX, &sent, text);
    }
}

#[test]
fn refusals_at_the_limit_agree_with_the_reference() {
    for text in [POLICIES[0], POLICIES[1], POLICIES[6]] {
        let rng = &mut Rng::with_seed(1);
        let sent: Vec<Sent> = (0..4000).map(|_| between_hosts(rng)).collect();
        let state = assert_all_agree(&compile(text), 2, &sent, text);
        assert!(state.fact_count() == 2 && state.refused() > 500, "{text}");
    }
}

#[test]
fn a_packet_that_is_not_relevant_is_not_refused_at_the_limit() {
    let (text, rng) = ("seen(y: y.ip4Dst != ip4Src); port := 2", &mut Rng::with_seed(1));
    let sent: Vec<Sent> = (0..500).map(|_| between_hosts(rng)).collect();
    let state = assert_all_agree(&compile(text), 2, &sent, text);
    assert_eq!((state.fact_count(), state.refused()), (2, 0));
}

#[test]
fn random_stateful_programs_agree_with_the_reference() {
    let (mut learned, mut refused, mut wrote) = (0, 0, 0);
    for seed in tagline_testkit::seeds(60) {
        let rng = &mut Rng::with_seed(seed);
        let (has_history, has_shared) = (seed % 3 != 0, seed % 3 != 1);
        let grammar = Grammar { has_history, has_shared, has_past: rng.bool(), ..Grammar::stateful() };
        let program = random_of_any_shape(rng, &grammar);
        let Ok(network) = Program::parse("random.kat", &program.text, &options_for(seed)).unwrap().compile()
        else {
            continue;
        };
        let (max_facts, count) =
            (pick(rng, &[3, usize::MAX, usize::MAX]), if seed % 20 == 1 { 4000 } else { 300 });
        let mut sent = traffic(rng, count, |rng| (pick(rng, &program.entries), random_frame(rng)));
        // The reference is slow, so traffic that takes it many look-ups is cut short.
        let mut state = empty_state(&network, max_facts);
        let mut look_ups = 0;
        let is_affordable = |(at, frame): &&Sent| {
            let arrival = arrival(*at, frame);
            if !network.links.is_empty() && multiplies_in(&network, &state, &arrival, 12) {
                return false;
            }
            look_ups += network
                .follow_in(&mut state, arrival)
                .steps
                .iter()
                .map(|step| step.hits.len())
                .sum::<usize>();
            look_ups < 3 * count
        };
        sent.truncate(sent.iter().take_while(is_affordable).count());
        let state = assert_all_agree(&network, max_facts, &sent, &format!("seed {seed}\n{}", program.text));
        learned += usize::from(state.fact_count() > 0);
        refused += usize::from(state.refused() > 0);
        wrote += usize::from(state.variables(&network) != State::new(&network).variables(&network));
    }
    assert!(learned > 5 && refused > 0 && wrote > 5, "{learned} {refused} {wrote}");
}

#[test]
fn a_flood_around_a_cycle_counts_every_arrival() {
    let text = "topology { link 1@2 -- 2@2\nlink 1@3 -- 2@3 }\nnetwork var n = 0\npolicy n += 1; n < 20000; (port := 2 + port := 3)";
    let sent = vec![between_hosts(&mut Rng::with_seed(0)); 3]
        .into_iter()
        .map(|(_, frame)| (Location::new(1, 1), frame));
    let (network, sent) = (compile(text), Vec::from_iter(sent));
    let (_, engine) = assert_agrees_in(&network, State::new(&network), &sent, text);
    assert_eq!(engine.state().read(|network, state| state.variables(network)), [("n".to_owned(), 40_001)]);
}

#[test]
fn a_listener_hears_of_each_fact_and_a_later_datapath_keeps_it() {
    let call = (Location::new(1, 1), Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(1, 2).build());
    let answer = (Location::new(1, 2), Frame::ip4([10, 0, 0, 2], [10, 0, 0, 1]).udp(2, 1).build());
    let (calls, options) = (vec![call; 300], DatapathOptions::default());
    let first = datapath(&compile(FIREWALL), &calls, &options);
    let (mut engine, (sender, heard)) = (Engine::new(&first), std::sync::mpsc::channel());
    engine
        .state()
        .listen(move |changes| changes.iter().for_each(|change| sender.send(change.clone()).unwrap()));
    process(&mut engine, &first, &calls);
    let [StateChange::Learned(_, packet)] = &Vec::from_iter(heard.try_iter())[..] else { panic!() };
    assert_eq!(packet.get(Field::Ip4Dst), Packet::parse(&calls[0].1).headers().get(Field::Ip4Dst));

    let (answers, edited) = ([answer], compile(&FIREWALL.replace("port := 1", "port := 7")));
    assert!(run(&edited, &answers, &options).0.is_empty());
    let received = process(&mut engine, &datapath(&edited, &answers, &options), &answers);
    assert!(received.keys().eq([&Egress::Port(Location::new(1, 7))]));
}

#[test]
fn a_remembered_port_that_the_datapath_lacks_is_a_drop_of_its_own() {
    let (network, (_, frame)) = (compile(LEARNING), between_hosts(&mut Rng::with_seed(0)));
    let reply = [(Location::new(1, 1), [&frame[6..12], &[2; 6], &frame[12..]].concat())];
    let mut state = State::new(&network);
    network.follow_in(&mut state, arrival(Location::new(1, 77), &frame));
    let datapath = datapath(&network, &reply, &DatapathOptions::default());
    let mut engine = Engine::with_state(&datapath, SharedState::new(Arc::clone(datapath.network()), state));
    assert!(process(&mut engine, &datapath, &reply).is_empty());
    assert_eq!(engine.counters().drops, [(DropReason::UnknownPort, 1)].into());
}

#[test]
fn workers_that_share_a_state_keep_a_quota_and_a_turn_exact() {
    let text = "network var n = 0\nnetwork var m = 0\npolicy if port = 1 then n += 1; n <= 7777; port := 3\n\
                else if m = 0 then (m := 1; port := 4) else (m := 0; port := 5)";
    let frame = between_hosts(&mut Rng::with_seed(0)).1;
    let sent = Vec::from_iter(
        (0..5000).map(|index| (Location::new(1, if index % 2500 < 50 { 2 } else { 1 }), frame.clone())),
    );
    let datapath = datapath(&compile(text), &sent, &DatapathOptions::default());
    let (state, mut counters) = (SharedState::empty(datapath.network()), Counters::default());
    let work = || {
        let mut engine = Engine::with_state(&datapath, state.clone());
        process(&mut engine, &datapath, &sent);
        engine.counters()
    };
    std::thread::scope(|scope| {
        [(); 3].map(|()| scope.spawn(work)).map(|worker| counters += &worker.join().unwrap())
    });
    assert!(counters.outputs.values().map(|count| count.packets).eq([7777, 150, 150]), "{counters:?}");
    assert_eq!(state.read(|network, state| state.variables(network))[0].1, 14_700);
}

#[test]
fn a_long_frame_tips_a_question_that_was_settled_for_short_ones() {
    let (at, frame) = between_hosts(&mut Rng::with_seed(0));
    let mut sent = vec![(at, frame); 300];
    sent[200].1.resize(80_000, 0);
    let text = "switch var most = 70000\npolicy if length <= most then port := 1 else port := 2";
    let network = compile(text);
    assert_eq!(assert_agrees_in(&network, State::new(&network), &sent, text).0.len(), 2);
}

#[test]
fn random_stateful_programs_agree_with_the_interpreter() {
    let mut delivered = 0;
    for seed in tagline_testkit::seeds(40) {
        let rng = &mut Rng::with_seed(seed);
        let random = random_of_any_shape(rng, &Grammar::stateful());
        let program = Program::parse("random.kat", &random.text, &options_for(seed)).unwrap();
        let Ok(network) = program.compile() else { continue };
        let (interpreter, mut history, mut state) =
            (program.interpreter(), History::default(), State::new(&network));
        let mut sent = traffic(rng, 24, |rng| (pick(rng, &random.entries), random_frame(rng)));
        let (mut expected, mut variables) = (Vec::new(), interpreter.variables(&history));
        for (index, (at, frame)) in sent.clone().into_iter().enumerate() {
            let arrival = arrival(at, &frame);
            // The interpreter would take too long over a flood, and tables may send twins as one frame.
            let fate = (!multiplies_in(&network, &state, &arrival, 12))
                .then(|| interpreter.run_in(&mut history, arrival.clone()));
            let Some(fate) = fate.filter(|fate| !fate.had_twins) else {
                sent.truncate(index);
                break;
            };
            network.follow_in(&mut state, arrival);
            variables = interpreter.variables(&history);
            expected.extend(fate.deliveries.into_iter().filter_map(
                |Delivery { switch, to, frame }| match to {
                    Destination::Port(port) => {
                        Some((Egress::Port(Location { switch, port }), (index, frame)))
                    }
                    Destination::Sink(_) => None,
                },
            ));
        }
        let (received, engine) = run(&network, &sent, &DatapathOptions::default());
        let at_ports = received.into_iter().filter(|(egress, _)| matches!(egress, Egress::Port(_)));
        let mut found =
            Vec::from_iter(at_ports.flat_map(|(egress, frames)| std::iter::repeat(egress).zip(frames)));
        found.sort();
        expected.sort();
        assert!(found == expected, "seed {seed}\n{}", random.text);
        assert_eq!(engine.state().read(|network, state| state.variables(network)), variables, "seed {seed}");
        delivered += found.len();
    }
    assert!(delivered > 200, "only {delivered} frames came out");
}
