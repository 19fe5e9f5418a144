//! The time and memory that checks may take, and their progress.

use std::cell::RefCell;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tagline_compiler::check::Budget;

use crate::replay::parse_seconds;

#[derive(clap::Args, Clone, Debug)]
pub struct BudgetArgs {
    /// Answer "unknown" for whatever is not decided after S seconds in all
    #[arg(long, value_name = "S", help_heading = "Limits", value_parser = parse_seconds)]
    timeout: Option<Duration>,
    /// Answer "unknown" for a check that needs more memory than this, such as 500M or 8G [default: 2G]
    #[arg(long, value_name = "SIZE", help_heading = "Limits", value_parser = parse_size)]
    max_memory: Option<usize>,
}

impl BudgetArgs {
    /// How long `check` may look for the errors that only a compile finds.
    pub fn for_compiling(&self) -> Duration {
        const LONGEST: Duration = Duration::from_secs(5);
        self.timeout.map_or(LONGEST, |timeout| LONGEST.min(timeout / 4))
    }

    /// Starts the clock.
    pub fn start<'a>(&self, spinner: &'a Spinner) -> Budget<'a> {
        let budget = Budget::default().with_progress(|doing| spinner.show(doing));
        let budget = budget.with_memory(self.max_memory.unwrap_or(Budget::USUAL_MEMORY));
        self.timeout.into_iter().fold(budget, Budget::with_timeout)
    }
}

fn parse_size(text: &str) -> Result<usize, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let unit = unit.strip_suffix("IB").or(unit.strip_suffix('B')).unwrap_or(&unit);
    let power = ["", "K", "M", "G", "T"].iter().position(|&known| known == unit);
    let bytes =
        number.trim().parse::<f64>().ok().zip(power).map(|(n, power)| n * 1024_f64.powi(power as i32));
    bytes
        .filter(|&bytes| bytes >= 1.0)
        .map(|bytes| bytes as usize)
        .ok_or("expected a size such as 500M or 8G")
}

/// Shows what a long check is doing, if standard error is a terminal.
pub struct Spinner(RefCell<Option<ProgressBar>>);

impl Spinner {
    pub fn new() -> Self {
        Self(RefCell::new(None))
    }

    pub fn show(&self, doing: &str) {
        let start = || {
            let style = ProgressStyle::with_template("{spinner} checking: {msg}  {elapsed}");
            let style = style.expect("the template is well formed");
            ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear)
        };
        let mut bar = self.0.borrow_mut();
        let bar = bar.get_or_insert_with(start);
        bar.set_message(doing.to_owned());
        bar.tick();
    }

    pub fn clear(&self) {
        self.0.take();
    }
}
