//! The compiler's rules, in a form that can be merged and intersected.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};
use tagline_compiler::tables::{Action, Assignment, Condition, Rule, SourceLine};
use tagline_compiler::{Field, Pattern};

use super::carrier::is_always_there;

pub(super) type Lines = Arc<[SourceLine]>;

/// A rule whose tests may each have several patterns.
#[derive(Clone, Debug)]
pub(super) struct Row {
    pub guard: Guard,
    pub actions: Arc<[Action]>,
    pub lines: Lines,
    /// The EtherType that the policy asks for here, if it asks for one. A hole's does not count.
    pub named_type: Option<u128>,
}

/// Tests that must all hold: at most one per field, in field order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Guard(pub Vec<Test>);

/// Holds if the field matches any of the patterns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Test {
    pub field: Field,
    pub patterns: SmallVec<[Pattern; 1]>,
}

impl Row {
    /// `None` for a rule that only frames without an Ethernet header match. No switch forwards those.
    pub fn new(rule: &Rule) -> Option<Self> {
        let mut tests = Vec::with_capacity(rule.conditions.len());
        for condition in &rule.conditions {
            match condition.pattern {
                Pattern::Absent if is_always_there(condition.field) => return None,
                Pattern::PRESENT if is_always_there(condition.field) => {}
                pattern => tests.push(Test::new(condition.field, pattern)),
            }
        }
        let types = rule.conditions.iter().find(|condition| condition.field == Field::EthTyp);
        let types = types.and_then(|condition| condition.pattern.as_range(Field::EthTyp));
        let named_type = types.and_then(|(low, high)| (low == high).then_some(low));
        Some(Self {
            guard: Guard(tests),
            actions: rule.actions.clone(),
            lines: rule.lines[..].into(),
            named_type,
        })
    }

    /// Rules that do the same.
    pub fn to_rules(&self) -> impl Iterator<Item = Rule> {
        let each = self.guard.0.iter().fold(vec![Vec::new()], |partial, &Test { field, ref patterns }| {
            let extended = |pattern| {
                partial.iter().map(move |earlier| [earlier, &[Condition { field, pattern }][..]].concat())
            };
            patterns.iter().copied().flat_map(extended).collect()
        });
        each.into_iter().map(|conditions| Rule {
            conditions: conditions.into(),
            actions: self.actions.clone(),
            lines: self.lines[..].into(),
        })
    }

    pub fn dropping(guard: Guard, lines: Lines) -> Self {
        Self { guard, actions: Arc::new([]), lines, named_type: None }
    }
}

impl Test {
    pub fn new(field: Field, pattern: Pattern) -> Self {
        Self { field, patterns: smallvec![pattern] }
    }

    pub fn matches(&self, value: Option<u128>) -> bool {
        self.patterns.iter().any(|pattern| pattern.matches(value))
    }

    fn and(&self, other: &Self) -> Option<Self> {
        let pairs =
            self.patterns.iter().flat_map(|mine| other.patterns.iter().map(move |theirs| (mine, theirs)));
        let patterns: SmallVec<_> =
            pairs.flat_map(|(mine, &theirs)| mine.intersect(theirs, self.field)).collect();
        (!patterns.is_empty()).then_some(Self { field: self.field, patterns })
    }

    fn excludes(&self, other: &Self) -> bool {
        match (&self.patterns[..], &other.patterns[..]) {
            ([Pattern::Masked { value, mask }], [Pattern::Masked { value: theirs, mask: their_mask }]) => {
                (value ^ theirs) & mask & their_mask != 0
            }
            _ => false,
        }
    }

    fn contains(&self, other: &Self) -> bool {
        other
            .patterns
            .iter()
            .all(|&theirs| self.patterns.iter().any(|mine| mine.contains(theirs, self.field)))
    }
}

impl Guard {
    pub fn get(&self, field: Field) -> Option<&Test> {
        self.0.iter().find(|test| test.field == field)
    }

    /// Puts a test in the place of the one on its field.
    pub fn set(&mut self, test: Test) {
        match self.0.binary_search_by_key(&test.field, |known| known.field) {
            Ok(index) => self.0[index] = test,
            Err(index) => self.0.insert(index, test),
        }
    }

    /// A quick test that nothing passes both. It may miss some such pairs.
    pub fn excludes(&self, other: &Self) -> bool {
        self.0.iter().any(|mine| other.get(mine.field).is_some_and(|theirs| mine.excludes(theirs)))
    }

    /// What passes both, or `None` if that is plainly nothing.
    pub fn and(&self, other: &Self) -> Option<Self> {
        let on_shared_fields = other.0.iter().map(|theirs| match self.get(theirs.field) {
            Some(mine) => mine.and(theirs),
            None => Some(theirs.clone()),
        });
        let tests: Vec<Test> = on_shared_fields.collect::<Option<_>>()?;
        let mut both = self.clone();
        tests.into_iter().for_each(|test| both.set(test));
        Some(both)
    }

    /// Whether all that passes `other` plainly passes this.
    pub fn contains(&self, other: &Self) -> bool {
        self.0.iter().all(|mine| other.get(mine.field).is_some_and(|theirs| mine.contains(theirs)))
    }

    /// What a packet must pass so that it passes this guard after these assignments.
    pub fn before(&self, assignments: &[Assignment]) -> Option<Self> {
        let mut tests = Vec::with_capacity(self.0.len());
        for test in &self.0 {
            let Some(assignment) = assignments.iter().find(|assignment| assignment.field == test.field)
            else {
                tests.push(test.clone());
                continue;
            };
            let with_field = test.matches(Some(assignment.value));
            let without = if is_always_there(test.field) { with_field } else { test.matches(None) };
            match (with_field, without) {
                (true, true) => {}
                (true, false) => tests.push(Test::new(test.field, Pattern::PRESENT)),
                (false, true) => tests.push(Test::new(test.field, Pattern::Absent)),
                (false, false) => return None,
            }
        }
        Some(Self(tests))
    }
}

/// What `rows` do with the packets that pass `within` and are then assigned to. Each such packet matches one
/// of the rows returned, whose guards speak of the packet before the assignments.
pub(super) fn restrict(rows: &[Row], within: &Guard, assignments: &[Assignment], lines: &Lines) -> Vec<Row> {
    let mut restricted = Vec::new();
    let mut unchanged = within.clone();
    unchanged.0.retain(|test| assignments.iter().all(|assignment| assignment.field != test.field));
    for row in rows.iter().filter(|row| !unchanged.excludes(&row.guard)) {
        let Some(before) = row.guard.before(assignments) else { continue };
        let Some(guard) = within.and(&before) else { continue };
        restricted.push(Row {
            guard,
            actions: row.actions.clone(),
            lines: merge_lines(lines, &row.lines),
            ..*row
        });
        if before.contains(within) {
            return restricted;
        }
    }
    restricted.push(Row::dropping(within.clone(), lines.clone()));
    restricted
}

fn merge_lines(a: &Lines, b: &Lines) -> Lines {
    if a == b || b.is_empty() {
        return a.clone();
    }
    let mut lines = [&a[..], b].concat();
    lines.sort_unstable();
    lines.dedup();
    lines.into()
}
