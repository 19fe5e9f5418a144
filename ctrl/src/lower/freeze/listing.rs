//! Searches of facts, worked out for all packets at once.
//!
//! This is [`Answers`](tagline_compiler::state::Answers) with a set of packets in the place of one. Each function
//! is given a guard, and returns a [`List`] that tells the packets within it apart as far as they differ. A field
//! that the guard fixes is a constant, so a second search by the same key is a look-up and not a product.

use std::cell::Cell;

use smallvec::SmallVec;
use tagline_compiler::state::Row;
use tagline_compiler::tables::{
    Action, Assignment, Column, Operand, Relation, RelationId, Schema, SearchId, Switch, Test as Formula,
    Value, ValueId,
};
use tagline_compiler::{Field, Pattern, SwitchId};

use super::{Extent, Facts};
use crate::lower::carrier::{is_always_there, lacks_masks};
use crate::lower::row::{Guard, Test};
use crate::profile::Profile;

/// The work that one table may take: this much, and more for each fact as long as facts can fit.
const LEAST_FUEL: usize = 50_000;
const FUEL_PER_FACT: usize = 64;
/// One fact may list so many values of a field, or leave so many out.
const FEW_VALUES: u128 = 16;

pub(crate) type Key = SmallVec<[u128; 2]>;
/// The rows of one key, newest first.
pub(crate) type Rows = Vec<Row>;

/// A packet has the outcome of the first guard that it passes. The last guard is the one that was given.
pub(super) type List<T> = Vec<(Guard, T)>;

/// What a table in front does with a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Pass,
    /// Sends it to the controller.
    Ask,
    /// Counts its fact as refused, and lets it pass.
    Refuse,
}

#[derive(Clone, Copy, PartialEq)]
enum Term {
    Is(Option<u128>),
    /// Whatever the packet has there.
    Field(Field),
    Unknown,
}

#[derive(Clone, Copy)]
enum Found<'a> {
    Row(&'a Row),
    Nothing,
    Unknown,
}

/// What a test's operands stand for. Without rows, it is a filter, and the earlier packet is the present one.
#[derive(Clone, Default)]
struct Scope<'a> {
    arguments: SmallVec<[Term; 4]>,
    rows: SmallVec<[(&'a Relation, &'a Row); 2]>,
}

pub(super) struct Lister<'a> {
    schema: &'a Schema,
    switch: SwitchId,
    facts: &'a Facts,
    profile: &'a Profile,
    max_keys: usize,
    tank: usize,
    /// Once it is spent, every test is unknown.
    fuel: Cell<usize>,
}

/// Splits each part of a list further.
fn then<T, U>(list: List<T>, mut next: impl FnMut(Guard, T) -> List<U>) -> List<U> {
    list.into_iter().flat_map(|(guard, outcome)| next(guard, outcome)).collect()
}

fn map<T, U>(list: List<T>, change: impl Fn(T) -> U) -> List<U> {
    list.into_iter().map(|(guard, outcome)| (guard, change(outcome))).collect()
}

impl<'a> Lister<'a> {
    pub fn new(
        schema: &'a Schema,
        switch: SwitchId,
        facts: &'a Facts,
        extent: Extent,
        profile: &'a Profile,
    ) -> Self {
        let count: usize = facts.iter().flat_map(|keys| keys.values()).map(Vec::len).sum();
        let tank = LEAST_FUEL + FUEL_PER_FACT * count.min(profile.rules);
        let max_keys = if let Extent::Keys(keys) = extent { keys } else { usize::MAX };
        Self { schema, switch, facts, profile, max_keys, tank, fuel: Cell::new(tank) }
    }

    /// The answers to a question; `None` where no list can give it.
    pub fn answers(&self, question: ValueId) -> List<Option<Option<u128>>> {
        self.fuel.set(self.tank);
        then(self.value(question, Guard::default()), |guard, term| {
            let answer = if let Term::Is(answer) = self.resolve(term, &guard) { Some(answer) } else { None };
            vec![(guard, answer)]
        })
    }

