//! What a switch's tables have decided for a packet so far, beside its key.

use std::hint::select_unpredictable;

use crate::Datapath;
use crate::datapath::plan::{Effect, ExitId, SAME_EXIT};
use crate::frame::FieldSet;
use crate::frame::key::{KeyMut, Word};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Progress {
    /// What the packet's `port` stands for.
    pub exit: ExitId,
    pub assigned: FieldSet,
}

impl Progress {
    /// Makes an effect's assignments. Those to fields that the frame lacks reach the key, where nothing reads them.
    #[inline(always)]
    pub fn apply(&mut self, effect: &Effect, key: &mut impl KeyMut, datapath: &Datapath) {
        self.apply_where(effect, key, datapath, |_, _| true);
    }

    /// Makes the assignments to fields whose needs are met.
    #[inline(always)]
    pub fn apply_where<K: KeyMut>(
        &mut self,
        effect: &Effect,
        key: &mut K,
        datapath: &Datapath,
        are_met: impl Fn(&K, u64) -> bool,
    ) {
        self.exit = select_unpredictable(effect.exit == SAME_EXIT, self.exit, effect.exit);
        key[Word::Place] = key[Word::Place] & effect.place.0 | effect.place.1;
        if !effect.edits.is_empty() {
            self.assigned.add(effect.assigned);
            for edit in effect.edits.of(&datapath.edits) {
                if are_met(key, edit.needs.into()) {
                    key[edit.word] = key[edit.word] & edit.keep | edit.set;
                }
            }
        }
    }
}
