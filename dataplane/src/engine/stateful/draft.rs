//! What speculative batches have done that is not yet final.

use smallvec::SmallVec;
use tagline_compiler::state::State;
use tagline_compiler::tables::Change;

use super::settlement::Settlement;
use crate::SharedState;
use crate::classify::RuleId;
use crate::datapath::memory::{CellId, Memory};
use crate::engine::hits::Hits;

#[derive(Debug, Default)]
pub(super) struct Draft {
    /// The rules that were counted: folded ones, and those that the copies of a multicast hit.
    pub hits: Vec<RuleId>,
    pub unfolded_hits: Vec<RuleId>,
    /// More folded rules, each with how often it was counted.
    pub repeated_hits: Vec<(RuleId, u32)>,
    /// Indexed by cell: all that is to be added, and subtracted.
    moves: Vec<[u128; 2]>,
    moved: Vec<CellId>,
    /// The packets whose facts had no room.
    pub refused: u64,
}

impl Draft {
    pub fn new(memory: &Memory) -> Self {
        Self { moves: vec![[0; 2]; memory.cells.len()], ..Self::default() }
    }

    #[inline]
    pub fn add(&mut self, cell: CellId, change: Change, amount: u128) {
        if self.moves[cell] == [0; 2] && amount > 0 {
            self.moved.push(cell);
        }
        self.moves[cell][usize::from(change == Change::Subtract)] += amount;
    }

    /// Makes the sums and refusals part of the state, unless a variable might have left its window on the way.
    /// The caller holds the read lock.
    pub fn commit(
        &mut self,
        shared: &SharedState,
        state: &State,
        memory: &Memory,
        settlement: &Settlement,
    ) -> bool {
        if !self.moved.is_empty() || self.refused > 0 {
            let mut ledger = shared.ledger();
            let mut values = SmallVec::<[_; 4]>::new();
            for &cell in &self.moved {
                let name = (memory.cells[cell].variable, memory.cells[cell].switch);
                let old = ledger.variables.get(&name).copied().unwrap_or(settlement.values[cell]);
                let Some(new) = moved_within(old, self.moves[cell], settlement.windows[cell]) else {
                    return false;
                };
                values.push((name, new));
            }
            ledger.variables.extend(values);
            if self.refused > 0 {
                ledger.refused += self.refused;
                ledger.warn_of_refusals(state);
            }
        }
        self.clear();
        true
    }

    /// Takes back the hits, and forgets the rest.
    pub fn undo(&mut self, hits: &mut Hits, unfolded_hits: &mut [u64]) {
        self.hits.iter().for_each(|&rule| hits.take_back(rule, 1));
        self.repeated_hits.iter().for_each(|&(rule, count)| hits.take_back(rule, count));
        self.unfolded_hits.iter().for_each(|&rule| unfolded_hits[rule as usize] -= 1);
        self.clear();
    }

    fn clear(&mut self) {
        self.hits.clear();
        self.repeated_hits.clear();
        self.unfolded_hits.clear();
        self.moved.drain(..).for_each(|cell| self.moves[cell] = [0; 2]);
        self.refused = 0;
    }
}

/// The value after some additions and subtractions, if every order of them gives the same and stays in the window.
fn moved_within(value: u64, [added, subtracted]: [u128; 2], [low, high]: [u64; 2]) -> Option<u64> {
    let (value, max) = (u128::from(value), u128::from(u64::MAX));
    let (least, greatest) = (value.saturating_sub(subtracted), max.min(value + added));
    let end = match (added, subtracted) {
        (_, 0) => greatest,
        (0, _) => least,
        _ if subtracted > value || value + added > max => return None,
        _ => greatest - subtracted,
    };
    (least >= low.into() && greatest <= high.into()).then_some(end as u64)
}
