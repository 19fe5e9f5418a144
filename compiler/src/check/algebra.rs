//! Claims about terms.

use super::{Context, Decision, Undecided};
use crate::elaborate::Relation;

pub(super) fn decide(_: Context<'_>, _: Relation) -> Decision {
    Err(Undecided::new("this release does not decide it"))
}

pub(super) fn same_as(_new: Context<'_>, _old: Context<'_>) -> Decision {
    Err(Undecided::new("this release does not decide it"))
}
