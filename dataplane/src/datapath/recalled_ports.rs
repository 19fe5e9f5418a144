//! The values that an action may recall into `port`, each of which needs an exit.

use std::collections::BTreeSet;

use tagline_compiler::state::State;
use tagline_compiler::tables::{Action, Destination, Network, RelationId, Switch, Value};
use tagline_compiler::{Field, PortNo};

use super::build::destination;

/// Any value of a field with at most this many bits may be a port.
const MAX_SOURCE_BITS: u32 = 16;

pub(super) fn actions(switch: &Switch) -> impl Iterator<Item = &Action> + Clone {
    switch.tables.iter().flat_map(|table| &table.rules).flat_map(|rule| rule.actions.iter())
}

/// Every port that an earlier packet may have used, or may name in a field that is recalled into `port`.
pub(super) fn recalled_ports(
    network: &Network,
    given: impl Iterator<Item = PortNo>,
) -> BTreeSet<Destination> {
    let (mut ports, mut source_bits) = (BTreeSet::from_iter(given.map(Destination::Port)), None);
    for action in network.switches.iter().flat_map(actions) {
        ports.extend(destination(action).filter(|to| matches!(to, Destination::Port(_))));
        for recall in action.recalls.iter().filter(|recall| recall.field == Field::Port) {
            source_bits = source_bits.max(match network.schema.values.get(recall.value.0 as usize) {
                Some(Value::Latest(_, _, Field::Port)) => None,
                Some(Value::Latest(_, _, source)) => Some(source.bits().min(MAX_SOURCE_BITS)),
                _ => Some(MAX_SOURCE_BITS),
            });
        }
    }
    let declared = network.switches.iter().flat_map(|switch| switch.ports.iter().copied());
    let linked = network.links.iter().flat_map(|link| &link.to).map(|at| at.port);
    let named = (0..source_bits.map_or(0, |bits| 1 << bits)).map(PortNo);
    ports.extend(declared.chain(linked).chain(named).map(Destination::Port));
    ports
}

/// The ports that a state's facts can recall.
pub(crate) fn remembered_ports(network: &Network, state: &State) -> Vec<PortNo> {
    let mut ports = BTreeSet::new();
    for (id, relation) in (0..).map(RelationId).zip(&network.schema.relations) {
        if let Some(column) = relation.recalled.iter().position(|column| column.field == Field::Port) {
            ports.extend(
                state.facts(id).rows().filter_map(|row| Some(PortNo(row.recalled[column]?.try_into().ok()?))),
            );
        }
    }
    Vec::from_iter(ports)
}
