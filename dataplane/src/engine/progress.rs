//! What a switch's tables have decided for a packet so far, beside its key.

use std::hint::select_unpredictable;

use smallvec::SmallVec;
use tagline_compiler::Field;
use tagline_compiler::tables::Destination;

use crate::datapath::memory::{Reading, Recalls};
use crate::datapath::plan::{Edit, Effect, ExitId, SAME_EXIT};
use crate::frame::FieldSet;
use crate::frame::key::{KeyMut, Site, Word};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Progress {
    /// What the packet's `port` stands for.
    pub exit: ExitId,
    pub assigned: FieldSet,
}

impl Progress {
    /// Makes an effect's assignments. Those to fields that the frame lacks reach the key, where nothing reads them.
    #[inline(always)]
    pub fn apply(&mut self, effect: &Effect, key: &mut impl KeyMut, edits: &[Edit]) {
        self.apply_where(effect, key, edits, |_, _| true);
    }

    /// Makes an effect's assignments to `port` and `tag`.
    #[inline(always)]
    pub fn move_to(&mut self, exit: ExitId, (keep, set): (u64, u64), key: &mut impl KeyMut) {
        self.exit = select_unpredictable(exit == SAME_EXIT, self.exit, exit);
        key[Word::Place] = key[Word::Place] & keep | set;
    }

    /// Makes the assignments to fields whose needs are met.
    #[inline(always)]
    pub fn apply_where<K: KeyMut>(
        &mut self,
        effect: &Effect,
        key: &mut K,
        edits: &[Edit],
        are_met: impl Fn(&K, u64) -> bool,
    ) {
        self.move_to(effect.exit, effect.place, key);
        if !effect.edits.is_empty() {
            self.assigned.add(effect.assigned);
            for edit in effect.edits.of(edits) {
                if are_met(key, edit.needs.into()) {
                    edit.apply(key);
                }
            }
        }
    }

    /// Assigns the recalled fields that the frame has, and for which `read` gives a value.
    pub fn recall<K: KeyMut>(
        &mut self,
        recalls: &Recalls,
        key: &mut K,
        mut read: impl FnMut(&Reading, &K) -> Option<u128>,
    ) {
        if let [(field, reading)] = &recalls.fields[..] {
            let value = read(reading, key);
            return self.assign(recalls, key, *field, value);
        }
        let values: SmallVec<[_; 4]> = recalls.fields.iter().map(|(_, reading)| read(reading, key)).collect();
        for (&(field, _), value) in recalls.fields.iter().zip(values) {
            self.assign(recalls, key, field, value);
        }
    }

    #[inline(always)]
    fn assign(&mut self, recalls: &Recalls, key: &mut impl KeyMut, field: Field, value: Option<u128>) {
        let site = Site::of(field);
        let Some(value) = value.filter(|_| key.has(site.needs)) else { return };
        site.split(value)
            .for_each(|(piece, part)| key[piece.word] = key[piece.word] & !piece.mask() | piece.place(part));
        match field {
            Field::Port => self.exit = recalls.exits.find(Destination::from_value(value & field.all_ones())),
            Field::Tag => {}
            _ => self.assigned.add(FieldSet::of(&[field])),
        }
    }
}
