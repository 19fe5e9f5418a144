//! From a set of headers to a real frame.
//!
//! A diagram treats its variables as independent, so a set may hold headers that no frame has: ports without a
//! protocol, or a masked address that contradicts the whole one. Such headers do no harm while they are only carried
//! along. [`Frames::pick`] is what says whether a set has a real member.

use std::cell::OnceCell;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::diagram::{Branch, Diagrams, Node, Variable};
use crate::field::carrier;
use crate::tables::ValueId;
use crate::{Field, Headers, Packet, Pattern, sample};

const IP4: u128 = 0x0800;
const ARP: u128 = 0x0806;
const IP6: u128 = 0x86dd;
const ETHERNET_LEN: usize = 14;

/// How many of a frame's VLAN tags have variables.
pub(crate) const TAGS: u8 = 4;

/// A kind of frame: it has the fields with this carrier, and this `ethTyp` and `ipProto` if they are given.
pub(crate) type Shape = (u16, Option<u128>, Option<u128>);

/// Every kind of frame, the most ordinary first. In all of them, a frame without a VLAN tag has the priority 0.
pub(crate) const SHAPES: [Shape; 12] = [
    (carrier::UDP4, Some(IP4), Some(17)),
    (carrier::TCP4, Some(IP4), Some(6)),
    (carrier::ICMP4, Some(IP4), Some(1)),
    (carrier::ARP, Some(ARP), None),
    (carrier::UDP6, Some(IP6), Some(17)),
    (carrier::TCP6, Some(IP6), Some(6)),
    (carrier::ICMP6, Some(IP6), Some(58)),
    (carrier::BARE4, Some(IP4), None),
    (carrier::BARE6, Some(IP6), None),
    (carrier::OTHER, None, None),
    (carrier::CUT6, Some(IP6), None),
    (carrier::RUNT, None, None),
];

/// `vlanId` or `vlanPcp` of the tag that lies beneath `depth` others.
pub(crate) fn tag_variable(field: Field, depth: u8) -> Variable {
    Variable { question: (depth > 0).then_some(ValueId(depth.into())), ..Variable::whole(field) }
}

/// One member of a set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Member {
    pub headers: Headers,
    /// The id and priority of each VLAN tag beneath the outermost.
    pub inner_tags: Vec<(u128, u128)>,
}

/// The real frames of each shape, as sets.
pub(crate) struct Frames {
    tags: Node,
    /// Each is made when it is first needed. Most sets have a member of the first shape.
    shapes: [OnceCell<Node>; SHAPES.len()],
}

impl Frames {
    pub fn new(diagrams: &mut Diagrams) -> Self {
        let mut tags = Vec::new();
        for depth in 0..TAGS {
            let mut has = |field, depth, low, high| {
                diagrams.matching(tag_variable(field, depth), Pattern::range(field, low, high))
            };
            let none = Field::NO_VLAN;
            let tagged = vec![has(Field::VlanId, depth, 0, 0xfff), has(Field::VlanPcp, depth, 0, 7)];
            let mut untagged = vec![has(Field::VlanId, depth, none, none), has(Field::VlanPcp, depth, 0, 0)];
            untagged.extend((depth + 1 < TAGS).then(|| has(Field::VlanId, depth + 1, none, none)));
            let either = vec![diagrams.all(tagged), diagrams.all(untagged)];
            tags.push(diagrams.any(either));
        }
        Self { tags: diagrams.all(tags), shapes: Default::default() }
    }

    fn shape(&self, diagrams: &mut Diagrams, index: usize) -> Node {
        let (kind, ether_type, protocol) = SHAPES[index];
        *self.shapes[index].get_or_init(|| {
            let mut parts = Vec::from_iter((kind != carrier::RUNT).then_some(self.tags));
            for &field in Field::ALL.iter().filter(|field| field.is_optional()) {
                let pattern = match (field, ether_type, protocol) {
                    _ if field.carriers() & kind == 0 => Pattern::Absent,
                    (Field::EthTyp, Some(value), _) | (Field::IpProto, _, Some(value)) => {
                        Pattern::exact(field, value)
                    }
                    _ => Pattern::PRESENT,
                };
                parts.push(diagrams.test(field, pattern));
            }
            diagrams.all(parts)
        })
    }

