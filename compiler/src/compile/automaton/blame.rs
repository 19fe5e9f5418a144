//! Says which parts of a policy make packets need so many states.

use rustc_hash::FxHashSet;

use crate::compile::evaluate::Evaluator;
use crate::compile::state::{State, StateId};
use crate::error::Problem;
use crate::source::Span;

/// Looking at more states than this, for each suspect, takes long and changes little.
const MOST_STATES: usize = 20_000;
const MOST_COMPARISONS: usize = 30_000_000;

/// Points `problem` at the formulas and variables without which the fewest of these states would be left.
pub(super) fn costliest(mut problem: Problem, states: &[StateId], evaluator: &Evaluator<'_>) -> Problem {
    if !problem.is_limit() {
        return problem;
    }
    let provenance = &evaluator.core.provenance;
    let states = &states[..states.len().min(MOST_STATES)];
    // A formula in a `for` or a function stands for all its copies.
    let mut spans: Vec<Span> =
        provenance.temporal.values().chain(provenance.locals.values()).copied().collect();
    spans.sort_unstable_by_key(|span| (span.start, span.end));
    spans.dedup();
    if states.len() < 2 {
        // The explosion came within one record, before any of its states was reached.
        return spans
            .into_iter()
            .fold(problem, |problem, span| problem.also(span, "packets must remember this"));
    }
    let mut left: Vec<(usize, Span)> = Vec::new();
    for span in spans.into_iter().take(MOST_COMPARISONS / states.len()) {
        let formulas =
            evaluator.formulas.each().filter(|(pred, _)| provenance.temporal.get(pred) == Some(&span));
        let bits: FxHashSet<_> = formulas.flat_map(|(_, bits)| bits).collect();
        let without = |&id: &StateId| {
            evaluator.states[id]
                .without(|bit| bits.contains(&bit), |local| provenance.locals.get(&local) == Some(&span))
        };
        left.push((states.iter().map(without).collect::<FxHashSet<State>>().len(), span));
    }
    left.sort_by_key(|&(count, _)| count);
    for (count, span) in left.into_iter().filter(|&(count, _)| count < states.len()).take(5) {
        problem = problem
            .also(span, format!("this multiplies the states by {:.1}", states.len() as f64 / count as f64));
    }
    problem
}
