//! Tells which frames are too costly for a property test to follow.

use std::collections::VecDeque;

use tagline_compiler::Location;
use tagline_compiler::state::State;
use tagline_compiler::tables::{Arrival, Destination, Network, Output};

/// Whether copies multiply around a cycle. Following them all takes long, and a test of its own does that.
pub fn multiplies(network: &Network, at: Location, frame: &[u8]) -> bool {
    let mut wave = vec![Arrival::new(at, frame.to_vec(), 0)];
    for hops in 0..40 {
        let mut next = Vec::new();
        for arrival in wave {
            let here = arrival.at;
            for Output { to, frame, tag } in
                network.switch(here.switch).unwrap().process(network, arrival).outputs
            {
                let Destination::Port(port) = to else { continue };
                let ends = network.link_from(Location { port, ..here }).into_iter().flat_map(|link| &link.to);
                next.extend(ends.map(|&at| Arrival::new(at, frame.clone(), tag)));
            }
        }
        if next.len() > if hops < 8 { 40 } else { 2 } {
            return true;
        }
        wave = next;
    }
    false
}

/// Whether an arrival, in this state, leads to more than `most` steps. The state is left as it is.
pub fn multiplies_in(network: &Network, state: &State, arrival: &Arrival, most: usize) -> bool {
    if network.links.is_empty() {
        return false;
    }
    let (mut state, mut queue) = (state.clone(), VecDeque::from([arrival.clone()]));
    state.judge_briefly();
    for _ in 0..most {
        let Some(arrival) = queue.pop_front() else { break };
        let here = arrival.at;
        let step = network.switch(here.switch).unwrap().step(network, &state, arrival);
        state.commit(network, &step);
        for Output { to, frame, tag } in step.outputs {
            let Destination::Port(port) = to else { continue };
            let ends = network.link_from(Location { port, ..here }).into_iter().flat_map(|link| &link.to);
            queue.extend(ends.map(|&at| Arrival::new(at, frame.clone(), tag)));
        }
    }
    !queue.is_empty()
}
