//! Rewrites the tests that OpenFlow cannot say, or could only by listing most of a field's values.
//!
//! There is no match for "has no ports", nor a mask with which to write "any EtherType but one". Such a test is
//! widened until it can be said, and the packets that it then wrongly takes (its hole) are caught just before
//! it, by a copy of what the later rows do with them. Where that copy would be large and there is a table to
//! spare, the later rows move to that table, and the hole jumps there.

use std::collections::VecDeque;

use tagline_compiler::tables::{Action, Destination, Next, SinkId, Table, TableId};
use tagline_compiler::{Field, Pattern};

use super::carrier::{is_always_there, lacks_masks};
use super::row::{Guard, Lines, Row, Test, restrict};
use super::{Feature, Shortfall};
use crate::profile::Profile;

/// How far apart the rules for one negation are sought.
const WINDOW: usize = 128;
/// This many values are cheaper to list than to leave a hole for.
const FEW_VALUES: u128 = 8;

/// A hole may copy this many rows before it is worth a table.
const FEW_ROWS: usize = 128;

/// Inclusive bounds, ascending and apart.
type Ranges = Vec<(u128, u128)>;

pub(super) struct Holes<'a> {
    pub profile: &'a Profile,
    pub sink_count: usize,
    pub max_rows: usize,
}

impl Holes<'_> {
    /// The same pipeline with rows that never test for absence, nor for most values of a field without masks.
    /// It has more tables only as far as there is `room`.
    pub fn pipeline(&self, tables: &[Table], room: usize) -> Result<Vec<Vec<Row>>, Shortfall> {
        let mut spare = room.saturating_sub(tables.len());
        let (mut parts, mut new_ids) = (Vec::new(), Vec::new());
        for table in tables {
            new_ids.push(TableId(parts.len() as u32));
            let cut = self.cut(self.merged_rows(table)?, &mut spare);
            let last = cut.len() - 1;
            parts.extend(cut.into_iter().enumerate().map(|(index, rows)| (rows, index < last)));
        }
        let has_new_tables = parts.len() > tables.len();
        let finished = (1..).zip(parts).map(|(next, (mut rows, falls_through))| {
            if has_new_tables {
                rows.iter_mut().for_each(|row| renumber(row, &new_ids));
            }
            if falls_through {
                let actions = [Action::new(Vec::new(), Next::Table(TableId(next)))].into();
                rows.push(Row { actions, ..Row::dropping(Guard::default(), Lines::default()) });
            }
            let mut opened = Vec::with_capacity(rows.len());
            self.open(&rows, &mut opened).map(|()| opened)
        });
        finished.collect()
    }

    /// Whether some row of a table leaves a hole.
    pub fn has_any(&self, table: &Table) -> bool {
        let is_awkward = |row: &Row| row.guard.0.iter().any(|test| self.is_awkward(test));
        self.merged_rows(table).map_or(true, |rows| rows.iter().any(is_awkward))
    }

    /// Cuts a table after each row whose hole would copy many of the rows in its part.
    fn cut(&self, rows: Vec<Row>, spare: &mut usize) -> VecDeque<Vec<Row>> {
        let (mut parts, mut later) = (VecDeque::new(), VecDeque::<Row>::new());
        for row in rows.into_iter().rev() {
            if *spare > 0
                && row.guard.0.iter().any(|test| self.is_awkward(test))
                && later.iter().filter(|other| !row.guard.excludes(&other.guard)).nth(FEW_ROWS).is_some()
            {
                *spare -= 1;
                parts.push_front(std::mem::take(&mut later).into());
            }
            later.push_front(row);
        }
        parts.push_front(later.into());
        parts
    }

    /// A table's rules, with those of each negation joined in one row.
    fn merged_rows(&self, table: &Table) -> Result<Vec<Row>, Shortfall> {
        let rows: Vec<Row> = table.rules.iter().filter_map(Row::new).collect();
        let is_open_ended = |test: &Test| {
            let reaches_the_end = |pattern: &Pattern| {
                pattern
                    .as_range(test.field)
                    .is_some_and(|(low, high)| low < high && high == test.field.all_ones())
            };
            self.is_awkward(test)
                || lacks_masks(test.field, self.profile) && test.patterns.iter().any(reaches_the_end)
        };
        let mut fields: Vec<Field> = rows
            .iter()
            .flat_map(|row| &row.guard.0)
            .filter(|test| is_open_ended(test))
            .map(|test| test.field)
            .collect();
        fields.sort_unstable();
        fields.dedup();
        self.check_ports(&rows, fields.contains(&Field::Port))?;
        Ok(fields.into_iter().rev().fold(rows, merge_siblings))
    }

    /// Refuses a test for a port that cannot exist. A negation mentions the ports around the one it leaves out.
    fn check_ports(&self, rows: &[Row], has_negation: bool) -> Result<(), Shortfall> {
        for row in rows.iter().filter(|row| !has_negation && !row.actions.is_empty()) {
            if let Some(test) = row.guard.get(Field::Port)
                && self.values(test).is_some_and(|values| values.is_empty())
                && let Some((port, _)) = test.patterns[0].as_range(Field::Port)
                && let Destination::Port(port) = Destination::from_value(port)
            {
                return Err(Feature::Port(port.0).at(&row.lines));
            }
        }
        Ok(())
    }

    fn open(&self, rows: &[Row], opened: &mut Vec<Row>) -> Result<(), Shortfall> {
        for (index, row) in rows.iter().enumerate() {
            self.open_row(row, &rows[index + 1..], opened)?;
            if opened.len() > self.max_rows {
                return Err(Feature::Rules(self.profile.rules).at(&row.lines));
            }
        }
        Ok(())
    }

    fn open_row(&self, row: &Row, later: &[Row], opened: &mut Vec<Row>) -> Result<(), Shortfall> {
        let awkward: Vec<&Test> = row.guard.0.iter().filter(|test| self.is_awkward(test)).collect();
        let holes: Vec<Test> = awkward.iter().filter_map(|test| self.hole(test)).collect();
        // A hole must never be widened in its turn. "No port, or port 22" is done as two rows.
        if let Some(test) =
            holes.iter().find(|hole| self.is_awkward(hole)).and_then(|hole| row.guard.get(hole.field))
        {
            let (mut absent, mut present) = (row.clone(), row.clone());
            absent.guard.set(Test::new(test.field, Pattern::Absent));
            let patterns =
                test.patterns.iter().copied().filter(|&pattern| pattern != Pattern::Absent).collect();
            present.guard.set(Test { field: test.field, patterns });
            self.open_row(&present, &[std::slice::from_ref(&absent), later].concat(), opened)?;
            return self.open_row(&absent, later, opened);
        }
        let mut widened = row.guard.clone();
        for test in &awkward {
            if test.matches(None) || is_always_there(test.field) {
                widened.0.retain(|other| other.field != test.field);
            } else {
                widened.set(Test::new(test.field, Pattern::PRESENT));
            }
        }
        for hole in holes {
            let mut within = widened.clone();
            within.set(hole);
            self.open(&restrict(later, &within, &[], &row.lines), opened)?;
        }
        opened.push(Row { guard: widened, ..row.clone() });
        Ok(())
    }

    fn is_awkward(&self, test: &Test) -> bool {
        if test.matches(None) {
            return true;
        }
        if test.patterns[..] == [Pattern::PRESENT] || !lacks_masks(test.field, self.profile) {
            return false;
        }
        let most = (size(&self.domain(test.field)) / 2).max(FEW_VALUES);
        self.values(test).is_some_and(|values| size(&values) > most)
    }

    /// The values that a test lets by, if they are ranges.
    fn values(&self, test: &Test) -> Option<Ranges> {
        let present = test.patterns.iter().filter(|&&pattern| pattern != Pattern::Absent);
        let ranges: Ranges = present.map(|pattern| pattern.as_range(test.field)).collect::<Option<_>>()?;
        let domain = self.domain(test.field);
        Some(subtract(domain.clone(), &subtract(domain, &ranges)))
    }

    /// The values that an awkward test does not let by, if there are any.
    fn hole(&self, test: &Test) -> Option<Test> {
        let missing = subtract(self.domain(test.field), &self.values(test)?);
        let patterns = missing.iter().map(|&(low, high)| Pattern::range(test.field, low, high)).collect();
        (!missing.is_empty()).then_some(Test { field: test.field, patterns })
    }

    /// The values that a field can have.
    fn domain(&self, field: Field) -> Ranges {
        let sink = |index: usize| Destination::Sink(SinkId(index as u32)).value();
        match field {
            Field::Port if self.sink_count > 0 => {
                vec![(1, self.profile.max_port.into()), (sink(0), sink(self.sink_count - 1))]
            }
            Field::Port => vec![(1, self.profile.max_port.into())],
            Field::VlanId => vec![(0, 0xfff), (Field::NO_VLAN, Field::NO_VLAN)],
            _ => vec![(0, field.all_ones())],
        }
    }
}

