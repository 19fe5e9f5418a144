//! Tables as text for people, in the notation of policies.

mod state;

use std::fmt::{self, Display};
use std::io::{self, Write};

pub(crate) use self::state::row_name;
use super::{Action, Condition, Destination, Network, Next, Rule, Sink, SourceLine, Switch, Table};
use crate::field::Notation;
use crate::{Field, Pattern};

/// A column is padded to its widest cell, unless that is wider than this.
const WIDEST_COLUMN: usize = 72;

pub(super) const PRESENT: &str = "present";
pub(super) const ABSENT: &str = "absent";

impl Display for Sink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Query(name) => write!(f, "query({name:?})"),
            Self::Pipe(name) => write!(f, "pipe({name:?})"),
        }
    }
}

impl Condition {
    /// The one value that matches, if there is just one.
    pub(super) fn only_value(self) -> Option<u128> {
        self.pattern.as_range(self.field).filter(|(low, high)| low == high).map(|(value, _)| value)
    }

    /// What matches: a value, `value/prefix`, `value/mask`, `low..high`, `present` or `absent`.
    pub(super) fn show_pattern(self) -> impl Display {
        let Self { field, pattern } = self;
        let is_ip = matches!(field.notation(), Notation::Ip4 | Notation::Ip6);
        fmt::from_fn(move |f| match (pattern, pattern.as_range(field)) {
            (Pattern::Absent, _) => f.write_str(ABSENT),
            (Pattern::PRESENT, _) => f.write_str(PRESENT),
            (_, Some((low, high))) if low == high => field.show(low).fmt(f),
            (Pattern::Masked { value, mask }, Some(_)) if is_ip => {
                write!(f, "{}/{}", field.show(value), mask.count_ones())
            }
            (Pattern::Masked { value, mask }, range)
                if range.is_none() || field.notation() != Notation::Decimal =>
            {
                write!(f, "{}/{}", field.show(value), field.show(mask))
            }
            (_, range) => {
                range.map_or(Ok(()), |(low, high)| write!(f, "{}..{}", field.show(low), field.show(high)))
            }
        })
    }
}

impl Network {
    /// The query or pipe that a value of a field stands for.
    pub(super) fn sink_of(&self, field: Field, value: u128) -> Option<&Sink> {
        match Destination::from_value(value) {
            Destination::Sink(sink) if field == Field::Port => self.sinks.get(sink.0 as usize),
            _ => None,
        }
    }

    /// A rule as `conditions -> actions`.
    pub fn show_rule(&self, rule: &Rule) -> String {
        format!("{} -> {}", self.show_conditions(rule), self.show_actions(rule))
    }

    /// A source line as `file:line`.
    pub fn show_line(&self, line: SourceLine) -> String {
        format!("{}:{}", self.files.get(line.file as usize).map_or("?", String::as_str), line.line)
    }

    /// Like `table 1`, or `table 1 asks bytes`.
    pub(super) fn show_heading(&self, id: usize, table: &Table) -> String {
        let question = table.question.map_or(String::new(), |id| format!(" asks {}", self.show_value(id)));
        format!("table {id}{question}")
    }

    pub(crate) fn show_field_value(&self, field: Field, value: u128) -> String {
        self.sink_of(field, value).map_or_else(|| field.show(value).to_string(), Sink::to_string)
    }

    /// What follows the field's name in a condition, like `= 80` or `in 1..5`.
    pub(crate) fn show_match(&self, condition: Condition) -> String {
        let shown = condition.show_pattern().to_string();
        match condition.only_value().and_then(|value| self.sink_of(condition.field, value)) {
            Some(sink) => format!("= {sink}"),
            None if shown == PRESENT || shown == ABSENT => shown,
            None => format!("{} {shown}", if shown.contains("..") { "in" } else { "=" }),
        }
    }

    pub(super) fn show_conditions(&self, rule: &Rule) -> String {
        let each = rule.conditions.iter().map(|&test| format!("{} {}", test.field, self.show_match(test)));
        joined(each, ", ", "true")
    }

    pub(super) fn show_actions(&self, rule: &Rule) -> String {
        // A step's writes come before the copies that may read them.
        let (writes, copies): (Vec<_>, Vec<_>) =
            rule.actions.iter().partition(|action| matches!(action.next, Next::Write(_)));
        joined(writes.into_iter().chain(copies).map(|action| self.show_action(action)), " + ", "drop")
    }

