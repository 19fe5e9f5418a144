//! A frame as the engine's variables.
//!
//! One variable says which kind of frame it is, and so which fields it has; those that it lacks hold 0. A field is
//! cut into slices of at most 64 bits, and wherever a mask that is no prefix starts or ends a run of bits. Then
//! every test is a union of boxes of intervals.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::shapes::ShapeId;
use super::survey::Side;
use crate::amount::Counter;
use crate::check::frames::{SHAPES, preferred};
use crate::diagram::Variable;
use crate::field::carrier;
use crate::interpret::Snapshot;
use crate::netkat::{Engine, Rel, Result, Var};
use crate::term::Term;
use crate::{Field, Headers, Pattern};

/// It is 0, except in a record that stands for an event.
pub(super) const MARK: Var = Var(0);

#[derive(Clone, Copy, Debug)]
struct Slice {
    var: Var,
    shift: u32,
    bits: u32,
}

impl Slice {
    fn of(self, value: u128) -> u64 {
        (value >> self.shift) as u64 & u64::MAX >> (64 - self.bits)
    }
}

pub(super) struct Layout {
    /// Each field's slices, the most significant first.
    slices: BTreeMap<Field, Vec<Slice>>,
    /// An index into [`SHAPES`].
    kind: Var,
    /// The VLAN tag beneath the outermost: 0 for none, and otherwise one more than its place in `inner_tags`.
    beneath: Var,
    /// An id and priority for each way in which the terms can treat a tag. Without a pop, no inner tag ever shows.
    inner_tags: Vec<(u128, u128)>,
    /// The packet variables that traces show. Each is held as its value `xor` its first, so that it starts at 0.
    pub counters: BTreeMap<Counter, Var>,
    questions: FxHashMap<ShapeId, Var>,
    count: u32,
}

impl Layout {
    pub fn new(sides: &[Side<'_>], shows_counters: bool) -> Self {
        let mut layout = Self {
            slices: BTreeMap::new(),
            kind: MARK,
            beneath: MARK,
            inner_tags: inner_tags(sides),
            counters: BTreeMap::new(),
            questions: FxHashMap::default(),
            count: 1,
        };
        for &field in Field::ALL.iter().filter(|&&field| field != Field::Tag) {
            match field {
                Field::EthTyp => layout.kind = layout.next_var(),
                Field::VlanId => layout.beneath = layout.next_var(),
                _ => {}
            }
            let mut cuts = BTreeSet::from([0, field.bits(), field.bits().min(64)]);
            for &(_, pattern) in patterns(sides, field) {
                if let (Pattern::Masked { mask, .. }, None) = (pattern, pattern.as_range(field)) {
                    cuts.extend((1..field.bits()).filter(|bit| (mask ^ mask << 1) >> bit & 1 == 1));
                }
            }
            let cuts = Vec::from_iter(cuts);
            let slices = cuts.windows(2).rev().map(|cut| Slice {
                var: layout.next_var(),
                shift: cut[0],
                bits: cut[1] - cut[0],
            });
            let slices = slices.collect();
            layout.slices.insert(field, slices);
        }
        for &counter in sides.iter().flat_map(|side| side.counters.keys()).filter(|_| shows_counters) {
            if !layout.counters.contains_key(&counter) {
                let var = layout.next_var();
                layout.counters.insert(counter, var);
            }
        }
        layout
    }

    fn next_var(&mut self) -> Var {
        self.count += 1;
        Var(self.count - 1)
    }

    /// The variable that holds a question's answer, which is yes unless it is 0.
    pub fn question(&mut self, shape: ShapeId) -> Var {
        let var = self.questions.get(&shape).copied().unwrap_or_else(|| self.next_var());
        self.questions.insert(shape, var);
        var
    }

    pub fn questions(&self) -> Vec<Var> {
        self.questions.values().copied().collect()
    }

    pub fn vars(&self, field: Field) -> impl Iterator<Item = Var> + '_ {
        self.slices[&field].iter().map(|slice| slice.var)
    }

    /// The variables in which two records of one packet can differ.
    pub fn changeable(&self) -> Vec<Var> {
        let fields = self.slices.keys().filter(|&&field| field.is_assignable() || field == Field::Switch);
        fields.flat_map(|&field| self.vars(field)).chain([self.beneath]).chain(self.questions()).collect()
    }

