//! Questions, writes and relations, as a policy would say them.

use std::fmt::{self, Write as _};

use super::joined;
use crate::options::descend;
use crate::tables::{
    Change, Column, Condition, Network, Operand, Past, Relation, Scope, SearchId, Test, Value, ValueId,
    WriteId,
};
use crate::{Field, Operator};

/// A formula is cut short after this many bytes. Its parts can be shared, so it may be far longer than its source.
const LONGEST_FORMULA: usize = 2000;

impl Network {
    /// A table's question or a recalled value, like `seen(y: y.port = 1 and y.ip4Dst = ip4Src)`.
    #[doc(hidden)]
    pub fn show_value(&self, id: ValueId) -> String {
        self.formula(|formula| formula.value(id, 0))
    }

    /// Like `bytes += length`.
    pub(crate) fn show_write(&self, id: WriteId) -> String {
        let write = &self.schema[id];
        let sign = match write.change {
            Change::Set => ":=",
            Change::Add => "+=",
            Change::Subtract => "-=",
        };
        format!("{} {sign} {}", self.schema[write.variable].name, self.show_value(write.amount))
    }

    /// A line for each variable, write and relation.
    pub(in crate::tables) fn show_state(&self) -> Vec<String> {
        let schema = &self.schema;
        let variables = schema.variables.iter().map(|variable| {
            let scope = if variable.scope == Scope::Switch { "switch" } else { "network" };
            format!("{scope} var {} = {}", variable.name, variable.initial)
        });
        let writes = (0..).zip(&schema.writes).map(|(id, write)| {
            let after = if write.after.is_empty() {
                String::new()
            } else {
                format!(", {}", show_after(&write.after))
            };
            let line = write.line.map_or(String::new(), |line| format!("  # {}", self.show_line(line)));
            format!("write {id}: {}{after}{line}", self.show_write(WriteId(id)))
        });
        let relations = schema.relations.iter().enumerate();
        let relations =
            relations.map(|(id, relation)| format!("relation {id}: {}", self.show_relation(relation)));
        variables.chain(writes).chain(relations).collect()
    }

    /// What a relation holds, like `y.ip4Dst of each arrival y where y.port = 1`.
    #[doc(hidden)]
    pub fn show_relation(&self, relation: &Relation) -> String {
        let column = |column: &Column| match &column.ranges {
            Some(starts) => format!("y.{} (one of {} ranges)", column.field, starts.len()),
            None => format!("y.{}", column.field),
        };
        let known_by =
            relation.key.iter().map(|field| format!("y.{field}")).chain(relation.tested.iter().map(column));
        let known_by = joined(known_by, ", ", "");
        let recalled = joined(relation.recalled.iter().map(column), ", ", "the time");
        let packet = if relation.past == Past::Arrivals { "arrival y" } else { "delivery y" };
        let mut text = match (relation.is_ordered, known_by.is_empty()) {
            (true, false) => format!("for each {known_by}: {recalled} of the latest {packet}"),
            (true, true) if !relation.recalled.is_empty() => format!("{recalled} of the latest {packet}"),
            (false, false) => format!("{known_by} of each {packet}"),
            (_, true) => format!("whether there was any {packet}"),
        };
        if relation.filter != Test::TRUE {
            let scope = Names { arguments: &[], first_row: 0, next_row: 1 };
            text += " where ";
            text += &self.formula(|formula| formula.test(&relation.filter, scope, Binding::Or));
        }
        text
    }

    fn formula(&self, write: impl FnOnce(&mut Formula<'_>) -> fmt::Result) -> String {
        let mut formula = Formula { network: self, text: String::new() };
        if write(&mut formula).is_err() { formula.text + "..." } else { formula.text }
    }
}

fn show_after(writes: &[WriteId]) -> String {
    let plural = if writes.len() == 1 { "" } else { "s" };
    format!("after write{plural} {}", joined(writes.iter().map(|id| id.0.to_string()), ", ", ""))
}

/// What the earlier packet of the search at some depth is called.
pub(crate) fn row_name(depth: u32) -> impl fmt::Display {
    fmt::from_fn(move |f| match depth {
        0 => f.write_str("y"),
        1 => f.write_str("z"),
        _ => write!(f, "y{}", depth + 1),
    })
}

/// What the operands of a test stand for.
#[derive(Clone, Copy)]
struct Names<'a> {
    arguments: &'a [ValueId],
    /// The outermost search's [`row_name`], which is not the first if that search is an argument of another.
    first_row: u32,
    next_row: u32,
}

/// The loosest operator that can stand somewhere without brackets.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Binding {
    Or,
    And,
    Not,
}

/// Text that refuses to grow past [`LONGEST_FORMULA`], which ends the walk that writes it.
struct Formula<'a> {
    network: &'a Network,
    text: String,
}

impl fmt::Write for Formula<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        (self.text.len() < LONGEST_FORMULA).then(|| self.text.push_str(text)).ok_or(fmt::Error)
    }
}

