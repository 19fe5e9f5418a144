//! What depends on the processor: its instruction sets, prefetching, huge pages and one vector comparison.

#![allow(unsafe_code)]

/// The instructions that the hot loops use. Only [`Self::detect`] makes any but the portable set.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(crate) struct Instructions {
    has_avx2: bool,
    has_avx512: bool,
}

impl Instructions {
    /// The best that this processor has.
    #[cfg(target_arch = "x86_64")]
    pub fn detect() -> Self {
        let has_avx2 = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("movbe")
            && is_x86_feature_detected!("popcnt");
        // Processors from before VBMI2 lower their clock for AVX-512, by more than it gains here.
        let has_avx512 = has_avx2
            && is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vbmi2");
        Self { has_avx2, has_avx512 }
    }

    /// The best that this processor has.
    #[cfg(not(target_arch = "x86_64"))]
    pub fn detect() -> Self {
        Self::default()
    }

    pub fn without_avx512(self) -> Self {
        Self { has_avx512: false, ..self }
    }

    /// Calls `work`, which is compiled once for each set if it and its callees are `#[inline(always)]`.
    #[inline(always)]
    pub fn run<R>(self, work: impl FnOnce() -> R) -> R {
        #[inline(never)]
        fn portably<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        #[cfg(target_arch = "x86_64")]
        if self.has_avx512 {
            #[target_feature(enable = "avx2,bmi1,bmi2,movbe,popcnt,avx512f,avx512bw,avx512dq,avx512vl")]
            fn with_avx512<R>(work: impl FnOnce() -> R) -> R {
                work()
            }
            // SAFETY: `detect` found each of these features.
            return unsafe { with_avx512(work) };
        } else if self.has_avx2 {
            #[target_feature(enable = "avx2,bmi1,bmi2,movbe,popcnt")]
            fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
                work()
            }
            // SAFETY: `detect` found each of these features.
            return unsafe { with_avx2(work) };
        }
        portably(work)
    }
}

/// Starts loading the cache line that holds `items[index]`. The index may be out of bounds.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], index: usize) {
    prefetch_at(items.as_ptr().wrapping_add(index));
}

/// Starts loading the cache line at any address.
#[inline(always)]
pub(crate) fn prefetch_at<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch of any address neither faults nor writes.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// The same items, on transparent huge pages if there are enough of them to miss the TLB.
pub(crate) fn on_huge_pages<T: Copy>(items: Vec<T>) -> Box<[T]> {
    const HUGE_PAGE: usize = 2 << 20;
    let size = size_of_val(&items[..]);
    if size < 2 * HUGE_PAGE {
        return items.into();
    }
    // The advice counts only for memory that has not been touched.
    let mut moved: Vec<T> = Vec::with_capacity(items.len());
    #[cfg(target_os = "linux")]
    {
        let start = moved.as_mut_ptr().cast::<u8>();
        let skipped = start.addr().next_multiple_of(HUGE_PAGE) - start.addr();
        let length = (size - skipped) / HUGE_PAGE * HUGE_PAGE;
        // SAFETY: the range lies within `moved`'s allocation, and this advice changes no contents.
        // If the kernel refuses it, the pages are merely small.
        unsafe { libc::madvise(start.add(skipped).cast(), length, libc::MADV_HUGEPAGE) };
    }
    moved.extend_from_slice(&items);
    moved.into()
}

/// Eight numbers that one instruction handles together.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(16))]
pub(crate) struct Lanes(pub [u16; 8]);

/// A range in each lane: `low..=low + span`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Bounds {
    pub low: Lanes,
    pub span: Lanes,
}

impl Lanes {
    /// Four lanes from each word, from its low bits up.
    #[inline(always)]
    pub fn from_halves(halves: [u64; 2]) -> Self {
        let bytes = (u128::from(halves[1]) << 64 | u128::from(halves[0])).to_le_bytes();
        // SAFETY: both arrays are 16 bytes, of which any are valid.
        let lanes = unsafe { std::mem::transmute::<[u8; 16], [u16; 8]>(bytes) };
        Self(lanes.map(u16::from_le))
    }

    /// A bit for each of the bounds within which every lane lies.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    pub fn are_within(&self, [a, b, c]: &[Bounds; 3]) -> u32 {
        use std::arch::x86_64::*;
        // SAFETY: every x86-64 processor has SSE2, and `Lanes` has the size and alignment of `__m128i`.
        unsafe {
            let load = |lanes: &Self| _mm_load_si128(lanes.0.as_ptr().cast());
            let excess =
                |own: &Bounds| _mm_subs_epu16(_mm_sub_epi16(load(self), load(&own.low)), load(&own.span));
            // Saturation keeps what is not 0 from becoming 0, while each excess shrinks to a quarter of the vector.
            let halves =
                [_mm_packs_epi16(excess(a), excess(b)), _mm_packs_epi16(excess(c), _mm_set1_epi16(1))];
            let are_zero = _mm_cmpeq_epi32(_mm_packs_epi16(halves[0], halves[1]), _mm_setzero_si128());
            _mm_movemask_ps(_mm_castsi128_ps(are_zero)) as u32
        }
    }

    /// A bit for each of the bounds within which every lane lies.
    #[cfg(not(target_arch = "x86_64"))]
    #[inline(always)]
    pub fn are_within(&self, bounds: &[Bounds; 3]) -> u32 {
        self.are_within_portably(bounds)
    }

    #[cfg(any(test, not(target_arch = "x86_64")))]
    #[inline(always)]
    fn are_within_portably(&self, bounds: &[Bounds; 3]) -> u32 {
        let admits = |Bounds { low, span }: &Bounds| {
            (0..8).fold(true, |all, lane| all & (self.0[lane].wrapping_sub(low.0[lane]) <= span.0[lane]))
        };
        bounds.iter().rfold(0, |bits, own| bits << 1 | u32::from(admits(own)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vector_and_portable_comparisons_are_both_right_in_every_lane() {
        let edges = [0u16, 1, 0x80, 0x100, 0x7fff, 0x8000, 0xfffe, 0xffff];
        let triples = edges.iter().flat_map(|&a| edges.iter().flat_map(move |&b| edges.map(|c| (a, b, c))));
        for (value, low, high) in triples.filter(|(_, low, high)| low <= high) {
            for (lane, place) in (0..8).flat_map(|lane| [0, 1, 2].map(|place| (lane, place))) {
                let only =
                    |number| Lanes(std::array::from_fn(|index| if index == lane { number } else { 0 }));
                let mut bounds = [Bounds { low: only(value.wrapping_add(1)), span: only(0) }; 3];
                bounds[place] = Bounds { low: only(low), span: only(high - low) };
                let expected = u32::from((low..=high).contains(&value)) << place;
                assert_eq!(only(value).are_within(&bounds), expected);
                assert_eq!(only(value).are_within_portably(&bounds), expected);
            }
        }
    }

    #[test]
    fn huge_pages_keep_the_items() {
        let items: Vec<u32> = (0..1_500_000).collect();
        assert!(*on_huge_pages(items.clone()) == *items);
    }
}
