//! How much time and memory a check may take.

use std::cell::Cell;
use std::fmt;
use std::time::{Duration, Instant};

use super::Undecided;

const BETWEEN_REPORTS: Duration = Duration::from_millis(100);

type Listener<'a> = Box<dyn Fn(&str) + 'a>;

/// The time that some checks have together, and the memory that each has. Past either, a verdict is unknown.
pub struct Budget<'a> {
    deadline: Option<Instant>,
    memory: usize,
    listener: Option<Listener<'a>>,
    last_report: Cell<Instant>,
}

impl Default for Budget<'_> {
    /// Any time, and [`Budget::USUAL_MEMORY`].
    fn default() -> Self {
        Self {
            deadline: None,
            memory: Self::USUAL_MEMORY,
            listener: None,
            last_report: Instant::now().into(),
        }
    }
}

impl fmt::Debug for Budget<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Budget");
        fields.field("deadline", &self.deadline).field("memory", &self.memory).finish_non_exhaustive()
    }
}

impl<'a> Budget<'a> {
    /// The bytes that a check may use unless told otherwise.
    pub const USUAL_MEMORY: usize = 2 << 30;

    /// Gives up once this long has passed from now.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { deadline: Instant::now().checked_add(timeout), ..self }
    }

    /// Gives up on a check that holds about this many bytes.
    pub fn with_memory(self, bytes: usize) -> Self {
        Self { memory: bytes, ..self }
    }

    /// Tells `listener` a few times a second what a long check is doing.
    pub fn with_progress(self, listener: impl Fn(&str) + 'a) -> Self {
        Self { listener: Some(Box::new(listener)), ..self }
    }

    pub(crate) fn memory(&self) -> usize {
        self.memory
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Says whether a procedure that holds about `bytes` may go on. It reads the clock once.
    pub(crate) fn poll(&self, bytes: usize, doing: impl FnOnce() -> String) -> Result<(), Undecided> {
        if bytes >= self.memory {
            return Err(self.out_of_memory());
        }
        let now = Instant::now();
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            return Err(Undecided::new("the time ran out; `--timeout` gives more"));
        }
        if let Some(listener) = &self.listener
            && now - self.last_report.get() >= BETWEEN_REPORTS
        {
            self.last_report.set(now);
            listener(&doing());
        }
        Ok(())
    }

    pub(crate) fn out_of_memory(&self) -> Undecided {
        let limit = match self.memory {
            bytes @ ..0x10_0000 => format!("{bytes} bytes"),
            bytes => format!("{} MiB", bytes >> 20),
        };
        Undecided::new(format!("it needs more than {limit} of memory; `--max-memory` gives more"))
    }
}
