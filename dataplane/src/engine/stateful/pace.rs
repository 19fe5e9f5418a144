//! Decides how long to run packets one at a time after a batch has failed.

use crate::BATCH;

/// A batch that gets no further than this has not paid for trying.
const WORTH_TRYING: usize = 24;
const MAX_BACKOFF: usize = 16 * BATCH;
/// After this many packets without a failure, a whole chunk is likely to pass.
const CALM: usize = 8 * BATCH;

#[derive(Debug, Default)]
pub(super) struct Pace {
    /// How many more packets to run one at a time.
    pub singly: usize,
    /// How many have passed in batches since the last failure.
    passed: usize,
    backoff: usize,
    /// The work of preparing for batches since then, in packets.
    invested: usize,
}

impl Pace {
    pub fn is_calm(&self) -> bool {
        self.passed >= CALM
    }

    pub fn invest(&mut self, packets: usize) {
        self.invested += packets;
    }

    pub fn pass(&mut self, packets: usize) {
        self.passed = self.passed.saturating_add(packets);
    }

    /// Notes a failure that one of the next `suspects` packets caused.
    pub fn fail(&mut self, suspects: usize) {
        let backoff = if self.passed < WORTH_TRYING { (2 * self.backoff).clamp(1, MAX_BACKOFF) } else { 1 };
        let singly = suspects.max(backoff).max(self.invested.saturating_sub(self.passed));
        *self = Self { singly, backoff, passed: 0, invested: 0 };
    }
}
