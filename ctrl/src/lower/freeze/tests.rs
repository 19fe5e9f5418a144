//! Seeded random programs: at every step, the frozen tables either leave the frame to the controller, or do all that
//! the policy's tables do. `TAGLINE_SEEDS=LOW..HIGH` runs other seeds.

use std::collections::VecDeque;

use tagline_compiler::state::{Lesson, Novelty, event};
use tagline_compiler::tables::{Arrival, Change, Output, Step};
use tagline_compiler::{Location, Options, Program};
use tagline_testkit::{Frame, Grammar, RandomProgram, Rng, pick, random_stateful, random_whole_frame, seeds};

use super::*;

/// A packet that multiplies is followed no further.
const MOST_STEPS: usize = 8;

fn compile(text: &str) -> Option<Arc<Network>> {
    let mut options = Options::default();
    crate::lower::prepare(&mut options);
    let program = Program::parse("p.kat", text, &options).unwrap_or_else(|error| panic!("{error}"));
    program.compile().ok().map(Arc::new)
}

#[derive(Debug, Default)]
struct Coverage {
    steps: usize,
    /// The steps that the switch took by itself, and otherwise than it would have at first.
    swayed: usize,
    summed: usize,
    refused: usize,
    sent: usize,
    /// Those of them that changed nothing.
    sent_in_vain: usize,
}

/// Whether the step has a row that the state lacks.
fn is_news(network: &Network, state: &State, step: &Step) -> bool {
    let at = step.arrival.at;
    let delivered = step.outputs.iter().filter_map(|output| match output.to {
        Destination::Port(port) if network.link_from(Location { port, ..at }).is_none() => {
            Some((Past::Deliveries, event(Location { port, ..at }, &output.frame)))
        }
        _ => None,
    });
    delivered.chain([(Past::Arrivals, event(at, &step.arrival.frame))]).any(|(past, packet)| {
        let relations = (0..).map(RelationId).zip(&network.schema.relations);
        relations.filter(|(_, relation)| relation.past == past).any(|(id, relation)| {
            relation.row(&packet).is_some_and(|row| state.facts(id).novelty(&row) != Novelty::Known)
        })
    })
}

/// Compares one step, and then commits it.
fn compare(
    moment: &Moment,
    frozen: &Network,
    state: &mut State,
    step: &Step,
    coverage: &mut Coverage,
) -> Result<(), String> {
    let (network, switch) = (moment.network(), step.arrival.at.switch);
    let (mut summed, has_news) = (state.clone(), is_news(network, state, step));
    let lesson = state.commit(network, step);
    let hidden = |output: &Output| match output.to {
        Destination::Sink(sink) => (sink.0 as usize).checked_sub(network.sinks.len()),
        Destination::Port(_) => None,
    };
    let mut outputs = frozen.switches[0].process(frozen, step.arrival.clone()).outputs;
    let is_refused = outputs.extract_if(.., |output| hidden(output) == Some(1)).count() > 0;
    coverage.steps += 1;
    if outputs.iter().any(|output| hidden(output) == Some(0)) {
        coverage.sent += 1;
        coverage.sent_in_vain += usize::from(!has_news && step.written.is_empty());
        let is_alone = matches!(&outputs[..], [only] if only.frame == step.arrival.frame);
        return if is_alone { Ok(()) } else { Err(format!("it is half forwarded: {outputs:?}")) };
    }
    let sums = outputs.extract_if(.., |output| hidden(output).is_some());
    let sums: Vec<Sum> = sums.filter_map(|output| moment.analysis.sums().nth(hidden(&output)? - 2)).collect();
    // In any order.
    for sum in sums.iter().rev() {
        let change = if sum.adds { Change::Add } else { Change::Subtract };
        let value =
            change.apply(summed.variable(sum.variable, switch), sum.constant.unwrap_or(step.arrival.length));
        summed.set_variable(sum.variable, switch, value);
    }
    let first = network.switch(switch).unwrap().process(network, step.arrival.clone());
    coverage.swayed += usize::from(first.outputs != outputs);
    coverage.summed += usize::from(!sums.is_empty());
    coverage.refused += usize::from(is_refused);
    if outputs != step.outputs {
        Err(format!("it sends {outputs:?}"))
    } else if summed.variables(network) != state.variables(network) {
        Err(format!("it counts {sums:?}"))
    } else if has_news != is_refused || lesson == Lesson::Learned {
        Err(format!("it misses {lesson:?}"))
    } else {
        Ok(())
    }
}

