//! Where rewritten and tagged frames are built.

use std::ops::Range;

use super::{TYPE_OFFSET, bytes_at, put};

/// Room before a copy for all that can be pushed on it: one VLAN tag, and a state tag of two labels.
/// A switch pushes a VLAN tag only on a frame that has none, so later hops need no more.
const HEADROOM: usize = 16;

/// Marks the start of a frame whose bytes others read too. Any other has headroom, and no other reader.
const SHARED: usize = 1 << (usize::BITS - 1);
/// The start of the caller's input, which is never written. It counts as shared.
const INPUT: usize = usize::MAX;

/// Refers to the bytes of one copy of a packet.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Frame {
    start: usize,
    len: u32,
    /// Its length on the wire, of which a capture may hold less.
    pub original_length: u32,
}

impl Frame {
    /// The input itself.
    #[inline(always)]
    pub fn input(bytes: &[u8], original_length: u32) -> Self {
        Self { start: INPUT, len: bytes.len() as u32, original_length }
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.len as usize
    }

    #[inline(always)]
    pub fn is_input(self) -> bool {
        self.start == INPUT
    }

    /// The same bytes, to be copied before any change.
    #[inline(always)]
    pub fn shared(self) -> Self {
        Self { start: self.start | SHARED, ..self }
    }

    #[inline(always)]
    fn range(self) -> Range<usize> {
        let start = self.start & !SHARED;
        start..start + self.len()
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
    pub fn read<'a>(&'a self, frame: Frame, input: impl FnOnce() -> &'a [u8]) -> &'a [u8] {
        if frame.is_input() { input() } else { &self.bytes[frame.range()] }
    }

    /// Opens a frame for changes, after copying it unless it is the only reader of its bytes.
    #[inline(always)]
    pub fn edit<'a, 'i>(&'a mut self, frame: &'a mut Frame, input: impl FnOnce() -> &'i [u8]) -> Editor<'a> {
        if frame.start & SHARED != 0 {
            if frame.is_input() {
                self.copy_input(frame, input());
            } else {
                let (old, start) = (frame.range(), self.allot(frame));
                self.bytes.copy_within(old, start);
            }
        }
        Editor { arena: &mut self.bytes, frame }
    }

    /// Gives a frame that is its input bytes of its own, and returns them.
    #[inline(always)]
    pub fn copy_input(&mut self, frame: &mut Frame, input: &[u8]) -> &mut [u8] {
        let start = self.allot(frame);
        let own = &mut self.bytes[start..][..input.len()];
        copy(input, own);
        own
    }

    /// Moves a frame to fresh room, and returns where that starts.
    #[inline(always)]
    fn allot(&mut self, frame: &mut Frame) -> usize {
        frame.start = self.used + HEADROOM;
        self.used = (frame.start + frame.len() + 15) & !15;
        if self.used > self.bytes.len() {
            self.grow();
        }
        frame.start
    }

    #[cold]
    fn grow(&mut self) {
        self.bytes.resize(self.used + (64 << 10), 0);
    }
}

/// Copies `from` to as many bytes. The smallest frames take two overlapping moves, and no call.
#[inline(always)]
fn copy(from: &[u8], to: &mut [u8]) {
    const MOVE: usize = 32;
    if (MOVE..=2 * MOVE).contains(&from.len()) {
        put::<MOVE>(to, 0, bytes_at(from, 0));
        put::<MOVE>(to, from.len() - MOVE, bytes_at(from, from.len() - MOVE));
    } else {
        to.copy_from_slice(from);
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

    /// The `N` bytes that follow the two addresses, if the frame has them.
    #[inline(always)]
    pub fn after_addresses<const N: usize>(&self) -> Option<[u8; N]> {
        (self.frame.len() >= TYPE_OFFSET + N).then(|| bytes_at(self.arena, self.frame.start + TYPE_OFFSET))
    }

    /// Calls a function that is not inlined, in a way that lets the caller keep its frame in registers.
    #[inline(always)]
    pub fn lend<R>(self, edit: impl FnOnce(Editor<'_>) -> R) -> R {
        let mut frame = *self.frame;
        let result = edit(Editor { arena: self.arena, frame: &mut frame });
        *self.frame = frame;
        result
    }

    /// Replaces `OLD` bytes that follow the two addresses, which move instead of the rest of the frame.
    #[inline(always)]
    pub fn splice<const OLD: usize, const NEW: usize>(&mut self, bytes: [u8; NEW]) {
        let (end, longer) = (self.frame.start + TYPE_OFFSET + OLD, OLD.max(NEW));
        let head = &mut self.arena[end - longer - TYPE_OFFSET..end];
        let addresses: [u8; TYPE_OFFSET] = bytes_at(head, longer - OLD);
        put(head, longer - NEW, addresses);
        put(head, longer - NEW + TYPE_OFFSET, bytes);
        self.frame.start = end - NEW - TYPE_OFFSET;
        self.frame.len = self.frame.len + NEW as u32 - OLD as u32;
        self.frame.original_length =
            self.frame.original_length.saturating_add_signed(NEW as i32 - OLD as i32);
    }

    /// Inserts bytes at `at`, moving those before them into the headroom.
    #[inline(always)]
    pub fn insert<const N: usize>(&mut self, at: usize, bytes: [u8; N]) {
        let start = self.frame.start - N;
        self.move_head(at, start);
        self.frame.len += N as u32;
        self.frame.original_length = self.frame.original_length.saturating_add(N as u32);
        put(self.arena, start + at, bytes);
    }

    /// Removes `count` bytes at `at`.
    #[inline(always)]
    pub fn remove(&mut self, at: usize, count: usize) {
        self.move_head(at, self.frame.start + count);
        self.frame.len -= count as u32;
        self.frame.original_length = self.frame.original_length.saturating_sub(count as u32);
    }

    fn move_head(&mut self, length: usize, to: usize) {
        let from = std::mem::replace(&mut self.frame.start, to);
        self.arena.copy_within(from..from + length, to);
    }
}
