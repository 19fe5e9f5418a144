//! What keeps a search short.

use std::cell::Cell;

/// How much work a decision is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    Full,
    /// Enough for the usual policies, where only a count depends on the verdict.
    Slight,
}

impl Effort {
    /// The units of [`Work`] for a network with so many rules.
    pub const fn limit(self, rules: usize) -> usize {
        match self {
            Self::Full => 4_000_000 + 256 * rules,
            Self::Slight => 20_000 + 16 * rules,
        }
    }
}

/// What a decision may still spend. A unit is about one test of a literal.
///
/// Once it is spent every branch fails, so a failure proves nothing unless some is left.
pub struct Work(pub Cell<usize>);

impl Work {
    /// Copying a guess.
    pub const BRANCH: usize = 32;
    /// Putting an earlier packet into a test.
    pub const CANDIDATE: usize = 8;
    /// Looking at a rule or a stored row.
    pub const ROW: usize = 2;

    pub const fn new(limit: usize) -> Self {
        Self(Cell::new(limit))
    }

    /// Whether some is left afterwards.
    pub fn spend(&self, units: usize) -> bool {
        self.0.update(|left| left.saturating_sub(units));
        self.0.get() > 0
    }

    pub fn give_up(&self) {
        self.0.set(0);
    }
}

/// One pass of the search. Most relevant events have a small witness, so the first passes look only for those.
pub struct Round {
    /// The most futures.
    pub futures: usize,
    /// The most rows of a relation that is scanned.
    pub scanned: usize,
    /// Whether those limits have so far cut nothing off.
    pub is_complete: Cell<bool>,
}

impl Round {
    pub fn all() -> [Self; 4] {
        [(0, 16), (1, 16), (2, 1024), (usize::MAX, usize::MAX)].map(|(futures, scanned)| Self {
            futures,
            scanned,
            is_complete: Cell::new(true),
        })
    }

    /// Cuts a branch off unless it is within the limits.
    pub fn allows(&self, is_within: bool) -> Option<()> {
        self.is_complete.update(|is_complete| is_complete && is_within);
        is_within.then_some(())
    }
}
