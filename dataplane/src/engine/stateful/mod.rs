//! Runs stateful tables in batches, with the results of one packet at a time.
//!
//! Most packets change no fact, and move a variable only by a sum that no rule notices. Their order then does not
//! matter. So a batch runs as a `speculation`, under the read lock: it takes the facts as they are and the
//! questions about variables as its `settlement` answered them, and keeps its sums in a `draft`. It stands if no
//! packet had news for a relation or another kind of write, and the sums keep each variable within its window.
//!
//! Otherwise it is undone. The inputs before the one at fault are tried again, and that one is run by `exact`, under
//! the write lock. So are more and more of those that follow while batches keep failing, as `pace` decides.

mod draft;
mod exact;
mod pace;
mod settlement;
mod speculation;

use std::ops::Range;

use self::draft::Draft;
use self::exact::{Exact, Trail};
use self::pace::Pace;
use self::settlement::Settlement;
pub(super) use self::speculation::Speculation;
use self::speculation::Steps;
use super::{Conflict, Context, Core, Outputs};
use crate::classify::RuleId;
use crate::shared::Current;
use crate::{BATCH, Datapath, SharedState};

/// What an engine needs besides for stateful tables.
#[derive(Debug)]
pub(super) struct Stateful {
    settlement: Settlement,
    steps: Steps,
    draft: Draft,
    trail: Trail,
    pace: Pace,
    /// The hits that are not those of folded rules.
    unfolded_hits: Box<[u64]>,
    /// The version of the state that the draft has read.
    version: u64,
}

impl Stateful {
    pub fn new(datapath: &Datapath) -> Self {
        Self {
            settlement: Settlement::default(),
            steps: Steps::default(),
            draft: Draft::new(&datapath.memory),
            trail: Trail::default(),
            pace: Pace::default(),
            unfolded_hits: vec![0; datapath.rule_effects.len()].into(),
            version: 0,
        }
    }

    /// Adds the hits that are counted under these rules, some of which stand for later rules too.
    pub fn add_rule_hits(&self, datapath: &Datapath, core: &Core, rules: Range<RuleId>, sum: &mut [u64]) {
        self.settlement.unfold_hits(datapath, rules.clone(), &core.rule_hits, sum);
        rules.for_each(|rule| sum[rule as usize] += self.unfolded_hits[rule as usize]);
    }

    pub fn process(
        &mut self,
        core: &mut Core,
        context: Context,
        shared: &SharedState,
        deliver: &mut dyn FnMut(&Outputs<'_>),
    ) {
        let mut start = 0;
        while start < context.inputs.len() {
            let batch = start..context.inputs.len().min((start + 1).next_multiple_of(BATCH));
            let end = match self.pace.singly {
                0 => self.run_together(core, context, batch, shared),
                singly => self.run_singly(core, context, start..batch.end.min(start + singly), shared),
            };
            if end > start {
                core.hand_over(context, start..end, deliver);
            }
            start = end;
        }
    }

    /// Runs as many inputs as can be a batch onto the queues, and returns where it stopped.
    fn run_together(
        &mut self,
        core: &mut Core,
        context: Context,
        batch: Range<usize>,
        shared: &SharedState,
    ) -> usize {
        let current = shared.lock_to_read();
        self.prepare(core, context.datapath, &current);
        let (mut end, mut suspects) = (batch.end, 0);
        while end > batch.start {
            core.forwarder.tally.checkpoint();
            let conflict = match self.speculate(core, context, batch.start..end, &current) {
                Ok(()) if self.commit(core, context.datapath, shared, &current) => break,
                outcome => outcome.err().unwrap_or(Conflict::Somewhere),
            };
            self.undo(core);
            (end, suspects) = match conflict {
                Conflict::At(input) => (input, 1),
                Conflict::Somewhere => (batch.start, end - batch.start),
            };
        }
        self.pace.pass(end - batch.start);
        if suspects > 0 {
            self.pace.fail(suspects);
        }
        end
    }

    fn run_singly(
        &mut self,
        core: &mut Core,
        context: Context,
        inputs: Range<usize>,
        shared: &SharedState,
    ) -> usize {
        let (listener, mut changes) = (shared.listener(), Vec::new());
        let end = shared.write(|current| {
            // Even a packet that is not learned may change what the state knows of relevance.
            current.version += 1;
            let changes = listener.is_some().then_some(&mut changes);
            let (trail, hits) = (&mut self.trail, &mut self.unfolded_hits[..]);
            Exact { core, current, trail, hits, changes }.run(context, inputs.clone())
        });
        self.pace.singly -= end - inputs.start;
        if let Some(listener) = listener.filter(|_| !changes.is_empty()) {
            listener(&changes);
        }
        end
    }

    /// See [`Engine::attempt`](super::Engine::attempt).
    pub fn attempt(
        &mut self,
        core: &mut Core,
        context: Context,
        shared: &SharedState,
        deliver: &mut dyn FnMut(&Outputs<'_>) -> bool,
    ) -> bool {
        if !self.pace.is_calm() {
            return false;
        }
        let current = shared.lock_to_read();
        self.prepare(core, context.datapath, &current);
        core.forwarder.tally.checkpoint();
        for start in (0..context.inputs.len()).step_by(BATCH) {
            let batch = start..context.inputs.len().min(start + BATCH);
            let mut stands = self.speculate(core, context, batch.clone(), &current).is_ok();
            if stands {
                core.hand_over(context, batch, &mut |outputs| stands = deliver(outputs));
            }
            if !stands {
                self.undo(core);
                return false;
            }
        }
        self.pace.pass(context.inputs.len());
        true
    }

    /// See [`Engine::confirm`](super::Engine::confirm).
    pub fn confirm(&mut self, core: &mut Core, datapath: &Datapath, shared: &SharedState) -> bool {
        let current = shared.lock_to_read();
        let stands = current.version == self.version && self.commit(core, datapath, shared, &current);
        if !stands {
            self.undo(core);
        }
        stands
    }

    fn prepare(&mut self, core: &mut Core, datapath: &Datapath, current: &Current) {
        self.version = current.version;
        if self.settlement.version.replace(current.variables_version) != Some(current.variables_version) {
            let work =
                self.settlement.renew(datapath, &current.state, &mut core.rule_hits, &mut self.unfolded_hits);
            self.pace.invest(work);
        }
    }

    fn speculate(
        &mut self,
        core: &mut Core,
        context: Context,
        batch: Range<usize>,
        current: &Current,
    ) -> Result<(), Conflict> {
        let Self { settlement, steps, draft, unfolded_hits, .. } = self;
        let (memory, state) = (&context.datapath.memory, &current.state);
        let context = Context {
            effects: &settlement.effects,
            edits: &settlement.edits,
            express: &settlement.express,
            ..context
        };
        core.speculate(
            context,
            batch,
            &mut Speculation { memory, state, settlement, steps, draft, unfolded_hits },
        )
    }

    fn commit(
        &mut self,
        core: &mut Core,
        datapath: &Datapath,
        shared: &SharedState,
        current: &Current,
    ) -> bool {
        let stands = self.draft.commit(shared, &current.state, &datapath.memory, &self.settlement);
        if stands {
            core.forwarder.tally.keep();
        }
        stands
    }

    fn undo(&mut self, core: &mut Core) {
        self.draft.undo(&mut core.rule_hits, &mut self.unfolded_hits);
        core.wave.clear();
        core.forwarder.undo();
    }
}
