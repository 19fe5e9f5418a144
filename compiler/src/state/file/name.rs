//! The names by which a state file knows its parts. They are part of the format, and must never change.
//!
//! That is why they share no code with the text of tables, which may. A name says all that decides what its
//! part holds, and does not depend on the order or grouping of a condition's terms.

use std::collections::BTreeSet;

use crate::options::descend;
use crate::tables::{Column, Operand, Past, Relation, Scope, Test, Variable};
use crate::{Field, Pattern};

/// Like `switch var bytes = 0`.
pub(super) fn of_variable(Variable { name, scope, initial }: &Variable) -> String {
    let scope = match scope {
        Scope::Switch => "switch",
        Scope::Network => "network",
    };
    format!("{scope} var {name} = {initial}")
}

/// Like `arrivals where port = 1; key ip4Dst`, or `latest arrivals; key switch ethSrc; recall port`.
pub(super) fn of_relation(Relation { past, filter, key, tested, is_ordered, recalled }: &Relation) -> String {
    let mut name = String::from(if *is_ordered { "latest " } else { "" });
    name += match past {
        Past::Arrivals => "arrivals",
        Past::Deliveries => "deliveries",
    };
    let filter = of_test(filter);
    if filter != "true" {
        name += &format!(" where {filter}");
    }
    let lists: [(_, Vec<_>); 3] = [
        ("key", key.iter().map(Field::to_string).collect()),
        ("test", tested.iter().map(of_column).collect()),
        ("recall", recalled.iter().map(of_column).collect()),
    ];
    for (heading, items) in lists.iter().filter(|(_, items)| !items.is_empty()) {
        name += &format!("; {heading} {}", items.join(" "));
    }
    name
}

fn of_column(Column { field, ranges }: &Column) -> String {
    let Some(starts) = ranges else { return field.to_string() };
    let starts: Vec<_> = starts.iter().map(|&start| field.show(start).to_string()).collect();
    format!("{field}[{}]", starts.join(","))
}

fn of_test(test: &Test) -> String {
    descend(|| match test {
        Test::Matches(operand, pattern) => of_match(field_of(*operand), *pattern),
        Test::Equal(a, b) => {
            let (a, b) = (field_of(*a).name(), field_of(*b).name());
            format!("{} = {}", a.min(b), a.max(b))
        }
        Test::Not(inner) => format!("not {}", of_test(inner)),
        Test::All(_) => of_terms(test, " and ", "true"),
        Test::Any(_) => of_terms(test, " or ", "false"),
        // In a filter, no search finds a row.
        Test::Seen(_) => "false".to_owned(),
    })
}

/// The terms of a conjunction or disjunction, and of those of its kind within it, sorted.
fn of_terms(whole: &Test, separator: &str, if_none: &str) -> String {
    let (mut pending, mut terms) = (vec![whole], BTreeSet::new());
    while let Some(test) = pending.pop() {
        match (whole, test) {
            (Test::All(_), Test::All(parts)) | (Test::Any(_), Test::Any(parts)) => pending.extend(parts),
            _ => drop(terms.insert(of_test(test))),
        }
    }
    match &Vec::from_iter(terms)[..] {
        [] => if_none.to_owned(),
        [only] => only.clone(),
        terms => format!("({})", terms.join(separator)),
    }
}

fn of_match(field: Field, pattern: Pattern) -> String {
    match pattern {
        Pattern::Absent => format!("{field} absent"),
        Pattern::Masked { mask: 0, .. } => format!("{field} present"),
        Pattern::Masked { value, mask } if mask == field.all_ones() => {
            format!("{field} = {}", field.show(value))
        }
        Pattern::Masked { value, mask } => format!("{field} = {}/{}", field.show(value), field.show(mask)),
        Pattern::Range { low, high } => format!("{field} in {}..{}", field.show(low), field.show(high)),
    }
}

/// A filter has no arguments. One would have no value, like the field that no packet has.
fn field_of(operand: Operand) -> Field {
    match operand {
        Operand::Earlier { field, .. } => field,
        Operand::Argument(_) => Field::Answer,
    }
}
