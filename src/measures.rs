//! The figures that a replay and a running command both report.

mod latency;
mod rules;

use serde::Serialize;

pub use self::latency::Histogram;
pub use self::rules::{Ranking, RuleRow, RuleSummary};

#[derive(Clone, Copy, Default, Serialize)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

impl Traffic {
    pub fn add(&mut self, more: impl Into<Self>) {
        let Self { packets, bytes } = more.into();
        *self =
            Self { packets: self.packets.saturating_add(packets), bytes: self.bytes.saturating_add(bytes) };
    }
}

impl From<&tagline_dataplane::Count> for Traffic {
    fn from(count: &tagline_dataplane::Count) -> Self {
        Self { packets: count.packets, bytes: count.bytes }
    }
}

impl From<&tagline_ctrl::control::Count> for Traffic {
    fn from(count: &tagline_ctrl::control::Count) -> Self {
        Self { packets: count.packets, bytes: count.bytes }
    }
}

/// At most so many characters of a text, with an ellipsis if it has more.
pub fn shortened(text: &str, most: usize) -> String {
    text.char_indices().nth(most).map_or_else(|| text.into(), |(end, _)| format!("{}…", &text[..end]))
}