    /// The actions with assignments for their recalls; `None` where no list can give those.
    pub fn recall(&self, actions: Vec<Action>, within: &Guard) -> List<Option<Vec<Action>>> {
        self.fuel.set(self.tank);
        let values: Vec<_> = actions.iter().flat_map(|action| &action.recalls).map(|of| of.value).collect();
        let settle = |terms: &[Term], guard: &Guard| {
            let (mut actions, mut terms) = (actions.clone(), terms.iter());
            for action in &mut actions {
                for (recall, &term) in std::mem::take(&mut action.recalls).into_iter().zip(&mut terms) {
                    let field = recall.field;
                    match self.resolve(term, guard) {
                        Term::Is(value) => action
                            .assignments
                            .extend(value.map(|value| Assignment { field, value: value & field.all_ones() })),
                        Term::Field(own) if own == field => {}
                        _ => return None,
                    }
                }
                action.assignments.sort_unstable();
            }
            actions.sort_unstable();
            actions.dedup();
            Some(actions)
        };
        then(self.values(&values, within.clone()), |guard, terms| {
            let actions = settle(&terms, &guard);
            vec![(guard, actions)]
        })
    }

    /// Tells the packets that would change a relation from those that would not.
    pub fn news(&self, id: RelationId, is_full: bool) -> List<Verdict> {
        self.fuel.set(self.tank);
        let relation = &self.schema[id];
        let key: SmallVec<[Term; 2]> = relation.key.iter().map(|&field| Term::Field(field)).collect();
        // Without masks, a range takes a flow for each value. The controller recognizes such a row instead.
        let is_dear = |row: &Row| {
            let mut tests =
                kept(&relation.tested, &row.tested).chain(kept(&relation.recalled, &row.recalled));
            tests.any(|(field, pattern)| {
                let is_wide =
                    |(low, high)| (FEW_VALUES..field.all_ones() - FEW_VALUES).contains(&(high - low));
                field.bits() > 8
                    && lacks_masks(field, self.profile)
                    && pattern.as_range(field).is_some_and(is_wide)
            })
        };
        then(self.holds(&relation.filter, &Scope::default(), Guard::default()), |within, passes| {
            let mut list = Vec::new();
            let has_key = relation.key.iter().map(|&field| (field, Pattern::PRESENT));
            if let Some(keyed) = self.narrow(&within, has_key).filter(|_| passes != Some(false)) {
                let (listed, is_whole) = self.keys(id, &key, &keyed);
                let refuses = is_full && is_whole && passes.is_some();
                for (guard, rows) in listed {
                    for (age, row) in rows.iter().enumerate().filter(|(_, row)| !is_dear(row)) {
                        let Some(alike) = self.narrow(&guard, kept(&relation.tested, &row.tested)) else {
                            continue;
                        };
                        let same = self.narrow(&alike, kept(&relation.recalled, &row.recalled));
                        let same = same.filter(|_| age == 0 || !relation.is_ordered);
                        // Replacing a row needs no room.
                        let replaces = refuses && same.as_ref() != Some(&alike);
                        list.extend(same.map(|same| (same, Verdict::Pass)));
                        list.extend(replaces.then_some((alike, Verdict::Ask)));
                    }
                    list.extend((refuses && rows.iter().any(is_dear)).then_some((guard, Verdict::Ask)));
                }
                list.push((keyed, if refuses { Verdict::Refuse } else { Verdict::Ask }));
            }
            list.push((within, Verdict::Pass));
            list
        })
    }

    fn values(&self, ids: &[ValueId], within: Guard) -> List<SmallVec<[Term; 4]>> {
        ids.iter().fold(vec![(within, SmallVec::new())], |list, &id| {
            then(list, |guard, terms| {
                map(self.value(id, guard), |term| terms.iter().copied().chain([term]).collect())
            })
        })
    }

