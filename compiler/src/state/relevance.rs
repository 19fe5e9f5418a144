//! Decides whether an arrival that would change the facts can change any future.

use super::State;
use crate::Headers;
use crate::tables::{Network, Past, Schema, Value};

#[derive(Clone, Debug, Default)]
pub(super) struct Judge {}

impl Judge {
    /// Taking every new fact for relevant is sound, but may send more to the control thread than is needed.
    pub fn is_relevant(&mut self, _: &Network, _: &State, _: &Headers) -> bool {
        true
    }
}

impl Network {
    /// Whether only relevant packets are learned. If not, some others may be too, which changes no forwarding.
    ///
    /// It is not so where earlier packets are mixed with deliveries, variables, lengths or state tags.
    pub fn is_relevance_exact(&self) -> bool {
        let schema = &self.schema;
        schema.relations.is_empty()
            || schema.asks_only_about_arrivals() && schema.variables.is_empty() && self.tag_count() <= 1
    }
}

impl Schema {
    fn asks_only_about_arrivals(&self) -> bool {
        self.relations.iter().all(|relation| relation.past == Past::Arrivals)
            && !self.values.iter().any(|value| {
                matches!(value, Value::Length | Value::Variable(..) | Value::Apply(..) | Value::Compare(..))
            })
    }
}
