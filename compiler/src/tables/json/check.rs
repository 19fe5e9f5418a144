//! Checks that a [`Schema`] that was read keeps every promise that a compiled one does.
//!
//! Each part may use only earlier ones, so one pass over each list sums up what its items need and cost. Parts
//! can be shared, which lets a short file spell an enormous formula; sizes count a part each time that it is used.

use rustc_hash::FxHashSet;

use crate::Field;
use crate::tables::{
    Destination, Operand, Relation, Schema, Search, SearchId, SinkId, Test, Value, ValueId, Write, WriteId,
};

/// How deep a test may nest, with the searches in it. Evaluating it takes stack in proportion.
pub(super) const DEEPEST_TEST: usize = 256;

/// How many terms one value, or all searches together, may come to.
const MOST_TERMS: usize = 1 << 22;

type Checked<T = ()> = Result<T, String>;

fn require(holds: bool, otherwise: &str) -> Checked {
    if holds { Ok(()) } else { Err(otherwise.to_owned()) }
}

fn item<'a, T>(kind: &str, list: &'a [T], index: u32) -> Checked<&'a T> {
    list.get(index as usize).ok_or_else(|| format!("there is no {kind} {index} that it could use"))
}

/// Checks each item of a list, given what is known of those before it.
fn each<'a, T, U>(
    kind: &str,
    list: &'a [T],
    mut check: impl FnMut(&'a T, &[U]) -> Checked<U>,
) -> Checked<Vec<U>> {
    let mut known = Vec::new();
    for (index, item) in list.iter().enumerate() {
        known.push(check(item, &known).map_err(|reason| format!("{kind} {index}: {reason}"))?);
    }
    Ok(known)
}

fn are_distinct(mut fields: impl Iterator<Item = Field>) -> bool {
    let mut seen = FxHashSet::default();
    fields.all(|field| seen.insert(field))
}

/// What is known of a value.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    terms: usize,
    reads_fields: bool,
    /// The last write that it sees.
    last_write: Option<WriteId>,
    /// Whether it is always a port, a query or a pipe.
    pub is_destination: bool,
}

/// What is known of a search, or of a test.
#[derive(Clone, Copy, Default)]
struct Extent {
    terms: usize,
    depth: usize,
    arguments: usize,
}

impl Extent {
    fn of(operands: &[Operand]) -> Self {
        let needed =
            |operand: &Operand| if let Operand::Argument(index) = *operand { index as usize + 1 } else { 0 };
        Self { terms: 1, depth: 1, arguments: operands.iter().map(needed).max().unwrap_or(0) }
    }

    fn around(self, part: Self) -> Self {
        Self {
            terms: self.terms.saturating_add(part.terms),
            depth: self.depth.max(part.depth + 1),
            arguments: self.arguments.max(part.arguments),
        }
    }
}

pub(super) fn check(schema: &Schema, sinks: usize) -> Checked<Vec<Summary>> {
    let (mut names, mut relations) = (FxHashSet::default(), FxHashSet::default());
    each("variable", &schema.variables, |variable, _| {
        require(names.insert(&variable.name), "another has its name")
    })?;
    each("relation", &schema.relations, |relation, _| {
        require(relations.insert(relation), "another is the same")?;
        check_relation(relation)
    })?;
    let searches = each("search", &schema.searches, |search, earlier| check_search(schema, search, earlier))?;
    let mut checker = Checker { schema, sinks, searches, begun: FxHashSet::default(), begun_terms: 0 };
    let values = each("value", &schema.values, |value, earlier| checker.value(value, earlier))?;
    each("write", &schema.writes, |write, earlier| check_write(schema, write, earlier.len(), &values))?;
    Ok(values)
}

fn check_relation(Relation { filter, key, tested, is_ordered, recalled, .. }: &Relation) -> Checked {
    require(*is_ordered || recalled.is_empty(), "only an ordered relation recalls fields")?;
    require(
        are_distinct(key.iter().copied().chain(tested.iter().map(|column| column.field)))
            && are_distinct(recalled.iter().map(|column| column.field)),
        "it keeps a field twice",
    )?;
    for starts in tested.iter().chain(recalled).filter_map(|column| column.ranges.as_ref()) {
        require(
            starts.first() == Some(&0) && starts.is_sorted_by(|a, b| a < b),
            "ranges must ascend from 0",
        )?;
    }
    measure(filter, &[], false)?;
    leaves(filter).try_for_each(|leaf| {
        let is_own = |operand: &Operand| matches!(operand, Operand::Earlier { depth: 0, .. });
        require(operands(leaf).iter().all(is_own), "a filter tests only its own packet")
    })
}

fn check_search(schema: &Schema, search: &Search, earlier: &[Extent]) -> Checked<Extent> {
    let relation = item("relation", &schema.relations, search.relation.0)?;
    require(search.key.len() == relation.key.len(), "it needs one operand for each field of the key")?;
    let extent = Extent::of(&search.key).around(measure(&search.test, earlier, !relation.is_ordered)?);
    require(extent.depth <= DEEPEST_TEST, &format!("it is nested more than {DEEPEST_TEST} deep"))?;
    Ok(extent)
}

fn measure(test: &Test, searches: &[Extent], may_search: bool) -> Checked<Extent> {
    let own = Extent::of(&operands(test));
    match test {
        Test::Matches(..) | Test::Equal(..) => Ok(own),
        Test::Not(inner) => Ok(own.around(measure(inner, searches, false)?)),
        Test::All(parts) | Test::Any(parts) => {
            parts.iter().try_fold(own, |sum, part| Ok(sum.around(measure(part, searches, may_search)?)))
        }
        Test::Seen(id) => {
            require(
                may_search,
                "`seen` cannot stand in a filter, under `not`, or in a search of an ordered relation",
            )?;
            Ok(own.around(*item("search", searches, id.0)?))
        }
    }
}

