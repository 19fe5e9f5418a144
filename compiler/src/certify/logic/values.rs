//! Numbers that depend on unknown bits.
//!
//! A value stays an expression for as long as it can. Two that are written alike are equal at no cost, and a
//! comparison with a constant is moved inwards past each operator. Only what is left is spelt out bit by bit.

use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Logic, Point, Set, Word};
use crate::options::descend;
use crate::tables::Change;
use crate::term::Interner;
use crate::{Field, Operator, Pattern};

pub(super) const GREATEST: u128 = u64::MAX as u128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value(u32);

/// Disjoint sets, each with what holds there.
pub type Cases<T> = Vec<(Set, T)>;

/// A value that may be missing, as a field or an answer may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Reading {
    pub present: Set,
    pub value: Value,
}

impl Value {
    pub const ZERO: Self = Self(0);

    pub const fn always(self) -> Reading {
        Reading { present: Set::ALL, value: self }
    }
}

impl Reading {
    pub const MISSING: Self = Self { present: Set::NONE, value: Value::ZERO };
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Shape {
    Constant(u128),
    Unknown(Word),
    Apply(Operator, Value, Value),
    /// So many of the lowest bits.
    Low(u32, Value),
    /// Never a part of another value. Outside all its cases, it must not be used.
    Cases(Rc<[(Set, Value)]>),
}

pub(super) struct Values {
    shapes: Interner<Shape>,
    /// For each value, the least and the greatest that it can be.
    bounds: Vec<(u128, u128)>,
    matches: FxHashMap<(Value, Pattern), Set>,
    equalities: FxHashMap<(Value, Value), Set>,
    pub bits: FxHashMap<Value, Rc<[Set]>>,
    pub opaque: usize,
}

impl Default for Values {
    fn default() -> Self {
        Self {
            shapes: Interner::from_iter([Shape::Constant(0)]),
            bounds: vec![(0, 0)],
            matches: FxHashMap::default(),
            equalities: FxHashMap::default(),
            bits: FxHashMap::default(),
            opaque: 0,
        }
    }
}

impl Logic<'_> {
    fn value(&self, shape: Shape, bounds: (u128, u128)) -> Value {
        let shape = if bounds.0 == bounds.1 { Shape::Constant(bounds.0) } else { shape };
        let size = if let Shape::Cases(cases) = &shape { 8 * cases.len() } else { 0 };
        let mut values = self.values.borrow_mut();
        let (index, is_new) = values.shapes.insert_full(shape);
        if is_new {
            values.bounds.push(bounds);
            self.charge(128 + size);
        }
        Value(index as u32)
    }

    pub(super) fn shape(&self, value: Value) -> Shape {
        self.values.borrow().shapes[value.0 as usize].clone()
    }

    pub(super) fn bounds(&self, value: Value) -> (u128, u128) {
        self.values.borrow().bounds[value.0 as usize]
    }

    pub fn constant(&self, number: impl Into<u128>) -> Value {
        let number = number.into();
        self.value(Shape::Constant(number), (number, number))
    }

    pub fn as_constant(&self, value: Value) -> Option<u128> {
        let (low, high) = self.bounds(value);
        (low == high).then_some(low)
    }

    pub fn unknown(&self, word: Word) -> Value {
        self.value(Shape::Unknown(word), (0, u128::MAX >> (128 - word.width)))
    }

    pub fn cases(&self, value: Value) -> Cases<Value> {
        if let Shape::Cases(cases) = self.shape(value) { cases.to_vec() } else { vec![(Set::ALL, value)] }
    }