    /// The most ordinary real member of a set that asks no questions. It has the `wanted` values where it can.
    pub fn pick(&self, diagrams: &mut Diagrams, set: Node, wanted: &[(Field, u128)]) -> Option<Member> {
        let values = (0..SHAPES.len()).take_while(|_| set != Node::NO).find_map(|index| {
            let shape = self.shape(diagrams, index);
            let members = diagrams.guard(set, shape);
            let mut search = Search { diagrams, wanted, barren: FxHashSet::default(), values: Vec::new() };
            search.descend(members).then_some(search.values)
        })?;
        let values = FxHashMap::from_iter(values);
        let mut member = Member::default();
        for &field in Field::ALL {
            let otherwise = (!field.is_optional()).then(|| preferred(wanted, Variable::whole(field)));
            let value = values.get(&Variable::whole(field)).copied().unwrap_or(otherwise);
            value.into_iter().for_each(|value| member.headers.insert(field, value));
        }
        let read = |field, depth| values.get(&tag_variable(field, depth)).copied().flatten();
        let tags = (1..TAGS).map_while(|depth| read(Field::VlanId, depth).zip(read(Field::VlanPcp, depth)));
        let is_tagged = member.headers.get(Field::VlanId).is_some();
        member.inner_tags = tags.take_while(|&(id, _)| is_tagged && id != Field::NO_VLAN).collect();
        Some(member)
    }
}

pub(super) fn preferred(wanted: &[(Field, u128)], variable: Variable) -> u128 {
    let asked = wanted.iter().find(|(field, _)| Variable::whole(*field) == variable);
    asked.map(|&(_, value)| value).unwrap_or(match variable.field {
        Field::Switch | Field::Port => 1,
        // IEEE 802's EtherType and IANA's protocol number for experiments, and the addresses for documentation.
        Field::EthTyp => 0x88b5,
        Field::IpProto => 253,
        Field::Ip4Src => 0xc000_0201,
        Field::Ip4Dst => 0xc000_0202,
        Field::Ip6Src => 0x2001_0db8 << 96 | 1,
        Field::Ip6Dst => 0x2001_0db8 << 96 | 2,
        Field::VlanId => Field::NO_VLAN,
        Field::EthSrc => 0x0200_0000_0001,
        Field::EthDst => 0x0200_0000_0002,
        Field::SrcPort => 49152,
        Field::DstPort => 9,
        Field::TcpFlags => 2,
        Field::IcmpType => 8,
        Field::Tag | Field::VlanPcp | Field::IpDscp | Field::Answer => 0,
    })
}

/// A value's bits under the mask lie between the two bounds.
type Bound = (u128, u128, u128);

/// A search for a way to `YES` on which all that is said of each field can be true together.
struct Search<'a> {
    diagrams: &'a Diagrams,
    wanted: &'a [(Field, u128)],
    barren: FxHashSet<Node>,
    values: Vec<(Variable, Option<u128>)>,
}