    fn show_action(&self, action: &Action) -> String {
        let constants =
            action.assignments.iter().map(|set| (set.field, self.show_field_value(set.field, set.value)));
        let recalls = action.recalls.iter().map(|recall| (recall.field, self.show_value(recall.value)));
        let mut steps: Vec<_> = constants.chain(recalls).collect();
        // The port comes last, as it does when people write a policy.
        steps.sort_by_key(|&(field, _)| field == Field::Port);
        let steps = steps.into_iter().map(|(field, value)| format!("{field} := {value}"));
        let next = match action.next {
            Next::Output => None,
            Next::Table(table) => Some(format!("table {}", table.0)),
            Next::Write(write) => Some(format!("write {} ({})", write.0, self.show_write(write))),
        };
        joined(steps.chain(next), "; ", "id")
    }

    /// Source lines, like `a.kat:3,7 b.kat:1`.
    pub fn show_lines(&self, lines: &[SourceLine]) -> String {
        let by_file = lines.chunk_by(|a, b| a.file == b.file).map(|same| {
            let others = same[1..].iter().map(|line| line.line.to_string());
            joined(
                std::iter::once(self.show_line(same[0]).replace(char::is_control, " ")).chain(others),
                ",",
                "",
            )
        });
        joined(by_file, " ", "")
    }

    /// Writes every switch's tables, one rule a line.
    pub fn write_table(&self, out: &mut impl Write) -> io::Result<()> {
        let state = self.show_state();
        if !state.is_empty() {
            writeln!(out, "state\n  {}\n", state.join("\n  "))?;
        }
        for switch in &self.switches {
            self.write_switch(switch, out)?;
        }
        writeln!(out, "rules: {}, tags on the busiest link: {}", self.rule_count(), self.tag_count())
    }

    fn write_switch(&self, switch: &Switch, out: &mut impl Write) -> io::Result<()> {
        writeln!(
            out,
            "switch {}{}",
            switch.name,
            switch.label.as_ref().map_or(String::new(), |label| format!(" {label:?}"))
        )?;
        let own = &self.links[self.links.partition_point(|link| link.from.switch < switch.id)..];
        for link in
            own.iter().take_while(|link| link.from.switch == switch.id).filter(|link| !link.tags.is_empty())
        {
            writeln!(out, "  port {} sends tags {}", link.from.port, show_numbers(&link.tags))?;
        }
        for (id, table) in switch.tables.iter().enumerate() {
            writeln!(out, "  {}", self.show_heading(id, table))?;
            let cells: Vec<_> = table
                .rules
                .iter()
                .map(|rule| (self.show_conditions(rule), self.show_actions(rule)))
                .collect();
            let widest = |cell: fn(&(String, String)) -> usize| {
                cells.iter().map(cell).max().unwrap_or(0).min(WIDEST_COLUMN)
            };
            let (left, right) = (widest(|cell| cell.0.len()).max("true".len()), widest(|cell| cell.1.len()));
            let digits = table.rules.len().to_string().len();
            for ((rule, (conditions, actions)), priority) in
                table.rules.iter().zip(&cells).zip((1..=cells.len()).rev())
            {
                let row = format!(
                    "{priority:digits$}  {conditions:left$} -> {actions:right$}  # {}",
                    self.show_lines(&rule.lines)
                );
                writeln!(out, "    {}", row.trim_end_matches(['#', ' ']))?;
            }
            writeln!(out, "    {:digits$}  {:left$} -> drop", 0, "true")?;
        }
        writeln!(out)
    }
}

/// Ascending numbers, with runs shortened: `1..4, 7`.
pub(super) fn show_numbers(numbers: &[u32]) -> String {
    let runs = numbers.chunk_by(|a, b| a.checked_add(1) == Some(*b)).map(|run| match run {
        [first, _, .., last] => format!("{first}..{last}"),
        _ => joined(run.iter().map(u32::to_string), ", ", ""),
    });
    joined(runs, ", ", "")
}

fn joined(parts: impl Iterator<Item = String>, separator: &str, if_none: &str) -> String {
    parts.reduce(|all, next| all + separator + &next).unwrap_or_else(|| if_none.to_owned())
}
