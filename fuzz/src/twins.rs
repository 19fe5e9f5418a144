//! The dataplane beside the plain evaluator of tables.

use std::sync::Arc;

use tagline_compiler::Location;
use tagline_compiler::state::State;
use tagline_compiler::tables::{Arrival, Destination, Network};
use tagline_dataplane::{Datapath, DatapathOptions, Egress, Engine, Input};

/// One network, run by the evaluator and by the dataplane with and without vector instructions.
pub struct Twins {
    network: Arc<Network>,
    state: State,
    engines: [(Engine, Datapath); 2],
}

impl Twins {
    /// `None` if the dataplane refuses the tables.
    pub fn new(network: Network, entries: &[Location]) -> Option<Self> {
        let network = Arc::new(network);
        let [fast, portable] = [false, true].map(|portable| {
            let mut options = DatapathOptions::default();
            options.portable = portable;
            let datapath = Datapath::new(Arc::clone(&network), entries, &options).ok()?;
            Some((Engine::new(&datapath), datapath))
        });
        Some(Self { state: State::new(&network), network, engines: [fast?, portable?] })
    }

    /// Panics unless one batch of these arrivals sends the same frames out of the same ports in all three.
    pub fn assert_agree(&mut self, arrivals: &[Arrival]) {
        let mut expected = Vec::new();
        for (index, arrival) in arrivals.iter().enumerate() {
            for delivery in self.network.follow_in(&mut self.state, arrival.clone()).deliveries {
                if let Destination::Port(port) = delivery.to {
                    expected.push((index, Location { switch: delivery.switch, port }, delivery.frame));
                }
            }
        }
        expected.sort();
        for (engine, datapath) in &mut self.engines {
            let inputs = Vec::from_iter(arrivals.iter().map(|Arrival { frame, at, .. }| Input {
                frame,
                original_length: frame.len() as u32,
                at: datapath.ingress(*at).unwrap(),
            }));
            let mut found = Vec::new();
            engine.process(datapath, &inputs, |outputs| {
                for (egress, queue) in outputs.queues() {
                    if let Egress::Port(port) = datapath.egresses()[egress.index()] {
                        found.extend(
                            queue.iter().map(|sent| (sent.input(), port, outputs.frame(sent).to_vec())),
                        );
                    }
                }
            });
            found.sort();
            assert_eq!(found, expected);
        }
    }
}
