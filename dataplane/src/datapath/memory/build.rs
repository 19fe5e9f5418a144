//! Finds the shortcut for each value and write of a schema.

use rustc_hash::FxHashMap;
use tagline_compiler::tables::{
    Change, Operand, Past, RelationId, Schema, Scope, SearchId, Table, Test, Value, ValueId, VariableId,
    WriteId,
};
use tagline_compiler::{Field, SwitchId};

use super::{
    Amount, Cell, CellId, LocalSwitch, Marks, Memory, NEEDS_EXACT_RUN, Probe, Question, QuestionId, Reading,
    Scale, Shape, Sum, Watch,
};
use crate::classify::RuleId;
use crate::datapath::build::Problem;
use crate::datapath::plan::{EffectId, Span};
use crate::frame::Reach;

/// Values share their parts and amounts do not, so a larger one gets no shortcut.
const MAX_AMOUNT_PARTS: usize = 64;

/// What a value depends on.
#[derive(Clone, Copy, Default)]
struct Uses {
    /// A bit for each field.
    fields: u32,
    length: bool,
    variables: bool,
    writes: bool,
}

pub(in crate::datapath) struct MemoryBuilder<'a> {
    schema: &'a Schema,
    /// Indexed by value.
    uses: Vec<Uses>,
    cells: FxHashMap<(VariableId, SwitchId), CellId>,
    /// The mark of each site and amount, at the latest switch.
    marks: FxHashMap<(u32, VariableId, Change, ValueId), Marks>,
    pub memory: Memory,
    /// What it takes to read every field that the state depends on.
    pub reach: Reach,
}

impl<'a> MemoryBuilder<'a> {
    pub fn new(schema: &'a Schema) -> Result<Self, Problem> {
        let mut uses: Vec<Uses> = Vec::new();
        for value in &schema.values {
            let mut own = match value {
                Value::Field(Field::Answer) | Value::Assigned(Field::Answer, _) => {
                    return Err("a value reads an answer");
                }
                Value::Field(field) | Value::Assigned(field, _) => {
                    Uses { fields: 1 << *field as u32, ..Uses::default() }
                }
                Value::Length => Uses { length: true, ..Uses::default() },
                Value::Variable(_, after) => {
                    Uses { variables: true, writes: !after.is_empty(), ..Uses::default() }
                }
                _ => Uses::default(),
            };
            for part in value.parts() {
                let part = uses.get(part.0 as usize).ok_or("a value comes before one of its parts")?;
                own.fields |= part.fields;
                own.length |= part.length;
                own.variables |= part.variables;
                own.writes |= part.writes;
            }
            uses.push(own);
        }
        let mut memory = Memory::default();
        for (id, relation) in (0..).map(RelationId).zip(&schema.relations) {
            let watch = Watch::new(id, relation).ok_or("a relation reads more than a packet's fields")?;
            memory.watched_fields.extend(&watch.fields);
            if relation.past == Past::Arrivals { &mut memory.arrivals } else { &mut memory.deliveries }
                .push(watch);
        }
        memory.watched_fields.sort_unstable();
        memory.watched_fields.dedup();
        let mut reach = Reach::default();
        memory.watched_fields.iter().for_each(|&field| reach.read(field));
        Ok(Self { schema, uses, cells: FxHashMap::default(), marks: FxHashMap::default(), memory, reach })
    }

    /// Starts a local switch, and returns its index.
    pub fn add_switch(&mut self, id: SwitchId) -> u32 {
        self.marks.clear();
        self.memory.switches.push(LocalSwitch { id, sums: Vec::new() });
        self.memory.switches.len() as u32 - 1
    }

    /// Adds a table's question, if it has one. Its rules are numbered from `first`.
    pub fn add_question(
        &mut self,
        switch: SwitchId,
        table: &Table,
        first: RuleId,
    ) -> Result<Option<QuestionId>, Problem> {
        let mut conditions = table.rules.iter().flat_map(|rule| &rule.conditions);
        if conditions.any(|condition| (condition.field == Field::Answer) != table.question.is_some()) {
            return Err("a table must test the answer to its question, if it has one, and else only fields");
        }
        let Some(value) = table.question else { return Ok(None) };
        let patterns = table.rules.iter().map(|rule| Some(rule.conditions.first()?.pattern)).collect();
        let question = Question { reading: self.reading(switch, value)?, scale: Scale::new(patterns, first) };
        self.memory.questions.push(question);
        Ok(Some(self.memory.questions.len() as QuestionId - 1))
    }

    /// Adds the thresholds of a table that runs elsewhere.
    pub fn add_remote_table(&mut self, switch: SwitchId, table: &Table) -> Result<(), Problem> {
        let uses = table.question.and_then(|value| self.uses.get(value.0 as usize));
        if uses.is_some_and(|uses| uses.variables) {
            self.add_question(switch, table, 0)?;
        }
        Ok(())
    }

