//! The busiest rules, picked from any number in one pass.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;
use tagline_compiler::tables::{Network, Next, Rule, SourceLine};
use tagline_ctrl::control::{DropCause, FlowHits};
use tagline_dataplane::{RuleHits, TableHits};

/// The fields are the JSON keys. A table's final drop may be among the busiest, but is not counted as a rule.
#[derive(Serialize)]
pub struct RuleSummary {
    pub total: usize,
    pub unused: usize,
    pub busiest: Vec<RuleRow>,
}

/// A rule as `tagline compile` shows it, or an OpenFlow switch's flow.
#[derive(Serialize)]
pub struct RuleRow {
    pub switch: String,
    pub table: u32,
    pub priority: usize,
    pub hits: u64,
    pub rule: String,
    /// Like `a.kat:3,7 b.kat:1`.
    pub source: String,
    #[serde(skip)]
    pub lines: Vec<SourceLine>,
}

impl RuleRow {
    /// The rule at this place in a table. The final drop comes after the last.
    pub fn new(network: &Network, table: &TableHits, index: usize) -> Self {
        let rule = table.switch.tables[table.table.0 as usize].rules.get(index);
        let lines = rule.map_or(Vec::new(), |rule| rule.lines.to_vec());
        Self {
            switch: table.switch.name.clone(),
            table: table.table.0,
            priority: table.rules.len() - index,
            hits: table.rules.get(index).copied().unwrap_or(table.misses),
            rule: rule.map_or("true -> drop".into(), |rule| network.show_rule(rule)),
            source: network.show_lines(&lines),
            lines,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Ordinary,
    /// It only joins two tables, and comes from no source line. It would be among the busiest, and say nothing.
    Joint,
    FinalDrop,
}

impl Kind {
    fn of_rule(rule: &Rule) -> Self {
        let passes_on = matches!(&rule.actions[..], [only] if matches!(only.next, Next::Table(_)));
        if passes_on && rule.conditions.is_empty() && rule.lines.is_empty() {
            Self::Joint
        } else {
            Self::Ordinary
        }
    }

    fn of_flow(flow: &FlowHits) -> Self {
        match flow.drop_cause() {
            Some(DropCause::NoRule) => Self::FinalDrop,
            _ if flow.passes_all_on() && flow.lines().is_empty() => Self::Joint,
            _ => Self::Ordinary,
        }
    }
}

/// Keeps the rules with the most hits. Of those with as many, the earlier win.
pub struct Ranking {
    room: usize,
    total: usize,
    unused: usize,
    offers: usize,
    kept: BTreeMap<(Reverse<u64>, usize), RuleRow>,
}

impl Ranking {
    pub fn new(room: usize) -> Self {
        Self { room, total: 0, unused: 0, offers: 0, kept: BTreeMap::new() }
    }

    pub fn add_rules(&mut self, hits: &RuleHits) {
        for table in hits.tables() {
            let kinds = table.switch.tables[table.table.0 as usize].rules.iter().map(Kind::of_rule);
            let counts = table.rules.iter().copied().zip(kinds).chain([(table.misses, Kind::FinalDrop)]);
            for (index, (count, kind)) in counts.enumerate() {
                self.offer(count, kind, || RuleRow::new(hits.network(), &table, index));
            }
        }
    }

    pub fn add_flows(&mut self, network: &Network, switch: &str, flows: &[FlowHits]) {
        for flow in flows {
            self.offer(flow.packets(), Kind::of_flow(flow), || RuleRow {
                switch: switch.into(),
                table: flow.table().into(),
                priority: flow.priority().into(),
                hits: flow.packets(),
                rule: flow.to_string(),
                source: network.show_lines(flow.lines()),
                lines: flow.lines().to_vec(),
            });
        }
    }

    fn offer(&mut self, hits: u64, kind: Kind, row: impl FnOnce() -> RuleRow) {
        if kind != Kind::FinalDrop {
            self.total += 1;
            self.unused += usize::from(hits == 0);
        }
        if kind == Kind::Joint || kind == Kind::FinalDrop && hits == 0 {
            return;
        }
        self.offers += 1;
        let rank = (Reverse(hits), self.offers);
        if self.kept.len() < self.room {
            self.kept.insert(rank, row());
        } else if let Some(last) = self.kept.last_entry().filter(|last| rank < *last.key()) {
            last.remove();
            self.kept.insert(rank, row());
        }
    }

    pub fn finish(self) -> RuleSummary {
        RuleSummary { total: self.total, unused: self.unused, busiest: self.kept.into_values().collect() }
    }
}