    fn value(&self, id: ValueId, within: Guard) -> List<Term> {
        let search = |search: SearchId, given: &[ValueId], read: &dyn Fn(Option<&Row>) -> Option<u128>| {
            then(self.values(given, within.clone()), |guard, arguments| {
                map(
                    self.find(search, &Scope { arguments, rows: SmallVec::new() }, guard),
                    |found| match found {
                        Found::Row(row) => Term::Is(read(Some(row))),
                        Found::Nothing => Term::Is(read(None)),
                        Found::Unknown => Term::Unknown,
                    },
                )
            })
        };
        match &self.schema[id] {
            _ if !self.spend() => vec![(within, Term::Unknown)],
            Value::Constant(value) => vec![(within, Term::Is(Some(*value)))],
            Value::Field(field) => vec![(within, Term::Field(*field))],
            Value::Assigned(field, value) => {
                then(self.matches(Term::Field(*field), Pattern::PRESENT, within), |guard, has| match has {
                    Some(true) => self.value(*value, guard),
                    _ => vec![(guard, Term::Is(None))],
                })
            }
            Value::Equal(a, b) => {
                then(self.values(&[*a, *b], within), |guard, terms| self.equal(terms[0], terms[1], guard))
            }
            Value::Seen(id, given) => search(*id, given, &|row| Some(row.is_some().into())),
            Value::Latest(id, given, field) => {
                let columns = &self.schema[self.schema[*id].relation].recalled;
                let column = columns.iter().position(|column| column.field == *field);
                search(*id, given, &|row| row?.recalled[column?])
            }
            Value::Length | Value::Variable(..) | Value::Apply(..) | Value::Compare(..) => {
                vec![(within, Term::Unknown)]
            }
        }
    }

