//! The queues on which frames leave an engine.

use std::mem;
use std::ops::Range;

use super::Input;
use super::counters::Tally;
use crate::EgressId;
use crate::batch::{BATCH, PerPacket, Slot, Slots, first};
use crate::datapath::plan::DROPS;
use crate::frame::{Arena, Frame};

/// Up to this many queues, a pass over a batch for each is the fastest way to sort it.
const FEW_QUEUES: usize = 3;

/// One frame on an output queue. [`Outputs::frame`] gives its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Descriptor {
    pub(super) frame: Frame,
    pub(super) input: u32,
}

impl Descriptor {
    /// The index of the input that it came from.
    pub const fn input(&self) -> usize {
        self.input as usize
    }

    /// Whether its bytes are the input's own, which can then be sent without a copy.
    pub fn is_unchanged(&self) -> bool {
        self.frame.is_input()
    }

    /// The input's original length, plus what was pushed and less what was popped.
    pub const fn original_length(&self) -> u32 {
        self.frame.original_length
    }
}

/// All that came of some consecutive inputs.
#[derive(Debug)]
pub struct Outputs<'a> {
    pub(super) covered: Range<usize>,
    pub(super) inputs: &'a [Input<'a>],
    pub(super) queues: &'a Queues,
    pub(super) arena: &'a Arena,
}

impl<'a> Outputs<'a> {
    /// The indexes of those inputs.
    pub fn inputs(&self) -> Range<usize> {
        self.covered.clone()
    }

    /// Each queue that is not empty. Its frames are in the order of their inputs, then breadth first.
    pub fn queues(&self) -> impl Iterator<Item = (EgressId, &'a [Descriptor])> + use<'a> {
        let Queues { queues, used, .. } = self.queues;
        used.iter()
            .filter(|egress| egress.index() < queues.len() - DROPS.len())
            .map(|&egress| (egress, &queues[egress.index()][..]))
    }

    /// The bytes of a frame on one of these queues.
    #[inline]
    pub fn frame(&self, descriptor: &Descriptor) -> &'a [u8] {
        self.arena.read(descriptor.frame, || self.inputs[descriptor.input()].frame)
    }
}

/// A queue for each egress, and then one that only counts for each of [`DROPS`].
#[derive(Debug)]
pub(super) struct Queues {
    queues: Vec<Vec<Descriptor>>,
    used: Vec<EgressId>,
    /// Scratch space with a number for each queue, which is 0 between uses.
    places: Vec<u32>,
    /// How many the last batch used, which tells of the next.
    last_used: usize,
}

impl Queues {
    pub fn new(egresses: usize) -> Self {
        Self {
            queues: vec![Vec::new(); egresses + DROPS.len()],
            used: Vec::new(),
            last_used: 0,
            places: vec![0; egresses + DROPS.len()],
        }
    }

