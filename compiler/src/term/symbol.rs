//! The values that depend on the network's state, while a policy is being compiled.

use super::{AfterId, Interner, PastId};
use crate::Field;
use crate::amount::Counter;
use crate::tables::{Value, ValueId, VariableId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Symbol {
    /// Its parts are symbols. It is never a [`Value::Variable`].
    Value(Value),
    /// A variable, after some writes.
    Read(VariableId, AfterId),
    /// A field of the packet that an enclosing [`Term::Close`](super::Term::Close) finds.
    Bound(PastId, Field),
    /// The amount of a write that would need more of this packet variable than the state holds.
    Blurred(Counter),
}

#[derive(Clone, Copy, Debug, Default)]
struct Summary {
    /// The copy's fields whose values it depends on, one bit each.
    reads: u32,
    /// How many searches lie within each other's arguments.
    depth: u32,
}

/// Every symbol of a compile. Parts come before the whole.
#[derive(Clone, Debug, Default)]
pub(crate) struct Symbols {
    symbols: Interner<Symbol>,
    summaries: Vec<Summary>,
    deepest: u32,
}

impl Symbols {
    pub fn add(&mut self, symbol: Symbol) -> ValueId {
        let (index, is_new) = self.symbols.insert_full(symbol);
        if is_new {
            let mut summary = Summary::default();
            if let Symbol::Value(value) = &self.symbols[index] {
                for part in value.parts().into_iter().map(|part| self.summaries[part.0 as usize]) {
                    summary =
                        Summary { reads: summary.reads | part.reads, depth: summary.depth.max(part.depth) };
                }
                match value {
                    Value::Field(field) => summary.reads = 1 << *field as u32,
                    Value::Seen(..) | Value::Latest(..) => summary.depth += 1,
                    _ => {}
                }
            }
            self.deepest = self.deepest.max(summary.depth);
            self.summaries.push(summary);
        }
        ValueId(index as u32)
    }

    pub fn value(&mut self, value: Value) -> ValueId {
        self.add(Symbol::Value(value))
    }

    pub fn is_empty(&self) -> bool {
        self.symbols.is_empty()
    }

    pub fn reads(&self, id: ValueId) -> u32 {
        self.summaries[id.0 as usize].reads
    }

    /// The longest chain of searches of which each needs the one before.
    pub fn deepest(&self) -> u32 {
        self.deepest
    }

    /// Whether two fields' values are equal, in one spelling for both orders.
    pub fn equal(&mut self, a: ValueId, b: ValueId) -> ValueId {
        self.value(Value::Equal(a.min(b), a.max(b)))
    }

    /// The same symbol, with each part for which `replace` gives something replaced by that.
    pub fn replace(
        &mut self,
        id: ValueId,
        replace: &mut dyn FnMut(&mut Self, ValueId) -> Option<ValueId>,
    ) -> ValueId {
        if let Some(replaced) = replace(self, id) {
            return replaced;
        }
        let Symbol::Value(value) = self[id].clone() else { return id };
        match value.map_parts(|part| self.replace(part, replace)) {
            Value::Equal(a, b) => self.equal(a, b),
            value => self.value(value),
        }
    }
}

impl std::ops::Index<ValueId> for Symbols {
    type Output = Symbol;

    fn index(&self, id: ValueId) -> &Symbol {
        &self.symbols[id.0 as usize]
    }
}

impl Value {
    /// The same value of other parts.
    pub(crate) fn map_parts(self, mut map: impl FnMut(ValueId) -> ValueId) -> Self {
        match self {
            Self::Constant(_) | Self::Field(_) | Self::Length | Self::Variable(..) => self,
            Self::Assigned(field, value) => Self::Assigned(field, map(value)),
            Self::Equal(a, b) => Self::Equal(map(a), map(b)),
            Self::Apply(operator, a, b) => Self::Apply(operator, map(a), map(b)),
            Self::Compare(a, b) => Self::Compare(map(a), map(b)),
            Self::Seen(search, arguments) => Self::Seen(search, arguments.into_iter().map(map).collect()),
            Self::Latest(search, arguments, field) => {
                Self::Latest(search, arguments.into_iter().map(map).collect(), field)
            }
        }
    }
}