    /// The packets that have a field.
    fn having(&self, engine: &mut Engine<'_>, field: Field) -> Result<Rel> {
        if !field.is_optional() {
            return Ok(Rel::ID);
        }
        let kinds = (0..).zip(SHAPES).filter(|(_, (kind, ..))| kind & field.carriers() != 0);
        let kinds = kinds.map(|(index, _)| engine.equals(self.kind, index)).collect::<Result<Vec<_>>>()?;
        engine.union_all(kinds)
    }

    pub fn test(&self, engine: &mut Engine<'_>, field: Field, pattern: Pattern) -> Result<Rel> {
        let (present, slices) = (self.having(engine, field)?, &self.slices[&field]);
        let matching = match (pattern.as_range(field), pattern) {
            (Some((low, high)), _) => between(engine, slices, low, high)?,
            (None, Pattern::Masked { value, mask }) => {
                let mut counted = slices.iter().filter(|slice| slice.of(mask) != 0);
                counted.try_rfold(Rel::ID, |rest, slice| {
                    engine.equals(slice.var, slice.of(value)).and_then(|test| engine.and(test, rest))
                })?
            }
            _ => return engine.not(present),
        };
        engine.and(present, matching)
    }

    pub fn equals(&self, engine: &mut Engine<'_>, field: Field, value: u128) -> Result<Rel> {
        self.test(engine, field, Pattern::exact(field, value))
    }

    pub fn assign(&self, engine: &mut Engine<'_>, field: Field, value: u128) -> Result<Rel> {
        let each = self.slices[&field].iter().map(|slice| engine.assign(slice.var, slice.of(value)));
        let each = each.collect::<Result<Vec<_>>>()?;
        let (assigned, present) = (engine.compose_all(&each)?, self.having(engine, field)?);
        engine.choose(present, assigned, Rel::ID)
    }

    pub fn pops_tags(&self) -> bool {
        !self.inner_tags.is_empty()
    }

    /// What leaving a switch does: a frame without a VLAN id has no priority, and shows the tag beneath.
    pub fn wire(&self, engine: &mut Engine<'_>) -> Result<Rel> {
        let mut cases = Vec::new();
        for (number, &(id, priority)) in (0..).zip([(Field::NO_VLAN, 0)].iter().chain(&self.inner_tags)) {
            let steps = [
                engine.equals(self.beneath, number)?,
                engine.assign(self.beneath, 0)?,
                self.assign(engine, Field::VlanId, id)?,
                self.assign(engine, Field::VlanPcp, priority)?,
            ];
            cases.push(engine.compose_all(&steps)?);
        }
        let (popped, shown) = (self.equals(engine, Field::VlanId, Field::NO_VLAN)?, engine.union_all(cases)?);
        engine.choose(popped, shown, Rel::ID)
    }

    /// Every real frame, at any port of any switch, with its packet variables at their first values.
    pub fn real(&self, engine: &mut Engine<'_>) -> Result<Rel> {
        let tagged = [
            self.test(
                engine,
                Field::VlanId,
                Pattern::range(Field::VlanId, 0, Field::VlanId.greatest_number()),
            )?,
            engine.between(self.beneath, 0, self.inner_tags.len() as u64)?,
        ];
        let bare =
            [self.equals(engine, Field::VlanId, Field::NO_VLAN)?, self.equals(engine, Field::VlanPcp, 0)?];
        let (tagged, bare, alone) =
            (engine.compose_all(&tagged)?, engine.compose_all(&bare)?, engine.equals(self.beneath, 0)?);
        let tags = engine.and(bare, alone).and_then(|bare| engine.union(tagged, bare))?;
        let mut kinds = Vec::new();
        for (index, (kind, ether_type, protocol)) in (0..).zip(SHAPES) {
            let mut tests =
                vec![engine.equals(self.kind, index)?, if kind == carrier::RUNT { alone } else { tags }];
            for (&field, slices) in &self.slices {
                let (low, high) = match (field, ether_type, protocol) {
                    _ if field.carriers() & kind == 0 => (0, 0),
                    (Field::EthTyp, Some(value), _) | (Field::IpProto, _, Some(value)) => (value, value),
                    (Field::Port, ..) => (0, field.greatest_number()),
                    _ => (0, field.all_ones()),
                };
                for slice in slices {
                    tests.push(engine.between(slice.var, slice.of(low), slice.of(high))?);
                }
            }
            kinds.push(engine.compose_all(&tests)?);
        }
        let frames = engine.union_all(kinds)?;
        self.counters
            .values()
            .chain([&MARK])
            .try_fold(frames, |set, &var| engine.equals(var, 0).and_then(|test| engine.and(set, test)))
    }

