//! What every report says of the state.

use std::fmt;

use indexmap::IndexMap;
use serde::Serialize;
use tagline_compiler::state::State;
use tagline_compiler::tables::Network;

/// The fields are the JSON keys.
#[derive(Serialize)]
pub struct StateSummary {
    pub variables: IndexMap<String, u64>,
    pub facts: usize,
    pub facts_refused: u64,
    pub facts_undecided: u64,
    #[serde(skip)]
    keeps_facts: bool,
}

impl StateSummary {
    pub fn new(network: &Network, state: &State) -> Self {
        Self {
            variables: state.variables(network).into_iter().collect(),
            facts: state.fact_count(),
            facts_refused: state.refused(),
            facts_undecided: state.undecided(),
            keeps_facts: !network.schema.relations.is_empty(),
        }
    }
}

/// A line for each variable and one for the facts; nothing for a stateless policy.
impl fmt::Display for StateSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.variables.iter().try_for_each(|(name, value)| writeln!(f, "variable {name} = {value}"))?;
        if self.keeps_facts || self.facts_refused > 0 {
            writeln!(f, "facts    {} held, {} refused", self.facts, self.facts_refused)?;
        }
        if self.facts_undecided > 0 {
            writeln!(
                f,
                "         {} packets learned without a proof that they are relevant",
                self.facts_undecided
            )?;
        }
        Ok(())
    }
}
