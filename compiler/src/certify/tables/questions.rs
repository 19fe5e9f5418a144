//! What a schema's values and searches come to for an unknown arrival. It follows `state::answer`.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::Field;
use crate::certify::logic::{Cases, Fields, Found, Logic, Number, Owner, Reading, Set, Value};
use crate::options::descend;
use crate::tables::{
    self, Change, Column, Operand, Relation, Schema, SearchId, Test, ValueId, VariableId, WriteId,
};

/// Answers the questions of one step.
pub(super) struct Answers<'a> {
    logic: &'a Logic<'a>,
    schema: &'a Schema,
    /// The writes that the step is taken to run, ascending: where it does, and the amount.
    writes: Vec<(WriteId, Set, Value)>,
    known: FxHashMap<(ValueId, Fields), Reading>,
}

/// What the operands of a test stand for.
#[derive(Clone, Copy)]
struct Operands<'a> {
    arguments: &'a [Reading],
    /// The candidates of the searches around it, outermost first.
    rows: &'a [(&'a Relation, Owner)],
}

impl<'a> Answers<'a> {
    pub fn new(logic: &'a Logic<'a>, schema: &'a Schema) -> Self {
        Self { logic, schema, writes: Vec::new(), known: FxHashMap::default() }
    }

    /// Takes the step to run these writes, and says whether that is news.
    pub fn assume(&mut self, writes: &BTreeMap<WriteId, Set>, arrival: &Fields) -> bool {
        if writes.iter().eq(self.writes.iter().map(|(id, set, _)| (id, set))) {
            return false;
        }
        self.writes.clear();
        for (&id, &set) in writes {
            self.known.clear();
            let Reading { present, value } = self.value(self.schema[id].amount, arrival);
            self.writes.push((
                id,
                set,
                self.logic.either(present, self.logic.low_bits(64, value), Value::ZERO),
            ));
        }
        self.known.clear();
        true
    }

    /// A variable after those of the step's writes that count.
    pub fn variable(&self, variable: VariableId, counts: impl Fn(WriteId) -> bool) -> Value {
        let Self { logic, schema, .. } = *self;
        let mut cases: Cases<Vec<(WriteId, Value)>> = vec![(Set::ALL, Vec::new())];
        for &(id, set, amount) in
            self.writes.iter().filter(|(id, ..)| schema[*id].variable == variable && counts(*id))
        {
            logic.split(&mut cases, |_| set, |writes| writes.push((id, amount)));
        }
        logic.by_cases(cases.into_iter().map(|(set, mut pending)| {
            let mut value = logic.variable(variable.0 as usize);
            loop {
                let is_ready = |(id, _): &&(WriteId, _)| {
                    !pending.iter().any(|(other, _)| schema[*id].after.contains(other))
                };
                let rank = |(id, _): &&(WriteId, _)| (schema[*id].change != Change::Add, schema[*id].site);
                let Some(&(next, amount)) = pending.iter().filter(is_ready).min_by_key(rank) else {
                    return (set, value);
                };
                value = logic.changed(value, schema[next].change, amount);
                pending.retain(|&(other, _)| schema[other].site != schema[next].site);
            }
        }))
    }

    /// A value, for a copy that entered its table with these fields.
    pub fn value(&mut self, id: ValueId, copy: &Fields) -> Reading {
        if let Some(&known) = self.known.get(&(id, *copy)) {
            return known;
        }
        let Self { logic, schema, .. } = *self;
        let parts =
            Vec::from_iter(schema[id].parts().into_iter().map(|part| descend(|| self.value(part, copy))));
        let truth = |set| logic.either(set, logic.constant(1_u8), Value::ZERO);
        let of_both = |value| Reading { present: logic.and(parts[0].present, parts[1].present), value };
        let reading = match schema[id] {
            tables::Value::Constant(number) => logic.constant(number).always(),
            tables::Value::Field(field) => logic.read(copy, field),
            tables::Value::Assigned(field, _) => {
                Reading { present: logic.and(logic.has(Owner::NOW, field), parts[0].present), ..parts[0] }
            }
            tables::Value::Equal(..) => of_both(truth(logic.equal(parts[0].value, parts[1].value))),
            tables::Value::Seen(search, _) => truth(self.search(search, &parts).set).always(),
            tables::Value::Latest(search, _, field) => {
                let columns = &schema[schema[search].relation].recalled;
                self.kept(columns, field, logic.recall(&self.search(search, &parts), field))
            }
            tables::Value::Length => logic.unknown(Number::Length.word()).always(),
            tables::Value::Variable(variable, ref after) => {
                self.variable(variable, |id| after.contains(&id)).always()
            }
            tables::Value::Apply(operator, ..) => {
                of_both(logic.apply(operator, parts[0].value, parts[1].value))
            }
            tables::Value::Compare(..) => {
                let (a, b) = (parts[0].value, parts[1].value);
                of_both(logic.either(logic.less(b, a), logic.constant(2_u8), truth(!logic.less(a, b))))
            }
        };
        self.known.insert((id, *copy), reading);
        reading
    }

