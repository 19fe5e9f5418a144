//! The dataplane reads and rewrites any frame as the compiler's reference parser does.

#![no_main]

use std::cell::RefCell;
use std::sync::Arc;

use tagline_compiler::tables::{Destination, Network};
use tagline_compiler::{Field, Location, Options, Packet, Program};
use tagline_dataplane::{Datapath, DatapathOptions, Egress, Engine, Input};
use tagline_fuzz::{NOWHERE, sow};
use tagline_testkit::{Rng, random_frame};

const REWRITES: &str = "
    port := 2
    + ethSrc := 1; ip4Src := 1.2.3.4; ip6Src := 1::2; srcPort := 9; ipDscp := 5; port := 3
    + ethDst := 2; ip4Dst := 0.0.0.0; ip6Dst := ::; dstPort := 0; vlanId := 7; vlanPcp := 3; port := 4
    + vlanId := none; port := 5";

struct Switch {
    network: Arc<Network>,
    at: Location,
    engines: [(Engine, Datapath); 2],
}

impl Switch {
    fn new(policy: &str) -> Self {
        let program = Program::parse(NOWHERE, policy, &Options::default()).unwrap();
        let (network, at) = (Arc::new(program.compile().unwrap()), Location::new(1, 1));
        let engines = [false, true].map(|portable| {
            let mut options = DatapathOptions::default();
            options.portable = portable;
            let datapath = Datapath::new(Arc::clone(&network), &[at], &options).unwrap();
            (Engine::new(&datapath), datapath)
        });
        Self { network, at, engines }
    }

    fn assert_agrees(&mut self, frame: &[u8]) {
        let deliveries = self.network.follow(self.at, frame).deliveries.into_iter();
        let mut expected = Vec::from_iter(deliveries.map(|delivery| {
            let Destination::Port(port) = delivery.to else { unreachable!("the policy has only ports") };
            (Egress::Port(Location { switch: delivery.switch, port }), delivery.frame)
        }));
        expected.sort();
        for (engine, datapath) in &mut self.engines {
            let input =
                Input { frame, original_length: frame.len() as u32, at: datapath.ingress(self.at).unwrap() };
            let mut found = Vec::new();
            // A whole batch, since the vector code leaves a short one to the plain code.
            engine.process(datapath, &[input; 16], |outputs| {
                for (egress, queue) in outputs.queues() {
                    let egress = &datapath.egresses()[egress.index()];
                    let firsts = queue.iter().filter(|descriptor| descriptor.input() == 0);
                    found.extend(
                        firsts.map(|descriptor| (egress.clone(), outputs.frame(descriptor).to_vec())),
                    );
                }
            });
            found.sort();
            assert_eq!(found, expected, "{:?}", Packet::parse(frame).headers());
        }
    }
}

/// One switch that rewrites, and for each field one that sorts frames by its value, since the dataplane reads
/// only the fields that a policy uses.
fn switches() -> Vec<Switch> {
    let sorter = |&field: &Field| {
        let bounds = (0..field.bits()).rev().map(|bit| 1_u128 << bit).chain([0]);
        let bounds = bounds.filter(|&bound| field != Field::VlanId || bound < 4096);
        let rows = bounds.zip(2..).map(|(bound, port)| format!("{field} >= {bound} -> port := {port},"));
        Switch::new(&format!("first {{ {} }}", String::from_iter(rows)))
    };
    Field::ALL.iter().filter(|field| field.is_optional()).map(sorter).chain([Switch::new(REWRITES)]).collect()
}

thread_local! {
    static SWITCHES: RefCell<Vec<Switch>> = switches().into();
}

libfuzzer_sys::fuzz_target!(
    init: sow("frame", (0..200).map(|seed| random_frame(&mut Rng::with_seed(seed)))),
    |frame: &[u8]| SWITCHES.with_borrow_mut(|all| all.iter_mut().for_each(|switch| switch.assert_agrees(frame)))
);
