//! Questions about packet variables.

use super::{Context, Decision, Undecided};
use crate::amount::Counter;
use crate::elaborate::Measure;
use crate::term::PredId;

pub(super) fn answer(_: Context<'_>, _: Measure, _: Counter, _: PredId, _: PredId) -> Decision {
    Err(Undecided::new("this release does not decide it"))
}
