//! Claims about the network under the program's policy.

use super::{Context, Decision, Undecided};
use crate::elaborate::Property;

pub(super) fn decide(_: Context<'_>, _: Property) -> Decision {
    Err(Undecided::new("this release does not decide it"))
}
