//! Seeded random programs: the dataplane must do what the interpreter does, to the byte.

use std::collections::VecDeque;
use std::sync::Arc;

use tagline_compiler::tables::{Delivery, Destination, Network, Sink, TagKind};
use tagline_compiler::{Location, Options, Program};
use tagline_dataplane::{Datapath, DatapathOptions, Egress, Engine, Input};
use tagline_testkit::{
    Grammar, RandomProgram, Rng, multiplies, pick, random_frame, random_network, random_paths, random_policy,
};

/// A shorter frame cannot be sent on a wire.
const ETHERNET_LEN: usize = 14;

/// What came of one frame from a host.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Outcome {
    frames: Vec<(Egress, Vec<u8>)>,
    /// A query's name, for each time that it counted.
    queries: Vec<String>,
    looped: bool,
}

impl Outcome {
    fn of(deliveries: Vec<Delivery>, looped: bool, network: &Network) -> Self {
        let mut outcome = Self { looped, ..Self::default() };
        for Delivery { switch, to, frame, .. } in deliveries {
            match to {
                Destination::Port(port) => {
                    outcome.frames.push((Egress::Port(Location { switch, port }), frame))
                }
                Destination::Sink(sink) => match network.sinks[sink.0 as usize].clone() {
                    Sink::Pipe(name) => outcome.frames.push((Egress::Pipe(name), frame)),
                    Sink::Query(name) => outcome.queries.push(name),
                },
            }
        }
        outcome
    }

    /// Tables may send twins as one frame, so where there were any, repeats do not count.
    fn sorted(mut self, had_twins: bool) -> Self {
        self.frames.sort();
        self.queries.sort();
        if had_twins {
            self.frames.dedup();
            self.queries.dedup();
        }
        self
    }
}

/// The software switch, with its links crossed either inside the engine or as bytes that carry real tags.
struct Dataplane {
    datapath: Datapath,
    engine: Engine,
    tagged_frames: usize,
}

impl Dataplane {
    fn new(network: &Arc<Network>, entries: &[Location], is_wired: bool) -> Self {
        let mut options = DatapathOptions::default();
        if is_wired {
            let ends = network.links.iter().flat_map(|link| link.to.iter().copied().chain([link.from]));
            options.wired_ports = ends.collect();
        }
        let datapath = Datapath::new(Arc::clone(network), entries, &options).unwrap();
        Self { engine: Engine::new(&datapath), datapath, tagged_frames: 0 }
    }

    fn run(&mut self, at: Location, frame: &[u8]) -> Outcome {
        let Self { datapath, engine, tagged_frames } = self;
        let (before, mut outcome) = (engine.counters(), Outcome::default());
        let mut on_wires = VecDeque::from([(at, frame.to_vec())]);
        while let Some((at, frame)) = on_wires.pop_front() {
            assert!(on_wires.len() < 1000, "the frames multiply");
            let input = Input {
                frame: &frame,
                original_length: frame.len() as u32,
                at: datapath.ingress(at).unwrap(),
            };
            engine.process(datapath, &[input], |outputs| {
                for (egress, queue) in outputs.queues() {
                    let egress = &datapath.egresses()[egress.index()];
                    let link =
                        if let Egress::Port(at) = egress { datapath.network().link_from(*at) } else { None };
                    for frame in queue.iter().map(|descriptor| outputs.frame(descriptor).to_vec()) {
                        let Some(link) = link else {
                            outcome.frames.push((egress.clone(), frame));
                            continue;
                        };
                        *tagged_frames += usize::from(!link.tags.is_empty());
                        on_wires.extend(link.to.iter().map(|&to| (to, frame.clone())));
                    }
                }
            });
            assert!(engine.counters().packets - before.packets < 10_000, "a frame loops");
        }
        let after = engine.counters();
        for (name, count) in &after.queries {
            let earlier = before.queries.get(name).map_or(0, |count| count.packets);
            outcome.queries.extend((earlier..count.packets).map(|_| name.clone()));
        }
        Outcome { looped: after.looped > before.looped, ..outcome }
    }
}

/// Returns how many frames crossed a wire with a tag on them, under each kind of tag.
fn check(seeds: u64, generate: impl Fn(&mut Rng) -> RandomProgram) -> [usize; 2] {
    [(TagKind::Mpls, 0), (TagKind::Vlan, seeds)].map(|(kind, first_seed)| {
        let (mut frames, mut delivered, mut tagged_frames) = (0, 0, 0);
        for seed in first_seed..first_seed + seeds {
            let mut rng = Rng::with_seed(seed);
            let RandomProgram { text, entries } = generate(&mut rng);
            let mut options = Options::default();
            options.tag_kind = kind;
            if seed % 2 == 1 {
                options.split_eagerly();
            }
            let program = Program::parse("random.kat", &text, &options).unwrap();
            let (network, interpreter) = (Arc::new(program.compile().unwrap()), program.interpreter());
            let [mut inside, mut wired] =
                [false, true].map(|is_wired| Dataplane::new(&network, &entries, is_wired));
            for _ in 0..30 {
                let (at, frame) = (pick(&mut rng, &entries), random_frame(&mut rng));
                if multiplies(&network, at, &frame) {
                    continue;
                }
                let fate = interpreter.run(at, &frame);
                let expected = Outcome::of(fate.deliveries, fate.looped, &network).sorted(fate.had_twins);
                let case = format_args!("seed {seed}, {kind:?}, at {at}, frame {frame:02x?}\n{text}");
                assert_eq!(inside.run(at, &frame).sorted(fate.had_twins), expected, "{case}");
                // Nothing on a wire counts a frame's hops.
                if fate.looped {
                    break;
                }
                if frame.len() >= ETHERNET_LEN {
                    assert_eq!(wired.run(at, &frame).sorted(fate.had_twins), expected, "wired, {case}");
                }
                frames += 1;
                delivered += usize::from(!expected.frames.is_empty());
            }
            tagged_frames += wired.tagged_frames;
        }
        assert!(delivered * 5 > frames, "only {delivered} of {frames} frames were delivered");
        tagged_frames
    })
}

#[test]
fn one_switch() {
    check(70, |rng| random_policy(rng, &Grammar::temporal()));
}

#[test]
fn networks_with_temporal_predicates() {
    let tagged = check(70, |rng| random_network(rng, &Grammar::temporal()));
    assert!(tagged.iter().all(|&frames| frames > 50), "{tagged:?}");
}

#[test]
fn policies_with_links() {
    let tagged = check(70, |rng| {
        let grammar = if rng.bool() { Grammar::temporal() } else { Grammar::stateless() };
        random_paths(rng, &grammar)
    });
    assert!(tagged.iter().all(|&frames| frames > 50), "{tagged:?}");
}
