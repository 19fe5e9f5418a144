//! How much of each packet variable must be kept.
//!
//! A variable's *horizon* is the value from which on no test can tell any difference, now or after any writes.
//! Greater values are kept as the horizon itself, which gives a latency that grows around a loop finitely many
//! states. Minimizing the automaton then merges what else cannot be told apart.

use rustc_hash::FxHashMap;

use crate::amount::{Amount, AmountId, Amounts, Counter, Operator};
use crate::term::{LocalId, Pred, PredId, Term, TermId, Terms};

/// Every value must be kept.
const UNBOUNDED: u64 = u64::MAX;

#[derive(Default)]
pub(crate) struct Horizons {
    each: FxHashMap<LocalId, u64>,
    /// The values at which a test of packet variables against a constant may change its mind.
    thresholds: Vec<u64>,
}

impl Horizons {
    pub fn new(terms: &Terms, reachable: &[TermId], preds: &[PredId]) -> Self {
        let (mut horizons, amounts) = (Self::default(), &terms.amounts);
        for &pred in preds {
            if let Pred::Compare(left, _, right) = terms[pred] {
                for (side, other) in [(left, right), (right, left)] {
                    let needed = amounts.constant(other).map_or(UNBOUNDED, |bound| bound.saturating_add(1));
                    horizons.require(amounts, side, needed, false);
                    if let Some(bound) =
                        amounts.constant(other).filter(|_| terms.pred_facts(pred).is_stateful)
                    {
                        horizons.thresholds.extend([bound, needed]);
                    }
                }
            }
        }
        for write in reachable.iter().filter_map(|&term| terms.write(term)) {
            horizons.require(amounts, write.amount, UNBOUNDED, false);
        }
        let writes = reachable.iter().filter_map(|&term| match terms[term] {
            Term::Compute(counter, amount) => Some((counter, amount)),
            _ => None,
        });
        let writes: Vec<(Counter, AmountId)> = writes.collect();
        let variables =
            writes.iter().map(|(counter, _)| counter.id).collect::<rustc_hash::FxHashSet<_>>().len();
        // What still grows once it has had time to pass through every variable goes round a cycle, as in `x -= 1`.
        for round in 0.. {
            let mut has_grown = false;
            for &(counter, amount) in &writes {
                has_grown |= horizons.require(amounts, amount, horizons.of(counter), round > variables);
            }
            if !has_grown {
                break;
            }
        }
        horizons
    }

    pub fn thresholds(&self) -> impl Iterator<Item = u64> + '_ {
        self.thresholds.iter().copied()
    }

    /// 0 if nothing depends on the variable.
    pub fn of(&self, counter: Counter) -> u64 {
        self.each.get(&counter.id).copied().unwrap_or(0)
    }

    /// Raises horizons until the expression is exact up to `needed`, and says whether any rose.
    fn require(&mut self, amounts: &Amounts, root: AmountId, needed: u64, gives_up: bool) -> bool {
        let (mut needs, mut has_grown) = (FxHashMap::from_iter([(root, needed)]), false);
        for part in amounts.parts(root).into_iter().rev() {
            let needed = needs.get(&part).copied().unwrap_or(0);
            match amounts[part] {
                _ if needed == 0 => {}
                Amount::Variable(counter) if needed > self.of(counter) => {
                    self.each.insert(counter.id, if gives_up { UNBOUNDED } else { needed });
                    has_grown = true;
                }
                Amount::Apply(operator, left, right) => {
                    let (of_left, of_right) = match (operator, amounts.constant(right)) {
                        (Operator::Subtract, Some(taken)) => (needed.saturating_add(taken), 0),
                        (Operator::Divide, Some(divisor)) => (needed.saturating_mul(divisor), 0),
                        (Operator::Subtract | Operator::Divide, None) => {
                            (UNBOUNDED, amounts.constant(left).unwrap_or(UNBOUNDED))
                        }
                        (Operator::Min, cap) => {
                            let needed = needed.min(cap.or(amounts.constant(left)).unwrap_or(UNBOUNDED));
                            (needed, needed)
                        }
                        _ => (needed, needed),
                    };
                    for (operand, needed) in [(left, of_left), (right, of_right)] {
                        needs
                            .entry(operand)
                            .and_modify(|known| *known = needed.max(*known))
                            .or_insert(needed);
                    }
                }
                _ => {}
            }
        }
        has_grown
    }
}
