//! Where a replay's frames went, in more detail than its counters have.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tagline_compiler::Location;

use crate::{Count, Counters, Datapath, Egress, Engine, Ingress, Input, RuleHits};

/// What [`Options::survey`](super::Options::survey) asks for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Survey {
    /// What arrived at each capture's port.
    pub inputs: BTreeMap<Location, Count>,
    /// What each link that was used carried, by the port where it starts.
    pub links: BTreeMap<Location, Count>,
    /// Each rule's hits.
    pub hits: RuleHits,
}

/// Gathers a survey from the workers.
pub struct Surveyor<'a> {
    datapath: &'a Datapath,
    /// Indexed by ingress.
    inputs: Mutex<Vec<Count>>,
    hits: Mutex<RuleHits>,
}

impl<'a> Surveyor<'a> {
    /// Frames may arrive at `ports` only.
    pub fn new(datapath: &'a Datapath, ports: &[Location]) -> Self {
        let last = ports.iter().filter_map(|&at| datapath.ingress(at)).map(index).max().unwrap_or(0);
        let inputs = Mutex::new(vec![Count::default(); last + 1]);
        Self { datapath, inputs, hits: Mutex::new(RuleHits::new(datapath)) }
    }

    pub fn count_inputs(&self, inputs: &[Input]) {
        let mut counts = self.inputs.lock();
        for input in inputs {
            counts[index(input.at)] += Count { packets: 1, bytes: input.original_length.into() };
        }
    }

    /// Takes in an engine that has finished.
    pub fn count_hits(&self, engine: &Engine) {
        let mut hits = self.hits.lock();
        engine.add_rule_hits(self.datapath, self.datapath.all_rules(), &mut hits.counts);
    }

    pub fn finish(self, ports: &[Location], counters: &Counters) -> Survey {
        let counts = self.inputs.into_inner();
        let input = |&at| Some((at, counts[index(self.datapath.ingress(at)?)]));
        let links = counters.outputs.iter().filter_map(|(egress, &count)| match *egress {
            Egress::Link(from) => Some((from, count)),
            _ => None,
        });
        let inputs = ports.iter().filter_map(input).collect();
        Survey { inputs, links: links.collect(), hits: self.hits.into_inner() }
    }
}

fn index(at: Ingress) -> usize {
    at.0 as usize
}
