//! Random tables and random frames.

use tagline_compiler::Location;
use tagline_compiler::tables::{Action, Next};
use tagline_dataplane::{BATCH, DatapathOptions, Egress};
use tagline_testkit::{Rng, random_frame};

use crate::harness::{Sent, assert_agrees, run};
use crate::random_tables::{PORTS, pipeline_of_places, random_network};
use crate::routed_networks::{looks_tagged, routed_network};

#[test]
fn single_switches_agree_with_the_reference() {
    let mut outputs = 0;
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let network = random_network(rng, 1, true);
        let sent: Vec<Sent> =
            (0..200).map(|_| (Location::new(1, rng.u32(1..=PORTS)), random_frame(rng))).collect();
        outputs +=
            assert_agrees(&network, &sent, &format!("seed {seed}")).values().map(Vec::len).sum::<usize>();
    }
    assert!(outputs > 60_000, "only {outputs} frames came out");
}

#[test]
fn bursts_that_all_take_one_way_agree_with_the_reference() {
    for seed in 0..400 {
        let rng = &mut Rng::with_seed(seed);
        let mut network = random_network(rng, 1, seed % 2 == 0);
        // Tiny tables, some of whose rules only lead on, are followed for a whole batch at once.
        for table in &mut network.switches[0].tables {
            table.rules.drain(..table.rules.len().saturating_sub(rng.usize(1..=4)));
            let actions = table.rules.iter_mut().filter(|_| rng.bool()).map(|rule| &mut rule.actions);
            for actions in actions.filter(|actions| actions.iter().all(|action| action.next != Next::Output))
            {
                *actions =
                    actions.iter().take(1).map(|action| Action::new(Vec::new(), action.next)).collect();
            }
        }
        let kinds = [(); 3].map(|()| (Location::new(1, rng.u32(1..=PORTS)), random_frame(rng)));
        let sent: Vec<Sent> = (0..2 * BATCH + 20).map(|index| kinds[index / BATCH].clone()).collect();
        assert_agrees(&network, &sent, &format!("seed {seed}"));
    }
}

#[test]
fn fused_tables_agree_with_the_reference() {
    for seed in 0..500 {
        let rng = &mut Rng::with_seed(seed);
        let mut network = random_network(rng, 1, true);
        network.switches[0].tables = pipeline_of_places(rng);
        let sent: Vec<Sent> =
            (0..40).map(|_| (Location::new(1, rng.u32(1..=PORTS + 2)), random_frame(rng))).collect();
        assert_agrees(&network, &sent, &format!("seed {seed}"));
    }
}

#[test]
fn networks_that_route_between_tables_of_places_agree_with_the_reference() {
    let mut crossings = 0;
    for seed in 0..400 {
        let rng = &mut Rng::with_seed(seed);
        let network = routed_network(rng);
        let sent: Vec<Sent> = (0..BATCH + 30)
            .map(|_| (Location::new(rng.u64(1..=network.switches.len() as u64), 1), random_frame(rng)))
            .filter(|(_, frame)| !looks_tagged(&network, frame))
            .collect();
        assert_agrees(&network, &sent, &format!("seed {seed}"));

        // Recorded links take the general way. Frames that arrive from a wire, tagged or not, must fare the same.
        let mut recording = DatapathOptions::default();
        recording.output_links = true;
        let mut from_wires = Vec::new();
        for (egress, frames) in run(&network, &sent, &recording).0 {
            let Egress::Link(from) = egress else { continue };
            let end = network.link_from(from).unwrap().to[0];
            crossings += frames.len();
            for (input, frame) in frames.into_iter().take(3) {
                from_wires.extend([(end, frame), (end, sent[input].1.clone())]);
            }
        }
        let [recorded, direct] = [recording, DatapathOptions::default()].map(|options| {
            let (mut received, engine) = run(&network, &from_wires, &options);
            received.retain(|egress, _| !matches!(egress, Egress::Link(_)));
            (received, engine.counters().drops, engine.counters().bytes)
        });
        assert!(recorded == direct, "seed {seed}, from wires");
    }
    assert!(crossings > 50_000, "only {crossings} frames crossed a link");
}

#[test]
fn networks_agree_with_the_reference() {
    // A multicast can go round a loop for 65,536 arrivals, which takes the reference long.
    for (seeds, multicast, frames) in [(0..150, false, 150), (300..380, true, 6)] {
        for seed in seeds {
            let rng = &mut Rng::with_seed(seed);
            let switches = rng.u64(2..=5);
            let network = random_network(rng, switches, multicast);
            let sent: Vec<Sent> =
                (0..frames).map(|_| (Location::new(rng.u64(1..=switches), 1), random_frame(rng))).collect();
            assert_agrees(&network, &sent, &format!("seed {seed}"));
        }
    }
}
