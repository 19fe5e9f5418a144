//! How long frames took, wherever that was measured.

use std::fmt;
use std::time::Duration;

use serde::{Serialize, Serializer};

const QUANTILES: [(&str, f64); 5] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

/// Ascending times, each with its number of frames. As JSON it is its quantiles in nanoseconds, and as text the
/// same in microseconds.
pub struct Histogram(Vec<(Duration, u64)>);

impl FromIterator<(Duration, u64)> for Histogram {
    fn from_iter<I: IntoIterator<Item = (Duration, u64)>>(counts: I) -> Self {
        Self(counts.into_iter().collect())
    }
}

impl Histogram {
    pub fn counts(&self) -> &[(Duration, u64)] {
        &self.0
    }

    pub fn frames(&self) -> u64 {
        self.frames_within(Duration::MAX)
    }

    pub fn frames_within(&self, limit: Duration) -> u64 {
        self.0.iter().take_while(|&&(time, _)| time <= limit).map(|&(_, frames)| frames).sum()
    }

    /// The named times that some shares of the frames did not exceed; none without frames.
    pub fn quantiles(&self) -> impl Iterator<Item = (&'static str, Duration)> {
        let all = self.frames();
        QUANTILES.into_iter().filter_map(move |(name, share)| {
            let (rank, mut so_far) = (((all as f64 * share).ceil() as u64).min(all), 0);
            let reaches_rank = |&&(_, frames): &&(Duration, u64)| {
                so_far += frames;
                so_far >= rank
            };
            self.0.iter().find(reaches_rank).map(|&(time, _)| (name, time))
        })
    }
}

impl Serialize for Histogram {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.quantiles().map(|(name, time)| (name, time.as_nanos() as u64)))
    }
}

impl fmt::Display for Histogram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each = self.quantiles().map(|(name, time)| format!("{name} {:.1}", time.as_secs_f64() * 1e6));
        f.write_str(&Vec::from_iter(each).join(", "))
    }
}
