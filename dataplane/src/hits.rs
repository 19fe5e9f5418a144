//! How often each rule has won a look-up.

use std::sync::Arc;

use tagline_compiler::tables::{Network, Switch, TableId};

use crate::Datapath;
use crate::datapath::plan::Legend;

/// The hits of every rule of a datapath's switches, summed over its engines.
#[derive(Clone, Debug)]
pub struct RuleHits {
    network: Arc<Network>,
    legend: Arc<Legend>,
    /// Indexed by rule.
    pub(crate) counts: Vec<u64>,
}

/// The hits in one table.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TableHits<'a> {
    /// Its switch.
    pub switch: &'a Switch,
    /// Its place in that switch.
    pub table: TableId,
    /// A count for each rule, in the table's order.
    pub rules: &'a [u64],
    /// The look-ups that no rule won.
    pub misses: u64,
}

impl RuleHits {
    #[expect(
        clippy::slow_vector_initialization,
        reason = "a worker must not be the first to touch the pages"
    )]
    pub(crate) fn new(datapath: &Datapath) -> Self {
        let mut counts = Vec::new();
        counts.resize(datapath.rule_effects.len(), 0);
        Self { network: Arc::clone(datapath.network()), legend: Arc::clone(&datapath.legend), counts }
    }

    /// The network whose rules these are.
    pub fn network(&self) -> &Arc<Network> {
        &self.network
    }

    /// Every table of the local switches, in order.
    pub fn tables(&self) -> impl Iterator<Item = TableHits<'_>> {
        let by_switch = self.legend.tables.chunk_by(|one, next| one.0 == next.0);
        by_switch.flat_map(|tables| (0..).zip(tables)).filter_map(|(table, (switch, rules))| {
            let (&misses, rules) = self.counts[rules.start as usize..=rules.end as usize].split_last()?;
            Some(TableHits { switch: self.network.switch(*switch)?, table: TableId(table), rules, misses })
        })
    }
}
