//! Puts a switch's drafted tables in order, without the tables and rules that it does not need.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::cube;
use super::shadow::drop_shadowed;
use crate::compile::effect::merge_lines;
use crate::tables::{Action, Next, Rule, Table, TableId};

/// The last draft becomes table 0. Each draft refers only to earlier ones.
pub(super) fn assemble(mut drafts: Vec<Table>) -> Vec<Table> {
    let mut uses = vec![0_usize; drafts.len()];
    drafts.iter().flat_map(|table| &table.rules).flat_map(targets).for_each(|target| uses[target] += 1);
    let mut is_needed = vec![false; drafts.len()];
    let mut ids = vec![TableId(0); drafts.len()];
    let mut tables = Vec::new();
    while let Some(mut table) = drafts.pop() {
        if !tables.is_empty() && !is_needed[drafts.len()] {
            continue;
        }
        while let [gate] = &table.rules[..]
            && let [Action { assignments, recalls, next: Next::Table(TableId(next)) }] = &gate.actions[..]
            && assignments.is_empty()
            && recalls.is_empty()
            && table.question.is_none()
            && drafts[*next as usize].question.is_none()
            && uses[*next as usize] == 1
        {
            table = behind_gate(gate, std::mem::take(&mut drafts[*next as usize]));
        }
        drop_shadowed(&mut table.rules);
        while table.rules.pop_if(|rule| rule.actions.is_empty()).is_some() {}
        table.rules.iter().flat_map(targets).for_each(|target| is_needed[target] = true);
        ids[drafts.len()] = TableId(tables.len() as u32);
        tables.push(table);
    }
    renumber(&mut tables, &ids);
    tables
}

fn targets(rule: &Rule) -> impl Iterator<Item = usize> + '_ {
    rule.actions.iter().filter_map(|action| match action.next {
        Next::Table(TableId(index)) => Some(index as usize),
        Next::Output | Next::Write(_) => None,
    })
}

/// One table for a table whose single rule only lets packets into the next.
fn behind_gate(gate: &Rule, next: Table) -> Table {
    if gate.conditions.is_empty() {
        return next;
    }
    let mut rules = Vec::with_capacity(next.rules.len());
    let mut both = Vec::new();
    for rule in next.rules {
        both.clear();
        both.extend(gate.conditions.iter().chain(&rule.conditions));
        let lines = merge_lines(gate.lines.iter().chain(&rule.lines).copied());
        let each = cube::normalize(&both).into_iter();
        rules.extend(each.map(|conditions| Rule {
            conditions,
            actions: rule.actions.clone(),
            lines: lines.clone(),
        }));
    }
    Table::new(rules)
}

fn renumber(tables: &mut [Table], ids: &[TableId]) {
    let mut renumbered: FxHashMap<Arc<[Action]>, Arc<[Action]>> = FxHashMap::default();
    for rule in
        tables.iter_mut().flat_map(|table| &mut table.rules).filter(|rule| targets(rule).next().is_some())
    {
        let actions = renumbered.entry(rule.actions.clone()).or_insert_with(|| {
            let mut actions = rule.actions.to_vec();
            for action in &mut actions {
                if let Next::Table(id) = &mut action.next {
                    *id = ids[id.0 as usize];
                }
            }
            actions.sort_unstable();
            actions.into()
        });
        rule.actions = actions.clone();
    }
}