    /// The value that is each of these in its set. The sets must be disjoint.
    pub fn by_cases(&self, cases: impl IntoIterator<Item = (Set, Value)>) -> Value {
        let mut merged = BTreeMap::new();
        for (outer, value) in cases {
            for (inner, value) in self.cases(value) {
                self.add(&mut merged, value, self.and(outer, inner));
            }
        }
        let bounds = merged.keys().map(|&value| self.bounds(value));
        match bounds.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))) {
            Some(bounds) if merged.len() > 1 => self
                .value(Shape::Cases(merged.into_iter().map(|(value, set)| (set, value)).collect()), bounds),
            _ => merged.into_keys().next().unwrap_or(Value::ZERO),
        }
    }

    pub fn either(&self, test: Set, then: Value, otherwise: Value) -> Value {
        self.by_cases([(test, then), (!test, otherwise)])
    }

    /// Each pair of cases that can hold together.
    fn pairs(&self, a: Value, b: Value) -> Cases<(Value, Value)> {
        let (mut pairs, others) = (Vec::new(), self.cases(b));
        for (first, a) in self.cases(a) {
            let each = others.iter().map(|&(second, b)| (self.and(first, second), (a, b)));
            pairs.extend(each.filter(|(both, _)| !both.is_empty()));
        }
        pairs
    }

    pub fn low_bits(&self, width: u32, value: Value) -> Value {
        let mask = u128::MAX >> (128 - width);
        self.by_cases(self.cases(value).into_iter().map(|(set, value)| match self.bounds(value) {
            (_, high) if high <= mask => (set, value),
            (low, high) if low == high => (set, self.constant(low & mask)),
            _ => (set, self.value(Shape::Low(width, value), (0, mask))),
        }))
    }

    /// Arithmetic that saturates at 0 and 2⁶⁴ − 1.
    pub fn apply(&self, operator: Operator, a: Value, b: Value) -> Value {
        let is_ordered = matches!(operator, Operator::Subtract | Operator::Divide);
        self.by_cases(self.pairs(a, b).into_iter().map(|(set, (a, b))| {
            let rank = |value| (self.as_constant(value).is_some(), value);
            let (a, b) = if is_ordered || rank(a) < rank(b) { (a, b) } else { (b, a) };
            let (left, right) = (self.bounds(a), self.bounds(b));
            let right = if is_ordered { (right.1, right.0) } else { right };
            let bounds =
                (operator.apply(left.0, right.0, GREATEST), operator.apply(left.1, right.1, GREATEST));
            (set, self.value(Shape::Apply(operator, a, b), bounds))
        }))
    }

    /// A variable after a write.
    pub fn changed(&self, old: Value, change: Change, amount: Value) -> Value {
        match change {
            Change::Set => amount,
            Change::Add => self.apply(Operator::Add, old, amount),
            Change::Subtract => self.apply(Operator::Subtract, old, amount),
        }
    }

    fn at_least(&self, value: Value, bound: u128) -> Set {
        let (low, high) = self.bounds(value);
        if bound <= low || high < bound || self.check().is_err() {
            return Set::of(bound <= low);
        }
        let part = |part, low| descend(|| self.between(part, low, u128::MAX));
        if let Shape::Apply(operator, a, b) = self.shape(value) {
            match (operator, self.as_constant(a), self.as_constant(b)) {
                (Operator::Min, ..) => return self.and(part(a, bound), part(b, bound)),
                (Operator::Max, ..) => return self.or(part(a, bound), part(b, bound)),
                (Operator::Add, _, Some(added)) => return part(a, bound.saturating_sub(added)),
                (Operator::Subtract, _, Some(taken @ ..=GREATEST)) => return part(a, bound + taken),
                (Operator::Subtract, Some(whole), _) => return !part(b, whole - bound + 1),
                (Operator::Multiply, _, Some(factor @ 1..)) => return part(a, bound.div_ceil(factor)),
                (Operator::Divide, _, Some(divisor @ 1..=GREATEST)) => return part(a, bound * divisor),
                _ => {}
            }
        }
        !self.is_below(&self.bits(value), &self.bits(self.constant(bound)))
    }

    pub fn between(&self, value: Value, low: u128, high: u128) -> Set {
        self.value_matches(value, Pattern::Range { low, high })
    }

    pub fn is(&self, value: Value, number: impl Into<u128>) -> Set {
        self.value_matches(value, Pattern::exact(Field::Answer, number.into()))
    }

    pub fn matches(&self, Reading { present, value }: Reading, pattern: Pattern) -> Set {
        if pattern == Pattern::Absent {
            !present
        } else {
            self.and(present, self.value_matches(value, pattern))
        }
    }

    fn value_matches(&self, value: Value, pattern: Pattern) -> Set {
        if let Some(number) = self.as_constant(value) {
            return Set::of(pattern.matches(Some(number)));
        }
        if let Some(&known) = self.values.borrow().matches.get(&(value, pattern)) {
            return known;
        }
        let set = match (self.shape(value), pattern, pattern.as_range(Field::Answer)) {
            (Shape::Cases(cases), ..) => {
                self.any(cases.iter().map(|&(set, value)| self.and(set, self.value_matches(value, pattern))))
            }
            (Shape::Unknown(_), Pattern::Masked { value: wanted, mask }, _)
            | (_, Pattern::Masked { value: wanted, mask }, None) => self.has_bits(value, wanted, mask),
            (_, _, Some((low, high))) => {
                let above = high.checked_add(1).map_or(Set::NONE, |next| self.at_least(value, next));
                self.and(self.at_least(value, low), !above)
            }
            (_, _, None) => Set::NONE,
        };
        self.charge(96);
        self.values.borrow_mut().matches.insert((value, pattern), set);
        set
    }

    fn has_bits(&self, value: Value, wanted: u128, mask: u128) -> Set {
        let bits = self.bits(value);
        let mut set = Set::of(wanted.unbounded_shr(bits.len() as u32) == 0);
        for (index, bit) in bits.iter().enumerate() {
            if mask >> index & 1 == 1 {
                set = self.and(bit.is(wanted >> index & 1 == 1), set);
            }
        }
        set
    }

    pub fn equal(&self, a: Value, b: Value) -> Set {
        let key = (a.min(b), a.max(b));
        match (self.as_constant(a), self.as_constant(b)) {
            _ if a == b => return Set::ALL,
            (Some(number), _) => return self.is(b, number),
            (_, Some(number)) => return self.is(a, number),
            _ => {}
        }
        if let Some(&known) = self.values.borrow().equalities.get(&key) {
            return known;
        }
        let set = self.any(self.pairs(a, b).into_iter().map(|(both, pair)| match pair == (a, b) {
            true => self.are_alike(&self.bits(a), &self.bits(b)),
            false => self.and(both, self.equal(pair.0, pair.1)),
        }));
        self.charge(32);
        self.values.borrow_mut().equalities.insert(key, set);
        set
    }

    /// Where both are there, and are equal or else differ.
    pub fn same(&self, a: Reading, b: Reading, are_equal: bool) -> Set {
        self.all([a.present, b.present, self.equal(a.value, b.value).is(are_equal)])
    }

    pub fn less(&self, a: Value, b: Value) -> Set {
        self.any(self.pairs(a, b).into_iter().map(|(both, (a, b))| {
            let is_less = match (self.as_constant(a), self.as_constant(b)) {
                _ if a == b => Set::NONE,
                (Some(number), _) => !self.between(b, 0, number),
                (_, Some(number)) => !self.between(a, number, u128::MAX),
                _ => self.is_below(&self.bits(a), &self.bits(b)),
            };
            self.and(both, is_less)
        }))
    }

    /// The start of the range that a value is in. `starts` ascend, and what is below them all gives 0.
    pub fn range_start(&self, value: Value, starts: &[u128]) -> Value {
        let ends = starts.iter().skip(1).map(|next| next.saturating_sub(1)).chain([u128::MAX]);
        let each =
            starts.iter().zip(ends).map(|(&low, high)| (self.between(value, low, high), self.constant(low)));
        let below = starts.first().map_or(Set::ALL, |&first| !self.between(value, first, u128::MAX));
        self.by_cases(each.chain([(below, Value::ZERO)]))
    }

    /// What an unknown is at a point.
    pub fn number_at(&self, word: Word, point: &Point) -> u128 {
        let bits = self.bits(self.unknown(word));
        bits.iter().rfold(0, |number, &bit| number << 1 | u128::from(self.contains(bit, point)))
    }
}