fn check(count: u64, grammar: impl Fn(&mut Rng) -> Grammar) -> Coverage {
    let mut coverage = Coverage::default();
    for seed in seeds(count) {
        let mut rng = Rng::with_seed(seed);
        let grammar = grammar(&mut rng);
        let RandomProgram { text, entries } = random_stateful(&mut rng, &grammar);
        let Some(network) = compile(&text).filter(|network| !network.schema.is_empty()) else { continue };
        let profile = if seed % 11 == 0 { Profile::of13() } else { Profile::ovs() };
        let extent = if seed % 7 == 0 { Extent::Keys(rng.usize(..3)) } else { Extent::All };
        let mut state = State::new(&network);
        state.judge_briefly();
        if seed % 5 == 0 {
            state.set_max_facts(rng.usize(..5));
        }
        let frames: Vec<Vec<u8>> = (0..6).map(|_| random_whole_frame(&mut rng)).collect();
        // The tables stay frozen until a step changes the state.
        let mut known = BTreeMap::new();
        for _ in 0..24 {
            let arrival = Arrival::new(pick(&mut rng, &entries), pick(&mut rng, &frames), 0);
            let mut flying = VecDeque::from([arrival]);
            for _ in 0..MOST_STEPS {
                let Some(arrival) = flying.pop_front() else { break };
                let step = network.switch(arrival.at.switch).unwrap().step(&network, &state, arrival);
                for Output { to, frame, tag } in &step.outputs {
                    let Destination::Port(port) = *to else { continue };
                    let link = network.link_from(Location { port, ..step.arrival.at });
                    let ends = link.into_iter().flat_map(|link| &link.to);
                    flying.extend(ends.map(|&at| Arrival::new(at, frame.clone(), *tag)));
                }
                let (moment, frozen) = known.entry(step.arrival.at.switch).or_insert_with_key(|&switch| {
                    let moment = Moment::new(network.clone(), &state);
                    let (frozen, _) = moment.freeze(switch, &profile, &moment.facts, extent);
                    (moment, frozen)
                });
                let changes = !step.written.is_empty() || is_news(&network, &state, &step);
                if let Err(fault) = compare(moment, frozen, &mut state, &step, &mut coverage) {
                    let mut tables = Vec::new();
                    [&network, frozen].iter().for_each(|network| network.write_table(&mut tables).unwrap());
                    panic!("seed {seed}: {fault}\n{step:?}\n{text}\n{}", String::from_utf8_lossy(&tables));
                }
                if changes {
                    known.clear();
                }
            }
        }
    }
    println!("{coverage:?}");
    coverage
}

#[test]
fn earlier_packets() {
    let coverage = check(50, |_| Grammar { has_shared: false, ..Grammar::stateful() });
    assert!(coverage.swayed * 40 > coverage.steps && coverage.refused > 0, "{coverage:?}");
    assert!(coverage.sent_in_vain * 8 < coverage.steps, "{coverage:?}");
}

#[test]
fn variables() {
    let coverage =
        check(120, |rng| Grammar { has_history: false, has_variables: rng.bool(), ..Grammar::stateful() });
    assert!(coverage.summed * 40 > coverage.steps, "{coverage:?}");
}

#[test]
fn everything_together() {
    check(40, |rng| Grammar { has_past: true, has_variables: rng.bool(), ..Grammar::stateful() });
}

const LEARNING: &str = "topology { switch s ports 1..4 }
    policy if latest(y: y.switch = switch and y.ethSrc = ethDst) then port := y.port else flood";

fn with_hosts(network: &Arc<Network>, hosts: u64) -> Moment {
    let mut state = State::new(network);
    for host in 1..=hosts {
        let frame = Frame::ethernet(0x88b5).macs(host, 0xffff_ffff_ffff).build();
        network.follow_in(&mut state, Arrival::new(Location::new(1, host as u32 % 4 + 1), frame, 0));
    }
    Moment::new(network.clone(), &state)
}

#[test]
fn a_learning_switch_grows_with_its_hosts_unless_it_has_one_table() {
    let network = compile(LEARNING).unwrap();
    let flows =
        |profile, hosts| with_hosts(&network, hosts).lower(SwitchId(1), profile).unwrap().lowered.flows.len();
    let (ovs, of13) = (Profile::ovs(), Profile::of13());
    assert_eq!(flows(&ovs, 200) - flows(&ovs, 100), 2 * 100);
    assert!((20 * 20..25 * 25).contains(&flows(&of13, 20)), "{}", flows(&of13, 20));
}

#[test]
fn facts_that_do_not_fit_are_left_to_the_controller() {
    let (network, mut profile) = (compile(LEARNING).unwrap(), Profile::ovs());
    profile.rules = 100;
    let flows = with_hosts(&network, 200).lower(SwitchId(1), &profile).unwrap().lowered.flows;
    assert!((50..=100).contains(&flows.len()), "{}", flows.len());
}

#[test]
fn what_the_profile_lacks_is_refused() {
    let network = compile("seen(y: y.tcpFlags = 2 and y.ip4Src = ip4Dst); port := 2").unwrap();
    let error =
        Moment::new(network.clone(), &State::new(&network)).lower(SwitchId(1), &Profile::of13()).unwrap_err();
    assert!(error.to_string().contains("a match on `tcpFlags`"), "{error}");
    assert!(crate::lower::lower(&network, SwitchId(1), &Profile::ovs()).is_err());
}

#[test]
fn a_fact_about_a_range_takes_few_flows_without_masks() {
    let network =
        compile("seen(y: y.ip4Src = ip4Dst and (y.dstPort = 443 or y.port = port)); port := 2").unwrap();
    let (mut state, frame) =
        (State::new(&network), Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(1, 8080).build());
    network.follow_in(&mut state, Arrival::new(Location::new(1, 1), frame, 0));
    let flows = Moment::new(network, &state).lower(SwitchId(1), &Profile::of13()).unwrap().lowered.flows;
    assert!(state.fact_count() > 0 && flows.len() < 100, "{}", flows.len());
}
