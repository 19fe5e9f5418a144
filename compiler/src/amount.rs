//! Natural numbers that saturate, and the expressions over variables that give them.

use crate::tables::VariableId;
use crate::term::LocalId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct AmountId(pub u32);

/// A packet variable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Counter {
    pub id: LocalId,
    /// What it holds until it is assigned.
    pub initial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Amount {
    Constant(u64),
    Variable(Counter),
    /// A switch or network variable.
    Shared(VariableId),
    Length,
    /// In a product at least one side is a constant, and in a quotient the divisor is.
    Apply(Operator, AmountId, AmountId),
}

/// An operation on natural numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operator {
    /// `+`
    Add,
    /// `-`, which stops at 0.
    Subtract,
    /// `*`
    Multiply,
    /// `/`
    Divide,
    /// `min`
    Min,
    /// `max`
    Max,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Order {
    Equal,
    Less,
}

impl Operator {
    /// Works on any width up to 128 bits, whose greatest value is `limit`. Division rounds down.
    pub fn apply(self, left: u128, right: u128, limit: u128) -> u128 {
        limit.min(match self {
            Self::Add => left.saturating_add(right),
            Self::Subtract => left.saturating_sub(right),
            Self::Multiply => left.saturating_mul(right),
            Self::Divide => left.checked_div(right).unwrap_or(limit),
            Self::Min => left.min(right),
            Self::Max => left.max(right),
        })
    }

    /// The same on the 64 bits of a variable.
    pub(crate) fn saturating(self, left: u64, right: u64) -> u64 {
        self.apply(left.into(), right.into(), u64::MAX.into()) as u64
    }
}

impl Order {
    pub fn holds(self, left: u64, right: u64) -> bool {
        if self == Self::Equal { left == right } else { left < right }
    }
}

/// Every expression of a program. Parts come before the whole.
#[derive(Clone, Debug, Default)]
pub(crate) struct Amounts(crate::term::Interner<Amount>);

impl Amounts {
    pub fn add(&mut self, amount: Amount) -> AmountId {
        let folded = match amount {
            Amount::Apply(operator, left, right) => match (self[left], self[right]) {
                (Amount::Constant(left), Amount::Constant(right)) => {
                    Amount::Constant(operator.saturating(left, right))
                }
                _ => amount,
            },
            _ => amount,
        };
        AmountId(self.0.insert_full(folded).0 as u32)
    }

    pub fn constant(&self, id: AmountId) -> Option<u64> {
        if let Amount::Constant(value) = self[id] { Some(value) } else { None }
    }

    /// The expression and all its parts, each once, parts first.
    pub fn parts(&self, id: AmountId) -> Vec<AmountId> {
        let (mut pending, mut parts) = (std::collections::BTreeSet::from([id]), Vec::new());
        while let Some(part) = pending.pop_last() {
            if let Amount::Apply(_, left, right) = self[part] {
                pending.extend([left, right]);
            }
            parts.push(part);
        }
        parts.reverse();
        parts
    }

    /// Whether any part of the expression is of this kind.
    pub fn has(&self, id: AmountId, is_wanted: impl Fn(Amount) -> bool) -> bool {
        self.parts(id).into_iter().any(|part| is_wanted(self[part]))
    }

    /// The switch and network variables that the expression reads.
    pub fn shared(&self, id: AmountId) -> Vec<VariableId> {
        let variable = |part| if let Amount::Shared(variable) = self[part] { Some(variable) } else { None };
        self.parts(id).into_iter().filter_map(variable).collect()
    }

    /// Works an expression out from its leaves, each part once.
    pub fn fold<T: Copy>(&self, id: AmountId, mut work_out: impl FnMut(Part<T>) -> T) -> T {
        let (parts, mut values) = (self.parts(id), smallvec::SmallVec::<[T; 4]>::new());
        for &part in &parts {
            let value_of = |part: AmountId| values[parts.partition_point(|&other| other < part)];
            values.push(work_out(match self[part] {
                Amount::Constant(value) => Part::Constant(value),
                Amount::Variable(counter) => Part::Variable(counter),
                Amount::Shared(variable) => Part::Shared(variable),
                Amount::Length => Part::Length,
                Amount::Apply(operator, left, right) => {
                    Part::Apply(operator, value_of(left), value_of(right))
                }
            }));
        }
        values[parts.len() - 1]
    }
}

/// An [`Amount`] whose operands have been worked out.
pub(crate) enum Part<T> {
    Constant(u64),
    Variable(Counter),
    Shared(VariableId),
    Length,
    Apply(Operator, T, T),
}

impl std::ops::Index<AmountId> for Amounts {
    type Output = Amount;

    fn index(&self, id: AmountId) -> &Amount {
        &self.0[id.0 as usize]
    }
}
