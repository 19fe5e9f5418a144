//! Shortest paths to hosts, for `route`.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::Topology;
use crate::{PortNo, SwitchId};

/// For each switch, the port that leads to each host it can reach, by ascending address.
#[derive(Debug)]
pub(crate) struct Routes(FxHashMap<SwitchId, Vec<(u32, PortNo)>>);

impl Routes {
    /// Takes the fewest hops, then the lowest port.
    pub fn new(topology: &Topology) -> Self {
        let ids: Vec<SwitchId> = topology.switches.keys().copied().collect();
        let index = |id: SwitchId| ids.partition_point(|&other| other < id);
        let mut senders = vec![Vec::new(); ids.len()];
        for (from, ends) in &topology.links {
            ends.iter().for_each(|to| senders[index(to.switch)].push((index(from.switch), from.port)));
        }
        let mut hosts: Vec<_> =
            topology.hosts.iter().filter_map(|host| Some((host.ip?.to_bits(), host.at?))).collect();
        hosts.sort_unstable();
        let mut tables = vec![Vec::new(); ids.len()];
        for (address, at) in hosts {
            let ports = ports_towards(index(at.switch), at.port, &senders);
            for (table, port) in tables.iter_mut().zip(ports) {
                table.extend(port.map(|port| (address, port)));
            }
        }
        Self(ids.into_iter().zip(tables).collect())
    }

    pub fn at(&self, switch: SwitchId) -> &[(u32, PortNo)] {
        self.0.get(&switch).map_or(&[], Vec::as_slice)
    }
}

/// Searches backwards from `goal`, which sends out of `last_port`.
fn ports_towards(
    goal: usize,
    last_port: PortNo,
    senders: &[Vec<(usize, PortNo)>],
) -> impl Iterator<Item = Option<PortNo>> {
    let mut best: Vec<Option<(u32, PortNo)>> = vec![None; senders.len()];
    best[goal] = Some((0, last_port));
    let mut queue = VecDeque::from([(goal, 0)]);
    while let Some((switch, hops)) = queue.pop_front() {
        for &(sender, port) in &senders[switch] {
            let offer = (hops + 1, port);
            if best[sender].is_none() {
                queue.push_back((sender, hops + 1));
            }
            best[sender] = Some(best[sender].map_or(offer, |known| known.min(offer)));
        }
    }
    best.into_iter().map(|found| found.map(|(_, port)| port))
}
