//! OpenFlow 1.3's actions, instructions and buckets.

use super::bytes::{Reader, Result, Writer};
use super::{Partly, oxm};
use crate::flow::{Action, FieldMatch, Instructions, MatchField, MetadataWrite};

pub const OUTPUT: u16 = 0;
const PUSH_VLAN: u16 = 17;
const POP_VLAN: u16 = 18;
const GROUP: u16 = 22;
const SET_FIELD: u16 = 25;
const EXPERIMENTER: u16 = 0xffff;

const NICIRA: u32 = 0x2320;
const NX_LOAD: u16 = 7;
const NX_RESUBMIT_TABLE: u16 = 14;
const NX_CLONE: u16 = 42;
/// The header of `NXM_OF_IN_PORT`, and the offset and width that stand for all its 16 bits.
const NX_IN_PORT: (u32, u16) = (2, 15);
const METADATA: u32 = oxm::header(MatchField::Metadata, false);

/// `encap(nsh)` and `decap()`, which the model knows only as a pair.
const REPARSE: [u128; 2] =
    [0xffff_0010_0000_2320_002e_0000_0001_894f, 0xffff_0010_0000_2320_002f_0000_0000_fffe];

pub const GOTO_TABLE: u16 = 1;
pub const WRITE_METADATA: u16 = 2;
const APPLY_ACTIONS: u16 = 4;

pub const IN_PORT: u32 = 0xffff_fff8;
pub const CONTROLLER: u32 = 0xffff_fffd;
/// No port or group in particular.
pub const ANY: u32 = u32::MAX;
pub const MAX_PORT: u32 = 0xffff_ff00;
/// Asks for the whole frame, unbuffered.
pub const WHOLE_FRAME: u16 = 0xffff;
const VLAN_TYPE: u16 = 0x8100;
/// Deeper nesting is left unread, so that it cannot exhaust the stack.
const MAX_CLONE_DEPTH: usize = 64;

pub fn write_instructions(out: &mut Vec<u8>, instructions: &Instructions) {
    if !instructions.apply.is_empty() {
        out.typed(APPLY_ACTIONS, |out| write_actions(out.zeros(4), &instructions.apply));
    }
    if let Some(MetadataWrite { value, mask }) = instructions.write_metadata {
        out.typed(WRITE_METADATA, |out| _ = out.zeros(4).number(8, value).number(8, mask));
    }
    if let Some(table) = instructions.goto {
        out.typed(GOTO_TABLE, |out| out.push(table));
    }
}

pub fn write_bucket(out: &mut Vec<u8>, actions: &[Action]) {
    let start = out.len();
    write_actions(out.zeros(4).number(4, ANY).number(4, ANY).zeros(4), actions);
    out.set_length(start, start);
}

fn write_actions(out: &mut Vec<u8>, actions: &[Action]) {
    let output = |out: &mut Vec<u8>, port: u32, length: u16| {
        out.typed(OUTPUT, |out| _ = out.number(4, port).number(2, length));
    };
    let extension = |out: &mut Vec<u8>, subtype: u16, body: &dyn Fn(&mut Vec<u8>)| {
        out.typed(EXPERIMENTER, |out| body(out.number(4, NICIRA).number(2, subtype)));
    };
    let load = |out: &mut Vec<u8>, (field, place): (u32, u16), value: u64| {
        extension(out, NX_LOAD, &|out| _ = out.number(2, place).number(4, field).number(8, value));
    };
    for action in actions {
        match *action {
            Action::Output(port) => output(out, port, 0),
            Action::OutputInPort => output(out, IN_PORT, 0),
            Action::OutputController => output(out, CONTROLLER, WHOLE_FRAME),
            Action::SetField(field, value) => {
                out.typed(SET_FIELD, |out| oxm::write_test(out, FieldMatch::exact(field, value)));
            }
            Action::PushVlan => out.typed(PUSH_VLAN, |out| _ = out.number(2, VLAN_TYPE)),
            Action::PopVlan => out.typed(POP_VLAN, |_| {}),
            Action::Group(id) => out.typed(GROUP, |out| _ = out.number(4, id)),
            Action::Clone(ref inner) => extension(out, NX_CLONE, &|out| write_actions(out.zeros(6), inner)),
            Action::Resubmit(table) => {
                extension(out, NX_RESUBMIT_TABLE, &|out| out.number(2, IN_PORT as u16).push(table));
            }
            Action::LoadMetadata { offset, bits, value } => {
                load(out, (METADATA, u16::from(offset) << 6 | u16::from(bits.saturating_sub(1))), value);
            }
            Action::Reparse => out.extend(REPARSE.iter().flat_map(|action| action.to_be_bytes())),
            Action::ClearInPort => load(out, NX_IN_PORT, 0),
        }
    }
}

