//! Runs batches of frames through the local switches.
//!
//! A batch moves in waves: the first holds its inputs, and each later one the copies that crossed a link in
//! the wave before. A wave is cut into groups of [`BATCH`] arrivals, and a group goes through each stage
//! together, so that its cache misses overlap: `pipeline` pops tags, parses and looks up tables, and
//! `forward` rewrites, pushes tags and fills the queues and the next wave. A packet that a rule multicasts
//! finishes its tables alone, in `fork`. Inputs that need no more than an outlet (see `datapath::express`) skip
//! `forward`, and go straight onto their queues. In a network, packets that switches only pass on skip the waves too, in
//! `transit`.
//!
//! Waves keep the order of each input's copies, so it sees its own arrivals breadth first. If a batch outgrows
//! its budget, as in a flood around a cycle, its inputs are finished and handed over one at a time. Memory is
//! then bounded by what one input may cause.
//!
//! Tables that use a state go through the same stages, as `stateful` directs.

mod counters;
mod fork;
mod forward;
mod hits;
mod outputs;
mod pipeline;
mod progress;
mod stateful;
mod transit;
mod upcoming;

use std::convert::Infallible;
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use tagline_compiler::SwitchId;
use tagline_compiler::tables::TableId;

use self::counters::Tally;
pub use self::counters::{Count, Counters, DropReason};
use self::fork::Forks;
use self::forward::{Fate, Forwarder};
use self::hits::Hits;
pub use self::outputs::{Descriptor, Outputs};
use self::outputs::{Held, Queues};
use self::pipeline::Pipeline;
use self::stateful::{Speculation, Stateful};
use self::transit::Transit;
use self::upcoming::Upcoming;
use crate::batch::BATCH;
use crate::classify::RuleId;
use crate::datapath::express::Express;
use crate::datapath::plan::{Edit, Effect, Legend};
use crate::frame::Frame;
use crate::{Datapath, Ingress, SharedState};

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
    /// The tag of a frame that is too short to carry it or has had it popped, or else 0.
    tag_beside: u32,
}

impl Arrival {
    /// The input with this index, as it came.
    #[inline(always)]
    fn of(input: &Input, index: usize) -> Self {
        let frame = Frame::input(input.frame, input.original_length);
        Self { frame, input: index as u32, at: input.at, tag_beside: 0 }
    }
}

/// What every stage reads.
#[derive(Clone, Copy)]
struct Context<'a> {
    datapath: &'a Datapath,
    inputs: &'a [Input<'a>],
    upcoming: Upcoming<'a>,
    links_crossed: usize,
    /// The datapath's, or the same with settled questions folded in.
    effects: &'a [Effect],
    edits: &'a [Edit],
    express: &'a Express,
}

impl<'a> Context<'a> {
    fn new(datapath: &'a Datapath, inputs: &'a [Input<'a>], upcoming: &'a [u8]) -> Self {
        let (Datapath { effects, edits, express, .. }, upcoming) =
            (datapath, Upcoming::new(upcoming, inputs.len()));
        Self { datapath, inputs, upcoming, links_crossed: 0, effects, edits, express }
    }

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
    core: Core,
    state: SharedState,
    stateful: Option<Box<Stateful>>,
}

impl Engine {
    /// An engine that has counted nothing, with an empty state of its own.
    pub fn new(datapath: &Datapath) -> Self {
        Self::with_state(datapath, SharedState::empty(datapath.network()))
    }

    /// An engine that has counted nothing. Engines that share a state must run the same datapath at any one time.
    pub fn with_state(datapath: &Datapath, state: SharedState) -> Self {
        let stateful = datapath.is_stateful().then(|| {
            state.carry_over(datapath.network());
            Box::new(Stateful::new(datapath))
        });
        let (legend, earlier) = (Arc::clone(&datapath.legend), Counters::default());
        Self { legend, earlier, core: Core::new(datapath), state, stateful }
    }

    /// Runs each input through all the local switches, and hands what comes out to `deliver`.
    ///
    /// Each call of `deliver` has all the outputs of the next few inputs, and the calls together cover every
    /// input. There is one call for each [`BATCH`] inputs, or more where they change the state or multiply beyond a
    /// few megabytes. The state is not locked during a call.
    ///
    /// `datapath` may differ from the last call's, and the state is then carried over to it. The inputs' ports must
    /// come from the one that is given.
    pub fn process(&mut self, datapath: &Datapath, inputs: &[Input<'_>], deliver: impl FnMut(&Outputs<'_>)) {
        self.process_before(datapath, inputs, &[], deliver);
    }

