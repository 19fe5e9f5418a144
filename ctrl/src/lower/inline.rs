//! Replaces jumps to later tables by those tables' rows.

use tagline_compiler::tables::{Action, Next, TableId};

use super::row::{Row, restrict};

/// Opens jumps until `must_open` wants no more, or gives the row at which more than `max_rows` had been made.
///
/// `must_open` is asked about a row's copies, and a table that one of them goes to.
pub(super) fn inline(
    rows: &[Row],
    tables: &[Vec<Row>],
    max_rows: usize,
    must_open: impl Fn(&[Action], TableId) -> bool,
) -> Result<Vec<Row>, Row> {
    let mut done = Vec::with_capacity(rows.len());
    let mut pending = Vec::new();
    for root in rows {
        pending.push(root.clone());
        while let Some(row) = pending.pop() {
            let jumps = row.actions.iter().enumerate().filter_map(|(index, action)| match action.next {
                Next::Table(table) if must_open(&row.actions, table) => Some((table, index)),
                _ => None,
            });
            let Some((table, index)) = jumps.min() else {
                done.push(row);
                continue;
            };
            let jump = &row.actions[index];
            let target = tables.get(table.0 as usize).map_or(&[][..], Vec::as_slice);
            for mut next in restrict(target, &row.guard, &jump.assignments, &row.lines).into_iter().rev() {
                let mut copies = [&row.actions[..index], &row.actions[index + 1..]].concat();
                copies.extend(next.actions.iter().map(|later| compose(jump, later)));
                copies.sort_unstable();
                copies.dedup();
                next.actions = copies.into();
                next.named_type = next.named_type.or(row.named_type);
                pending.push(next);
            }
            if done.len() + pending.len() > max_rows {
                return Err(row);
            }
        }
    }
    Ok(done)
}

fn compose(first: &Action, then: &Action) -> Action {
    let mut assignments = [&then.assignments[..], &first.assignments].concat();
    assignments.sort_by_key(|assignment| assignment.field);
    assignments.dedup_by_key(|assignment| assignment.field);
    Action::new(assignments, then.next)
}
