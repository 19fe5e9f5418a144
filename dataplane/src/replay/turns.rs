//! Lets chunks at the state one at a time, in their order.

use std::hint;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use parking_lot::{Condvar, Mutex};

/// Somewhat longer than a chunk takes, which is less than sleeping and waking does.
const SPINS: u32 = 1000;
/// The turn once a worker has failed, and so will never pass its own. Nobody waits then.
const ABANDONED: u64 = u64::MAX;

#[derive(Default)]
pub struct Turns {
    turn: AtomicU64,
    sleepers: AtomicUsize,
    bed: Mutex<()>,
    passed: Condvar,
}

impl Turns {
    pub fn has_come(&self, chunk: u64) -> bool {
        self.turn.load(Ordering::SeqCst) >= chunk
    }

    /// Waits briefly for a chunk's turn, and says whether it has come.
    pub fn spin(&self, chunk: u64) -> bool {
        (0..SPINS).any(|_| {
            let has_come = self.has_come(chunk);
            if !has_come {
                hint::spin_loop();
            }
            has_come
        })
    }

    pub fn sleep_until(&self, chunk: u64) {
        let mut bed = self.bed.lock();
        self.sleepers.fetch_add(1, Ordering::SeqCst);
        self.passed.wait_while(&mut bed, |()| !self.has_come(chunk));
        self.sleepers.fetch_sub(1, Ordering::SeqCst);
    }

    /// Ends a chunk's turn.
    pub fn pass(&self, chunk: u64) {
        self.advance_to(chunk + 1);
    }

    pub fn abandon(&self) {
        self.advance_to(ABANDONED);
    }

    fn advance_to(&self, turn: u64) {
        self.turn.fetch_max(turn, Ordering::SeqCst);
        if self.sleepers.load(Ordering::SeqCst) > 0 {
            let _bed = self.bed.lock();
            self.passed.notify_all();
        }
    }
}