pub fn read_instructions(mut from: Reader<'_>) -> Result<Partly<Instructions>> {
    let (mut known, mut is_whole) = (Instructions::default(), true);
    while !from.is_empty() {
        match from.typed()? {
            (GOTO_TABLE, mut body) => known.goto = Some(body.u8()?),
            (WRITE_METADATA, mut body) => {
                known.write_metadata = Some(MetadataWrite { value: body.skip(4)?.u64()?, mask: body.u64()? });
            }
            (APPLY_ACTIONS, mut body) => match read_actions(*body.skip(4)?, 0)? {
                Some(actions) => known.apply = actions,
                None => is_whole = false,
            },
            _ => is_whole = false,
        }
    }
    Ok(Partly { known, is_whole })
}

/// `None` if the model lacks one of the actions.
pub fn read_bucket(from: &mut Reader<'_>) -> Result<Option<Vec<Action>>> {
    read_actions(*from.record()?.skip(14)?, 0)
}

fn read_actions(from: Reader<'_>, depth: usize) -> Result<Option<Vec<Action>>> {
    Ok(from.each(|from| read_action(from, depth))?.into_iter().collect())
}

/// The action that outputs to a port, given OpenFlow 1.3's number for it.
pub fn output(port: u32, length: u16) -> Option<Action> {
    match port {
        IN_PORT => Some(Action::OutputInPort),
        CONTROLLER => (length == WHOLE_FRAME).then_some(Action::OutputController),
        _ => (port <= MAX_PORT).then_some(Action::Output(port)),
    }
}

fn read_action(from: &mut Reader<'_>, depth: usize) -> Result<Option<Action>> {
    let mut ahead = *from;
    if REPARSE.iter().all(|&action| ahead.number(16) == Ok(action)) {
        *from = ahead;
        return Ok(Some(Action::Reparse));
    }
    let (kind, mut body) = from.typed()?;
    Ok(match kind {
        OUTPUT => output(body.u32()?, body.u16()?),
        PUSH_VLAN => (body.u16()? == VLAN_TYPE).then_some(Action::PushVlan),
        POP_VLAN => Some(Action::PopVlan),
        GROUP => Some(Action::Group(body.u32()?)),
        SET_FIELD => {
            let test = oxm::read_test(&mut body)?.filter(FieldMatch::is_exact);
            test.map(|test| Action::SetField(test.field, test.value))
        }
        EXPERIMENTER if body.u32()? == NICIRA => match body.u16()? {
            NX_CLONE if depth < MAX_CLONE_DEPTH => {
                read_actions(*body.skip(6)?, depth + 1)?.map(Action::Clone)
            }
            NX_RESUBMIT_TABLE if body.u16()? == IN_PORT as u16 => Some(Action::Resubmit(body.u8()?)),
            NX_LOAD => match (body.u16()?, body.u32()?, body.u64()?) {
                (place, METADATA, value) if place >> 6 < 64 => {
                    let (offset, bits) = ((place >> 6) as u8, (place & 63) as u8 + 1);
                    Some(Action::LoadMetadata { offset, bits, value })
                }
                (place, field, 0) if (field, place) == NX_IN_PORT => Some(Action::ClearInPort),
                _ => None,
            },
            _ => None,
        },
        _ => None,
    })
}
