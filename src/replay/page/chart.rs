//! The latency histogram in SVG, on a logarithmic axis of time.

use std::fmt::{self, Formatter};
use std::time::Duration;

use super::markup::{brief, brief_time, counted};
use crate::measures::Histogram;

/// Sizes in pixels.
const WIDTH: f64 = 1120.0;
const HEIGHT: f64 = 270.0;
const LEFT: f64 = 56.0;
const RIGHT: f64 = WIDTH - 40.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = HEIGHT - 28.0;
const LABEL_WIDTH: f64 = 110.0;

const BARS: usize = 72;

/// 1, 2, 5, 10, 20 and so on.
fn round_numbers() -> impl DoubleEndedIterator<Item = u64> + Clone {
    (0..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)))
}

pub fn write(f: &mut Formatter<'_>, histogram: &Histogram) -> fmt::Result {
    let nanoseconds = |time: Duration| (time.as_nanos() as u64).max(1);
    let counts = histogram.counts();
    let Some((&(least, _), &(most, _))) = counts.first().zip(counts.last()) else {
        return writeln!(f, "<p class=\"note\">There were no packets.</p>");
    };
    let start = round_numbers().rfind(|&round| round < nanoseconds(least)).unwrap_or(1);
    let end = round_numbers().find(|&round| round > nanoseconds(most)).unwrap_or(u64::MAX);
    let span = (end as f64 / start as f64).ln();
    let share = |time: u64| (time as f64 / start as f64).ln() / span;
    let x_of = |share: f64| LEFT + share * (RIGHT - LEFT);

    let mut bars = [0; BARS];
    for &(time, frames) in counts {
        bars[((share(nanoseconds(time)) * BARS as f64) as usize).min(BARS - 1)] += frames;
    }
    let tallest = bars.into_iter().max().unwrap_or(0).max(1);
    let step = round_numbers().find(|&round| round >= tallest.div_ceil(5)).unwrap_or(tallest);
    let steps = tallest.div_ceil(step);
    let y_of = |frames: u64| BOTTOM - frames as f64 / (steps * step) as f64 * (BOTTOM - TOP);

    writeln!(f, "<svg viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=\"img\" aria-label=\"Packets by latency\">")?;
    for frames in (0..=steps).map(|index| index * step) {
        let (x, y) = (LEFT - 8.0, y_of(frames));
        write!(f, "<path class=\"grid\" d=\"M{LEFT} {y:.1}H{RIGHT}\"/>")?;
        writeln!(f, "<text class=\"tick end\" x=\"{x}\" y=\"{y:.1}\">{}</text>", brief(frames))?;
    }
    for time in round_numbers().filter(|time| (start..=end).contains(time)) {
        let (x, y, label) = (x_of(share(time)), BOTTOM + 16.0, brief_time(Duration::from_nanos(time)));
        write!(f, "<path class=\"grid\" d=\"M{x:.1} {BOTTOM}v5\"/>")?;
        writeln!(f, "<text class=\"tick\" x=\"{x:.1}\" y=\"{y}\">{label}</text>")?;
    }
    for (index, frames) in bars.into_iter().enumerate().filter(|&(_, frames)| frames > 0) {
        let edges = [index, index + 1].map(|edge| edge as f64 / BARS as f64);
        let [from, to] =
            edges.map(|edge| brief_time(Duration::from_nanos((start as f64 * (edge * span).exp()) as u64)));
        // The rarest times matter most, so even they can be seen.
        let ([left, right], top) = (edges.map(x_of), y_of(frames).min(BOTTOM - 2.0));
        write!(f, "<path class=\"column\" d=\"M{left:.1} {BOTTOM}V{top:.1}H{:.1}V{BOTTOM}z\">", right - 1.5)?;
        writeln!(f, "<title>{from} to {to}: {}</title></path>", counted(frames, "packet"))?;
    }
    let mut free_from = 0.0;
    for (name, time) in histogram.quantiles() {
        let x = x_of(share(nanoseconds(time)));
        if x >= free_from {
            write!(f, "<path class=\"marker\" d=\"M{x:.1} {}V{BOTTOM}\"/>", TOP - 14.0)?;
            writeln!(
                f,
                "<text x=\"{:.1}\" y=\"{}\">{name} {}</text>",
                x.min(RIGHT - 8.0),
                TOP - 24.0,
                brief_time(time)
            )?;
            free_from = x + LABEL_WIDTH;
        }
    }
    writeln!(f, "</svg>")
}