impl Search<'_> {
    fn descend(&mut self, set: Node) -> bool {
        let Some(top) = self.diagrams.top(set) else { return set == Node::YES };
        if self.barren.contains(&set) {
            return false;
        }
        let whole = Variable { mask: None, ..top };
        let mut lacking = set;
        while let Some(branch) = self.branch_on(whole, lacking) {
            lacking = branch.absent;
        }
        let is_found = self.narrow(whole, set, &mut Vec::new()) || self.settle(whole, None, lacking);
        is_found || !self.barren.insert(set)
    }

    fn branch_on(&self, whole: Variable, set: Node) -> Option<std::rc::Rc<Branch>> {
        self.diagrams.branch(set).filter(|branch| Variable { mask: None, ..branch.variable } == whole)
    }

    fn settle(&mut self, whole: Variable, value: Option<u128>, rest: Node) -> bool {
        let is_found = self.descend(rest);
        self.values.extend(is_found.then_some((whole, value)));
        is_found
    }

    /// Goes through the branches on one field and on its masks.
    fn narrow(&mut self, whole: Variable, set: Node, bounds: &mut Vec<Bound>) -> bool {
        let liked = preferred(self.wanted, whole);
        let Some(value) = solve(bounds, whole.field.bits(), liked) else { return false };
        let Some(branch) = self.branch_on(whole, set) else { return self.settle(whole, Some(value), set) };
        let (mask, liked) = (branch.variable.read(whole.field.all_ones()), branch.variable.read(liked));
        let is_liked = |&(low, high, _): &(u128, u128, Node)| (low..=high).contains(&liked);
        let in_order =
            branch.intervals().filter(is_liked).chain(branch.intervals().filter(|one| !is_liked(one)));
        in_order.filter(|&(.., child)| child != Node::NO).any(|(low, high, child)| {
            bounds.push((mask, low, high));
            let is_found = crate::options::descend(|| self.narrow(whole, child, bounds));
            bounds.pop();
            is_found
        })
    }
}

/// A value within all the bounds: `liked` if it is, else a small one, though not 0 where 1 will do.
fn solve(bounds: &[Bound], bits: u32, liked: u128) -> Option<u128> {
    let fits = |value: &u128| bounds.iter().all(|&(mask, low, high)| (low..=high).contains(&(value & mask)));
    let least = || least_from(bounds, bits, 0, &mut FxHashSet::default());
    Some(liked).filter(fits).or_else(|| {
        least().map(|least| Some(least | 1).filter(|odd| least & 0xff == 0 && fits(odd)).unwrap_or(least))
    })
}

/// Chooses the bits below `bit`. Only the bounds that the bits so far are level with can still be broken.
fn least_from(
    bounds: &[Bound],
    bit: u32,
    value: u128,
    tried: &mut FxHashSet<(u32, Vec<u8>)>,
) -> Option<u128> {
    let mut levels = Vec::with_capacity(bounds.len());
    for &(mask, low, high) in bounds {
        let [own, low, high] = [value & mask, low, high].map(|number| number.unbounded_shr(bit));
        if own < low || own > high {
            return None;
        }
        levels.push(u8::from(own == low) | u8::from(own == high) << 1);
    }
    let Some(next) = bit.checked_sub(1) else { return Some(value) };
    if !tried.insert((bit, levels)) {
        return None;
    }
    [value, value | 1 << next].into_iter().find_map(|value| least_from(bounds, next, value, tried))
}

/// A frame with exactly these fields, if there is one. `switch`, `port` and `tag` are ignored.
pub(crate) fn realize(headers: &Headers) -> Option<Vec<u8>> {
    Member { headers: *headers, inner_tags: Vec::new() }.frame(None)
}

impl Member {
    /// A frame with exactly these fields and tags, and of this length if one is given.
    pub fn frame(&self, length: Option<usize>) -> Option<Vec<u8>> {
        let mut frame = untagged(&self.headers)?;
        let outermost = self.headers.get(Field::VlanId).zip(self.headers.get(Field::VlanPcp));
        if let Some(outermost) = outermost.filter(|&(id, _)| id != Field::NO_VLAN) {
            let tags = [outermost].into_iter().chain(self.inner_tags.iter().copied());
            frame.splice(
                12..12,
                tags.flat_map(|(id, priority)| (0x8100_0000 | (priority << 13 | id) as u32).to_be_bytes()),
            );
        }
        frame.resize(length.unwrap_or(frame.len()), 0);
        let built = Packet::parse(&frame).headers();
        let mut fields = Field::ALL.iter().filter(|field| field.is_optional());
        fields.all(|&field| built.get(field) == self.headers.get(field)).then_some(frame)
    }
}

