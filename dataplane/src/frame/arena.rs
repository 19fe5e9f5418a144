//! Where rewritten and tagged frames are built.

use std::ops::Range;

/// Room before a copy for all that can be pushed on it: one VLAN tag, and a state tag of two labels.
/// A switch pushes a VLAN tag only on a frame that has none, so later hops need no more.
const HEADROOM: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Home {
    /// The caller's input, which is never written.
    #[default]
    Input,
    /// The arena, with other copies reading the same bytes.
    Shared,
    /// The arena, with headroom and no other reader.
    Own,
}

/// Refers to the bytes of one copy of a packet.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Frame {
    start: usize,
    len: u32,
    home: Home,
}

impl Frame {
    /// The input itself.
    #[inline(always)]
    pub fn input(bytes: &[u8]) -> Self {
        Self { start: 0, len: bytes.len() as u32, home: Home::Input }
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.len as usize
    }

    #[inline(always)]
    pub fn is_input(self) -> bool {
        self.home == Home::Input
    }

    /// The same bytes, to be copied before any change.
    #[inline(always)]
    pub fn shared(self) -> Self {
        if self.home == Home::Own { Self { home: Home::Shared, ..self } } else { self }
    }

    #[inline(always)]
    fn range(self) -> Range<usize> {
        self.start..self.start + self.len()
    }
}

/// A bump allocator of frames. It grows to the largest batch that it has seen, and then allocates no more.
#[derive(Debug, Default)]
pub(crate) struct Arena {
    bytes: Vec<u8>,
    used: usize,
}

impl Arena {
    pub fn used(&self) -> usize {
        self.used
    }

    /// Frees all that was built since [`Self::used`] returned `used`.
    pub fn truncate(&mut self, used: usize) {
        self.used = used;
    }

    /// The bytes of a frame that descends from `input`.
    #[inline(always)]
    pub fn read<'a>(&'a self, frame: Frame, input: &'a [u8]) -> &'a [u8] {
        if frame.is_input() { input } else { &self.bytes[frame.range()] }
    }

    /// Opens a frame for changes, after copying it unless it is the only reader of its bytes.
    #[inline(always)]
    pub fn edit<'a>(&'a mut self, frame: &'a mut Frame, input: &[u8]) -> Editor<'a> {
        if frame.home != Home::Own {
            let start = self.used + HEADROOM;
            self.used = (start + frame.len()).next_multiple_of(16);
            if self.used > self.bytes.len() {
                self.grow();
            }
            if frame.is_input() {
                self.bytes[start..start + input.len()].copy_from_slice(input);
            } else {
                self.bytes.copy_within(frame.range(), start);
            }
            (frame.start, frame.home) = (start, Home::Own);
        }
        Editor { arena: &mut self.bytes, frame }
    }

    #[cold]
    fn grow(&mut self) {
        self.bytes.resize(self.used + (64 << 10), 0);
    }
}

/// A frame that may be changed.
pub(crate) struct Editor<'a> {
    arena: &'a mut [u8],
    frame: &'a mut Frame,
}

impl Editor<'_> {
    #[inline(always)]
    pub fn bytes(&mut self) -> &mut [u8] {
        &mut self.arena[self.frame.range()]
    }

    /// Inserts bytes at `at`, moving those before them into the headroom.
    #[inline(always)]
    pub fn insert<const N: usize>(&mut self, at: usize, bytes: [u8; N]) {
        let start = self.frame.start - N;
        self.move_head(at, start);
        self.frame.len += N as u32;
        super::put(self.arena, start + at, bytes);
    }

    /// Removes `count` bytes at `at`.
    #[inline(always)]
    pub fn remove(&mut self, at: usize, count: usize) {
        self.move_head(at, self.frame.start + count);
        self.frame.len -= count as u32;
    }

    #[inline(always)]
    fn move_head(&mut self, length: usize, to: usize) {
        let from = std::mem::replace(&mut self.frame.start, to);
        // The usual head is the two addresses, which a move of fixed size handles without a call.
        if length == super::TYPE_OFFSET {
            let addresses: [u8; super::TYPE_OFFSET] = super::bytes_at(self.arena, from);
            super::put(self.arena, to, addresses);
        } else {
            self.arena.copy_within(from..from + length, to);
        }
    }
}
