//! The plain definition of what a table's question, and a step's writes, come to in a state.

use smallvec::SmallVec;

use super::{Row, State};
use crate::options::descend;
use crate::tables::{Change, Operand, Relation, SearchId, Test, Value, ValueId, VariableId, WriteId};
use crate::{Field, Headers, SwitchId};

/// Answers the questions of one step.
#[derive(Clone, Debug)]
pub struct Answers<'a> {
    state: &'a State,
    switch: SwitchId,
    length: u64,
    /// The writes that the step is taken to run, ascending, each with its amount.
    writes: SmallVec<[(WriteId, u64); 2]>,
}

/// The rows that the searches around a test are at, outermost first.
pub(super) type Rows<'a> = SmallVec<[(&'a Relation, Row); 2]>;

impl<'a> Answers<'a> {
    /// For an arrival of `length` bytes, in a step that is taken to run no write.
    pub fn new(state: &'a State, switch: SwitchId, length: u64) -> Self {
        Self { state, switch, length, writes: SmallVec::new() }
    }

    /// Takes the step to run these writes, and says whether that is news.
    ///
    /// A read sees only writes that come before it in the policy. So a step is run again, with the writes that
    /// the last run reached, until nothing changes; each run settles at least one more.
    pub fn assume(&mut self, writes: impl IntoIterator<Item = WriteId>) -> bool {
        let mut ids: SmallVec<[WriteId; 4]> = writes.into_iter().collect();
        ids.sort_unstable();
        ids.dedup();
        if ids.iter().eq(self.writes.iter().map(|(id, _)| id)) {
            return false;
        }
        self.writes.clear();
        for id in ids {
            let amount = self.value(self.state.schema[id].amount, &Headers::default());
            self.writes.push((id, amount.unwrap_or(0) as u64));
        }
        true
    }

    /// The variables that the step writes, with their values after it.
    pub fn written(&self) -> Vec<(VariableId, u64)> {
        let mut variables: Vec<VariableId> =
            self.writes.iter().map(|&(id, _)| self.state.schema[id].variable).collect();
        variables.sort_unstable();
        variables.dedup();
        variables.into_iter().map(|variable| (variable, self.variable(variable, |_| true))).collect()
    }

    fn variable(&self, variable: VariableId, counts: impl Fn(WriteId) -> bool) -> u64 {
        let schema = &self.state.schema;
        let mut value = self.state.variable(variable, self.switch);
        let mut pending = self.writes.clone();
        pending.retain(|&mut (id, _)| schema[id].variable == variable && counts(id));
        loop {
            let waits = |id: WriteId| pending.iter().any(|(other, _)| schema[id].after.contains(other));
            let ready = pending.iter().filter(|&&(id, _)| !waits(id));
            let Some(&(id, amount)) =
                ready.min_by_key(|&&(id, _)| (schema[id].change != Change::Add, schema[id].site))
            else {
                return value;
            };
            value = schema[id].change.apply(value, amount);
            pending.retain(|&mut (other, _)| schema[other].site != schema[id].site);
        }
    }

    /// A value, for a copy that entered its table with these fields.
    pub fn value(&self, id: ValueId, copy: &Headers) -> Option<u128> {
        let part = |&part: &ValueId| descend(|| self.value(part, copy));
        let arguments = |parts: &[ValueId]| parts.iter().map(part).collect::<SmallVec<[_; 4]>>();
        match &self.state.schema[id] {
            Value::Constant(value) => Some(*value),
            Value::Field(Field::Switch) => Some(self.switch.0.into()),
            Value::Field(field) => copy.get(*field),
            Value::Assigned(field, value) => copy.get(*field).and_then(|_| part(value)),
            Value::Equal(a, b) => Some((part(a)? == part(b)?).into()),
            Value::Seen(search, given) => {
                Some(self.find(*search, &arguments(given), &mut Rows::new()).is_some().into())
            }
            Value::Latest(search, given, field) => {
                let row = self.find(*search, &arguments(given), &mut Rows::new())?;
                let columns = &self.state.schema[self.state.schema[*search].relation].recalled;
                row.recalled[columns.iter().position(|column| column.field == *field)?]
            }
            Value::Length => Some(self.length.into()),
            Value::Variable(variable, after) => {
                Some(self.variable(*variable, |id| after.binary_search(&id).is_ok()).into())
            }
            Value::Apply(operator, a, b) => Some(operator.apply(part(a)?, part(b)?, u64::MAX.into())),
            Value::Compare(a, b) => Some((part(a)?.cmp(&part(b)?) as i8 + 1) as u128),
        }
    }

    /// The newest row that a search finds.
    pub(super) fn find(&self, id: SearchId, arguments: &[Option<u128>], rows: &mut Rows<'a>) -> Option<Row> {
        let search = &self.state.schema[id];
        let key: SmallVec<[u128; 2]> =
            search.key.iter().map(|&operand| read(operand, arguments, rows)).collect::<Option<_>>()?;
        self.state.facts(search.relation).with_key(&key).find_map(|row| {
            rows.push((&self.state.schema[search.relation], row));
            let holds = search.test.holds(&|operand| read(operand, arguments, rows), &|inner| {
                self.find(inner, arguments, &mut rows.clone()).is_some()
            });
            rows.pop().filter(|_| holds).map(|(_, row)| row)
        })
    }
}

pub(super) fn read(operand: Operand, arguments: &[Option<u128>], rows: &Rows<'_>) -> Option<u128> {
    match operand {
        Operand::Argument(index) => *arguments.get(index as usize)?,
        Operand::Earlier { depth, field } => {
            let (relation, row) = rows.get(depth as usize)?;
            match relation.key.iter().position(|&other| other == field) {
                Some(index) => Some(row.key[index]),
                None => row.tested[relation.tested.iter().position(|column| column.field == field)?],
            }
        }
    }
}

impl Test {
    /// Whether it holds, given each operand's value and whether each search finds a row.
    pub fn holds(&self, read: &dyn Fn(Operand) -> Option<u128>, finds: &dyn Fn(SearchId) -> bool) -> bool {
        match self {
            Self::Matches(operand, pattern) => pattern.matches(read(*operand)),
            Self::Equal(a, b) => read(*a).is_some_and(|value| Some(value) == read(*b)),
            Self::Not(inner) => !inner.holds(read, finds),
            Self::All(parts) => parts.iter().all(|part| part.holds(read, finds)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(read, finds)),
            Self::Seen(search) => finds(*search),
        }
    }

    /// Whether a relation's filter lets a packet through.
    pub(super) fn holds_of(&self, packet: &Headers) -> bool {
        let read =
            |operand| if let Operand::Earlier { field, .. } = operand { packet.get(field) } else { None };
        self.holds(&read, &|_| false)
    }
}