fn operands(test: &Test) -> Vec<Operand> {
    match *test {
        Test::Matches(operand, _) => vec![operand],
        Test::Equal(a, b) => vec![a, b],
        _ => Vec::new(),
    }
}

fn leaves(test: &Test) -> impl Iterator<Item = &Test> {
    let mut pending = vec![test];
    std::iter::from_fn(move || {
        loop {
            match pending.pop()? {
                Test::Not(inner) => pending.push(inner),
                Test::All(parts) | Test::Any(parts) => pending.extend(parts),
                leaf => return Some(leaf),
            }
        }
    })
}

fn check_writes_before(writes: &[WriteId], end: usize) -> Checked {
    require(writes.is_sorted_by(|a, b| a < b), "the writes that it comes after must ascend")?;
    require(
        writes.last().is_none_or(|last| (last.0 as usize) < end),
        "it comes after a later or missing write",
    )
}

fn check_write(schema: &Schema, write: &Write, index: usize, values: &[Summary]) -> Checked {
    item("variable", &schema.variables, write.variable.0)?;
    let amount = item("value", values, write.amount.0)?;
    require(!amount.reads_fields, "its amount depends on a field")?;
    check_writes_before(amount.last_write.as_slice(), index)?;
    check_writes_before(&write.after, index)?;
    let is_alike = |&other: &WriteId| schema[other].variable == write.variable;
    require(write.after.iter().all(is_alike), "it comes after a write to another variable")
}

struct Checker<'a> {
    schema: &'a Schema,
    sinks: usize,
    searches: Vec<Extent>,
    /// The searches that values begin, and their size in all.
    begun: FxHashSet<SearchId>,
    begun_terms: usize,
}

impl<'a> Checker<'a> {
    fn value(&mut self, value: &Value, earlier: &[Summary]) -> Checked<Summary> {
        let mut sum = Summary { terms: 1, reads_fields: false, last_write: None, is_destination: false };
        for ValueId(part) in value.parts() {
            let part = item("value", earlier, part)?;
            sum.terms = sum.terms.saturating_add(part.terms);
            sum.reads_fields |= part.reads_fields;
            sum.last_write = sum.last_write.max(part.last_write);
        }
        let fits_port = |field: Field| field.bits() <= Field::Port.bits();
        match *value {
            Value::Constant(number) => sum.is_destination = is_destination(number, self.sinks),
            Value::Field(field) => (sum.reads_fields, sum.is_destination) = (true, fits_port(field)),
            Value::Assigned(_, part) => {
                (sum.reads_fields, sum.is_destination) = (true, earlier[part.0 as usize].is_destination);
            }
            Value::Seen(id, ref arguments) => {
                sum.terms = sum.terms.saturating_add(self.begin(id, arguments)?)
            }
            Value::Latest(id, ref arguments, field) => {
                sum.terms = sum.terms.saturating_add(self.begin(id, arguments)?);
                let recalled = &self.schema[self.schema[id].relation].recalled;
                require(
                    recalled.iter().any(|column| column.field == field),
                    "its relation does not recall that field",
                )?;
                sum.is_destination = fits_port(field);
            }
            Value::Variable(id, ref after) => {
                item("variable", &self.schema.variables, id.0)?;
                check_writes_before(after, self.schema.writes.len())?;
                sum.last_write = after.last().copied();
            }
            Value::Equal(..) | Value::Length | Value::Apply(..) | Value::Compare(..) => {}
        }
        require(sum.terms <= MOST_TERMS, "it comes to too many terms")?;
        Ok(sum)
    }

    /// Checks a search that has none around it, and gives its size.
    fn begin(&mut self, id: SearchId, arguments: &[ValueId]) -> Checked<usize> {
        let extent = *item("search", &self.searches, id.0)?;
        require(arguments.len() >= extent.arguments, "its search needs more arguments")?;
        if self.begun.insert(id) {
            self.begun_terms = self.begun_terms.saturating_add(extent.terms);
            require(self.begun_terms <= MOST_TERMS, "the searches come to too many terms")?;
            self.check_rows(id, &mut Vec::new())?;
        }
        Ok(extent.terms)
    }

    /// Checks that a search reads only what the rows around it keep.
    fn check_rows(&self, id: SearchId, rows: &mut Vec<&'a Relation>) -> Checked {
        let check_operands = |operands: &[Operand], rows: &[&Relation]| {
            operands.iter().try_for_each(|&operand| {
                let Operand::Earlier { depth, field } = operand else { return Ok(()) };
                let is_kept = rows.get(depth as usize).is_some_and(|relation| {
                    relation.key.contains(&field)
                        || relation.tested.iter().any(|column| column.field == field)
                });
                is_kept
                    .then_some(())
                    .ok_or_else(|| format!("search {} reads `{field}` of a row that lacks it", id.0))
            })
        };
        let search = &self.schema[id];
        check_operands(&search.key, rows)?;
        rows.push(&self.schema[search.relation]);
        for leaf in leaves(&search.test) {
            check_operands(&operands(leaf), rows)?;
            if let Test::Seen(inner) = *leaf {
                self.check_rows(inner, rows)?;
            }
        }
        rows.pop();
        Ok(())
    }
}

/// Whether a value of `port` is a port, or one of so many queries and pipes.
pub(super) fn is_destination(value: u128, sinks: usize) -> bool {
    value < Destination::Sink(SinkId(0)).value() + sinks as u128
}
