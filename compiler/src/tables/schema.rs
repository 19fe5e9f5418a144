//! What a network remembers between packets, and how its tables ask about that and change it.
//!
//! Rules never hold state. A table that depends on it asks one question, a [`Value`], and its rules match
//! the answer. So the tables stay as they are while the network learns, and learning is an insertion.

use super::SourceLine;
use crate::{Field, Operator, Pattern};

macro_rules! indexes {
    ($($(#[$doc:meta])* $name:ident $list:ident $item:ty;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u32);

        impl std::ops::Index<$name> for Schema {
            type Output = $item;

            fn index(&self, id: $name) -> &$item {
                &self.$list[id.0 as usize]
            }
        }
    )*};
}

indexes! {
    /// An index into [`Schema::variables`].
    VariableId variables Variable;
    /// An index into [`Schema::relations`].
    RelationId relations Relation;
    /// An index into [`Schema::searches`].
    SearchId searches Search;
    /// An index into [`Schema::values`].
    ValueId values Value;
    /// An index into [`Schema::writes`].
    WriteId writes Write;
}

/// The state that a network's tables use. In each list, parts come before the whole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Schema {
    /// Every declared switch and network variable.
    pub variables: Vec<Variable>,
    /// What is kept of earlier packets. No two are equal.
    pub relations: Vec<Relation>,
    /// The ways in which the relations are searched.
    pub searches: Vec<Search>,
    /// What tables ask, what actions recall and what writes use, with all their parts.
    pub values: Vec<Value>,
    /// The writes to variables.
    pub writes: Vec<Write>,
}

impl Schema {
    /// Whether the network remembers nothing and asks nothing.
    pub fn is_empty(&self) -> bool {
        self.variables.is_empty() && self.relations.is_empty() && self.values.is_empty()
    }
}

/// A natural number that outlives packets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Variable {
    /// Its name, which no other variable has.
    pub name: String,
    /// How many of it there are.
    pub scope: Scope,
    /// What it holds until it is written.
    pub initial: u64,
}

/// How many there are of a variable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    /// One for each switch.
    Switch,
    /// One in all.
    Network,
}

/// The packets that a formula is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Past {
    /// Every arrival at a switch, as it arrived.
    Arrivals,
    /// Every frame that left the network by a port, as it left.
    Deliveries,
}

/// What is kept of earlier packets for one variable of a formula: a set of rows, or *facts*, grouped by key.
///
/// A packet makes a row if it passes `filter` and has every field of `key`. Equal relations hold the same rows
/// under any policy, so a relation is its own name when a policy is reloaded.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Relation {
    /// Which packets.
    pub past: Past,
    /// A test on the packet, which is [`Operand::Earlier`] at depth 0. It has no arguments and no searches.
    pub filter: Test,
    /// The fields that searches give exactly.
    pub key: Vec<Field>,
    /// The other fields that searches test. Usually there are none, and each key has one row.
    pub tested: Vec<Column>,
    /// Whether the rows of a key are ordered, for `latest`. A packet then replaces the row that agrees with it
    /// on `tested`, and its row becomes the newest.
    pub is_ordered: bool,
    /// The fields that are read from the row that `latest` finds. Only an ordered relation has any.
    pub recalled: Vec<Column>,
}

/// A field that a relation keeps.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Column {
    /// The field.
    pub field: Field,
    /// If the policy tells only ranges of it apart: where each range starts, ascending from 0. A value is then
    /// kept as the start of its range.
    pub ranges: Option<Vec<u128>>,
}

impl Column {
    /// What is kept of a value.
    pub fn keep(&self, value: u128) -> u128 {
        let Some(starts) = &self.ranges else { return value };
        starts[..starts.partition_point(|&start| start <= value)].last().copied().unwrap_or(0)
    }
}

