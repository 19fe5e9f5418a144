//! Finds the packets of a batch that would change a relation.

use tagline_compiler::state::{Novelty, State};
use tagline_compiler::tables::{Column, Condition, Operand, Relation, RelationId, Test};
use tagline_compiler::{Field, Pattern, SwitchId};

use super::{KeyColumns, Probe};
use crate::batch::{PerPacket, Slot, Slots, first};
use crate::classify::{Conjunction, lower};
use crate::frame::key::{AnyKey, Keys};

#[derive(Debug)]
pub(crate) struct Watch {
    relation: Relation,
    filter: Filter,
    probe: Probe,
    /// Every field that the relation reads.
    pub fields: Vec<Field>,
}

#[derive(Debug)]
enum Filter {
    Headers(Conjunction),
    Switch(Pattern),
    Equal(Field, Field),
    Not(Box<Filter>),
    All(Vec<Filter>),
}

/// The keys of some packets, and their switches' ids.
type Packets<'a> = (&'a Keys, &'a PerPacket<u64>);

#[inline(always)]
fn read((keys, switches): Packets, slot: Slot, field: Field) -> Option<u128> {
    if field == Field::Switch { Some(switches[slot].into()) } else { keys.key(slot).value(field) }
}

impl Filter {
    /// `None` if the test is not about the packet alone. Adds the fields that it reads to `fields`.
    fn new(test: &Test, fields: &mut Vec<Field>) -> Option<Self> {
        let mut field = |operand: &Operand| match *operand {
            Operand::Earlier { depth: 0, field } if field != Field::Answer => Some(*fields.push_mut(field)),
            _ => None,
        };
        Some(match test {
            Test::Matches(operand, pattern) => match field(operand)? {
                Field::Switch => Self::Switch(*pattern),
                field => {
                    Self::any(lower([&Condition { field, pattern: *pattern }]).into_iter().map(Self::Headers))
                }
            },
            Test::Equal(a, b) => Self::Equal(field(a)?, field(b)?),
            Test::Not(inner) => Self::new(inner, fields)?.negated(),
            Test::All(parts) if parts.len() == 1 => Self::new(&parts[0], fields)?,
            Test::All(parts) => {
                Self::All(parts.iter().map(|part| Self::new(part, fields)).collect::<Option<_>>()?)
            }
            Test::Any(parts) => {
                Self::any(parts.iter().map(|part| Self::new(part, fields)).collect::<Option<Vec<_>>>()?)
            }
            Test::Seen(_) => return None,
        })
    }

    fn negated(self) -> Self {
        if let Self::Not(inner) = self { *inner } else { Self::Not(Box::new(self)) }
    }

    fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut negated: Vec<Self> = parts.into_iter().map(Self::negated).collect();
        if negated.len() == 1 { negated.remove(0) } else { Self::All(negated) }.negated()
    }

    /// Clears `passed` for each of the first `count` packets that fails.
    #[inline(always)]
    fn narrow(&self, packets: Packets, count: usize, passed: &mut PerPacket<bool>) {
        match self {
            Self::Headers(tests) => tests.narrow(packets.0, count, passed),
            _ => self.narrow_by_parts(packets, count, passed),
        }
    }

    fn narrow_by_parts(&self, packets: Packets, count: usize, passed: &mut PerPacket<bool>) {
        let mut keep =
            |holds: &dyn Fn(Slot) -> bool| first(count).for_each(|slot| passed[slot] &= holds(slot));
        match self {
            Self::Headers(tests) => tests.narrow(packets.0, count, passed),
            Self::Switch(pattern) => keep(&|slot| pattern.matches(Some(packets.1[slot].into()))),
            Self::Equal(a, b) => {
                keep(&|slot| read(packets, slot, *a).is_some_and(|a| Some(a) == read(packets, slot, *b)));
            }
            Self::Not(inner) => {
                let mut holds = PerPacket([true; _]);
                inner.narrow_by_parts(packets, count, &mut holds);
                first(count).for_each(|slot| passed[slot] &= !holds[slot]);
            }
            Self::All(parts) => parts.iter().for_each(|part| part.narrow_by_parts(packets, count, passed)),
        }
    }
}

impl Watch {
    /// `None` if the relation is malformed.
    pub fn new(id: RelationId, relation: &Relation) -> Option<Self> {
        let columns = relation.tested.iter().chain(&relation.recalled).map(|column| column.field);
        let mut fields: Vec<Field> = relation.key.iter().copied().chain(columns).collect();
        if fields.contains(&Field::Answer) {
            return None;
        }
        let (filter, mut probe) = (Filter::new(&relation.filter, &mut fields)?, Probe::new(id));
        relation.key.iter().try_for_each(|&field| probe.push_field(field, field))?;
        Some(Self { relation: relation.clone(), filter, probe, fields })
    }

    /// Adds to `news` each of the first `count` packets that is `wanted` and has a row that is not known.
    #[inline(always)]
    pub fn find_news(
        &self,
        state: &State,
        packets: Packets,
        (count, wanted): (usize, &PerPacket<bool>),
        columns: &mut KeyColumns,
        news: &mut Vec<(Slot, Novelty)>,
    ) {
        let (mut passed, mut slots) = (*wanted, Slots::default());
        self.filter.narrow(packets, count, &mut passed);
        for slot in first(count) {
            passed[slot] &= self.probe.has_key(packets.0, slot);
        }
        slots.select_marked(count, &passed);
        if slots.is_empty() {
            return;
        }
        if !self.relation.tested.is_empty() {
            return self.find_news_singly(state, packets, &slots, news);
        }
        self.probe.find_each(
            state,
            packets,
            &slots,
            columns,
            #[inline(always)]
            |slot, row| {
                let Some(row) = row else { return news.push((slot, Novelty::Added)) };
                let differs = |(index, column): (usize, &Column)| {
                    row.get(index) != read(packets, slot, column.field).map(|value| column.keep(value))
                };
                if self.relation.recalled.iter().enumerate().any(differs) {
                    news.push((slot, Novelty::Changed));
                }
            },
        );
    }

    fn find_news_singly(
        &self,
        state: &State,
        packets: Packets,
        slots: &Slots,
        news: &mut Vec<(Slot, Novelty)>,
    ) {
        for slot in slots.iter() {
            let headers = packets.0.key(slot).headers(&self.fields, SwitchId(packets.1[slot]));
            let novelty =
                self.relation.row(&headers).map(|row| state.facts(self.probe.relation).novelty(&row));
            news.extend(novelty.filter(|&novelty| novelty != Novelty::Known).map(|novelty| (slot, novelty)));
        }
    }
}