    /// The newest row that a search finds.
    fn find(&self, id: SearchId, scope: &Scope<'a>, within: Guard) -> List<Found<'a>> {
        let search = &self.schema[id];
        let key: SmallVec<[Term; 2]> =
            search.key.iter().map(|&operand| self.resolve(read(operand, scope), &within)).collect();
        if key.contains(&Term::Is(None)) {
            return vec![(within, Found::Nothing)];
        } else if key.contains(&Term::Unknown) {
            return vec![(within, Found::Unknown)];
        }
        let (listed, is_whole) = self.keys(search.relation, &key, &within);
        let mut list = Vec::new();
        for (guard, rows) in listed {
            let start = list.len();
            // Each is some packets with the number of rows that they have failed, or with their outcome.
            let mut pending = vec![(guard, Ok(0))];
            while let Some((guard, progress)) = pending.pop() {
                match progress.and_then(|age| Ok((age, rows.get(age).ok_or(Found::Nothing)?))) {
                    Ok((age, row)) => {
                        let mut scope = scope.clone();
                        scope.rows.push((&self.schema[search.relation], row));
                        let parts = map(self.holds(&search.test, &scope, guard), |holds| match holds {
                            Some(true) => Err(Found::Row(row)),
                            Some(false) => Ok(age + 1),
                            None => Err(Found::Unknown),
                        });
                        pending.extend(parts.into_iter().rev());
                    }
                    Err(found) => list.push((guard, found)),
                }
            }
            // No other key takes these packets, so they can fall through to the end.
            while is_whole && list.len() > start && matches!(list.last(), Some((_, Found::Nothing))) {
                list.pop();
            }
        }
        if list.last().is_none_or(|(last, _)| *last != within) {
            list.push((within, if is_whole { Found::Nothing } else { Found::Unknown }));
        }
        list
    }

    /// The keys that these terms may equal, each with its packets, and whether those are all such keys.
    fn keys(&self, relation: RelationId, terms: &[Term], within: &Guard) -> (List<&'a Rows>, bool) {
        let facts = &self.facts[relation.0 as usize];
        let terms: SmallVec<[Term; 2]> = terms.iter().map(|&term| self.resolve(term, within)).collect();
        let constant = |term: &Term| if let Term::Is(value) = *term { value } else { None };
        let prefix: Key = terms.iter().map_while(constant).collect();
        let mut listed = Vec::new();
        for (key, rows) in facts.range(prefix.clone()..).take_while(|(key, _)| key.starts_with(&prefix)) {
            let narrowed =
                terms.iter().zip(key).try_fold(within.clone(), |guard, (&term, &value)| match term {
                    Term::Field(field) => self
                        .narrow(&guard, [(field, Pattern::exact(field, value))])
                        .filter(|_| value <= field.all_ones()),
                    _ => (term == Term::Is(Some(value))).then_some(guard),
                });
            if !self.spend() || narrowed.is_some() && listed.len() == self.max_keys {
                return (listed, false);
            }
            listed.extend(narrowed.map(|guard| (guard, rows)));
        }
        (listed, true)
    }

    fn holds(&self, test: &Formula, scope: &Scope<'a>, within: Guard) -> List<Option<bool>> {
        let each = |parts: &[Formula], goes_on: bool| {
            parts.iter().fold(vec![(within.clone(), Some(goes_on))], |list, part| {
                then(list, |guard, so_far| match so_far == Some(goes_on) {
                    true => self.holds(part, scope, guard),
                    false => vec![(guard, so_far)],
                })
            })
        };
        let mut list = match test {
            _ if !self.spend() => vec![(within, None)],
            Formula::Matches(operand, pattern) => self.matches(read(*operand, scope), *pattern, within),
            Formula::Equal(a, b) => map(self.equal(read(*a, scope), read(*b, scope), within), |equal| {
                (equal != Term::Unknown).then_some(equal == Term::Is(Some(1)))
            }),
            Formula::Not(inner) => map(self.holds(inner, scope, within), |holds| holds.map(|holds| !holds)),
            Formula::All(parts) => each(parts, true),
            Formula::Any(parts) => each(parts, false),
            Formula::Seen(search) => map(self.find(*search, scope, within), |found| match found {
                Found::Row(_) => Some(true),
                Found::Nothing => Some(false),
                Found::Unknown => None,
            }),
        };
        while let [.., before, last] = &list[..]
            && before.1 == last.1
        {
            list.swap_remove(list.len() - 2);
        }
        list
    }

    /// As [`Value::Equal`].
    fn equal(&self, a: Term, b: Term, within: Guard) -> List<Term> {
        let (no, yes) = (Term::Is(Some(0)), Term::Is(Some(1)));
        let cases = match (self.resolve(a, &within), self.resolve(b, &within)) {
            (Term::Is(None), _) | (_, Term::Is(None)) => Vec::new(),
            (Term::Unknown, _) | (_, Term::Unknown) => return vec![(within, Term::Unknown)],
            (Term::Is(a), Term::Is(b)) => return vec![(within, if a == b { yes } else { no })],
            (Term::Field(field), Term::Is(Some(value))) | (Term::Is(Some(value)), Term::Field(field)) => {
                let same = self.narrow(&within, [(field, Pattern::exact(field, value))]);
                let other = self.narrow(&within, [(field, Pattern::PRESENT)]);
                vec![(same.filter(|_| value <= field.all_ones()), yes), (other, no)]
            }
            (Term::Field(a), Term::Field(b)) => {
                let both = self.narrow(&within, [a, b].map(|field| (field, Pattern::PRESENT)));
                vec![(both, if a == b { yes } else { Term::Unknown })]
            }
        };
        let mut list: List<Term> =
            cases.into_iter().filter_map(|(guard, term)| Some((guard?, term))).collect();
        if list.last().is_none_or(|(last, _)| *last != within) {
            list.push((within, Term::Is(None)));
        }
        list
    }

    fn matches(&self, term: Term, pattern: Pattern, within: Guard) -> List<Option<bool>> {
        match self.resolve(term, &within) {
            Term::Is(value) => vec![(within, Some(pattern.matches(value)))],
            Term::Unknown => vec![(within, None)],
            Term::Field(field) => match self.narrow(&within, [(field, pattern)]) {
                None => vec![(within, Some(false))],
                Some(all) if all == within => vec![(within, Some(true))],
                Some(some) => vec![(some, Some(true)), (within, Some(false))],
            },
        }
    }

    /// The packets that pass more tests, unless there are plainly none.
    fn narrow(&self, within: &Guard, tests: impl IntoIterator<Item = (Field, Pattern)>) -> Option<Guard> {
        tests.into_iter().try_fold(within.clone(), |guard, (field, pattern)| match pattern {
            _ if field == Field::Switch => pattern.matches(Some(self.switch.0.into())).then_some(guard),
            Pattern::PRESENT if is_always_there(field) => Some(guard),
            Pattern::Absent if is_always_there(field) => None,
            _ => guard.and(&Guard(vec![Test::new(field, pattern)])),
        })
    }

    /// A constant for a field that these packets agree on.
    fn resolve(&self, term: Term, within: &Guard) -> Term {
        let Term::Field(field) = term else { return term };
        match within.get(field).map(|test| &test.patterns[..]) {
            _ if field == Field::Switch => Term::Is(Some(self.switch.0.into())),
            Some([Pattern::Absent]) => Term::Is(None),
            Some(&[Pattern::Masked { value, mask }]) if mask == field.all_ones() => Term::Is(Some(value)),
            _ => term,
        }
    }

    fn spend(&self) -> bool {
        self.fuel.replace(self.fuel.get().saturating_sub(1)) > 0
    }
}

fn read(operand: Operand, scope: &Scope<'_>) -> Term {
    match operand {
        Operand::Argument(index) => scope.arguments.get(index as usize).copied().unwrap_or(Term::Is(None)),
        Operand::Earlier { field, .. } if scope.rows.is_empty() => Term::Field(field),
        Operand::Earlier { depth, field } => {
            Term::Is(scope.rows.get(depth as usize).and_then(|(relation, row)| {
                match relation.key.iter().position(|&other| other == field) {
                    Some(index) => Some(row.key[index]),
                    None => row.tested[relation.tested.iter().position(|column| column.field == field)?],
                }
            }))
        }
    }
}

/// The tests for the packets of which these values are kept.
fn kept(columns: &[Column], values: &[Option<u128>]) -> impl Iterator<Item = (Field, Pattern)> {
    columns.iter().zip(values).map(|(&Column { field, ref ranges }, value)| {
        let pattern = value.map_or(Pattern::Absent, |low| {
            let Some(starts) = ranges else { return Pattern::exact(field, low) };
            let next = starts.get(starts.partition_point(|&start| start <= low));
            Pattern::range(field, low, next.map_or(field.all_ones(), |next| next - 1))
        });
        (field, pattern)
    })
}

/// Whether each table searches one relation by one key of the packet's own fields, so that each of its rules comes
/// of one key's rows.
pub(super) fn is_separable(schema: &Schema, switch: &Switch) -> bool {
    fn is_flat(test: &Formula) -> bool {
        match test {
            Formula::Matches(..) | Formula::Equal(..) => true,
            Formula::Not(inner) => is_flat(inner),
            Formula::All(parts) | Formula::Any(parts) => parts.iter().all(is_flat),
            Formula::Seen(_) => false,
        }
    }
    switch.tables.iter().all(|table| {
        let recalls =
            table.rules.iter().flat_map(|rule| &rule.actions[..]).flat_map(|action| &action.recalls);
        let mut pending: Vec<ValueId> = recalls.map(|recall| recall.value).chain(table.question).collect();
        let mut only = None;
        while let Some(id) = pending.pop() {
            match &schema[id] {
                Value::Seen(search, given) | Value::Latest(search, given, _) => {
                    let search = &schema[*search];
                    let argument = |operand: &Operand| match *operand {
                        Operand::Argument(index) => given.get(index as usize).map(|&id| &schema[id]),
                        Operand::Earlier { .. } => None,
                    };
                    let own = (search.relation, Vec::from_iter(search.key.iter().map(argument)));
                    let is_plain = |&id: &ValueId| matches!(schema[id], Value::Field(_) | Value::Constant(_));
                    if !is_flat(&search.test)
                        || !given.iter().all(is_plain)
                        || *only.get_or_insert(own.clone()) != own
                    {
                        return false;
                    }
                }
                value @ (Value::Assigned(..) | Value::Equal(..)) => pending.extend(value.parts()),
                _ => {}
            }
        }
        true
    })
}