    #[inline(always)]
    pub fn filler(&mut self) -> Filler<'_> {
        Filler { queues: &mut self.queues, used: &mut self.used }
    }

    #[inline(always)]
    pub fn push(&mut self, egress: EgressId, descriptor: Descriptor) {
        self.filler().push(egress, descriptor);
    }

    /// Adds at least one frame.
    #[inline(always)]
    pub fn push_all(&mut self, egress: EgressId, descriptors: impl Iterator<Item = Descriptor>) {
        let queue = &mut self.queues[egress.index()];
        if queue.is_empty() {
            self.used.push(egress);
        }
        queue.extend(descriptors);
    }

    /// Puts each packet of a batch on the queue with its index. They are sorted first, since a push would wait for
    /// the one before, which may have gone to the same queue.
    #[inline(always)]
    pub fn push_batch(&mut self, queues: &mut [u32], descriptor: impl Fn(Slot) -> Descriptor) {
        match self.last_used {
            ..=FEW_QUEUES => self.push_by_passes(queues, descriptor),
            _ => self.push_by_counting(queues, descriptor),
        }
    }

    #[inline(always)]
    fn push_by_passes(&mut self, queues: &mut [u32], descriptor: impl Fn(Slot) -> Descriptor) {
        let (mut are_bound, mut slots, mut left) = (PerPacket::default(), Slots::default(), queues.len());
        while left > 0 {
            let least = queues.iter().copied().fold(u32::MAX, u32::min);
            for (is_bound, queue) in are_bound.0.iter_mut().zip(&mut *queues) {
                *is_bound = *queue == least;
                *queue |= if *is_bound { u32::MAX } else { 0 };
            }
            slots.select_marked(queues.len(), &are_bound);
            self.push_all(EgressId(least), slots.iter().map(&descriptor));
            left -= slots.len();
        }
    }

    #[inline(always)]
    fn push_by_counting(&mut self, queues: &[u32], descriptor: impl Fn(Slot) -> Descriptor) {
        let (places, packets) = (&mut self.places[..], || first(queues.len()).zip(queues));
        let mut ranks = PerPacket::<u32>::default();
        for (slot, &queue) in packets() {
            ranks[slot] = places[queue as usize];
            places[queue as usize] += 1;
        }
        // Each queue is named by its first packet.
        let (mut are_first, mut firsts, mut total) = (PerPacket::default(), Slots::default(), 0);
        first(queues.len()).for_each(|slot| are_first[slot] = ranks[slot] == 0);
        firsts.select_marked(queues.len(), &are_first);
        for slot in firsts.iter() {
            total += mem::replace(&mut places[queues[slot] as usize], total);
        }
        let mut sorted = PerPacket::<u8>::default();
        for (slot, &queue) in packets() {
            sorted[(places[queue as usize] + ranks[slot]) as usize] = slot as u8;
        }
        let mut rest = &sorted.0[..queues.len()];
        for slot in firsts.iter().rev() {
            let queue = queues[slot];
            let own;
            (rest, own) = rest.split_at(mem::take(&mut self.places[queue as usize]) as usize);
            self.push_all(EgressId(queue), own.iter().map(|&slot| descriptor(slot.into())));
        }
    }

    pub fn extend(&mut self, frames: &[Held]) {
        for &(egress, descriptor) in frames {
            self.push(egress, descriptor);
        }
    }

    /// Empties the queues, and adds what they held to each one's count.
    pub fn clear_into(&mut self, tally: &mut Tally) {
        let egresses = self.queues.len() - DROPS.len();
        self.last_used = self.used.len();
        for egress in self.used.drain(..) {
            let queue = &mut self.queues[egress.index()];
            if let Some(bin) = egress.index().checked_sub(egresses) {
                tally.totals.drops[DROPS[bin] as usize] += queue.len() as u64;
            } else {
                let bytes = queue.iter().map(|descriptor| u64::from(descriptor.original_length())).sum();
                let count = tally.output(egress);
                count.packets += queue.len() as u64;
                count.bytes = count.bytes.wrapping_add(bytes);
            }
            queue.clear();
        }
    }
}

/// [`Queues`], borrowed so that a loop keeps them in registers.
pub(super) struct Filler<'a> {
    queues: &'a mut [Vec<Descriptor>],
    used: &'a mut Vec<EgressId>,
}

impl Filler<'_> {
    #[inline(always)]
    pub fn push(&mut self, egress: EgressId, descriptor: Descriptor) {
        let queue = &mut self.queues[egress.index()];
        if queue.is_empty() {
            std::hint::cold_path();
            self.used.push(egress);
        }
        queue.push(descriptor);
    }
}

/// A frame that waits for earlier inputs to finish their longer paths.
pub(super) type Held = (EgressId, Descriptor);

/// Moves the frames of one batch into `sorted`, by input, and otherwise in the order that they have.
pub(super) fn sort_by_input(frames: &mut Vec<Held>, sorted: &mut Vec<Held>) {
    let mut starts = [0; BATCH];
    for (_, descriptor) in frames.iter() {
        starts[descriptor.input() % BATCH] += 1;
    }
    let mut total = 0;
    for start in &mut starts {
        total += mem::replace(start, total);
    }
    sorted.clone_from(frames);
    for frame in frames.drain(..) {
        let start = &mut starts[frame.1.input() % BATCH];
        sorted[*start] = frame;
        *start += 1;
    }
}
