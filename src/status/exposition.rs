//! Prometheus's text format, version 0.0.4. Every name here gets the prefix `tagline_`.

use std::fmt::{Display, Write};
use std::time::Duration;

use indexmap::IndexMap;

use crate::measures::Histogram;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A policy can have any number of queries, variables and ports, and Prometheus cannot.
pub const MOST_SERIES: usize = 10_000;

/// A histogram's bounds are 1, 2.5 and 5 times each power of ten, from a microsecond to five seconds.
const BOUNDS_IN_FIRST_DECADE_NS: [u64; 3] = [1000, 2500, 5000];
const DECADES: u32 = 7;

type Labels<'a> = [(&'static str, &'a str)];

/// A metric's name, type and help.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Metric {
    name: &'static str,
    kind: &'static str,
    help: &'static str,
}

pub const fn counter(name: &'static str, help: &'static str) -> Metric {
    Metric { name, kind: "counter", help }
}

pub const fn gauge(name: &'static str, help: &'static str) -> Metric {
    Metric { name, kind: "gauge", help }
}

/// Takes samples in any order, and writes those of each metric together.
#[derive(Default)]
pub struct Exposition(IndexMap<Metric, Samples>);

#[derive(Default)]
struct Samples {
    text: String,
    offered: usize,
}

impl Exposition {
    pub fn add(&mut self, metric: Metric, labels: &Labels, value: impl Display) {
        self.add_part(metric, "", labels, value);
    }

    pub fn add_histogram(&mut self, name: &'static str, help: &'static str, histogram: &Histogram) {
        let metric = Metric { name, kind: "histogram", help };
        for bound in
            (0..DECADES).flat_map(|decade| BOUNDS_IN_FIRST_DECADE_NS.map(|ns| ns * 10u64.pow(decade)))
        {
            let frames = histogram.frames_within(Duration::from_nanos(bound));
            self.add_part(metric, "_bucket", &[("le", &(bound as f64 / 1e9).to_string())], frames);
        }
        self.add_part(metric, "_bucket", &[("le", "+Inf")], histogram.frames());
        let times = histogram.counts().iter().map(|&(time, frames)| time.as_nanos() * u128::from(frames));
        self.add_part(metric, "_sum", &[], times.sum::<u128>() as f64 / 1e9);
        self.add_part(metric, "_count", &[], histogram.frames());
    }

    fn add_part(&mut self, metric: Metric, suffix: &str, labels: &Labels, value: impl Display) {
        let Samples { text, offered } = self.0.entry(metric).or_default();
        *offered += 1;
        if *offered <= MOST_SERIES {
            let labels =
                Vec::from_iter(labels.iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value))));
            let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
            let _ = writeln!(text, "tagline_{}{suffix}{labels} {value}", metric.name);
        }
    }

    pub fn finish(mut self) -> String {
        let omitted =
            self.0.values().map(|samples| samples.offered.saturating_sub(MOST_SERIES)).sum::<usize>();
        self.add(gauge("omitted_series", "Series left out because their metric has too many."), &[], omitted);
        let family = |(Metric { name, kind, help }, Samples { text, .. })| {
            format!("# HELP tagline_{name} {help}\n# TYPE tagline_{name} {kind}\n{text}")
        };
        self.0.into_iter().map(family).collect()
    }
}

fn escape(value: &str) -> String {
    value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_metric_has_only_so_many_series() {
        let mut out = Exposition::default();
        (0..MOST_SERIES + 3).for_each(|n| out.add(gauge("many", "Many."), &[("n", &n.to_string())], n));
        out.add(gauge("one", "One."), &[], 1);
        let text = out.finish();
        assert_eq!(text.matches("\ntagline_many{").count(), MOST_SERIES);
        assert!(text.contains("\ntagline_one 1\n") && text.ends_with("\ntagline_omitted_series 3\n"));
    }

    #[test]
    fn buckets_are_cumulative_and_in_seconds() {
        let times =
            [(1, 2), (3, 5), (6_000_000, 1)].map(|(micros, frames)| (Duration::from_micros(micros), frames));
        let mut out = Exposition::default();
        out.add_histogram("t", "Time.", &times.into_iter().collect());
        let text = out.finish();
        for (bound, frames) in [("0.000001", 2), ("0.0000025", 2), ("0.000005", 7), ("5", 7), ("+Inf", 8)] {
            assert!(text.contains(&format!("\ntagline_t_bucket{{le=\"{bound}\"}} {frames}\n")), "{text}");
        }
        assert!(text.contains("\ntagline_t_sum 6.000017\ntagline_t_count 8\n"), "{text}");
    }
}
