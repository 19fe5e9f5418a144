//! What a running network has learned.

use indexmap::IndexMap;
use serde::Serialize;
use tagline_compiler::state::{Row, State};
use tagline_compiler::tables::{Column, Network, Relation};

use crate::state::StateSummary;

/// What a report needs of the state. No packet can change the state while this is taken, so the wording comes later.
pub struct Learned {
    state: StateSummary,
    relations: Vec<(Relation, usize, Vec<Row>)>,
}

#[derive(Serialize)]
pub struct RelationSummary {
    pub holds: String,
    pub facts: usize,
    /// Some of the facts. A field that the packet lacked has no value.
    pub sample: Vec<IndexMap<&'static str, Option<String>>>,
}

impl Learned {
    /// With up to `sample` facts of each relation.
    pub fn new(network: &Network, state: &State, sample: usize) -> Self {
        let relations = state
            .relations()
            .map(|(relation, facts)| (relation.clone(), facts.len(), facts.rows().take(sample).collect()));
        Self { state: StateSummary::new(network, state), relations: relations.collect() }
    }

    pub(super) fn describe(self, network: &Network) -> (StateSummary, Vec<RelationSummary>) {
        let relations = self.relations.into_iter().map(|(relation, facts, mut rows)| {
            rows.sort_by(|a, b| a.key.cmp(&b.key));
            let sample = rows.iter().map(|row| fields(&relation, row)).collect();
            RelationSummary { holds: network.show_relation(&relation), facts, sample }
        });
        (self.state, relations.collect())
    }
}

fn fields(relation: &Relation, row: &Row) -> IndexMap<&'static str, Option<String>> {
    let key = relation.key.iter().zip(&row.key);
    let key = key.map(|(field, &value)| (field.name(), Some(field.show(value).to_string())));
    let columns = relation.tested.iter().zip(&row.tested).chain(relation.recalled.iter().zip(&row.recalled));
    key.chain(columns.map(|(column, value)| (column.field.name(), value.map(|value| show(column, value)))))
        .collect()
}

/// A column may keep only the range that a value was in.
fn show(Column { field, ranges }: &Column, value: u128) -> String {
    let start = field.show(value);
    match ranges.as_ref().map(|starts| starts.iter().find(|&&next| next > value)) {
        Some(None) => format!("{start}.."),
        Some(Some(next)) if next - 1 > value => format!("{start}..{}", field.show(next - 1)),
        _ => start.to_string(),
    }
}
