//! How long frames took.

use std::ops::AddAssign;
use std::time::Duration;

use hdrhistogram::Histogram;

/// For each frame, the time from its batch's entering the engine until all of the batch is on the queues.
#[derive(Clone, Debug)]
pub struct Latency(Histogram<u64>);

impl Latency {
    pub(crate) fn new() -> Self {
        Self::with_digits(3)
    }

    /// Fewer significant digits make it quicker to copy. There may be up to five.
    pub(crate) fn with_digits(digits: u8) -> Self {
        Self(Histogram::new(digits).expect("the digits are within the library's range"))
    }

    pub(crate) fn record(&mut self, time: Duration, frames: usize) {
        // The histogram grows to fit any value.
        let _ = self.0.record_n(time.as_nanos() as u64, frames as u64);
    }

    /// The time that this share of the frames did not exceed, or `None` if there were no frames.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        (!self.0.is_empty()).then(|| Duration::from_nanos(self.0.value_at_quantile(share)))
    }

    /// Each time that occurred, rounded up and ascending, with its number of frames.
    pub fn counts(&self) -> impl Iterator<Item = (Duration, u64)> {
        let recorded = self.0.iter_recorded();
        recorded.map(|step| (Duration::from_nanos(step.value_iterated_to()), step.count_at_value()))
    }
}

impl AddAssign<&Self> for Latency {
    fn add_assign(&mut self, other: &Self) {
        self.0 += &other.0;
    }
}
