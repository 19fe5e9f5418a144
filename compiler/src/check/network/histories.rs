//! Runs of several packets, for policies with `seen` and `latest`.

use super::{Aim, Found, Inquiry, Trip};
use crate::check::history::{Fate, search};

/// Called when some answers to the policy's questions allow the aim, and no simple run has shown it.
pub(super) fn find(inquiry: &Inquiry<'_>, trip: &Trip, aim: Aim) -> Found {
    // The search is exact for earlier packets and for comparisons of two fields, both of which count as history.
    let is_of_use = inquiry.all_preds.iter().any(|&pred| inquiry.cx.core.terms.pred_facts(pred).has_history);
    if !is_of_use || !matches!(aim, Aim::Arrival | Aim::Loss) {
        return Err(inquiry.depends_on_state());
    }
    let fate = Fate { from: trip.from, to: trip.to, sinks: &trip.sinks, is_met: aim == Aim::Arrival };
    let Some(packets) = search(inquiry.cx, fate)? else { return Ok(None) };
    inquiry.confirm(trip, aim, &packets)?.map(Some).ok_or_else(|| inquiry.depends_on_state())
}
