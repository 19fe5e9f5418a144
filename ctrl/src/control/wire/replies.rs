//! The lists that a switch answers with. Each reader takes the items of all the parts, joined.

use std::collections::{BTreeMap, BTreeSet};

use tagline_compiler::PortNo;

use super::actions::{self, GOTO_TABLE, MAX_PORT, WRITE_METADATA};
use super::bytes::{Reader, Result};
use super::{Count, Entry, oxm, v1_0};
use crate::flow::{Group, MatchField};
use crate::profile::{Masks, Version};

const GROUP_TYPE_ALL: u8 = 0;

/// The manufacturer, the hardware and the software, without anything that a terminal would obey.
pub fn description(items: &[u8]) -> Result<[String; 3]> {
    let mut from = Reader(items);
    let mut text = || {
        let bytes = from.take(256)?.iter().take_while(|&&byte| byte != 0);
        Ok(bytes.map(|&byte| if byte.is_ascii_graphic() { byte.into() } else { ' ' }).collect())
    };
    Ok([text()?, text()?, text()?])
}

/// `None` is a reserved port, such as the switch's own.
pub(super) fn port(version: Version, from: &mut Reader<'_>) -> Result<Option<PortNo>> {
    let number = match version {
        Version::V1_0 => v1_0::widen_port(Reader(from.take(48)?).u16()?),
        Version::V1_3 => Reader(from.take(64)?).u32()?,
    };
    Ok((number <= MAX_PORT).then_some(PortNo(number)))
}

pub fn ports(version: Version, items: &[u8]) -> Result<Vec<PortNo>> {
    Ok(Reader(items).each(|from| port(version, from))?.into_iter().flatten().collect())
}

/// What a switch has counted at one port. A count that it does not keep is `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortCounts {
    /// The port.
    pub port: PortNo,
    /// The frames that arrived.
    pub received: Option<u64>,
    /// The frames that left.
    pub sent: Option<u64>,
    /// The frames that it dropped on their way in.
    pub receive_drops: Option<u64>,
    /// The frames that it dropped on their way out.
    pub send_drops: Option<u64>,
}

/// Reserved ports are left out.
pub fn port_counts(version: Version, items: &[u8]) -> Result<Vec<PortCounts>> {
    let mut all = Reader(items).each(|from| {
        let is_old = version == Version::V1_0;
        let mut from = Reader(from.take(if is_old { 104 } else { 112 })?);
        let number = if is_old { v1_0::widen_port(from.u16()?) } else { from.u32()? };
        from.skip(if is_old { 6 } else { 4 })?;
        let mut count = |gap| Ok(Some(from.skip(gap)?.u64()?).filter(|&count| count != u64::MAX));
        let (received, sent, receive_drops, send_drops) = (count(0)?, count(0)?, count(16)?, count(0)?);
        Ok(PortCounts { port: PortNo(number), received, sent, receive_drops, send_drops })
    })?;
    all.retain(|counts| counts.port.0 <= MAX_PORT);
    Ok(all)
}

pub fn flows(version: Version, items: &[u8]) -> Result<Vec<Entry>> {
    Reader(items).each(|from| flow(version, from.record()?))
}

fn flow(version: Version, mut from: Reader<'_>) -> Result<Entry> {
    let is_old = version == Version::V1_0;
    let read_match = |from: &mut Reader<'_>| {
        let before = from.0;
        let matches = if is_old { v1_0::read_match(from)? } else { oxm::read_match(from)? };
        Ok((matches.known, (!matches.is_whole).then(|| before[..before.len() - from.0.len()].into())))
    };
    let table = from.u8()?;
    let early_match = is_old.then(|| read_match(from.skip(1)?)).transpose()?;
    let priority = from.skip(if is_old { 8 } else { 9 })?.u16()?;
    let (cookie, count) = (from.skip(10)?.u64()?, Count { packets: from.u64()?, bytes: from.u64()? });
    let (matches, strange_match) = early_match.map_or_else(|| read_match(&mut from), Ok)?;
    let instructions =
        if is_old { v1_0::read_actions(from, &matches)? } else { actions::read_instructions(from)? };
    Ok(Entry {
        // In OpenFlow 1.0 the switch chooses where to keep a flow, and all its tables act as one.
        table: if is_old { 0 } else { table },
        priority,
        cookie,
        matches,
        instructions: instructions.known,
        strange_match,
        strange_instructions: (!instructions.is_whole).then(|| from.0.into()),
        count,
    })
}

/// A group that the model cannot say has no buckets.
pub fn groups(items: &[u8]) -> Result<Vec<Group>> {
    Reader(items).each(|from| {
        let mut group = from.record()?;
        let (kind, id) = (group.u8()?, group.skip(1)?.u32()?);
        let buckets: Option<Vec<_>> = group.each(actions::read_bucket)?.into_iter().collect();
        Ok(Group { id, buckets: buckets.filter(|_| kind == GROUP_TYPE_ALL).unwrap_or_default() })
    })
}

/// How many groups of type `all` fit.
pub fn group_capacity(items: &[u8]) -> Result<usize> {
    let mut from = Reader(items);
    let (types, most) = (from.u32()?, from.skip(4)?.u32()?);
    Ok(if types >> GROUP_TYPE_ALL & 1 == 1 { most as usize } else { 0 })
}

/// How many flows fit in all the tables of an OpenFlow 1.0 switch.
pub fn table_capacity(items: &[u8]) -> Result<usize> {
    let sizes = Reader(items).each(|from| Reader(from.take(64)?).skip(40)?.u32())?;
    Ok(sizes.into_iter().fold(0, |sum: usize, size| sum.saturating_add(size as usize)))
}

/// What an OpenFlow 1.3 table can do. Whatever the switch leaves unsaid is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableFeatures {
    pub id: u8,
    pub capacity: usize,
    /// The bits that it both matches and writes.
    pub metadata: u64,
    pub next_tables: Vec<u8>,
    pub matches: Option<BTreeMap<MatchField, Masks>>,
    pub sets: Option<BTreeSet<MatchField>>,
}

pub fn tables(items: &[u8]) -> Result<Vec<TableFeatures>> {
    const INSTRUCTIONS: u16 = 0;
    const NEXT_TABLES: u16 = 2;
    const MATCH: u16 = 8;
    const APPLY_SET_FIELD: u16 = 14;
    Reader(items).each(|from| {
        let mut from = from.record()?;
        let mut table = TableFeatures {
            id: from.u8()?,
            metadata: from.skip(37)?.u64()? & from.u64()?,
            capacity: from.skip(4)?.u32()? as usize,
            ..TableFeatures::default()
        };
        let mut can_go_on = true;
        for (kind, body) in from.each(Reader::typed_and_padded)? {
            let fields = || body.each(oxm::read_header).map(Vec::into_iter);
            match kind {
                INSTRUCTIONS => {
                    let kinds = body.each(|from| Ok(from.typed()?.0))?;
                    can_go_on = kinds.contains(&GOTO_TABLE) && kinds.contains(&WRITE_METADATA);
                }
                NEXT_TABLES => table.next_tables = body.0.to_vec(),
                MATCH => {
                    let masks = |has_mask| if has_mask { Masks::Any } else { Masks::Exact };
                    let known = fields()?.filter_map(|header| Some((header.field?, masks(header.has_mask))));
                    table.matches = Some(known.collect());
                }
                APPLY_SET_FIELD => table.sets = Some(fields()?.filter_map(|header| header.field).collect()),
                _ => {}
            }
        }
        table.next_tables.retain(|_| can_go_on);
        Ok(table)
    })
}
