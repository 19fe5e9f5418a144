//! Arrays with a place for each packet of a batch.

use std::ops::{Deref, DerefMut, Index, IndexMut};

/// How many frames the engine takes through each stage together.
pub const BATCH: usize = 128;

/// A packet's place in its batch.
pub(crate) type Slot = u8;

/// A value for each packet. Indexing needs no bounds check, since [`BATCH`] is a power of two.
#[derive(Clone, Debug)]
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
        &self.0[usize::from(slot) % BATCH]
    }
}

impl<T> IndexMut<Slot> for PerPacket<T> {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.0[usize::from(slot) % BATCH]
    }
}

/// Some of a batch's packets, each at most once.
#[derive(Clone, Debug, Default)]
pub(crate) struct Slots {
    slots: PerPacket<Slot>,
    len: usize,
}

impl Slots {
    /// Adds a packet if it is `wanted`, without a branch. The list must not be full.
    #[inline(always)]
    pub fn push_if(&mut self, slot: Slot, wanted: bool) {
        self.slots[self.len as Slot] = slot;
        self.len += usize::from(wanted);
    }

    #[inline(always)]
    pub fn push(&mut self, slot: Slot) {
        self.push_if(slot, true);
    }
}

impl Deref for Slots {
    type Target = [Slot];

    #[inline(always)]
    fn deref(&self) -> &[Slot] {
        &self.slots.0[..self.len]
    }
}

impl DerefMut for Slots {
    fn deref_mut(&mut self) -> &mut [Slot] {
        &mut self.slots.0[..self.len]
    }
}
