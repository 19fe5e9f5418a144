//! Shows a replay's progress, if standard error is a terminal.

use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use tagline_dataplane::replay::Progress;

const STEPS: u64 = 1000;

/// A function that draws the bar. Dropping it clears the line.
pub fn bar() -> impl Fn(Progress) {
    let bar = ProgressBar::new(STEPS).with_finish(ProgressFinish::AndClear);
    move |progress| {
        let template = match progress.fraction {
            Some(_) => "{wide_bar} {percent:>3}%  {msg}  {eta} left",
            None => "{spinner} {msg}  {elapsed}",
        };
        bar.set_style(ProgressStyle::with_template(template).expect("the templates are well formed"));
        bar.set_position((progress.fraction.unwrap_or(0.0) * STEPS as f64) as u64);
        bar.set_message(format!("{} packets", HumanCount(progress.packets)));
    }
}
