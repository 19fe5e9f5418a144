//! Lists what the finished tables ask, recall and write, and gives it the numbers that it has in the [`Schema`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::effect::Mark;
use super::history::Searches;
use crate::options::descend;
use crate::tables::{
    self, Action, Next, RelationId, Schema, Search, SearchId, Switch, Test, Value, ValueId, Variable,
    VariableId, WriteId,
};
use crate::term::{AfterId, Interner, Symbol, TermId, Terms};

/// On entry the tables' values are symbols, and their writes index `marks`.
pub(super) fn export(
    switches: &mut [Switch],
    marks: &Interner<Mark>,
    terms: &Terms,
    found: &Searches,
    variables: &[Variable],
) -> Schema {
    if marks.is_empty() && terms.symbols.is_empty() {
        return Schema { variables: variables.to_vec(), ..Schema::default() };
    }
    let actions = switches
        .iter()
        .flat_map(|switch| &switch.tables)
        .flat_map(|table| &table.rules)
        .flat_map(|rule| &*rule.actions);
    let used =
        actions.filter_map(
            |action| if let Next::Write(id) = action.next { Some(marks[id.0 as usize]) } else { None },
        );
    // A write's term is made after those of the writes before it, so this order has the parts first.
    let used: BTreeSet<Mark> = used.collect();
    let mut exporter = Exporter {
        terms,
        found,
        writes: used.into_iter().zip((0..).map(WriteId)).collect(),
        relations: Interner::default(),
        searches: Interner::default(),
        values: Interner::default(),
        known: FxHashMap::default(),
    };
    let mut exported: FxHashMap<Arc<[Action]>, Arc<[Action]>> = FxHashMap::default();
    for table in switches.iter_mut().flat_map(|switch| &mut switch.tables) {
        table.question = table.question.map(|question| exporter.value(question));
        let is_plain = |action: &Action| action.recalls.is_empty() && !matches!(action.next, Next::Write(_));
        for rule in table.rules.iter_mut().filter(|rule| !rule.actions.iter().all(is_plain)) {
            let actions = exported
                .entry(rule.actions.clone())
                .or_insert_with(|| exporter.actions(&rule.actions, marks));
            rule.actions = actions.clone();
        }
    }
    let marks: Vec<Mark> = exporter.writes.keys().copied().collect();
    let writes = marks.into_iter().filter_map(|mark| exporter.write(mark)).collect();
    Schema {
        variables: variables.to_vec(),
        relations: exporter.relations.iter().map(|id| found.relations[id.0 as usize].clone()).collect(),
        searches: exporter.searches.into_iter().collect(),
        values: exporter.values.into_iter().collect(),
        writes,
    }
}

struct Exporter<'a> {
    terms: &'a Terms,
    found: &'a Searches,
    writes: BTreeMap<Mark, WriteId>,
    relations: Interner<RelationId>,
    searches: Interner<Search>,
    values: Interner<Value>,
    known: FxHashMap<ValueId, ValueId>,
}

impl Exporter<'_> {
    fn actions(&mut self, actions: &[Action], marks: &Interner<Mark>) -> Arc<[Action]> {
        let mut actions = actions.to_vec();
        for action in &mut actions {
            action.recalls.iter_mut().for_each(|recall| recall.value = self.value(recall.value));
            if let Next::Write(id) = &mut action.next {
                *id = self.writes[&marks[id.0 as usize]];
            }
        }
        actions.sort_unstable();
        actions.into()
    }

    fn write(&mut self, mark: Mark) -> Option<tables::Write> {
        let write = self.terms.write(mark.write)?;
        Some(tables::Write {
            variable: write.variable,
            change: write.change,
            amount: self.value(mark.amount),
            after: self.writes_to(write.variable, write.after),
            site: write.site.0,
            line: write.line,
        })
    }

    fn writes_to(&self, variable: VariableId, after: AfterId) -> Vec<WriteId> {
        let marks_of = |write: TermId| {
            self.writes.range(Mark { write, amount: ValueId(0) }..=Mark { write, amount: ValueId(u32::MAX) })
        };
        let own = self.terms.writes(after).filter(|(_, write)| write.variable == variable);
        own.flat_map(|(id, _)| marks_of(id)).map(|(_, &id)| id).collect()
    }

    fn value(&mut self, symbol: ValueId) -> ValueId {
        if let Some(&known) = self.known.get(&symbol) {
            return known;
        }
        let value = match self.terms.symbols[symbol].clone() {
            Symbol::Read(variable, after) => Value::Variable(variable, self.writes_to(variable, after)),
            Symbol::Value(value) => match value.map_parts(|part| descend(|| self.value(part))) {
                Value::Seen(search, arguments) => Value::Seen(self.search(search), arguments),
                Value::Latest(search, arguments, field) => {
                    Value::Latest(self.search(search), arguments, field)
                }
                other => other,
            },
            // No packet reaches such a write.
            Symbol::Blurred(_) => Value::Constant(0),
            Symbol::Bound(..) => unreachable!("the term that binds it closes it within one table"),
        };
        let id = ValueId(self.values.insert_full(value).0 as u32);
        self.known.insert(symbol, id);
        id
    }

    fn search(&mut self, id: SearchId) -> SearchId {
        let mut search = self.found.searches[id.0 as usize].clone();
        search.relation = RelationId(self.relations.insert_full(search.relation).0 as u32);
        self.renumber(&mut search.test);
        SearchId(self.searches.insert_full(search).0 as u32)
    }

    fn renumber(&mut self, test: &mut Test) {
        match test {
            Test::Seen(search) => *search = self.search(*search),
            Test::All(parts) | Test::Any(parts) => parts.iter_mut().for_each(|part| self.renumber(part)),
            Test::Matches(..) | Test::Equal(..) | Test::Not(_) => {}
        }
    }
}
