//! The worker threads of a replay.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{hint, mem, panic, thread};

use parking_lot::{Mutex, MutexGuard};

use super::clock::Clock;
use super::feed::{Chunk, Feed};
use super::files::{Files, Staged};
use super::pinning::pin;
use super::survey::Surveyor;
use super::turns::Turns;
use super::{Progress, ReplayError};
use crate::{BATCH, Counters, Datapath, Engine, Input, Latency, SharedState};

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// Somewhat longer than walking a chunk takes, which is far less than sleeping and waking does.
const SPINS: u32 = 1000;

/// What the workers share.
pub struct Crew<'a> {
    datapath: &'a Datapath,
    pub feed: Mutex<Feed<'a>>,
    has_stream: bool,
    files: Option<&'a Files<'a>>,
    pub surveyor: Option<&'a Surveyor<'a>>,
    pub clock: Clock,
    stop: &'a AtomicBool,
    has_one_ended: AtomicBool,
    state: SharedState,
    turns: Turns,
}

impl<'a> Crew<'a> {
    pub fn new(
        datapath: &'a Datapath,
        feed: Feed<'a>,
        files: Option<&'a Files<'a>>,
        stop: &'a AtomicBool,
        state: SharedState,
    ) -> Self {
        let (has_stream, has_one_ended) = (feed.has_stream(), AtomicBool::new(false));
        Self {
            datapath,
            feed: Mutex::new(feed),
            has_stream,
            files,
            surveyor: None,
            clock: Clock::default(),
            stop,
            has_one_ended,
            state,
            turns: Turns::default(),
        }
    }

    /// Runs the workers until the feed is empty, one of them fails, or they are told to stop.
    pub fn run(
        &self,
        threads: NonZeroUsize,
        watch: impl FnMut(Progress),
    ) -> Result<(Counters, Latency), ReplayError> {
        self.feed.lock().workers = threads;
        thread::scope(|scope| {
            let (alive, all_ended) = mpsc::channel();
            let spawn = |index| {
                let alive = Alive { crew: self, _sender: alive.clone() };
                thread::Builder::new().name(format!("worker {index}")).spawn_scoped(scope, move || {
                    let _alive = alive;
                    pin(index, threads.get());
                    self.work()
                })
            };
            let workers: Result<Vec<_>, _> = (0..threads.get()).map(spawn).collect();
            drop(alive);
            self.keep_watch(&all_ended, watch);
            let (mut counters, mut latency) = (Counters::default(), Latency::new());
            for worker in workers.map_err(ReplayError::Thread)? {
                let own = worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause))?;
                counters += &own.0;
                latency += &own.1;
            }
            Ok((counters, latency))
        })
    }

    fn keep_watch(&self, all_ended: &mpsc::Receiver<()>, mut watch: impl FnMut(Progress)) {
        let mut progress = Progress::default();
        while all_ended.recv_timeout(WATCH_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            // A worker that waits for a pipe holds the lock for as long as that takes.
            if let Some(feed) = self.feed.try_lock_for(WATCH_INTERVAL) {
                progress = Progress { packets: feed.packets, fraction: feed.fraction() };
            }
            watch(progress);
        }
    }

    fn work(&self) -> Result<(Counters, Latency), ReplayError> {
        // With a second desk, a worker whose chunk is not due takes another instead of waiting for a slower worker.
        let (mut free, mut waiting) = (vec![Desk::new(self)], VecDeque::new());
        let looks_ahead = self.datapath.is_stateful() && !self.has_stream;
        self.clock.run(|| {
            let mut outcome = Ok(());
            while outcome.is_ok()
                && !self.stop.load(Ordering::Relaxed)
                && !self.has_one_ended.load(Ordering::Relaxed)
            {
                let mut desk = free.pop().unwrap_or_else(|| Desk::new(self));
                let filled = match self.has_stream {
                    true => self.clock.pause(|| self.feed.lock().fill(&mut desk.chunk)),
                    false => self.lock_feed_briefly().fill(&mut desk.chunk),
                };
                outcome = filled.map_err(ReplayError::from);
                if desk.chunk.is_empty() {
                    free.push(desk);
                    break;
                }
                desk.begin(self);
                waiting.push_back(desk);
                loop {
                    let may_wait = looks_ahead && waiting.len() == 1;
                    let is_due = |desk: &mut Box<Desk>| {
                        !(may_wait && desk.is_attempted) || self.turns.has_come(desk.chunk.number)
                    };
                    let Some(mut desk) = waiting.pop_front_if(is_due) else { break };
                    outcome = desk.finish(self).and(outcome);
                    free.push(desk);
                }
            }
            for mut desk in waiting.drain(..) {
                outcome = desk.finish(self).and(outcome);
                free.push(desk);
            }
            outcome
        })?;
        let (mut counters, mut latency) = (Counters::default(), Latency::new());
        for Worker { engine, latency: own, .. } in free.into_iter().map(|desk| desk.worker) {
            counters += &engine.counters();
            latency += &own;
            self.surveyor.inspect(|surveyor| surveyor.count_hits(&engine));
        }
        Ok((counters, latency))
    }

    fn lock_feed_briefly(&self) -> MutexGuard<'_, Feed<'a>> {
        for _ in 0..SPINS {
            match self.feed.try_lock() {
                Some(feed) => return feed,
                None => hint::spin_loop(),
            }
        }
        self.feed.lock()
    }
}

