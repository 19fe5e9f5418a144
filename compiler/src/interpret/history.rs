//! What the interpreter remembers between packets: every earlier packet, whole, and each variable's value.

use std::collections::{BTreeMap, VecDeque};

use crate::tables::{Change, Past, Scope, Variable, VariableId};
use crate::term::Site;
use crate::{Headers, SwitchId};

/// All that has happened in a network so far. The default is a network that has seen no packet.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// Oldest first.
    pub(super) packets: Vec<(Past, Headers)>,
    pub(super) written: BTreeMap<(VariableId, Option<SwitchId>), u64>,
}

impl History {
    /// Every arrival so far, oldest first.
    pub(crate) fn arrivals(&self) -> impl Iterator<Item = &Headers> {
        self.packets.iter().filter(|(past, _)| *past == Past::Arrivals).map(|(_, headers)| headers)
    }
    pub(super) fn variable(&self, id: VariableId, variable: &Variable, switch: SwitchId) -> u64 {
        self.written.get(&(id, owner(variable, switch))).copied().unwrap_or(variable.initial)
    }

    pub(super) fn set_variable(&mut self, id: VariableId, variable: &Variable, switch: SwitchId, value: u64) {
        self.written.insert((id, owner(variable, switch)), value);
    }
}

fn owner(variable: &Variable, switch: SwitchId) -> Option<SwitchId> {
    (variable.scope == Scope::Switch).then_some(switch)
}

/// A write that a step has run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Done<Amount = u64> {
    pub site: Site,
    pub variable: VariableId,
    pub change: Change,
    pub amount: Amount,
}

/// The writes of branches that ran side by side, as one list. Each branch keeps its order for each variable.
/// Where there is a choice, an addition goes first, and otherwise the write that the policy has first.
pub(crate) fn interleave<A: Copy>(branches: Vec<Vec<Done<A>>>) -> Vec<Done<A>> {
    let mut queues: BTreeMap<(VariableId, usize), VecDeque<Done<A>>> = BTreeMap::new();
    for (branch, writes) in branches.into_iter().enumerate() {
        writes
            .into_iter()
            .for_each(|write| queues.entry((write.variable, branch)).or_default().push_back(write));
    }
    let mut merged = Vec::new();
    loop {
        let heads = queues.values().filter_map(VecDeque::front);
        let Some(&next) = heads.min_by_key(|write| (write.change != Change::Add, write.site)) else {
            return merged;
        };
        queues.values_mut().for_each(|queue| queue.retain(|write| write.site != next.site));
        merged.push(next);
    }
}
