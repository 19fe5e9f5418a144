//! Decides whether an arrival that would change the facts can change any future.

use super::State;
use crate::Headers;
use crate::tables::Network;

#[derive(Clone, Debug, Default)]
pub(super) struct Judge {}

impl Judge {
    /// Taking every new fact for relevant is sound, but may send more to the control thread than is needed.
    pub fn is_relevant(&mut self, _: &Network, _: &State, _: &Headers) -> bool {
        true
    }
}
