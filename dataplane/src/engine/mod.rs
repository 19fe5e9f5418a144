//! Runs batches of frames through the local switches.
//!
//! A batch moves in waves: the first holds its inputs, and each later one the copies that crossed a link in
//! the wave before. A wave is cut into groups of [`BATCH`] arrivals, and a group goes through each stage
//! together, so that its cache misses overlap: `pipeline` pops tags, parses and looks up tables, and
//! `forward` rewrites, pushes tags and fills the queues and the next wave. A packet that a rule multicasts
//! finishes its tables alone, in `fork`.
//!
//! Waves keep their inputs' order, so each input sees its own arrivals breadth first. If a batch outgrows
//! its budget, as in a flood around a cycle, its inputs are finished and handed over one at a time. Memory is
//! then bounded by what one input may cause.

mod counters;
mod fork;
mod forward;
mod outputs;
mod pipeline;
mod progress;

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use tagline_compiler::SwitchId;
use tagline_compiler::tables::TableId;

use self::counters::Tally;
pub use self::counters::{Count, Counters, DropReason};
use self::fork::Forks;
use self::forward::{Fate, Forwarder};
pub use self::outputs::{Descriptor, Outputs};
use self::outputs::{Held, Queues};
use self::pipeline::Pipeline;
use crate::batch::BATCH;
use crate::cpu::on_huge_pages;
use crate::datapath::plan::Legend;
use crate::frame::Frame;
use crate::{Datapath, Ingress};

/// A batch is over its budget with more frames than this waiting, or more bytes built.
const FRAME_BUDGET: usize = 64 * BATCH;
const BYTE_BUDGET: usize = 4 << 20;

/// A frame that arrives from a host, or from a switch that is not local.
#[derive(Clone, Copy, Debug)]
pub struct Input<'a> {
    /// Its captured bytes.
    pub frame: &'a [u8],
    /// Its length on the wire.
    pub original_length: u32,
    /// Its port.
    pub at: Ingress,
}

/// One copy of an input, at a port.
#[derive(Clone, Copy, Debug, Default)]
struct Arrival {
    frame: Frame,
    /// Its input's index. Batches start at multiples of [`BATCH`], so this also gives the input's slot.
    input: u32,
    at: Ingress,
    /// The tag of a frame that is too short to carry it, or else 0.
    tag_beside: u32,
}

/// What every stage reads.
#[derive(Clone, Copy)]
struct Context<'a> {
    datapath: &'a Datapath,
    inputs: &'a [Input<'a>],
    links_crossed: usize,
}

impl<'a> Context<'a> {
    /// The bytes that an arrival descends from. They are fetched only if it still has those.
    #[inline(always)]
    fn input_of(&self, arrival: &Arrival) -> impl FnOnce() -> &'a [u8] + use<'a> {
        let (inputs, index) = (self.inputs, arrival.input as usize);
        move || inputs[index].frame
    }
}

/// One worker's scratch space, output queues and counters.
#[derive(Debug)]
pub struct Engine {
    legend: Arc<Legend>,
    /// The counts under earlier datapaths.
    earlier: Counters,
    rule_hits: Box<[u64]>,
    pipeline: Box<Pipeline>,
    forks: Forks,
    forwarder: Forwarder,
    wave: Vec<Arrival>,
    sorted: Vec<Held>,
}

impl Engine {
    /// An engine that has counted nothing.
    pub fn new(datapath: &Datapath) -> Self {
        Self {
            legend: Arc::clone(&datapath.legend),
            earlier: Counters::default(),
            rule_hits: on_huge_pages(vec![0; datapath.rule_effects.len()]),
            pipeline: Box::default(),
            forks: Forks::default(),
            forwarder: Forwarder::new(Tally::new(&datapath.legend), Queues::new(datapath.egresses().len())),
            wave: Vec::new(),
            sorted: Vec::new(),
        }
    }

