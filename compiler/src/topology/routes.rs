//! Shortest paths to hosts, for `route`.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::FxHashMap;

use super::Topology;
use crate::amount::{Amount, Counter, Operator};
use crate::term::{Term, TermId, Terms};
use crate::{PortNo, SwitchId};

/// For each switch, the port that leads to each host it can reach, by ascending address.
#[derive(Debug)]
pub(crate) struct Routes(FxHashMap<SwitchId, Vec<(u32, PortNo)>>);

/// A link, as seen from the switch where it ends.
#[derive(Clone, Copy)]
struct Incoming {
    sender: usize,
    port: PortNo,
    weight: u64,
}

impl Routes {
    /// Takes the path whose links add least to `weight`, then the fewest hops, then the lowest port.
    pub fn new(topology: &Topology, terms: &Terms, weight: Option<Counter>) -> Self {
        let ids: Vec<SwitchId> = topology.switches.keys().copied().collect();
        let index = |id: SwitchId| ids.partition_point(|&other| other < id);
        let mut incoming = vec![Vec::new(); ids.len()];
        for (from, ends) in &topology.links {
            let weight =
                weight.and_then(|counter| added_by(topology.block(*from), counter, terms)).unwrap_or(0);
            for to in ends {
                incoming[index(to.switch)].push(Incoming {
                    sender: index(from.switch),
                    port: from.port,
                    weight,
                });
            }
        }
        let mut hosts: Vec<_> =
            topology.hosts.iter().filter_map(|host| Some((host.ip?.to_bits(), host.at?))).collect();
        hosts.sort_unstable();
        let mut tables = vec![Vec::new(); ids.len()];
        for (address, at) in hosts {
            for (table, port) in tables.iter_mut().zip(ports_towards(index(at.switch), at.port, &incoming)) {
                table.extend(port.map(|port| (address, port)));
            }
        }
        Self(ids.into_iter().zip(tables).collect())
    }

    pub fn at(&self, switch: SwitchId) -> &[(u32, PortNo)] {
        self.0.get(&switch).map_or(&[], Vec::as_slice)
    }
}

/// What a link's block adds to a variable; `None` unless that is the same for every packet that gets through.
pub(crate) fn added_by(block: TermId, counter: Counter, terms: &Terms) -> Option<u64> {
    let amounts = &terms.amounts;
    let added = |term| crate::options::descend(|| added_by(term, counter, terms));
    match terms[block] {
        Term::Compute(target, amount) if target == counter => match amounts[amount] {
            Amount::Apply(Operator::Add, a, b) if amounts[a] == Amount::Variable(counter) => {
                amounts.constant(b)
            }
            Amount::Apply(Operator::Add, a, b) if amounts[b] == Amount::Variable(counter) => {
                amounts.constant(a)
            }
            _ => None,
        },
        Term::Recall(.., inner) | Term::Close(.., inner) => added(inner),
        Term::Seq(ref parts) => {
            parts.iter().try_fold(0, |sum: u64, &part| Some(sum.saturating_add(added(part)?)))
        }
        Term::First(ref rows) => {
            let mut each = rows.iter().filter(|row| row.body != TermId::DROP).map(|row| added(row.body));
            let first = each.next().unwrap_or(Some(0));
            first.filter(|_| each.all(|other| other == first))
        }
        _ => Some(0),
    }
}

/// Dijkstra's search, backwards from `goal`, which sends out of `last_port`.
fn ports_towards(goal: usize, last_port: PortNo, incoming: &[Vec<Incoming>]) -> Vec<Option<PortNo>> {
    let mut ports = vec![None; incoming.len()];
    let mut offers = BinaryHeap::from([Reverse((0_u128, 0_u32, last_port, goal))]);
    while let Some(Reverse((weight, hops, port, switch))) = offers.pop() {
        if ports[switch].is_none() {
            ports[switch] = Some(port);
            let open = incoming[switch].iter().filter(|link| ports[link.sender].is_none());
            offers.extend(
                open.map(|link| {
                    Reverse((weight + u128::from(link.weight), hops + 1, link.port, link.sender))
                }),
            );
        }
    }
    ports
}
