//! Questions about packet variables.
//!
//! In general they are undecidable. `minimum` and `maximum` search the network's graph with the variable's exact value
//! in each place. That ends if the values are few, if worse values can be dropped, or if a cycle that only raises the
//! variable shows that it has no bound. Otherwise the search gives up.

mod flow;

use super::network::{Aim, Answers, Inquiry, Lean, Model, Search, Trip, Way};
use super::{Context, Decision, Evidence, Finding, Undecided, Verdict};
use crate::amount::Counter;
use crate::elaborate::Measure;
use crate::term::PredId;

/// How many of the best ways are kept, in case they depend on the network's state.
const MOST_WAYS: usize = 8;

pub(super) fn answer(
    cx: Context<'_>,
    measure: Measure,
    counter: Counter,
    from: PredId,
    to: PredId,
) -> Decision {
    let (inquiry, trip) = (Inquiry::new(cx, &[from, to]), Trip::new(cx, from, to, to));
    let (value, evidence) = match measure {
        Measure::Minimum => extreme(&inquiry, &trip, counter, Lean::DOWN)?,
        Measure::Maximum => extreme(&inquiry, &trip, counter, Lean::UP)?,
        Measure::Maxflow => flow::greatest(&inquiry, &trip, counter)?,
    };
    Ok(Finding { verdict: Verdict::Value(value), evidence })
}

type Answer = Result<(Option<u64>, Vec<Evidence>), Undecided>;

fn extreme(inquiry: &Inquiry<'_>, trip: &Trip, counter: Counter, lean: Lean) -> Answer {
    let model = &mut Model::new(inquiry, trip, Some((counter, lean)), Answers::Any);
    let (mut search, mut best, mut ways) = (Search::for_goals(model)?, None, Vec::<Way>::new());
    let ideal = if lean == Lean::UP { u64::MAX } else { 0 };
    while (best != Some(ideal) || !model.is_exact)
        && let Some(visit) = search.next(model)?
    {
        for &(value, set) in &model.moves(visit.place)?.goals {
            let is_wanted = value.zip(best).is_none_or(|(value, best)| {
                lean.prefers(value, best) && (value != best || ways.len() < MOST_WAYS)
            });
            if is_wanted && let Some(way) = search.way(model, visit, set)? {
                if best.replace(value.ok_or_else(|| inquiry.depends_on_state())?) != value {
                    ways.clear();
                }
                ways.push(way);
            }
        }
    }
    let Some((value, way)) = best.zip(ways.first()) else { return Ok((None, Vec::new())) };
    let (name, aim) = (inquiry.counter_name(counter), Aim::Value(counter, value));
    let (shown, summary) = if way.is_pumped && model.is_exact {
        // One round may be too few for a later test, and then there is no short way to show.
        let shown = inquiry.show(model, trip, Aim::Arrival, way).unwrap_or_default();
        (shown, format!("a packet can go round a cycle until `{name}` stops growing"))
    } else {
        let shown = match model.is_exact {
            true => inquiry.show(model, trip, aim, way)?,
            // No answers give a better value, so a run that gives this one settles it.
            false => inquiry.try_out(model, trip, aim, &ways)?.ok_or_else(|| inquiry.depends_on_state())?,
        };
        (shown, format!("this packet leaves with {name} = {value}"))
    };
    Ok((Some(value), vec![Evidence { summary, ..shown }]))
}