/// Held by a worker while it lives. However one ends, the others take no new chunk.
struct Alive<'c, 'a> {
    crew: &'c Crew<'a>,
    _sender: mpsc::Sender<()>,
}

impl Drop for Alive<'_, '_> {
    fn drop(&mut self) {
        self.crew.has_one_ended.store(true, Ordering::Relaxed);
        if thread::panicking() {
            self.crew.turns.abandon();
            self.crew.files.inspect(|files| files.abandon());
        }
    }
}

/// A chunk, and all that it takes to run it.
struct Desk<'a> {
    chunk: Chunk<'a>,
    worker: Worker,
    /// Whether the chunk has been tried ahead of its turn, and may stand.
    is_attempted: bool,
}

impl Desk<'_> {
    fn new(crew: &Crew) -> Box<Self> {
        let engine = Engine::with_state(crew.datapath, crew.state.clone());
        let worker =
            Worker { engine, latency: Latency::new(), staged: Staged::default(), attempted: Vec::new() };
        Box::new(Self { chunk: Chunk::new(), worker, is_attempted: false })
    }

    fn begin(&mut self, crew: &Crew) {
        let Self { chunk, worker, .. } = self;
        self.is_attempted =
            crew.datapath.is_stateful() && chunk.with_inputs(|inputs| worker.attempt(crew, chunk, inputs));
    }

    fn finish(&mut self, crew: &Crew) -> Result<(), ReplayError> {
        let Self { chunk, worker, is_attempted } = self;
        crew.surveyor.inspect(|surveyor| chunk.with_inputs(|inputs| surveyor.count_inputs(inputs)));
        match crew.datapath.is_stateful() {
            true => worker.finish_in_turn(crew, chunk, *is_attempted),
            false => chunk.with_inputs(|inputs| worker.run(crew, chunk, inputs)),
        }?;
        crew.files.map_or(Ok(()), |files| crew.clock.pause(|| files.finish_chunk(chunk, &mut worker.staged)))
    }
}

struct Worker {
    engine: Engine,
    latency: Latency,
    staged: Staged,
    /// The time and the size of each batch of an attempt.
    attempted: Vec<(Duration, usize)>,
}

impl Worker {
    fn run(&mut self, crew: &Crew, chunk: &Chunk, inputs: &[Input]) -> Result<(), ReplayError> {
        let mut written = Ok(());
        let mut began = Instant::now();
        let mut waited = Duration::ZERO;
        self.engine.process_before(crew.datapath, inputs, chunk.upcoming, |outputs| {
            let mut now = Instant::now();
            waited += now - began;
            self.latency.record(waited, outputs.inputs().len());
            // A batch may come out in several parts.
            if outputs.inputs().end.is_multiple_of(BATCH) {
                waited = Duration::ZERO;
            }
            if let Some(files) = crew.files.filter(|_| written.is_ok()) {
                written = crew.clock.pause(|| files.stage(chunk, outputs, &mut self.staged));
                now = Instant::now();
            }
            began = now;
        });
        written
    }

    fn finish_in_turn(&mut self, crew: &Crew, chunk: &Chunk, is_attempted: bool) -> Result<(), ReplayError> {
        if !crew.turns.spin(chunk.number) {
            crew.clock.pause(|| crew.turns.sleep_until(chunk.number));
        }
        if is_attempted && self.engine.confirm(crew.datapath) {
            crew.turns.pass(chunk.number);
            self.attempted.iter().for_each(|&(time, frames)| self.latency.record(time, frames));
            return Ok(());
        }
        self.staged.clear();
        let written = chunk.with_inputs(|inputs| self.run(crew, chunk, inputs));
        crew.turns.pass(chunk.number);
        written
    }

    fn attempt(&mut self, crew: &Crew, chunk: &Chunk, inputs: &[Input]) -> bool {
        self.attempted.clear();
        let mut began = Instant::now();
        self.engine.attempt(crew.datapath, inputs, chunk.upcoming, |outputs| {
            let now = Instant::now();
            self.attempted.push((now - mem::replace(&mut began, now), outputs.inputs().len()));
            if crew.files.is_none() {
                return true;
            }
            let staged = crew.clock.pause(|| self.staged.add(chunk, outputs, |_| Err(())));
            began = Instant::now();
            staged.is_ok()
        })
    }
}
