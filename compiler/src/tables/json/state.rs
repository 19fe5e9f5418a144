//! A [`Schema`] as JSON: the key `state`, since version 2.
//!
//! These types repeat the schema's so that the schema can change while the format stays. Nothing in them nests:
//! parts are named by index, and a test is a list in postfix order. So reading needs no recursion.

use serde::{Deserialize, Serialize};

use super::check::DEEPEST_TEST;
use super::{parse_field, parse_line, parse_pattern, parse_value};
use crate::options::descend;
use crate::tables::{
    Change, Column, Condition, Network, Operand, Past, Relation, RelationId, Schema, Scope, Search, SearchId,
    Test, Value, ValueId, Variable, VariableId, Write, WriteId,
};
use crate::{Field, Operator};

/// Declares how the variants of a plain enum are spelled.
macro_rules! spellings {
    ($($entry:ident $remote:literal { $($variant:ident)* })*) => {$(
        #[derive(Serialize, Deserialize)]
        #[serde(remote = $remote, rename_all = "lowercase")]
        enum $entry { $($variant,)* }
    )*};
}

spellings! {
    ScopeEntry "Scope" { Switch Network }
    PastEntry "Past" { Arrivals Deliveries }
    ChangeEntry "Change" { Set Add Subtract }
    OperatorEntry "Operator" { Add Subtract Multiply Divide Min Max }
}

#[derive(Serialize, Deserialize)]
pub(super) struct StateEntry {
    variables: Vec<VariableEntry>,
    relations: Vec<RelationEntry>,
    searches: Vec<SearchEntry>,
    values: Vec<ValueEntry>,
    writes: Vec<WriteEntry>,
}

#[derive(Serialize, Deserialize)]
struct VariableEntry {
    name: String,
    #[serde(with = "ScopeEntry")]
    scope: Scope,
    initial: String,
}

#[derive(Serialize, Deserialize)]
struct RelationEntry {
    #[serde(with = "PastEntry")]
    past: Past,
    filter: Vec<TestEntry>,
    key: Vec<String>,
    tested: Vec<ColumnEntry>,
    ordered: bool,
    recalled: Vec<ColumnEntry>,
}

#[derive(Serialize, Deserialize)]
struct ColumnEntry {
    field: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    ranges: Option<Vec<String>>,
}

