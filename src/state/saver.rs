//! Saves a running network's state every few seconds.
//!
//! The state is borrowed only to freeze it, and is encoded and written without holding up forwarding. The longer
//! a save takes, the rarer they become, so that they never take more than a small share of a core or a disk.

use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use tagline_compiler::state::State;
use tracing::{error, info};

use super::StateFile;
use crate::failure::Failure;

const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// The pause after a save is this many times as long as the save took, within the bounds above.
const PAUSE_FACTOR: u32 = 20;

/// Lends the state to a reader.
type Lend = dyn Fn(&mut dyn FnMut(&State)) + Send;

pub struct Saver {
    job: Arc<Mutex<Job>>,
    /// The thread ends when the sender is dropped.
    thread: Option<(Sender<()>, JoinHandle<()>)>,
}

struct Job {
    file: StateFile,
    lend: Box<Lend>,
}

impl StateFile {
    /// Keeps the file up to date with the state that `lend` shows, from a thread of its own.
    pub fn keep(self, lend: impl Fn(&mut dyn FnMut(&State)) + Send + 'static) -> Result<Saver, Failure> {
        let is_wanted = self.0.is_some();
        let job = Arc::new(Mutex::new(Job { file: self, lend: Box::new(lend) }));
        let start = || {
            let (job, (running, stopped)) = (Arc::clone(&job), bounded(0));
            let thread = thread::Builder::new().name("saver".into()).spawn(move || run(&job, &stopped));
            thread.map(|thread| (running, thread))
        };
        let thread = is_wanted.then(start).transpose();
        let thread = thread.map_err(|error| Failure::Fault(format!("cannot start a thread: {error}")))?;
        Ok(Saver { job, thread })
    }
}

impl Saver {
    /// Saves now. Before a reload, that puts on disk what the new policy has no place for.
    pub fn save(&self) -> Result<(), Failure> {
        save(&self.job)
    }

    /// Saves for the last time.
    pub fn finish(self) -> Result<(), Failure> {
        self.save()
    }
}

impl Drop for Saver {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.thread.take() {
            drop(running);
            let _ = thread.join();
        }
    }
}

/// A failed save leaves the last good copy, and forwarding goes on. It is logged once, and tried again.
fn run(job: &Mutex<Job>, stopped: &Receiver<()>) {
    let (mut pause, mut is_failing) = (SHORTEST_PAUSE, false);
    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let start = Instant::now();
        let outcome = save(job);
        match &outcome {
            Ok(()) if is_failing => info!("the state is saved again"),
            Err(failure) if !is_failing => {
                failure.report();
                error!("the last good copy of the state stays, and saving will be tried again");
            }
            _ => {}
        }
        is_failing = outcome.is_err();
        pause = (start.elapsed() * PAUSE_FACTOR).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
    }
}

fn save(job: &Mutex<Job>) -> Result<(), Failure> {
    let Job { file, lend } = &mut *job.lock().unwrap_or_else(PoisonError::into_inner);
    let mut frozen = None;
    if file.0.is_some() {
        lend(&mut |state| frozen = file.freeze(state));
    }
    frozen.map_or(Ok(()), |frozen| file.store(frozen))
}
