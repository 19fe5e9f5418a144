//! Arrays with a place for each packet of a batch.

use std::ops::{Index, IndexMut, Range};

/// How many frames the engine takes through each stage together.
pub const BATCH: usize = 128;

/// A packet's place in its batch.
pub(crate) type Slot = usize;

/// A value for each packet. Indexing needs no bounds check, since [`BATCH`] is a power of two.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub(crate) struct PerPacket<T>(pub [T; BATCH]);

impl<T: Copy + Default> Default for PerPacket<T> {
    fn default() -> Self {
        Self([T::default(); BATCH])
    }
}

impl<T> Index<Slot> for PerPacket<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, slot: Slot) -> &T {
        &self.0[slot % BATCH]
    }
}

impl<T> IndexMut<Slot> for PerPacket<T> {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.0[slot % BATCH]
    }
}

/// Some of a batch's packets. Filtering them takes no branch.
#[derive(Clone, Debug, Default)]
pub(crate) struct Slots {
    slots: PerPacket<u8>,
    len: usize,
}

impl Slots {
    /// Replaces the list with those of `slots` that are `wanted`.
    #[inline(always)]
    pub fn select(&mut self, slots: impl Iterator<Item = Slot>, mut wanted: impl FnMut(Slot) -> bool) {
        let mut len = 0;
        for slot in slots {
            self.slots[len] = slot as u8;
            len += usize::from(wanted(slot));
        }
        self.len = len;
    }

    /// Replaces the list with those of the first `count` packets that are marked, eight at a time.
    #[inline(always)]
    pub fn select_marked(&mut self, count: usize, marks: &PerPacket<bool>) {
        const EACH_BYTE: u64 = 0x0101_0101_0101_0101;
        /// For each byte, the places of its set bits, one in each byte of a word.
        static PLACES: [u64; 256] = {
            let (mut places, mut byte) = ([0; 256], 1usize);
            while byte < 256 {
                places[byte] = places[byte & (byte - 1)] << 8 | byte.trailing_zeros() as u64;
                byte += 1;
            }
            places
        };
        let mut len = 0;
        for (group, eight) in marks.0.as_chunks::<8>().0.iter().enumerate().take(count.div_ceil(8)) {
            let within = u64::MAX >> (8 * (8 * group + 8).saturating_sub(count));
            let bits =
                (u64::from_le_bytes(eight.map(u8::from)) & within).wrapping_mul(0x0102_0408_1020_4080) >> 56;
            let slots = PLACES[bits as usize] + 8 * group as u64 * EACH_BYTE;
            self.slots.0[len..len + 8].copy_from_slice(&slots.to_le_bytes());
            len += bits.count_ones() as usize;
        }
        self.len = len;
    }

    #[inline(always)]
    pub fn push(&mut self, slot: Slot) {
        self.push_if(true, slot);
    }

    #[inline(always)]
    pub fn push_if(&mut self, condition: bool, slot: Slot) {
        self.slots[self.len] = slot as u8;
        self.len += usize::from(condition);
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Keeps the packets that are `wanted`.
    #[inline(always)]
    pub fn retain(&mut self, mut wanted: impl FnMut(Slot) -> bool) {
        // Reads wait for earlier writes whose addresses are unknown, so no address may depend on a slow `wanted`.
        let (mut are_wanted, mut kept) = (PerPacket::default(), 0);
        for (index, slot) in first(self.len).zip(self.iter()) {
            are_wanted[index] = wanted(slot);
            kept += usize::from(are_wanted[index]);
        }
        if kept != 0 && kept != self.len {
            let (all, mut len) = (self.slots, 0);
            for index in first(self.len) {
                self.slots[len] = all[index];
                len += usize::from(are_wanted[index]);
            }
        }
        self.len = kept;
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The packet at this place in the list.
    #[inline(always)]
    pub fn get(&self, index: usize) -> Slot {
        self.slots[index].into()
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Slot> {
        self.slots.0[..self.len].iter().map(|&slot| slot.into())
    }
}

/// The slots of a batch of `count` packets, in a form that lets the compiler vectorize loops over them.
#[inline(always)]
pub(crate) fn first(count: usize) -> Range<Slot> {
    0..count.min(BATCH)
}
