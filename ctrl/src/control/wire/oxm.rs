//! OpenFlow 1.3's extensible match.

use super::Partly;
use super::bytes::{Malformed, Reader, Result, Writer};
use crate::flow::{FieldMatch, Match, MatchField};

const BASIC: u16 = 0x8000;
const NICIRA: u16 = 1;
const EXPERIMENTER: u16 = 0xffff;
pub const ONF: u32 = 0x4f4e_4600;
/// The Open Networking Foundation's number for the TCP flags, which Open vSwitch answers with.
const ONF_TCP_FLAGS: u8 = 42;
const EXTENSIBLE_MATCH: u16 = 1;

/// A field's class and number.
const fn code(field: MatchField) -> (u16, u8) {
    match field {
        MatchField::InPort => (BASIC, 0),
        MatchField::Metadata => (BASIC, 2),
        MatchField::EthDst => (BASIC, 3),
        MatchField::EthSrc => (BASIC, 4),
        MatchField::EthType => (BASIC, 5),
        MatchField::VlanVid => (BASIC, 6),
        MatchField::VlanPcp => (BASIC, 7),
        MatchField::IpDscp => (BASIC, 8),
        MatchField::IpProto => (BASIC, 10),
        MatchField::Ipv4Src => (BASIC, 11),
        MatchField::Ipv4Dst => (BASIC, 12),
        MatchField::TcpSrc => (BASIC, 13),
        MatchField::TcpDst => (BASIC, 14),
        MatchField::UdpSrc => (BASIC, 15),
        MatchField::UdpDst => (BASIC, 16),
        MatchField::Icmpv4Type => (BASIC, 19),
        MatchField::ArpSpa => (BASIC, 22),
        MatchField::ArpTpa => (BASIC, 23),
        MatchField::Ipv6Src => (BASIC, 26),
        MatchField::Ipv6Dst => (BASIC, 27),
        MatchField::Icmpv6Type => (BASIC, 29),
        MatchField::IpFrag => (NICIRA, 26),
        MatchField::TcpFlags => (NICIRA, 34),
    }
}

const fn width(field: MatchField) -> usize {
    field.bits().div_ceil(8) as usize
}

pub const fn header(field: MatchField, has_mask: bool) -> u32 {
    let (class, number) = code(field);
    let length = (width(field) as u32) << has_mask as u32;
    (class as u32) << 16 | (number as u32) << 9 | (has_mask as u32) << 8 | length
}

pub fn write_test(out: &mut Vec<u8>, test: FieldMatch) {
    out.number(4, header(test.field, !test.is_exact())).number(width(test.field), test.value);
    if !test.is_exact() {
        out.number(width(test.field), test.mask);
    }
}

pub fn write_match(out: &mut Vec<u8>, matches: &Match) {
    let start = out.len();
    out.number(2, EXTENSIBLE_MATCH).zeros(2);
    matches.fields().iter().for_each(|&test| write_test(out, test));
    out.set_length(start + 2, start);
    out.pad(start);
}

/// What precedes a field's value.
pub struct Header {
    pub field: Option<MatchField>,
    pub has_mask: bool,
    length: usize,
}

pub fn read_header(from: &mut Reader<'_>) -> Result<Header> {
    let (class, number, mut length) = (from.u16()?, from.u8()?, usize::from(from.u8()?));
    let field = if class == EXPERIMENTER {
        length = length.saturating_sub(4);
        ((from.u32()?, number >> 1) == (ONF, ONF_TCP_FLAGS)).then_some(MatchField::TcpFlags)
    } else {
        MatchField::ALL.iter().copied().find(|&field| code(field) == (class, number >> 1))
    };
    Ok(Header { field, has_mask: number & 1 == 1, length })
}

/// `None` is a test on a field that the model lacks.
pub fn read_test(from: &mut Reader<'_>) -> Result<Option<FieldMatch>> {
    let Header { field, has_mask, length } = read_header(from)?;
    let mut body = Reader(from.take(length)?);
    let Some(field) = field else { return Ok(None) };
    if length != width(field) << u8::from(has_mask) {
        return Err(Malformed("a field has the wrong length"));
    }
    let value = body.number(width(field))?;
    let mask = if has_mask { body.number(width(field))? } else { u128::MAX };
    Ok(Some(FieldMatch::masked(field, value, mask)))
}

pub fn read_match(from: &mut Reader<'_>) -> Result<Partly<Match>> {
    let (EXTENSIBLE_MATCH, body) = from.typed_and_padded()? else {
        return Err(Malformed("a match is of an unknown type"));
    };
    let tests = body.each(read_test)?;
    let known = tests.iter().flatten().copied().try_fold(Match::default(), Match::and);
    Ok(Partly { is_whole: known.is_some() && !tests.contains(&None), known: known.unwrap_or_default() })
}