/// Joins the rows that act alike and differ only in their range of one field, as a negation leaves them.
fn merge_siblings(rows: Vec<Row>, field: Field) -> Vec<Row> {
    let is_range = |pattern: &Pattern| *pattern == Pattern::Absent || pattern.as_range(field).is_some();
    let are_siblings = |a: &Row, b: &Row| {
        let agree = |(a, b): (&Test, &Test)| match a.field == field {
            true => b.field == field && a.patterns.iter().chain(&b.patterns).all(is_range),
            false => a == b,
        };
        a.actions == b.actions
            && a.guard.0.len() == b.guard.0.len()
            && a.guard.0.iter().zip(&b.guard.0).all(agree)
    };
    let mut merged: Vec<Row> = Vec::with_capacity(rows.len());
    for row in rows {
        let start = merged.len().saturating_sub(WINDOW);
        let can_pass = |other: &Row| other.actions == row.actions || other.guard.and(&row.guard).is_none();
        if let Some(test) = row.guard.get(field)
            && let Some(index) = (start..merged.len())
                .rfind(|&index| merged[index].lines == row.lines && are_siblings(&merged[index], &row))
            && merged[index + 1..].iter().all(can_pass)
        {
            let sibling = merged[index].guard.0.iter_mut().filter(|known| known.field == field);
            sibling.for_each(|known| known.patterns.extend(test.patterns.iter().copied()));
        } else {
            merged.push(row);
        }
    }
    merged
}

fn renumber(row: &mut Row, new_ids: &[TableId]) {
    let renumbered = row.actions.iter().map(|action| match action.next {
        Next::Table(old) => {
            let new = new_ids.get(old.0 as usize).copied().unwrap_or(TableId(u32::MAX));
            Action { next: Next::Table(new), ..action.clone() }
        }
        Next::Output | Next::Write(_) => action.clone(),
    });
    row.actions = renumbered.collect();
}

fn size(ranges: &Ranges) -> u128 {
    ranges.iter().fold(0_u128, |sum, (low, high)| sum.saturating_add(high - low).saturating_add(1))
}

fn subtract(mut ranges: Ranges, others: &[(u128, u128)]) -> Ranges {
    for &(from, to) in others {
        let around = ranges.iter().flat_map(|&(low, high)| {
            let below = (low < from).then(|| (low, high.min(from - 1)));
            let above = (high > to).then(|| (low.max(to + 1), high));
            [below, above]
        });
        ranges = around.flatten().collect();
    }
    ranges
}