    /// An ordinary packet, to which counterexamples keep where they can.
    pub fn liked(&self) -> Vec<u64> {
        let mut packet = vec![0; self.count as usize];
        for (&field, slices) in &self.slices {
            let value = preferred(&[], Variable::whole(field));
            slices.iter().for_each(|slice| packet[slice.var.0 as usize] = slice.of(value));
        }
        packet
    }

    pub fn decode(&self, packet: &[u64]) -> Snapshot {
        let read = |var: Var| packet[var.0 as usize];
        let (kind, mut headers) =
            (SHAPES.get(read(self.kind) as usize).map_or(0, |shape| shape.0), Headers::default());
        headers.insert(Field::Tag, 0);
        for (&field, slices) in self.slices.iter().filter(|(field, _)| field.carriers() & kind != 0) {
            let value =
                slices.iter().fold(0, |value, slice| value | u128::from(read(slice.var)) << slice.shift);
            headers.insert(field, value & field.all_ones());
        }
        let beneath =
            read(self.beneath).checked_sub(1).and_then(|place| self.inner_tags.get(place as usize).copied());
        let counters = self.counters.iter().map(|(&counter, &var)| (counter, read(var) ^ counter.initial));
        Snapshot { headers, beneath, counters: counters.collect() }
    }
}

/// The values of some slices, read as one number, between two bounds.
fn between(engine: &mut Engine<'_>, slices: &[Slice], low: u128, high: u128) -> Result<Rel> {
    let Some((first, rest)) = slices.split_first() else { return Ok(Rel::ID) };
    let (least, greatest, below) = (first.of(low), first.of(high), (1 << first.shift) - 1);
    // No real packet has a value past the slice's last, so a test may as well take those in, and be smaller.
    let widened = |value| if value == first.of(u128::MAX) { u64::MAX } else { value };
    let mut part = |(from, to): (u64, u64), low: u128, high: u128| {
        let is_whole = low & below == 0 && high & below == below;
        let rest = if is_whole { Rel::ID } else { between(engine, rest, low, high)? };
        engine.between(first.var, from, widened(to)).and_then(|test| engine.and(test, rest))
    };
    if least == greatest {
        return part((least, least), low, high);
    }
    let middle = if least + 1 < greatest { part((least + 1, greatest - 1), 0, below)? } else { Rel::EMPTY };
    let parts = [part((least, least), low, below)?, middle, part((greatest, greatest), 0, high)?];
    engine.union_all(parts)
}

fn patterns<'a>(sides: &'a [Side<'_>], field: Field) -> impl Iterator<Item = &'a (Field, Pattern)> {
    sides.iter().flat_map(|side| &side.patterns).filter(move |(other, _)| *other == field)
}

fn inner_tags(sides: &[Side<'_>]) -> Vec<(u128, u128)> {
    let pops = |term: &Term| {
        matches!(term, Term::Assign(Field::VlanId, Field::NO_VLAN, _) | Term::AssignFrom(Field::VlanId, ..))
    };
    if !sides.iter().any(|side| side.has(pops)) {
        return Vec::new();
    }
    let [ids, priorities] = [Field::VlanId, Field::VlanPcp].map(|field| {
        let ranges = patterns(sides, field).filter_map(|(_, pattern)| pattern.as_range(field));
        let starts = ranges.flat_map(|(low, high)| [low, high + 1]);
        let classes = sides.iter().flat_map(|side| side.classes.iter().copied());
        BTreeSet::from_iter(starts.chain(classes).filter(|&value| value <= field.greatest_number()))
    });
    ids.iter().flat_map(|&id| priorities.iter().map(move |&priority| (id, priority))).collect()
}