/// Picks the rows of a relation that have a key and pass a test.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Search {
    /// The relation.
    pub relation: RelationId,
    /// One operand for each field of its key. If one has no value, no row is found.
    pub key: Vec<Operand>,
    /// What a row must satisfy besides. In it, the row is one level deeper than those around the search.
    pub test: Test,
}

/// A value within a [`Test`], or none if the packet lacks the field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Operand {
    /// An argument of the [`Value`] that began the search.
    Argument(u32),
    /// A field in the key or the `tested` columns of a row. Depth 0 is the row of the outermost search.
    Earlier {
        /// Which row.
        depth: u32,
        /// Which field.
        field: Field,
    },
}

/// A condition on earlier packets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    /// The operand matches.
    Matches(Operand, Pattern),
    /// Both operands have a value, and it is the same.
    Equal(Operand, Operand),
    /// It does not hold.
    Not(Box<Test>),
    /// All of them hold.
    All(Vec<Test>),
    /// One of them holds.
    Any(Vec<Test>),
    /// The search finds a row. It never stands under [`Test::Not`], nor in a search of an ordered relation.
    Seen(SearchId),
}

impl Test {
    /// The test that always holds.
    pub const TRUE: Self = Self::All(Vec::new());
}

/// A number, or none, that depends on the state and on a copy's fields as it entered its table.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    /// This number.
    Constant(u128),
    /// The copy's field, if it has it.
    Field(Field),
    /// The value if the copy has the field, else none: what the field reads once it is assigned.
    Assigned(Field, ValueId),
    /// 1 if the two fields' values are equal and 0 if they differ; none unless both are there.
    Equal(ValueId, ValueId),
    /// 1 if the search, given these arguments, finds a row; else 0.
    Seen(SearchId, Vec<ValueId>),
    /// A `recalled` field of the newest row that the search finds; none if there is no row or it lacks the field.
    Latest(SearchId, Vec<ValueId>, Field),
    /// The frame's original length as it arrived, without the state tag.
    Length,
    /// A variable, after those of these writes that the step runs. The list ascends.
    Variable(VariableId, Vec<WriteId>),
    /// Arithmetic that saturates at 0 and 2⁶⁴ − 1.
    Apply(Operator, ValueId, ValueId),
    /// 0 if the first number is less than the second, 1 if they are equal, and 2 if it is greater.
    Compare(ValueId, ValueId),
}

impl Value {
    /// The values that it is made from.
    pub fn parts(&self) -> Vec<ValueId> {
        match *self {
            Self::Constant(_) | Self::Field(_) | Self::Length | Self::Variable(..) => Vec::new(),
            Self::Assigned(_, value) => vec![value],
            Self::Equal(a, b) | Self::Apply(_, a, b) | Self::Compare(a, b) => vec![a, b],
            Self::Seen(_, ref arguments) | Self::Latest(_, ref arguments, _) => arguments.clone(),
        }
    }
}

/// A change to a variable. A step runs it if any copy's action leads to it.
///
/// A step's writes take effect one by one, each after those of `after` that the step runs. Of those that could
/// come next, an addition goes first, and otherwise the one of the least `site`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Write {
    /// The variable. For a switch variable, the one of the switch where the step is.
    pub variable: VariableId,
    /// What is done with the amount.
    pub change: Change,
    /// A number that depends on no field.
    pub amount: ValueId,
    /// The writes to the same variable that come before it in the policy, ascending.
    pub after: Vec<WriteId>,
    /// Its place in the policy. Writes of one site count as one, however many a step reaches.
    pub site: u32,
    /// Where it was written.
    pub line: Option<SourceLine>,
}

/// How a write changes its variable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Change {
    /// `:=`
    Set,
    /// `+=`
    Add,
    /// `-=`
    Subtract,
}

impl Change {
    /// The value after the change.
    pub const fn apply(self, old: u64, amount: u64) -> u64 {
        match self {
            Self::Set => amount,
            Self::Add => old.saturating_add(amount),
            Self::Subtract => old.saturating_sub(amount),
        }
    }
}