    /// As [`Self::process`], while bringing `upcoming` into the cache: where the next call's frames are likely to lie.
    pub(crate) fn process_before(
        &mut self,
        datapath: &Datapath,
        inputs: &[Input<'_>],
        upcoming: &[u8],
        mut deliver: impl FnMut(&Outputs<'_>),
    ) {
        if !Arc::ptr_eq(&self.legend, &datapath.legend) {
            *self = Self { earlier: self.counters(), ..Self::with_state(datapath, self.state.clone()) };
        }
        let context = Context::new(datapath, inputs, upcoming);
        if let Some(stateful) = &mut self.stateful {
            return stateful.process(&mut self.core, context, &self.state, &mut deliver);
        }
        for start in (0..inputs.len()).step_by(BATCH) {
            self.core.run_batch(context, start..inputs.len().min(start + BATCH), &mut deliver);
        }
    }

    /// Tries inputs on the engine's stateful datapath ahead of their turn, and changes no state.
    ///
    /// If it returns true, [`Self::confirm`] must come next. Otherwise nothing has been counted, and whatever
    /// `deliver` was given is void. `deliver` runs under the state's read lock, and returns false to give up.
    pub(crate) fn attempt(
        &mut self,
        datapath: &Datapath,
        inputs: &[Input<'_>],
        upcoming: &[u8],
        mut deliver: impl FnMut(&Outputs<'_>) -> bool,
    ) -> bool {
        let Some(stateful) = &mut self.stateful else { return false };
        stateful.attempt(&mut self.core, Context::new(datapath, inputs, upcoming), &self.state, &mut deliver)
    }

    /// Makes an attempt final if running its inputs now would give the same, and otherwise makes it void.
    pub(crate) fn confirm(&mut self, datapath: &Datapath) -> bool {
        self.stateful.as_mut().is_some_and(|stateful| stateful.confirm(&mut self.core, datapath, &self.state))
    }

    /// The variables and facts.
    pub fn state(&self) -> &SharedState {
        &self.state
    }

    /// The totals since the engine was made, under every datapath that it has run.
    pub fn counters(&self) -> Counters {
        let mut counters = self.core.forwarder.tally.to_counters(&self.legend);
        counters += &self.earlier;
        counters
    }

    /// How many look-ups each rule of a local table has won under `datapath`, if that is the latest.
    pub fn rule_hits(&self, datapath: &Datapath, switch: SwitchId, table: TableId) -> Option<Vec<u64>> {
        let first = self.legend.tables.partition_point(|(owner, _)| *owner < switch);
        let (owner, rules) = self.legend.tables.get(first + table.0 as usize)?;
        (*owner == switch && Arc::ptr_eq(&self.legend, &datapath.legend)).then(|| {
            let mut sum = vec![0; datapath.rule_effects.len()];
            self.add_rule_hits(datapath, datapath.all_rules(), &mut sum);
            sum[rules.start as usize..rules.end as usize].to_vec()
        })
    }

    /// Adds to each real rule's place in `sum` what these rules have counted for it, if `datapath` is the latest.
    pub(crate) fn add_rule_hits(&self, datapath: &Datapath, rules: Range<RuleId>, sum: &mut [u64]) {
        match &self.stateful {
            _ if !Arc::ptr_eq(&self.legend, &datapath.legend) => {}
            Some(stateful) => stateful.add_rule_hits(datapath, &self.core, rules, sum),
            None => rules.for_each(|rule| {
                let count = self.core.rule_hits.get(rule);
                datapath.fusions.rules_behind(&rule).iter().for_each(|&real| sum[real as usize] += count);
            }),
        }
    }
}

/// Why a batch cannot stand.
#[derive(Clone, Copy, Debug)]
enum Conflict {
    /// This input must run alone. Those before it may be fine.
    At(usize),
    /// Some input must.
    Somewhere,
}

/// The stages, and the waves that go through them.
#[derive(Debug)]
struct Core {
    rule_hits: Hits,
    pipeline: Box<Pipeline>,
    transit: Box<Transit>,
    forks: Forks,
    forwarder: Forwarder,
    wave: Vec<Arrival>,
    sorted: Vec<Held>,
}

impl Core {
    fn new(datapath: &Datapath) -> Self {
        Self {
            rule_hits: Hits::new(datapath),
            pipeline: Box::default(),
            transit: Box::default(),
            forks: Forks::default(),
            forwarder: Forwarder::new(Tally::new(&datapath.legend), Queues::new(datapath.egresses().len())),
            wave: Vec::new(),
            sorted: Vec::new(),
        }
    }

    /// Runs some inputs of a batch onto the queues, in a state that stays as it is.
    fn speculate(
        &mut self,
        mut context: Context,
        batch: Range<usize>,
        speculation: &mut Speculation,
    ) -> Result<(), Conflict> {
        let holds_frames = !context.datapath.link_ends.is_empty() || speculation.watches_deliveries();
        self.start_batch(&context, batch, holds_frames);
        let mut finish_group = |this: &mut Self, context: &Context| {
            let sending = (&mut this.forwarder, &mut this.forks);
            this.pipeline.speculate(context, sending, &mut this.rule_hits, speculation).map_err(Conflict::At)
        };
        finish_group(self, &context)?;
        self.next_wave(&mut context);
        while !self.wave.is_empty() {
            if self.is_over_budget() {
                return Err(Conflict::Somewhere);
            }
            self.run_wave_by(&mut context, &mut finish_group)?;
        }
        if holds_frames {
            outputs::sort_by_input(&mut self.forwarder.held, &mut self.sorted);
            self.forwarder.queues.extend(&self.sorted);
        }
        Ok(())
    }

    fn start_batch(&mut self, context: &Context, batch: Range<usize>, holds_frames: bool) {
        self.forwarder.start_batch(holds_frames);
        self.pipeline.receive_inputs(context, batch, &mut self.forwarder);
    }

    fn run_batch(
        &mut self,
        mut context: Context,
        batch: Range<usize>,
        deliver: &mut dyn FnMut(&Outputs<'_>),
    ) {
        if context.datapath.doors.is_empty() {
            self.start_batch(&context, batch.clone(), !context.datapath.link_ends.is_empty());
            self.finish_group(&context);
            self.next_wave(&mut context);
        } else {
            self.run_transit(&mut context, batch.clone());
        }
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

    /// Starts a batch, and runs its waves for as long as any packet is in transit.
    fn run_transit(&mut self, context: &mut Context, batch: Range<usize>) {
        self.forwarder.start_batch(true);
        self.transit.admit(context, batch, &mut self.forwarder, &mut self.wave);
        while !self.transit.is_empty() && !self.is_over_budget() {
            self.transit.hop(context, &mut self.forwarder, &mut self.rule_hits, &mut self.wave);
            self.run_wave(context);
        }
        self.transit.disband(context, &mut self.forwarder, &mut self.wave);
    }

    fn is_over_budget(&self) -> bool {
        self.wave.len() + self.forwarder.held.len() > FRAME_BUDGET
            || self.forwarder.arena.used() > BYTE_BUDGET
    }

    /// Replaces the wave with the next.
    fn run_wave(&mut self, context: &mut Context) {
        let Ok(()) = self.run_wave_by(context, |this, context| {
            this.finish_group(context);
            Ok::<_, Infallible>(())
        });
    }

    fn run_wave_by<E>(
        &mut self,
        context: &mut Context,
        mut finish_group: impl FnMut(&mut Self, &Context) -> Result<(), E>,
    ) -> Result<(), E> {
        for start in (0..self.wave.len()).step_by(BATCH) {
            let group = &self.wave[start..self.wave.len().min(start + BATCH)];
            self.pipeline.receive_copies(context, group, &mut self.forwarder);
            finish_group(self, context)?;
        }
        self.next_wave(context);
        Ok(())
    }

    fn finish_group(&mut self, context: &Context) {
        self.pipeline.finish(context, &mut self.forwarder, &mut self.forks, &mut self.rule_hits);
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
        self.wave.sort_by_key(|copy| copy.input);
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
        queues.clear_into(tally);
    }
}