impl Formula<'_> {
    fn value(&mut self, id: ValueId, next_row: u32) -> fmt::Result {
        let schema = &self.network.schema;
        let names = |arguments| Names { arguments, first_row: next_row, next_row };
        let (open, a, between, b) = match schema[id] {
            Value::Constant(number) => return write!(self, "{number}"),
            Value::Field(field) => return write!(self, "{field}"),
            Value::Length => return self.write_str("length"),
            Value::Assigned(field, value) => {
                self.write_str("(")?;
                descend(|| self.value_for(field, value, next_row))?;
                return write!(self, " if {field} present)");
            }
            Value::Seen(search, ref arguments) => return self.search(search, names(arguments)),
            Value::Latest(search, ref arguments, field) => {
                return self.search(search, names(arguments)).and_then(|()| write!(self, ".{field}"));
            }
            Value::Variable(id, ref after) if after.is_empty() => return self.write_str(&schema[id].name),
            Value::Variable(id, ref after) => {
                return write!(self, "({} {})", schema[id].name, show_after(after));
            }
            Value::Equal(a, b) => ("(", a, " = ", b),
            Value::Compare(a, b) => ("compare(", a, ", ", b),
            Value::Apply(operator, a, b) => match operator {
                Operator::Add => ("(", a, " + ", b),
                Operator::Subtract => ("(", a, " - ", b),
                Operator::Multiply => ("(", a, " * ", b),
                Operator::Divide => ("(", a, " / ", b),
                Operator::Min => ("min(", a, ", ", b),
                Operator::Max => ("max(", a, ", ", b),
            },
        };
        let field = self.field_of(a).or(self.field_of(b)).unwrap_or(Field::Answer);
        for (before, part) in [(open, a), (between, b)] {
            self.write_str(before)?;
            descend(|| self.value_for(field, part, next_row))?;
        }
        self.write_str(")")
    }

    /// A value that is compared with a field or assigned to it. A constant takes that field's notation.
    fn value_for(&mut self, field: Field, id: ValueId, next_row: u32) -> fmt::Result {
        match self.network.schema[id] {
            Value::Constant(number) if number <= field.all_ones() => {
                self.write_str(&self.network.show_field_value(field, number))
            }
            _ => self.value(id, next_row),
        }
    }

    fn field_of(&self, id: ValueId) -> Option<Field> {
        match self.network.schema[id] {
            Value::Field(field) | Value::Assigned(field, _) | Value::Latest(_, _, field) => Some(field),
            _ => None,
        }
    }

    fn search(&mut self, id: SearchId, outer: Names<'_>) -> fmt::Result {
        let search = &self.network.schema[id];
        let relation = &self.network.schema[search.relation];
        let kind = if relation.is_ordered { "latest" } else { "seen" };
        let past = if relation.past == Past::Deliveries { "delivered " } else { "" };
        write!(self, "{kind}({past}{}: ", row_name(outer.next_row))?;

        let inner = Names { next_row: outer.next_row + 1, ..outer };
        let depth = outer.next_row - outer.first_row;
        let keys = relation.key.iter().zip(&search.key);
        let keys: Vec<_> =
            keys.map(|(&field, &given)| Test::Equal(Operand::Earlier { depth, field }, given)).collect();
        let filter = (&relation.filter, Names { first_row: outer.next_row, ..inner });
        let terms =
            std::iter::once(filter).chain(keys.iter().chain([&search.test]).map(|test| (test, inner)));
        let terms: Vec<_> = terms.filter(|(test, _)| **test != Test::TRUE).collect();
        let binding = if terms.len() > 1 { Binding::And } else { Binding::Or };
        self.terms(terms.into_iter(), Binding::And, binding)?;
        self.write_str(")")
    }

    fn terms<'t>(
        &mut self,
        terms: impl ExactSizeIterator<Item = (&'t Test, Names<'t>)>,
        operator: Binding,
        binding: Binding,
    ) -> fmt::Result {
        let (between, if_none) = if operator == Binding::And { (" and ", "true") } else { (" or ", "false") };
        self.write_str(if terms.len() == 0 { if_none } else { "" })?;
        for (index, (test, names)) in terms.enumerate() {
            self.write_str(if index > 0 { between } else { "" })?;
            descend(|| self.test(test, names, binding))?;
        }
        Ok(())
    }

    fn test(&mut self, test: &Test, names: Names<'_>, binding: Binding) -> fmt::Result {
        match test {
            &Test::Matches(operand, pattern) => {
                let field = self.operand_field(operand, names).unwrap_or(Field::Answer);
                self.operand(operand, names, field)?;
                write!(self, " {}", self.network.show_match(Condition { field, pattern }))
            }
            &Test::Equal(a, b) => {
                let field =
                    self.operand_field(a, names).or(self.operand_field(b, names)).unwrap_or(Field::Answer);
                self.operand(a, names, field)?;
                self.write_str(" = ")?;
                self.operand(b, names, field)
            }
            Test::Not(inner) => {
                self.write_str("not ").and_then(|()| descend(|| self.test(inner, names, Binding::Not)))
            }
            Test::All(parts) | Test::Any(parts) => {
                let operator = if matches!(test, Test::All(_)) { Binding::And } else { Binding::Or };
                let (open, close) = if parts.len() > 1 && operator < binding { ("(", ")") } else { ("", "") };
                self.write_str(open)?;
                let binding = if parts.len() > 1 { operator } else { binding };
                self.terms(parts.iter().map(|part| (part, names)), operator, binding)?;
                self.write_str(close)
            }
            Test::Seen(search) => self.search(*search, names),
        }
    }

    fn operand_field(&self, operand: Operand, names: Names<'_>) -> Option<Field> {
        match operand {
            Operand::Argument(index) => self.field_of(*names.arguments.get(index as usize)?),
            Operand::Earlier { field, .. } => Some(field),
        }
    }

    fn operand(&mut self, operand: Operand, names: Names<'_>, notation: Field) -> fmt::Result {
        match operand {
            Operand::Argument(index) => match names.arguments.get(index as usize) {
                Some(&argument) => self.value_for(notation, argument, names.next_row),
                None => self.write_str("?"),
            },
            Operand::Earlier { depth, field } => {
                write!(self, "{}.{field}", row_name(names.first_row + depth))
            }
        }
    }
}
