//! OpenFlow 1.0's fixed match and its actions, in terms of the 1.3 model.

use std::collections::BTreeSet;

use super::Partly;
use super::actions::{self, CONTROLLER, IN_PORT, WHOLE_FRAME};
use super::bytes::{Reader, Result, Writer};
use crate::flow::MatchField::{self, *};
use crate::flow::{Action, FieldMatch, Instructions, Match, VLAN_PRESENT};

const MATCH_LEN: usize = 40;
const ALL_WILDCARDS: u32 = (1 << 22) - 1;
const NO_VLAN: u128 = 0xffff;
const MAX_PORT: u16 = 0xff00;
const IP4: u128 = 0x0800;
const ARP: u128 = 0x0806;
const ICMP: u128 = 1;
const TCP: u128 = 6;
const UDP: u128 = 17;

/// A member of the match: its offset, its length, its lowest wildcard bit, and the fields that it stands for.
/// Each comes after the members that say which field that is.
const MEMBERS: [(usize, usize, u32, &[MatchField]); 12] = [
    (4, 2, 0, &[InPort]),
    (6, 6, 2, &[EthSrc]),
    (12, 6, 3, &[EthDst]),
    (18, 2, 1, &[VlanVid]),
    (20, 1, 20, &[VlanPcp]),
    (22, 2, 4, &[EthType]),
    (24, 1, 21, &[IpDscp]),
    (25, 1, 5, &[IpProto]),
    (28, 4, 8, &[Ipv4Src, ArpSpa]),
    (32, 4, 14, &[Ipv4Dst, ArpTpa]),
    (36, 2, 6, &[TcpSrc, UdpSrc, Icmpv4Type]),
    (38, 2, 7, &[TcpDst, UdpDst]),
];
/// An address has six wildcard bits, which count its ignored low bits.
const ADDRESS_LEN: usize = 4;

const OUTPUT: u16 = 0;
const STRIP_VLAN: u16 = 3;
/// The actions that set a field: each one's type, its value's length, and the fields that it stands for.
const SETTERS: [(u16, usize, &[MatchField]); 9] = [
    (1, 2, &[VlanVid]),
    (2, 1, &[VlanPcp]),
    (4, 6, &[EthSrc]),
    (5, 6, &[EthDst]),
    (6, 4, &[Ipv4Src]),
    (7, 4, &[Ipv4Dst]),
    (8, 1, &[IpDscp]),
    (9, 2, &[TcpSrc, UdpSrc]),
    (10, 2, &[TcpDst, UdpDst]),
];

/// Leaves out what OpenFlow 1.0 does not say, so that a flow equals what the switch reports of it.
pub fn fit(matches: &mut Match, instructions: &mut Instructions) {
    instructions.apply.retain(|action| *action != Action::PushVlan);
    *matches = matches.retaining(|test| !test.is_any_vlan());
}

/// The fields that a switch sets, given its bitmap of actions.
pub fn settable(actions: u32) -> BTreeSet<MatchField> {
    let offered = SETTERS.iter().filter(|(kind, ..)| actions >> kind & 1 == 1);
    offered.flat_map(|(.., fields)| fields.iter().copied()).collect()
}

/// OpenFlow 1.3's number for a port.
pub fn widen_port(port: u16) -> u32 {
    if port > MAX_PORT { u32::from(port) | 0xffff_0000 } else { port.into() }
}

fn to_wire(field: MatchField, value: u128) -> u128 {
    match field {
        VlanVid if value == 0 => NO_VLAN,
        VlanVid => value & !VLAN_PRESENT,
        IpDscp => value << 2,
        _ => value,
    }
}

fn from_wire(field: MatchField, value: u128) -> u128 {
    match field {
        InPort => widen_port(value as u16).into(),
        VlanVid if value == NO_VLAN => 0,
        VlanVid => value | VLAN_PRESENT,
        IpDscp => value >> 2,
        _ => value,
    }
}

/// Whether the frames of a match have a field. A switch ignores the members for those that they lack.
fn has(matches: &Match, field: MatchField) -> bool {
    let (ether_type, protocol) = (matches.exact(EthType), matches.exact(IpProto));
    match field {
        VlanPcp => matches.exact(VlanVid) != Some(0),
        IpDscp | IpProto | Ipv4Src | Ipv4Dst => ether_type == Some(IP4),
        ArpSpa | ArpTpa => ether_type == Some(ARP),
        TcpSrc | TcpDst => protocol == Some(TCP),
        UdpSrc | UdpDst => protocol == Some(UDP),
        Icmpv4Type => protocol == Some(ICMP),
        _ => true,
    }
}

