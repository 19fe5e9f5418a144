//! Looks facts up by a key that is cut straight from a packet's.

use smallvec::SmallVec;
use tagline_compiler::Field;
use tagline_compiler::state::{Recalled, State};
use tagline_compiler::tables::RelationId;

use crate::batch::{BATCH, PerPacket, Slot, Slots};
use crate::frame::key::{AnyKey, Keys, Piece, Site, Word};

/// Scratch space for the keys of a batch, word by word.
pub(crate) type KeyColumns = Vec<[u64; BATCH]>;

#[derive(Debug)]
pub(crate) struct Probe {
    pub relation: RelationId,
    /// What a frame must have to make a key.
    needs: u64,
    words: SmallVec<[Source; 2]>,
}

#[derive(Clone, Copy, Debug)]
enum Source {
    Constant(u64),
    Piece(Piece),
    /// Its two pieces make one word.
    Port,
    Switch,
}

impl Source {
    #[inline(always)]
    fn read(self, key: &impl AnyKey, switch: u64) -> u64 {
        match self {
            Self::Constant(value) => value,
            Self::Piece(piece) => piece.read(key),
            Self::Port => key.value(Field::Port).unwrap_or(0) as u64,
            Self::Switch => switch,
        }
    }
}

const fn is_wide(field: Field) -> bool {
    field.bits() > u64::BITS
}

impl Probe {
    /// A probe whose key has no parts yet.
    pub fn new(relation: RelationId) -> Self {
        Self { relation, needs: 0, words: SmallVec::new() }
    }

    /// Makes the key only of frames that have this field.
    pub fn require(&mut self, field: Field) {
        self.needs |= Site::of(field).needs;
    }

    /// Takes the next part of the key, which is a `part`, from a field. Fails if they differ in their words.
    pub fn push_field(&mut self, part: Field, field: Field) -> Option<()> {
        self.require(field);
        let Site { low, high, .. } = Site::of(field);
        match field {
            Field::Switch => self.words.push(Source::Switch),
            Field::Port => self.words.push(Source::Port),
            _ => self.words.extend([low].into_iter().chain(high).map(Source::Piece)),
        }
        (is_wide(part) == is_wide(field)).then_some(())
    }

    /// Fails if the value does not fit.
    pub fn push_constant(&mut self, part: Field, value: u128) -> Option<()> {
        self.words.push(Source::Constant(value as u64));
        self.words.extend(is_wide(part).then_some(Source::Constant((value >> 64) as u64)));
        (value <= part.all_ones()).then_some(())
    }

    #[inline(always)]
    pub fn has_key(&self, keys: &Keys, slot: Slot) -> bool {
        keys.column(Word::Kind)[slot] & self.needs == self.needs
    }

    /// The newest row for one packet.
    #[inline]
    pub fn find<'s>(&self, state: &'s State, key: &impl AnyKey, switch: u64) -> Option<Recalled<'s>> {
        let (facts, read) = (state.facts(self.relation), |source: Source| source.read(key, switch));
        match self.words[..] {
            _ if !key.has(self.needs) => None,
            [only] => facts.newest(&[read(only)]),
            [first, second] => facts.newest(&[read(first), read(second)]),
            _ => facts.newest(&self.words.iter().copied().map(read).collect::<SmallVec<[u64; 8]>>()),
        }
    }

    /// The newest row for each of some packets, which must all [have a key](Self::has_key).
    #[inline(always)]
    pub fn find_each<'s>(
        &self,
        state: &'s State,
        (keys, switches): (&Keys, &PerPacket<u64>),
        slots: &Slots,
        columns: &mut KeyColumns,
        mut found: impl FnMut(Slot, Option<Recalled<'s>>),
    ) {
        if columns.len() < self.words.len() {
            columns.resize(self.words.len(), [0; BATCH]);
        }
        for (&source, column) in self.words.iter().zip(&mut *columns) {
            let words = column.iter_mut().zip(slots.iter());
            match source {
                Source::Piece(piece) => words.for_each(|(word, slot)| *word = piece.read(&keys.key(slot))),
                _ => words.for_each(|(word, slot)| *word = source.read(&keys.key(slot), switches[slot])),
            }
        }
        state.facts(self.relation).newest_of_each(
            columns,
            slots.len(),
            #[inline(always)]
            |index, row| found(slots.get(index), row),
        );
    }
}