fn untagged(headers: &Headers) -> Option<Vec<u8>> {
    let has = |field| headers.get(field).is_some();
    let Some(ether_type) = headers.get(Field::EthTyp) else { return Some(vec![0; ETHERNET_LEN - 1]) };
    let build = |replaced: Option<(Field, u128)>| {
        let kept = Field::ALL.iter().filter(|field| !matches!(field, Field::VlanId | Field::VlanPcp));
        let mut values = Vec::from_iter(kept.filter_map(|&field| Some((field, headers.get(field)?))));
        values.retain(|value| replaced.is_none_or(|(field, _)| field != value.0));
        sample::frame_with(&[values, Vec::from_iter(replaced)].concat(), &[])
    };
    let (protocol, is_bare) = (headers.get(Field::IpProto), !has(Field::DstPort) && !has(Field::IcmpType));
    let mut frame;
    match (ether_type, protocol) {
        (IP4 | ARP | IP6 | 0x8100 | 0x88a8, _) if !has(Field::Ip4Dst) && !has(Field::Ip6Dst) => {
            frame = build(Some((Field::EthTyp, 0)))?;
            frame.truncate(ETHERNET_LEN);
            frame[12..].copy_from_slice(&(ether_type as u16).to_be_bytes());
        }
        // A later fragment has a protocol, but not that protocol's header.
        (IP4, Some(1 | 6 | 17)) if is_bare => {
            frame = build(None)?;
            let checksum = u16::from_be_bytes([frame[24], frame[25]]).checked_sub(1).unwrap_or(0xfffe);
            frame[21] = 1;
            frame[24..26].copy_from_slice(&checksum.to_be_bytes());
        }
        (IP6, None | Some(0 | 6 | 17 | 43 | 44 | 51 | 58 | 60)) if is_bare => {
            frame = build(Some((Field::IpProto, 59)))?;
            // A fragment header, or else hop-by-hop options that run past the end.
            let (kind, start) =
                protocol.map_or((0, [59, 1, 0, 0]), |protocol| (44, [protocol as u8, 0, 0, 8]));
            frame[20] = kind;
            frame[54..58].copy_from_slice(&start);
        }
        _ => frame = build(None)?,
    }
    Some(frame)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_has_a_frame_whatever_its_protocol() {
        let mut diagrams = Diagrams::new(usize::MAX);
        let frames = Frames::new(&mut diagrams);
        let types = [0, IP4, ARP, IP6, 0x8100, 0x88a8].map(|value| (Field::EthTyp, value));
        let protocols = (0..=60).map(|value| (Field::IpProto, value));
        for wanted in protocols.chain(types) {
            for (index, vlan) in (0..SHAPES.len()).flat_map(|index| [(index, 7), (index, Field::NO_VLAN)]) {
                let shape = frames.shape(&mut diagrams, index);
                let member = frames.pick(&mut diagrams, shape, &[wanted, (Field::VlanId, vlan)]).unwrap();
                assert!(member.frame(None).is_some(), "{member:?}");
            }
        }
    }

    #[test]
    fn masks_on_one_field_must_agree() {
        let mut diagrams = Diagrams::new(usize::MAX);
        let frames = Frames::new(&mut diagrams);
        let mut flags =
            |value, mask| diagrams.test(Field::TcpFlags, Pattern::masked(Field::TcpFlags, value, mask));
        let (syn, only_ack, syn_ack) = (flags(2, 2), flags(0x10, 0x12), flags(0x12, 0x12));
        let not_syn_ack = diagrams.not(syn_ack);
        let [none, some] = [only_ack, not_syn_ack].map(|other| diagrams.guard(syn, other));
        assert_eq!(frames.pick(&mut diagrams, none, &[]), None);
        let member = frames.pick(&mut diagrams, some, &[(Field::TcpFlags, 0x12)]).unwrap();
        assert_eq!(member.headers.get(Field::TcpFlags), Some(2));
    }
}