    /// What these columns keep of a field.
    fn kept(&self, columns: &[Column], field: Field, whole: Reading) -> Reading {
        match columns.iter().find(|column| column.field == field).map(|column| &column.ranges) {
            None => Reading::MISSING,
            Some(None) => whole,
            Some(Some(starts)) => Reading { value: self.logic.range_start(whole.value, starts), ..whole },
        }
    }

    fn search(&self, id: SearchId, arguments: &[Reading]) -> Found {
        self.logic.search(self.finds(id, Operands { arguments, rows: &[] }, &mut 0))
    }

    /// The candidates whose rows a search finds. The newest of those rows is that of the newest of them.
    fn finds(&self, id: SearchId, outer: Operands<'_>, count: &mut usize) -> Set {
        let (logic, search) = (self.logic, &self.schema[id]);
        let relation = &self.schema[search.relation];
        let (owner, is_of_kind) = logic.candidate(count, relation.past);
        let keys = relation.key.iter().zip(&search.key);
        let has_key = logic.all(
            keys.map(|(&field, &key)| logic.same(logic.field(owner, field), self.read(key, outer), true)),
        );
        let inner = Operands { rows: &[outer.rows, &[(relation, owner)]].concat(), ..outer };
        let passes = self.holds(&search.test, &|operand| self.read(operand, inner), &mut |id| {
            self.finds(id, inner, count)
        });
        logic.all([is_of_kind, self.makes_row(relation, &|field| logic.field(owner, field)), has_key, passes])
    }

    /// Where a packet with these fields makes a row.
    pub fn makes_row(&self, relation: &Relation, packet: &dyn Fn(Field) -> Reading) -> Set {
        let read = |operand| {
            if let Operand::Earlier { field, .. } = operand { packet(field) } else { Reading::MISSING }
        };
        let passes = self.holds(&relation.filter, &read, &mut |_| Set::NONE);
        self.logic.all(relation.key.iter().map(|&field| packet(field).present).chain([passes]))
    }

    fn read(&self, operand: Operand, Operands { arguments, rows }: Operands<'_>) -> Reading {
        let reading = match operand {
            Operand::Argument(index) => arguments.get(index as usize).copied(),
            Operand::Earlier { depth, field } => rows.get(depth as usize).map(|&(relation, owner)| {
                let whole = self.logic.field(owner, field);
                if relation.key.contains(&field) { whole } else { self.kept(&relation.tested, field, whole) }
            }),
        };
        reading.unwrap_or(Reading::MISSING)
    }

    fn holds(
        &self,
        test: &Test,
        read: &dyn Fn(Operand) -> Reading,
        finds: &mut dyn FnMut(SearchId) -> Set,
    ) -> Set {
        let logic = self.logic;
        match test {
            Test::Matches(operand, pattern) => logic.matches(read(*operand), *pattern),
            Test::Equal(a, b) => logic.same(read(*a), read(*b), true),
            Test::Not(inner) => !self.holds(inner, read, finds),
            Test::All(parts) => logic.all(parts.iter().map(|part| self.holds(part, read, finds))),
            Test::Any(parts) => logic.any(parts.iter().map(|part| self.holds(part, read, finds))),
            Test::Seen(search) => finds(*search),
        }
    }
}
