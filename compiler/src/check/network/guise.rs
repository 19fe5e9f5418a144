//! What is known explicitly of a copy. All else is a set of the headers that it entered with.

use crate::Field;
use crate::amount::Counter;
use crate::check::frames::tag_variable;
use crate::diagram::Variable;
use crate::tables::ValueId;
use crate::term::LocalId;

/// What a field or a local variable holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Value {
    /// This number if the packet has the field, and otherwise nothing.
    Known(Field, u128),
    /// Whatever the packet entered with.
    Entered(Variable),
    /// The answer to a question of this step, if the packet has the field.
    Open(Field, ValueId),
}

impl Value {
    /// A number that every packet has.
    pub const fn constant(number: u128) -> Self {
        Self::Known(Field::Port, number)
    }
}

/// A small map, with one spelling for each content.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Slots<K, V>(Vec<(K, V)>);

impl<K, V> Default for Slots<K, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Ord + Copy, V: Copy> Slots<K, V> {
    pub fn get(&self, key: K) -> Option<V> {
        self.0.binary_search_by_key(&key, |slot| slot.0).ok().map(|index| self.0[index].1)
    }

    pub fn set(&mut self, key: K, value: Option<V>) {
        match (self.0.binary_search_by_key(&key, |slot| slot.0), value) {
            (Ok(index), Some(value)) => self.0[index].1 = value,
            (Ok(index), None) => drop(self.0.remove(index)),
            (Err(index), Some(value)) => self.0.insert(index, (key, value)),
            (Err(_), None) => {}
        }
    }

    pub fn values(&self) -> impl Iterator<Item = V> + '_ {
        self.0.iter().map(|slot| slot.1)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.0.iter_mut().map(|slot| &mut slot.1)
    }

    fn bytes(&self) -> usize {
        self.0.capacity() * size_of::<(K, V)>()
    }
}

/// The packet variables that are not at their first values. `None` is a value that depends on a question.
pub(super) type Tallies = Slots<Counter, Option<u64>>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Guise {
    /// The fields that have been assigned.
    pub fields: Slots<Field, Value>,
    pub locals: Slots<LocalId, Value>,
    pub tallies: Tallies,
    /// The truth of each remembered formula at the newest record.
    pub memory: Vec<bool>,
    /// How many of the VLAN tags that it entered with are gone.
    pub popped: u8,
    /// The measured variables that this step has done more to than raise, one bit each.
    pub reshaped: u64,
}

impl Guise {
    pub fn read(&self, field: Field) -> Value {
        self.fields.get(field).unwrap_or(Value::Entered(match field {
            Field::VlanId | Field::VlanPcp => tag_variable(field, self.popped),
            _ => Variable::whole(field),
        }))
    }

    pub fn assign(&mut self, field: Field, number: u128) {
        self.fields.set(field, Some(Value::Known(field, number)));
    }

    /// The questions whose answers it holds.
    pub fn questions_mut(&mut self) -> impl Iterator<Item = &mut ValueId> {
        let values = self.fields.values_mut().chain(self.locals.values_mut());
        values.filter_map(|value| if let Value::Open(_, question) = value { Some(question) } else { None })
    }

    pub fn holds_entry_port(&self) -> bool {
        self.locals.values().any(|value| value == Value::Entered(Variable::whole(Field::Port)))
    }

    pub fn bytes(&self) -> usize {
        self.fields.bytes() + self.locals.bytes() + self.tallies.bytes() + self.memory.len()
    }
}
