//! What the search needs to know of a switch's tables, whatever the facts. It is worked out when first needed.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::rules::RuleTree;
use crate::tables::{
    Action, Network, Next, RelationId, Schema, SearchId, Switch, Table, Test, Value, ValueId,
};
use crate::{Field, PortNo};

/// The rules of a table that act alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Class(usize);

#[derive(Clone, Debug)]
pub struct TableOutline {
    /// The fields that its rules test.
    pub tested: Vec<Field>,
    /// The fields that a copy may have had assigned before it enters.
    pub assigned: BTreeSet<Field>,
    /// The relations that its question and its recalls depend on.
    pub relations: BTreeSet<RelationId>,
    /// Each rule's class, and last that of a packet that matches none.
    classes: Vec<Class>,
    actions: IndexSet<Arc<[Action]>, FxBuildHasher>,
    tree: OnceLock<RuleTree>,
}

impl TableOutline {
    fn new(schema: &Schema, table: &Table, assigned: BTreeSet<Field>) -> Self {
        let mut actions = IndexSet::default();
        let lists = table.rules.iter().map(|rule| rule.actions.clone()).chain([Arc::default()]);
        let classes = lists.map(|list| Class(actions.insert_full(list).0)).collect();
        let conditions = table.rules.iter().flat_map(|rule| &rule.conditions);
        let tested: BTreeSet<Field> = conditions.map(|condition| condition.field).collect();
        let recalls = actions.iter().flat_map(|list| list.iter()).flat_map(|action| &action.recalls);
        let relations = schema.relations_under(recalls.map(|recall| recall.value).chain(table.question));
        Self { tested: Vec::from_iter(tested), assigned, relations, classes, actions, tree: OnceLock::new() }
    }

    pub fn class_of(&self, rule: usize) -> Class {
        self.classes[rule]
    }

    pub fn actions(&self, class: Class) -> &[Action] {
        &self.actions[class.0]
    }

    /// Every action of every class.
    pub fn all_actions(&self) -> impl Iterator<Item = &Action> {
        self.actions.iter().flat_map(|list| list.iter())
    }

    /// The tree of the table that this outlines.
    pub fn tree(&self, table: &Table) -> &RuleTree {
        self.tree.get_or_init(|| RuleTree::new(&table.rules, &self.tested))
    }
}

#[derive(Clone, Debug)]
pub struct Outline {
    pub tables: Vec<TableOutline>,
    /// The ports where tagged links end, with their tags.
    pub tagged_in: Vec<(PortNo, Vec<u128>)>,
    /// The ports where tagged links start, ascending.
    pub tagged_out: Vec<u128>,
}

impl Outline {
    pub fn new(network: &Network, switch: &Switch) -> Self {
        let mut assigned = vec![BTreeSet::new(); switch.tables.len()];
        let mut tables = Vec::new();
        for (index, table) in switch.tables.iter().enumerate() {
            let outline = TableOutline::new(&network.schema, table, std::mem::take(&mut assigned[index]));
            for action in outline.all_actions() {
                if let Next::Table(next) = action.next
                    && let Some(fields) = assigned.get_mut(next.0 as usize)
                {
                    fields.extend(&outline.assigned);
                    fields.extend(action.assignments.iter().map(|assignment| assignment.field));
                    fields.extend(action.recalls.iter().map(|recall| recall.field));
                }
            }
            tables.push(outline);
        }
        let (mut tagged_in, mut tagged_out) = (Vec::new(), Vec::new());
        for link in network.links.iter().filter(|link| !link.tags.is_empty()) {
            let ends = link.to.iter().filter(|end| end.switch == switch.id);
            tagged_in.extend(ends.map(|end| (end.port, link.tags.iter().map(|&tag| tag.into()).collect())));
            tagged_out.extend((link.from.switch == switch.id).then_some(u128::from(link.from.port.0)));
        }
        Self { tables, tagged_in, tagged_out }
    }

    /// For each table, whether it is `goal` or has an action that can lead there.
    pub fn leading_to(&self, goal: usize) -> Vec<bool> {
        let mut leads = vec![false; goal + 1];
        leads[goal] = true;
        for index in (0..goal).rev() {
            leads[index] =
                self.tables[index].all_actions().any(|action| action.table_among(&leads).is_some());
        }
        leads
    }
}

impl Action {
    /// The table that it leads to, if that is one of those marked.
    pub(super) fn table_among(&self, marked: &[bool]) -> Option<usize> {
        let Next::Table(next) = self.next else { return None };
        marked.get(next.0 as usize)?.then_some(next.0 as usize)
    }
}

impl Test {
    /// The searches that it makes itself.
    pub(super) fn searches(&self) -> Vec<SearchId> {
        match self {
            Self::Seen(search) => vec![*search],
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::searches).collect(),
            Self::Matches(..) | Self::Equal(..) | Self::Not(_) => Vec::new(),
        }
    }
}

impl Schema {
    /// The relations that these values depend on.
    fn relations_under(&self, values: impl Iterator<Item = ValueId>) -> BTreeSet<RelationId> {
        let (mut pending, mut searches) = (BTreeSet::from_iter(values), BTreeSet::new());
        while let Some(id) = pending.pop_last() {
            if let Value::Seen(search, _) | Value::Latest(search, ..) = self[id] {
                searches.insert(search);
            }
            pending.extend(self[id].parts());
        }
        let mut relations = BTreeSet::new();
        while let Some(id) = searches.pop_last() {
            relations.insert(self[id].relation);
            searches.extend(self[id].test.searches());
        }
        relations
    }
}