    /// Runs each input through all the local switches, and hands what comes out to `deliver`.
    ///
    /// Each call of `deliver` has all the outputs of the next few inputs, and the calls together cover every
    /// input. There is one call for each [`BATCH`] inputs, or more where they multiply beyond a few megabytes.
    ///
    /// `datapath` may differ from the last call's. The inputs' ports must come from the one that is given.
    pub fn process(
        &mut self,
        datapath: &Datapath,
        inputs: &[Input<'_>],
        mut deliver: impl FnMut(&Outputs<'_>),
    ) {
        if !Arc::ptr_eq(&self.legend, &datapath.legend) {
            *self = Self { earlier: self.counters(), ..Self::new(datapath) };
        }
        for start in (0..inputs.len()).step_by(BATCH) {
            let context = Context { datapath, inputs, links_crossed: 0 };
            self.run_batch(context, start..inputs.len().min(start + BATCH), &mut deliver);
        }
    }

    /// The totals since the engine was made, under every datapath that it has run.
    pub fn counters(&self) -> Counters {
        let mut counters = self.forwarder.tally.to_counters(&self.legend);
        counters += &self.earlier;
        counters
    }

    /// How many look-ups each rule of a local table has won, under the latest datapath.
    pub fn rule_hits(&self, switch: SwitchId, table: TableId) -> Option<&[u64]> {
        let first = self.legend.tables.partition_point(|(owner, _)| *owner < switch);
        let (owner, rules) = self.legend.tables.get(first + table.0 as usize)?;
        (*owner == switch).then(|| &self.rule_hits[rules.start as usize..rules.end as usize])
    }

    fn run_batch(
        &mut self,
        mut context: Context,
        batch: Range<usize>,
        deliver: &mut dyn FnMut(&Outputs<'_>),
    ) {
        let inputs = &context.inputs[batch.clone()];
        self.forwarder.start_batch(context.datapath, inputs);
        self.pipeline.receive_inputs(&context, batch.clone(), &mut self.forwarder);
        self.finish_group(&context);
        self.next_wave(&mut context);
        while !self.wave.is_empty() && !self.is_over_budget() {
            self.run_wave(&mut context);
        }
        if !context.datapath.link_ends.is_empty() {
            outputs::sort_by_input(&mut self.forwarder.held, &mut self.sorted);
        }
        if self.wave.is_empty() {
            self.forwarder.queues.extend(&self.sorted);
            self.hand_over(context, batch, deliver);
        } else {
            self.finish_singly(context, batch, deliver);
        }
    }

    fn is_over_budget(&self) -> bool {
        self.wave.len() + self.forwarder.held.len() > FRAME_BUDGET
            || self.forwarder.arena.used() > BYTE_BUDGET
    }

    /// Replaces the wave with the next.
    fn run_wave(&mut self, context: &mut Context) {
        for start in (0..self.wave.len()).step_by(BATCH) {
            let group = &self.wave[start..self.wave.len().min(start + BATCH)];
            self.pipeline.receive_copies(context, group, &mut self.forwarder);
            self.finish_group(context);
        }
        self.next_wave(context);
    }

    fn finish_group(&mut self, context: &Context) {
        self.pipeline.look_up(context.datapath, &mut self.rule_hits);
        self.pipeline.send(context, &mut self.forwarder, &mut self.forks, &mut self.rule_hits);
    }

    fn next_wave(&mut self, context: &mut Context) {
        self.wave.clear();
        mem::swap(&mut self.wave, &mut self.forwarder.next_wave);
        context.links_crossed += 1;
    }

    #[cold]
    fn finish_singly(
        &mut self,
        context: Context,
        batch: Range<usize>,
        deliver: &mut dyn FnMut(&Outputs<'_>),
    ) {
        let (wave, sorted) = (mem::take(&mut self.wave), mem::take(&mut self.sorted));
        let (mut waiting, mut finished) = (&wave[..], &sorted[..]);
        let built = self.forwarder.arena.used();
        for index in batch {
            let own;
            (own, finished) =
                finished.split_at(finished.partition_point(|(_, frame)| frame.input() == index));
            self.forwarder.queues.extend(own);
            let own;
            (own, waiting) = waiting.split_at(waiting.partition_point(|copy| copy.input as usize == index));
            self.wave.extend_from_slice(own);
            let mut context = context;
            while !self.wave.is_empty() {
                self.run_wave(&mut context);
            }
            self.forwarder.queues.extend(&self.forwarder.held);
            self.forwarder.held.clear();
            self.hand_over(context, index..index + 1, deliver);
            self.forwarder.arena.truncate(built);
        }
    }

    fn hand_over(&mut self, context: Context, covered: Range<usize>, deliver: &mut dyn FnMut(&Outputs<'_>)) {
        let Forwarder { fates, tally, queues, arena, .. } = &mut self.forwarder;
        Fate::count(&fates.0[covered.start % BATCH..][..covered.len()], tally);
        deliver(&Outputs { covered, inputs: context.inputs, queues, arena });
        queues.clear_into(&mut tally.outputs);
    }
}
