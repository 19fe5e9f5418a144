//! Runs of several packets, for policies with `seen` and `latest`.

use super::{Aim, Found, Inquiry, Trip};

/// Called when some answers to the policy's questions allow the aim, and no simple run has shown it.
pub(super) fn find(inquiry: &Inquiry<'_>, _trip: &Trip, _aim: Aim) -> Found {
    Err(inquiry.depends_on_state())
}