    pub fn reading(&mut self, switch: SwitchId, value: ValueId) -> Result<Reading, Problem> {
        let uses = *self.uses.get(value.0 as usize).ok_or("a table names an unknown value")?;
        let fields: Box<[Field]> =
            Field::ALL.iter().copied().filter(|&field| uses.fields >> field as u32 & 1 == 1).collect();
        fields.iter().for_each(|&field| self.reach.read(field));
        let shortcut = match &self.schema[value] {
            Value::Seen(search, arguments) => self.probe(switch, *search, arguments).map(Shape::Seen),
            Value::Latest(search, arguments, field) => {
                self.probe(switch, *search, arguments).and_then(|probe| {
                    let column = self.schema[probe.relation]
                        .recalled
                        .iter()
                        .position(|column| column.field == *field)?;
                    Some(Shape::Latest(probe, column))
                })
            }
            _ => self.amount(switch, value, &mut { MAX_AMOUNT_PARTS }).map(Shape::Amount),
        };
        let shape =
            shortcut.unwrap_or(if uses.length || uses.variables { Shape::Mixed } else { Shape::OfFacts });
        Ok(Reading { value, switch, fields, follows_writes: uses.writes, shape })
    }

    fn probe(&self, switch: SwitchId, search: SearchId, arguments: &[ValueId]) -> Option<Probe> {
        let search = &self.schema[search];
        let mut probe = Probe::new(search.relation);
        for (operand, &part) in search.key.iter().zip(&self.schema[search.relation].key) {
            let Operand::Argument(index) = *operand else { return None };
            let mut value = &self.schema[*arguments.get(index as usize)?];
            while let Value::Assigned(field, assigned) = *value {
                probe.require(field);
                value = &self.schema[assigned];
            }
            match *value {
                Value::Constant(value) => probe.push_constant(part, value)?,
                Value::Field(Field::Switch) => probe.push_constant(part, switch.0.into())?,
                Value::Field(field) => probe.push_field(part, field)?,
                _ => return None,
            }
        }
        (search.test == Test::TRUE && search.key.len() == self.schema[search.relation].key.len())
            .then_some(probe)
    }

    fn amount(&mut self, switch: SwitchId, value: ValueId, parts_left: &mut usize) -> Option<Amount> {
        *parts_left = parts_left.checked_sub(1)?;
        let schema = self.schema;
        let mut both =
            |a, b| Some(Box::new([self.amount(switch, a, parts_left)?, self.amount(switch, b, parts_left)?]));
        Some(match schema[value] {
            Value::Apply(operator, a, b) => Amount::Apply(operator, both(a, b)?),
            Value::Compare(a, b) => Amount::Compare(both(a, b)?),
            Value::Constant(value) => Amount::Constant(value),
            Value::Variable(variable, _) => Amount::Cell(self.cell(variable, switch)),
            Value::Length => {
                self.memory.reads_length = true;
                Amount::Length
            }
            _ => return None,
        })
    }

    fn cell(&mut self, variable: VariableId, switch: SwitchId) -> CellId {
        let switch = if self.schema[variable].scope == Scope::Switch { switch } else { SwitchId(0) };
        *self.cells.entry((variable, switch)).or_insert_with(|| {
            self.memory.cells.push(Cell { variable, switch, rises: false, falls: false });
            self.memory.cells.len() - 1
        })
    }

    /// Gives an effect of the latest switch these writes, and returns their marks.
    pub fn add_writes(&mut self, effect: EffectId, writes: Vec<WriteId>) -> Result<Marks, Problem> {
        let mut marks = 0;
        for &id in &writes {
            let write = self.schema.writes.get(id.0 as usize).ok_or("an action names an unknown write")?;
            let name = (write.site, write.variable, write.change, write.amount);
            let mark = self.marks.get(&name).copied().or_else(|| self.add_sum(id)).unwrap_or(NEEDS_EXACT_RUN);
            self.marks.insert(name, mark);
            marks |= mark;
        }
        if !writes.is_empty() {
            self.memory.effect_writes.resize(effect as usize, Span::default());
            self.memory.effect_writes.push(Span::append(&mut self.memory.writes, writes));
        }
        Ok(marks)
    }

    fn add_sum(&mut self, id: WriteId) -> Option<Marks> {
        let (write, switch) = (&self.schema[id], self.memory.switches.last()?);
        let (uses, mark, switch) = (self.uses[write.amount.0 as usize], 1 << switch.sums.len(), switch.id);
        if uses.variables || write.change == Change::Set && uses.length || mark == NEEDS_EXACT_RUN {
            return None;
        }
        let amount = self.amount(switch, write.amount, &mut { MAX_AMOUNT_PARTS })?;
        let cell = self.cell(write.variable, switch);
        self.memory.cells[cell].rises |= write.change == Change::Add;
        self.memory.cells[cell].falls |= write.change == Change::Subtract;
        self.memory.switches.last_mut()?.sums.push(Sum { cell, change: write.change, amount });
        Some(mark)
    }
}
