//! Rows as bytes: the key's values, then the tested and the recalled ones.
//!
//! A value is in LEB128, so the format does not depend on a field's width. One outside the key follows a byte
//! of 1; a byte of 0 stands for a field that the packet lacked.

use std::ops::Range;

use crate::Field;
use crate::state::{Facts, Row};
use crate::tables::{Column, Relation};

const MORE: u8 = 0x80;

/// Appends every row. Those of one key stay together, oldest first, and the keys are sorted by their bytes.
pub(super) fn encode_all(facts: Facts, out: &mut Vec<u8>) {
    let (mut bytes, mut keys, mut last_key) = (Vec::new(), Vec::<Range<u32>>::new(), None);
    for row in facts.rows() {
        let start = bytes.len() as u32;
        encode(&row, &mut bytes);
        match keys.last_mut().filter(|_| last_key.as_ref() == Some(&row.key)) {
            Some(rows) => rows.end = bytes.len() as u32,
            None => keys.push(start..bytes.len() as u32),
        }
        last_key = Some(row.key);
    }
    // While this copy lives, a running state pays for each part that it changes.
    drop(facts);
    // Readers do not rely on the order, which is not worth wider offsets.
    if u32::try_from(bytes.len()).is_err() {
        return out.append(&mut bytes);
    }
    let rows_at = |place: &Range<u32>| &bytes[place.start as usize..place.end as usize];
    keys.sort_unstable_by_key(rows_at);
    out.reserve_exact(bytes.len());
    keys.iter().for_each(|place| out.extend_from_slice(rows_at(place)));
}

fn encode(row: &Row, out: &mut Vec<u8>) {
    for &value in &row.key {
        put(value, out);
    }
    for &value in row.tested.iter().chain(&row.recalled) {
        out.push(value.is_some().into());
        if let Some(value) = value {
            put(value, out);
        }
    }
}

/// Takes one row off the front of `bytes`, unless no packet could have made it.
pub(super) fn decode(relation: &Relation, bytes: &mut &[u8]) -> Option<Row> {
    let key = relation.key.iter().map(|&field| take(field, bytes)).collect::<Option<_>>()?;
    let mut cell = |column: &Column| match bytes.split_off_first()? {
        0 => column.field.is_optional().then_some(None),
        1 => take(column.field, bytes).filter(|&value| column.keep(value) == value).map(Some),
        _ => None,
    };
    let tested = relation.tested.iter().map(&mut cell).collect::<Option<_>>()?;
    Some(Row { key, tested, recalled: relation.recalled.iter().map(cell).collect::<Option<_>>()? })
}

fn put(mut value: u128, out: &mut Vec<u8>) {
    while value >= MORE.into() {
        out.push(value as u8 | MORE);
        value >>= 7;
    }
    out.push(value as u8);
}

fn take(field: Field, bytes: &mut &[u8]) -> Option<u128> {
    // A packet of the history is at a port, never at a query or pipe.
    let greatest = if field == Field::Port { field.greatest_number() } else { field.all_ones() };
    let mut value = 0;
    for shift in (0..128).step_by(7) {
        let &byte = bytes.split_off_first()?;
        value |= u128::from(byte & !MORE).checked_mul(1 << shift)?;
        if byte & MORE == 0 {
            return (value <= greatest).then_some(value);
        }
    }
    None
}
