//! Says in words which state a step used, and what it did to it.

use std::collections::BTreeSet;

use super::answer::{Rows, read};
use super::{Answers, Lesson, Novelty, Row, State};
use crate::options::descend;
use crate::tables::{
    Arrival, Column, Condition, Destination, Journey, Network, Next, Past, Relation, RelationId, Scope,
    SearchId, Step, Test, Value, ValueId, VariableId, row_name,
};
use crate::{Field, Headers, Location, Pattern, SwitchId};

/// The part that the state had in one step, in lines for people. Their wording may change.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Explanation {
    /// For each of [`Step::hits`], the facts and variables behind the table's answer.
    pub answers: Vec<Vec<String>>,
    /// For each of [`Step::hits`], what the rule recalled and from which facts, and the amounts that it wrote.
    pub actions: Vec<Vec<String>>,
    /// The variables that the step changed, and what it learned.
    pub effects: Vec<String>,
}

impl Network {
    /// Does what [`Network::follow_in`] does, and explains each of the journey's steps.
    #[doc(hidden)]
    pub fn explain_in(&self, state: &mut State, arrival: Arrival) -> (Journey, Vec<Explanation>) {
        let mut explanations = Vec::new();
        let journey = self.follow_with(state, arrival, |state, step| {
            let (mut explanation, news) = (self.explain_step(state, step), self.news(state, step));
            let lesson = state.commit(self, step);
            explanation.effects.extend(news.iter().map(|(id, row)| {
                let fact = self.show_fact(*id, row, 0);
                match (state.facts(*id).novelty(row), lesson) {
                    (Novelty::Known, _) => format!("learns {fact}"),
                    (_, Lesson::Refused) => format!("has no room for {fact}"),
                    _ => format!("has no use for {fact}"),
                }
            }));
            explanations.push(explanation);
            lesson
        });
        (journey, explanations)
    }

    fn explain_step(&self, state: &State, step: &Step) -> Explanation {
        let mut explanation = Explanation::default();
        let Some(switch) = self.switch(step.arrival.at.switch) else { return explanation };
        let (copies, answers) = switch.copies(self, state, &step.arrival);
        for (hit, copy) in step.hits.iter().zip(&copies) {
            let table = &switch.tables[hit.table.0 as usize];
            let reader = Reader { network: self, state, answers: &answers, switch: switch.id, copy };
            explanation.answers.push(table.question.map_or(Vec::new(), |question| reader.reasons(question)));
            let mut lines = Vec::new();
            for action in hit.rule.iter().flat_map(|&rule| table.rules[rule].actions.iter()) {
                for recall in &action.recalls {
                    let value = answers.value(recall.value, copy);
                    lines.push(value.map_or(format!("recalls no {}", recall.field), |value| {
                        format!("recalls {} = {}", recall.field, self.show_field_value(recall.field, value))
                    }));
                    lines.extend(reader.reasons(recall.value));
                }
                if let Next::Write(write) = action.next {
                    lines.extend(reader.reasons(self.schema[write].amount));
                }
            }
            explanation.actions.push(lines);
        }
        explanation.effects.extend(step.written.iter().map(|&(id, value)| {
            let (name, old) = (self.variable_name(id, switch.id), state.variable(id, switch.id));
            format!("writes {name} = {value}, which was {old}")
        }));
        explanation
    }

    /// The rows that a step's packets make, and that would change the facts.
    fn news(&self, state: &State, step: &Step) -> Vec<(RelationId, Row)> {
        let mut news = Vec::new();
        for (past, packet) in events(self, step) {
            for (id, relation) in (0..).map(RelationId).zip(&self.schema.relations) {
                if let Some(row) = relation.row(&packet).filter(|_| relation.past == past)
                    && state.facts(id).novelty(&row) != Novelty::Known
                    && !news.iter().any(|(other, known)| (*other, known) == (id, &row))
                {
                    news.push((id, row));
                }
            }
        }
        news
    }

    fn variable_name(&self, id: VariableId, switch: SwitchId) -> String {
        let variable = &self.schema[id];
        match self.switch(switch).filter(|_| variable.scope == Scope::Switch) {
            Some(switch) => format!("{}@{}", variable.name, switch.name),
            None => variable.name.clone(),
        }
    }

    /// Like `a fact of relation 0: y.ip4Dst = 10.0.0.2`.
    fn show_fact(&self, id: RelationId, row: &Row, depth: u32) -> String {
        let Relation { key, tested, recalled, .. } = &self.schema[id];
        let key = key.iter().zip(&row.key).map(|(&field, &value)| (field, Pattern::exact(field, value)));
        let others = tested.iter().zip(&row.tested).chain(recalled.iter().zip(&row.recalled));
        let cells = key.chain(others.map(|(column, &value)| (column.field, kept_as(column, value))));
        let cells: Vec<_> = cells
            .map(|(field, pattern)| {
                format!("{}.{field} {}", row_name(depth), self.show_match(Condition { field, pattern }))
            })
            .collect();
        format!("a fact of relation {}{}{}", id.0, if cells.is_empty() { "" } else { ": " }, cells.join(", "))
    }
}