#[derive(Serialize, Deserialize)]
struct SearchEntry {
    relation: u32,
    key: Vec<OperandEntry>,
    test: Vec<TestEntry>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum OperandEntry {
    Argument(u32),
    Earlier(u32, String),
}

/// `Not`, `All` and `Any` take the tests before them; the last two say how many.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum TestEntry {
    Matches(OperandEntry, String),
    Equal(OperandEntry, OperandEntry),
    Seen(u32),
    Not,
    All(usize),
    Any(usize),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ValueEntry {
    Constant(String),
    Field(String),
    Assigned(String, u32),
    Equal(u32, u32),
    Seen { search: u32, arguments: Vec<u32> },
    Latest { search: u32, arguments: Vec<u32>, field: String },
    Length,
    Read { variable: u32, after: Vec<u32> },
    Apply(#[serde(with = "OperatorEntry")] Operator, u32, u32),
    Compare(u32, u32),
}

#[derive(Serialize, Deserialize)]
struct WriteEntry {
    variable: u32,
    #[serde(with = "ChangeEntry")]
    change: Change,
    amount: u32,
    after: Vec<u32>,
    site: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<String>,
}

fn each<T, U>(items: &[T], convert: impl FnMut(&T) -> U) -> Vec<U> {
    items.iter().map(convert).collect()
}

fn try_each<T, U>(items: &[T], read: impl FnMut(&T) -> Result<U, String>) -> Result<Vec<U>, String> {
    items.iter().map(read).collect()
}

/// Reads one of the schema's lists. An error says where it is.
fn read_list<T, U>(
    kind: &str,
    items: &[T],
    read: impl Fn(&T) -> Result<U, String>,
) -> Result<Vec<U>, String> {
    let numbered = items.iter().enumerate();
    numbered.map(|(index, item)| read(item).map_err(|reason| format!("{kind} {index}: {reason}"))).collect()
}

impl StateEntry {
    pub fn of(network: &Network) -> Self {
        let schema = &network.schema;
        Self {
            variables: each(&schema.variables, |variable| VariableEntry {
                name: variable.name.clone(),
                scope: variable.scope,
                initial: variable.initial.to_string(),
            }),
            relations: each(&schema.relations, |relation| RelationEntry {
                past: relation.past,
                filter: TestEntry::list(&relation.filter),
                key: each(&relation.key, Field::to_string),
                tested: each(&relation.tested, ColumnEntry::of),
                ordered: relation.is_ordered,
                recalled: each(&relation.recalled, ColumnEntry::of),
            }),
            searches: each(&schema.searches, |search| SearchEntry {
                relation: search.relation.0,
                key: each(&search.key, OperandEntry::of),
                test: TestEntry::list(&search.test),
            }),
            values: each(&schema.values, ValueEntry::of),
            writes: each(&schema.writes, |write| WriteEntry {
                variable: write.variable.0,
                change: write.change,
                amount: write.amount.0,
                after: each(&write.after, |id| id.0),
                site: write.site,
                line: write.line.map(|line| network.show_line(line)),
            }),
        }
    }

    /// The indexes in the result have not been checked.
    pub fn read(&self, files: &[String]) -> Result<Schema, String> {
        Ok(Schema {
            variables: read_list("variable", &self.variables, |entry| {
                let initial = entry.initial.parse().map_err(|_| "its initial value is no 64-bit number")?;
                Ok(Variable { name: entry.name.clone(), scope: entry.scope, initial })
            })?,
            relations: read_list("relation", &self.relations, |entry| {
                Ok(Relation {
                    past: entry.past,
                    filter: TestEntry::read(&entry.filter)?,
                    key: try_each(&entry.key, |name| packet_field(name))?,
                    tested: try_each(&entry.tested, ColumnEntry::read)?,
                    is_ordered: entry.ordered,
                    recalled: try_each(&entry.recalled, ColumnEntry::read)?,
                })
            })?,
            searches: read_list("search", &self.searches, |entry| {
                let (key, test) = (try_each(&entry.key, OperandEntry::read)?, TestEntry::read(&entry.test)?);
                Ok(Search { relation: RelationId(entry.relation), key, test })
            })?,
            values: read_list("value", &self.values, ValueEntry::read)?,
            writes: each(&self.writes, |entry| Write {
                variable: VariableId(entry.variable),
                change: entry.change,
                amount: ValueId(entry.amount),
                after: each(&entry.after, |&id| WriteId(id)),
                site: entry.site,
                line: entry.line.as_ref().and_then(|line| parse_line(files, line)),
            }),
        })
    }
}

/// A field that a packet of the history can have.
fn packet_field(name: &str) -> Result<Field, String> {
    parse_field(name)
        .filter(|&field| field != Field::Tag)
        .ok_or_else(|| format!("packets have no field `{name}`"))
}

fn number(field: Field, text: &str) -> Result<u128, String> {
    parse_value(field, text).ok_or_else(|| format!("`{text}` does not fit `{field}`"))
}

impl ColumnEntry {
    fn of(&Column { field, ref ranges }: &Column) -> Self {
        let ranges = ranges.as_ref().map(|starts| each(starts, |&start| field.show(start).to_string()));
        Self { field: field.to_string(), ranges }
    }

    fn read(&self) -> Result<Column, String> {
        let field = packet_field(&self.field)?;
        let ranges = self.ranges.as_ref().map(|starts| try_each(starts, |start| number(field, start)));
        Ok(Column { field, ranges: ranges.transpose()? })
    }
}

impl OperandEntry {
    fn of(operand: &Operand) -> Self {
        match *operand {
            Operand::Argument(index) => Self::Argument(index),
            Operand::Earlier { depth, field } => Self::Earlier(depth, field.to_string()),
        }
    }

    fn read(&self) -> Result<Operand, String> {
        Ok(match self {
            Self::Argument(index) => Operand::Argument(*index),
            Self::Earlier(depth, name) => Operand::Earlier { depth: *depth, field: packet_field(name)? },
        })
    }
}

/// The field in whose notation an operand's patterns are written. An argument may be any 128-bit number.
fn notation_of(operand: Operand) -> Field {
    if let Operand::Earlier { field, .. } = operand { field } else { Field::Answer }
}

impl TestEntry {
    fn list(test: &Test) -> Vec<Self> {
        let mut list = Vec::new();
        Self::append(test, &mut list);
        list
    }

    fn append(test: &Test, list: &mut Vec<Self>) {
        let mut append_all = |parts: &[Test]| {
            parts.iter().for_each(|part| descend(|| Self::append(part, list)));
            parts.len()
        };
        let entry = match test {
            &Test::Matches(operand, pattern) => {
                let text = Condition { field: notation_of(operand), pattern }.show_pattern().to_string();
                Self::Matches(OperandEntry::of(&operand), text)
            }
            Test::Equal(a, b) => Self::Equal(OperandEntry::of(a), OperandEntry::of(b)),
            Test::Seen(search) => Self::Seen(search.0),
            Test::Not(inner) => {
                append_all(std::slice::from_ref(inner));
                Self::Not
            }
            Test::All(parts) => Self::All(append_all(parts)),
            Test::Any(parts) => Self::Any(append_all(parts)),
        };
        list.push(entry);
    }

    fn read(list: &[Self]) -> Result<Test, String> {
        const UNBALANCED: &str = "its list of tests does not come to one test";
        let mut stack = Vec::<(Test, usize)>::new();
        for entry in list {
            let count = match *entry {
                Self::Not => 1,
                Self::All(count) | Self::Any(count) => count,
                _ => 0,
            };
            let start = stack.len().checked_sub(count).ok_or(UNBALANCED)?;
            let (mut parts, depths): (Vec<_>, Vec<_>) = stack.drain(start..).unzip();
            // Even dropping a test recurses, so one that is too deep must never be built.
            let depth = 1 + depths.into_iter().max().unwrap_or(0);
            if depth > DEEPEST_TEST {
                return Err(format!("its test is nested more than {DEEPEST_TEST} deep"));
            }
            let test = match entry {
                Self::Matches(operand, text) => {
                    let operand = operand.read()?;
                    let pattern = parse_pattern(notation_of(operand), text);
                    Test::Matches(
                        operand,
                        pattern.ok_or_else(|| format!("`{text}` does not fit its operand"))?,
                    )
                }
                Self::Equal(a, b) => Test::Equal(a.read()?, b.read()?),
                Self::Seen(search) => Test::Seen(SearchId(*search)),
                Self::Not => Test::Not(Box::new(parts.pop().ok_or(UNBALANCED)?)),
                Self::All(_) => Test::All(parts),
                Self::Any(_) => Test::Any(parts),
            };
            stack.push((test, depth));
        }
        Ok(stack.pop().filter(|_| stack.is_empty()).ok_or(UNBALANCED)?.0)
    }
}

impl ValueEntry {
    fn of(value: &Value) -> Self {
        let arguments = each(&value.parts(), |id| id.0);
        match *value {
            Value::Constant(number) => Self::Constant(number.to_string()),
            Value::Field(field) => Self::Field(field.to_string()),
            Value::Assigned(field, value) => Self::Assigned(field.to_string(), value.0),
            Value::Equal(a, b) => Self::Equal(a.0, b.0),
            Value::Seen(search, _) => Self::Seen { search: search.0, arguments },
            Value::Latest(search, _, field) => {
                Self::Latest { search: search.0, arguments, field: field.to_string() }
            }
            Value::Length => Self::Length,
            Value::Variable(id, ref after) => Self::Read { variable: id.0, after: each(after, |id| id.0) },
            Value::Apply(operator, a, b) => Self::Apply(operator, a.0, b.0),
            Value::Compare(a, b) => Self::Compare(a.0, b.0),
        }
    }

    fn read(&self) -> Result<Value, String> {
        let ids = |list: &[u32]| each(list, |&id| ValueId(id));
        let own_field =
            |name: &str| if name == Field::Tag.name() { Ok(Field::Tag) } else { packet_field(name) };
        Ok(match *self {
            Self::Constant(ref text) => Value::Constant(number(Field::Answer, text)?),
            Self::Field(ref name) => Value::Field(own_field(name)?),
            Self::Assigned(ref name, value) => Value::Assigned(own_field(name)?, ValueId(value)),
            Self::Equal(a, b) => Value::Equal(ValueId(a), ValueId(b)),
            Self::Seen { search, ref arguments } => Value::Seen(SearchId(search), ids(arguments)),
            Self::Latest { search, ref arguments, ref field } => {
                Value::Latest(SearchId(search), ids(arguments), packet_field(field)?)
            }
            Self::Length => Value::Length,
            Self::Read { variable, ref after } => {
                Value::Variable(VariableId(variable), each(after, |&id| WriteId(id)))
            }
            Self::Apply(operator, a, b) => Value::Apply(operator, ValueId(a), ValueId(b)),
            Self::Compare(a, b) => Value::Compare(ValueId(a), ValueId(b)),
        })
    }
}
