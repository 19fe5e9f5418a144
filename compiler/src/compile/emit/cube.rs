//! Lists of conditions that must all hold.

use smallvec::{SmallVec, smallvec};

use crate::field::carrier;
use crate::tables::Condition;
use crate::{Field, Pattern};

/// The same packets as lists with one condition per field, in field order. There are none if no frame can
/// meet the conditions, and several only where a range meets a mask.
pub(super) fn normalize(conditions: &[Condition]) -> SmallVec<[Box<[Condition]>; 1]> {
    if let [Condition { field: Field::Answer, .. }] = conditions {
        return smallvec![conditions.into()];
    }
    let mut sorted: SmallVec<[Condition; 6]> = conditions.into();
    sorted.sort_unstable();
    let mut cubes: SmallVec<[SmallVec<[Condition; 6]>; 1]> = smallvec![SmallVec::new()];
    for on_one_field in sorted.chunk_by(|a, b| a.field == b.field) {
        let [first, others @ ..] = on_one_field else { continue };
        if others.is_empty() {
            cubes.iter_mut().for_each(|cube| cube.push(*first));
            continue;
        }
        let field = first.field;
        let patterns = others.iter().fold(vec![first.pattern], |so_far, next| {
            so_far.into_iter().flat_map(|pattern| pattern.intersect(next.pattern, field)).collect()
        });
        let extended = |cube: &SmallVec<_>, pattern| {
            cube.iter().copied().chain([Condition { field, pattern }]).collect()
        };
        cubes = cubes
            .iter()
            .flat_map(|cube| patterns.iter().map(move |&pattern| extended(cube, pattern)))
            .collect();
    }
    cubes.retain(|cube| carriers(cube.iter()) != 0);
    for cube in &mut cubes {
        drop_implied(cube);
    }
    cubes.iter().map(|cube| cube[..].into()).collect()
}

/// Takes out each test for a field's presence that the other conditions settle.
fn drop_implied(cube: &mut SmallVec<[Condition; 6]>) {
    for index in (0..cube.len()).rev() {
        if matches!(cube[index].pattern, Pattern::PRESENT | Pattern::Absent) {
            let others = carriers(cube[..index].iter().chain(&cube[index + 1..]));
            if others == carriers(cube.iter()) {
                cube.remove(index);
            }
        }
    }
}

/// The kinds of frame that may meet all of these conditions.
pub(in crate::compile) fn carriers<'a>(conditions: impl Iterator<Item = &'a Condition>) -> u16 {
    conditions.fold(carrier::ANY, |kinds, &Condition { field, pattern }| {
        let implied: &[(u128, u16)] = match field {
            _ if pattern == Pattern::Absent => return kinds & !field.carriers(),
            Field::EthTyp => &[(0x0800, carrier::IP4), (0x0806, carrier::ARP), (0x86dd, carrier::IP6)],
            Field::IpProto => {
                &[(6, carrier::TCP), (17, carrier::UDP), (1, carrier::ICMP4), (58, carrier::ICMP6)]
            }
            _ => &[],
        };
        let excluded = implied.iter().filter(|(value, _)| !pattern.matches(Some(*value)));
        excluded.fold(kinds & field.carriers(), |kinds, (_, kind)| kinds & !kind)
    })
}