/// The packets that a step adds to the history.
fn events(network: &Network, step: &Step) -> Vec<(Past, Headers)> {
    let at = step.arrival.at;
    let deliveries = step.outputs.iter().filter_map(|output| {
        let Destination::Port(port) = output.to else { return None };
        let at = Location { port, ..at };
        network.link_from(at).is_none().then(|| (Past::Deliveries, super::event(at, &output.frame)))
    });
    std::iter::once((Past::Arrivals, super::event(at, &step.arrival.frame))).chain(deliveries).collect()
}

/// The values that a column keeps as this one.
fn kept_as(Column { field, ranges }: &Column, value: Option<u128>) -> Pattern {
    let Some(low) = value else { return Pattern::Absent };
    let high = ranges.as_ref().map_or(low, |starts| {
        starts.iter().find(|&&start| start > low).map_or(field.all_ones(), |next| next - 1)
    });
    Pattern::range(*field, low, high)
}

/// Finds what values were worked out from, for one copy in one table.
struct Reader<'a> {
    network: &'a Network,
    state: &'a State,
    answers: &'a Answers<'a>,
    switch: SwitchId,
    copy: &'a Headers,
}

impl<'a> Reader<'a> {
    fn reasons(&self, whole: ValueId) -> Vec<String> {
        let schema = &self.network.schema;
        let (mut pending, mut parts) = (BTreeSet::from([whole]), Vec::new());
        while let Some(part) = pending.pop_last() {
            pending.extend(schema[part].parts());
            parts.push(part);
        }
        let mut lines = Vec::new();
        for &id in parts.iter().rev() {
            let value = |id| self.answers.value(id, self.copy);
            match schema[id] {
                Value::Length => lines.extend(value(id).map(|length| format!("length = {length}"))),
                Value::Field(field) if field != Field::Switch => {
                    let pattern = value(id).map_or(Pattern::Absent, |value| Pattern::exact(field, value));
                    lines.push(format!("{field} {}", self.network.show_match(Condition { field, pattern })));
                }
                Value::Variable(variable, _) => {
                    let name = self.network.variable_name(variable, self.switch);
                    let stored = self.state.variable(variable, self.switch);
                    lines.push(match value(id).filter(|&now| now != stored.into()) {
                        Some(now) => format!("{name} = {stored}, and {now} after this step's writes"),
                        None => format!("{name} = {stored}"),
                    });
                }
                Value::Seen(search, ref given) | Value::Latest(search, ref given, _) => {
                    let arguments: Vec<_> = given.iter().copied().map(value).collect();
                    if !self.witness(search, &arguments, &Rows::new(), &mut lines) {
                        let relation = schema[search].relation;
                        let count = self.state.facts(relation).len();
                        lines.push(format!("finds no fact of relation {}, which has {count}", relation.0));
                    }
                }
                _ => {}
            }
        }
        lines
    }

    /// Lists the row that a search finds and those that its test relies on, and says whether there is one.
    fn witness(
        &self,
        id: SearchId,
        arguments: &[Option<u128>],
        outer: &Rows<'a>,
        lines: &mut Vec<String>,
    ) -> bool {
        let (search, mut rows) = (&self.network.schema[id], outer.clone());
        let Some(row) = self.answers.find(id, arguments, &mut rows) else { return false };
        lines.push(format!("finds {}", self.network.show_fact(search.relation, &row, rows.len() as u32)));
        rows.push((&self.network.schema[search.relation], row));
        self.holds(&search.test, arguments, &rows, lines)
    }

    /// If the test holds, this lists the rows by which it does.
    fn holds(
        &self,
        test: &Test,
        arguments: &[Option<u128>],
        rows: &Rows<'a>,
        lines: &mut Vec<String>,
    ) -> bool {
        let start = lines.len();
        let mut part_holds = |part| descend(|| self.holds(part, arguments, rows, lines));
        let holds = match test {
            Test::All(parts) => parts.iter().all(&mut part_holds),
            Test::Any(parts) => parts.iter().any(&mut part_holds),
            Test::Seen(search) => self.witness(*search, arguments, rows, lines),
            _ => test.holds(&|operand| read(operand, arguments, rows), &|_| false),
        };
        if !holds {
            lines.truncate(start);
        }
        holds
    }
}
