//! Measures the time during which at least one worker is processing frames.
//!
//! Adding up each worker's own time and dividing would flatter workers that only take turns.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

#[derive(Default)]
pub struct Clock(Mutex<State>);

#[derive(Default)]
struct State {
    busy_workers: usize,
    since: Option<Instant>,
    total: Duration,
}

impl Clock {
    /// Counts the calling worker as busy during `work`.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        self.enter();
        let result = work();
        self.leave();
        result
    }

    /// Within [`Self::run`], counts it as idle during `wait`.
    pub fn pause<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.leave();
        let result = wait();
        self.enter();
        result
    }

    pub fn total(&self) -> Duration {
        self.0.lock().total
    }

    fn enter(&self) {
        let mut state = self.0.lock();
        state.busy_workers += 1;
        state.since.get_or_insert_with(Instant::now);
    }

    fn leave(&self) {
        let mut state = self.0.lock();
        state.busy_workers -= 1;
        if state.busy_workers == 0
            && let Some(since) = state.since.take()
        {
            state.total += since.elapsed();
        }
    }
}
