//! Fetches the memory that the next inputs lie in, while the processor works on these.
//!
//! A loop that only waits for memory leaves the processor idle, and the other loops leave memory idle. So the first
//! and the last stage each fetch a little for every packet that they handle.

use crate::cpu::prefetch;

const CACHE_LINE: usize = 64;

#[derive(Clone, Copy, Debug)]
pub(super) struct Upcoming<'a> {
    bytes: &'a [u8],
    /// How far apart the fetches are. Each input makes two.
    stride: usize,
}

impl<'a> Upcoming<'a> {
    /// Spreads `bytes` over this many inputs. If that skips lines, the frames are large and mostly never read.
    pub fn new(bytes: &'a [u8], inputs: usize) -> Self {
        let stride = bytes.len().div_ceil(2 * inputs.max(1));
        // Fetching an address that is not mapped would walk the page tables each time.
        if (1..=CACHE_LINE).contains(&stride) {
            Self { bytes, stride }
        } else {
            Self { bytes: &[0], stride: 0 }
        }
    }

    /// The share of one stage, for the batch that starts with this input.
    #[inline(always)]
    pub fn first_half(self, input: usize) -> Self {
        self.skip(input * self.stride)
    }

    #[inline(always)]
    pub fn second_half(self, input: usize) -> Self {
        self.skip(self.bytes.len() / 2 + input * self.stride)
    }

    #[inline(always)]
    fn skip(self, length: usize) -> Self {
        Self { bytes: &self.bytes[length.min(self.bytes.len())..], ..self }
    }

    #[inline(always)]
    pub fn fetch(self, slot: usize) {
        prefetch(self.bytes, slot * self.stride);
    }
}