pub fn write_match(out: &mut Vec<u8>, matches: &Match) {
    let (mut bytes, mut wildcards) = ([0; MATCH_LEN], ALL_WILDCARDS);
    for (offset, length, bit, fields) in MEMBERS {
        let Some(test) = fields.iter().find_map(|&field| matches.get(field)) else { continue };
        let value = to_wire(test.field, test.value).to_be_bytes();
        bytes[offset..offset + length].copy_from_slice(&value[16 - length..]);
        wildcards = match length {
            ADDRESS_LEN => wildcards & !(63 << bit) | test.mask.trailing_zeros() << bit,
            _ => wildcards & !(1 << bit),
        };
    }
    out.number(4, wildcards).extend_from_slice(&bytes[4..]);
}

pub fn read_match(from: &mut Reader<'_>) -> Result<Partly<Match>> {
    let bytes = from.take(MATCH_LEN)?;
    let (wildcards, mut known, mut is_whole) = (Reader(bytes).u32()?, Match::default(), true);
    for (offset, length, bit, fields) in MEMBERS {
        let mask = match length {
            ADDRESS_LEN => u32::MAX.unbounded_shl(wildcards >> bit & 63).into(),
            _ if wildcards >> bit & 1 == 1 => 0,
            _ => u128::MAX,
        };
        let value = Reader(bytes).skip(offset)?.number(length)?;
        match fields.iter().find(|&&field| has(&known, field)) {
            Some(&field) => {
                known =
                    known.and(FieldMatch::masked(field, from_wire(field, value), mask)).unwrap_or_default();
            }
            None => {
                let is_arp_operation = fields == [IpProto] && has(&known, ArpSpa);
                let is_icmp_code = fields.contains(&TcpDst) && has(&known, Icmpv4Type);
                is_whole &= mask == 0 || !(is_arp_operation || is_icmp_code);
            }
        }
    }
    Ok(Partly { known, is_whole })
}

/// Writes the actions that a profile for OpenFlow 1.0 allows, and says whether there were no others.
pub fn write_actions(out: &mut Vec<u8>, instructions: &Instructions) -> bool {
    let output = |out: &mut Vec<u8>, port: u32, length: u16| {
        out.typed(OUTPUT, |out| _ = out.number(2, port).number(2, length));
    };
    for action in &instructions.apply {
        match *action {
            Action::Output(port) => output(out, port, 0),
            Action::OutputInPort => output(out, IN_PORT, 0),
            Action::OutputController => output(out, CONTROLLER, WHOLE_FRAME),
            Action::PopVlan => out.typed(STRIP_VLAN, |_| {}),
            Action::SetField(field, value) => {
                let Some(&(kind, length, _)) = SETTERS.iter().find(|(.., fields)| fields.contains(&field))
                else {
                    return false;
                };
                out.typed(kind, |out| _ = out.number(length, to_wire(field, value)));
            }
            _ => return false,
        }
    }
    instructions.goto.is_none() && instructions.write_metadata.is_none()
}

pub fn read_actions(from: Reader<'_>, matches: &Match) -> Result<Partly<Instructions>> {
    let read_action = |from: &mut Reader<'_>| {
        let (kind, mut body) = from.typed()?;
        Ok(match (kind, SETTERS.iter().find(|setter| setter.0 == kind)) {
            (OUTPUT, _) => actions::output(widen_port(body.u16()?), body.u16()?),
            (STRIP_VLAN, _) => Some(Action::PopVlan),
            (_, Some(&(_, length, fields))) => {
                let value = body.number(length)?;
                let field = fields.iter().find(|&&field| fields.len() == 1 || has(matches, field));
                field.map(|&field| Action::SetField(field, from_wire(field, value)))
            }
            (_, None) => None,
        })
    };
    let apply: Option<Vec<Action>> = from.each(read_action)?.into_iter().collect();
    let is_whole = apply.is_some();
    Ok(Partly {
        known: Instructions { apply: apply.unwrap_or_default(), ..Instructions::default() },
        is_whole,
    })
}
