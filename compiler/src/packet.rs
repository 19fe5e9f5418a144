//! Which fields a frame has, and what assigning them does to its bytes.
//!
//! This is the plain, slow definition. The dataplane has its own parser and rewriter, tested against it.

use std::sync::Arc;

use crate::Field;

const ETHERNET_LEN: usize = 14;
const TYPE_OFFSET: usize = 12;
const VLAN_TYPES: [u128; 2] = [0x8100, 0x88a8];
const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMP6: u8 = 58;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

/// The value of every field, where the packet has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Headers {
    values: [u128; Field::COUNT],
    present: u32,
}

impl Headers {
    /// The field's value, or `None` if the packet lacks it.
    pub fn get(&self, field: Field) -> Option<u128> {
        (self.present >> field as u32 & 1 == 1).then(|| self.values[field as usize])
    }

    /// Assigns a field. That does nothing if the packet lacks it.
    pub fn assign(&mut self, field: Field, value: u128) {
        if self.get(field).is_some() {
            self.values[field as usize] = value & field.all_ones();
        }
    }

    /// Gives the packet a field, whether or not it had it.
    pub fn insert(&mut self, field: Field, value: u128) {
        self.present |= 1 << field as u32;
        self.values[field as usize] = value;
    }
}

/// Where a field lies in the frame, and which checksums cover it.
#[derive(Clone, Copy, Debug)]
struct Slot {
    field: Field,
    offset: usize,
    length: usize,
    shift: u32,
    in_ip_checksum: bool,
    in_transport_checksum: bool,
}

/// A frame as it arrived at a switch.
#[derive(Clone, Debug)]
pub struct Packet {
    frame: Arc<[u8]>,
    headers: Headers,
    slots: Vec<Slot>,
    ip_checksum: Option<usize>,
    transport_checksum: Option<usize>,
    is_udp: bool,
}

impl Packet {
    /// Reads a frame's headers. `switch`, `port` and `tag` are present, and 0.
    pub fn parse(frame: &[u8]) -> Self {
        let mut packet = Self {
            frame: frame.into(),
            headers: Headers::default(),
            slots: Vec::new(),
            ip_checksum: None,
            transport_checksum: None,
            is_udp: false,
        };
        for field in [Field::Switch, Field::Port, Field::Tag] {
            packet.headers.insert(field, 0);
        }
        if frame.len() >= ETHERNET_LEN {
            packet.parse_ethernet();
        }
        packet
    }

    /// The fields as they arrived.
    pub fn headers(&self) -> Headers {
        self.headers
    }

    /// The frame as it leaves, once its fields have been assigned as in `headers`.
    pub fn rewrite(&self, headers: &Headers) -> Vec<u8> {
        let mut frame = self.frame.to_vec();
        for slot in &self.slots {
            match headers.get(slot.field) {
                Some(value) if Some(value) != self.headers.get(slot.field) => {
                    self.write_slot(&mut frame, slot, value);
                }
                _ => {}
            }
        }
        if let (Some(id), Some(priority)) = (headers.get(Field::VlanId), headers.get(Field::VlanPcp)) {
            let control = (priority << 13 | id & 0xfff) as u16;
            let was_tagged = self.headers.get(Field::VlanId) != Some(Field::NO_VLAN);
            match (was_tagged, id != Field::NO_VLAN) {
                (false, false) => {}
                (true, false) => drop(frame.drain(TYPE_OFFSET..TYPE_OFFSET + 4)),
                (false, true) => {
                    let [high, low] = control.to_be_bytes();
                    frame.splice(TYPE_OFFSET..TYPE_OFFSET, [0x81, 0x00, high, low]);
                }
                (true, true) => {
                    let drop_eligible = number(&frame, ETHERNET_LEN, 2) & 0x1000;
                    put(&mut frame, ETHERNET_LEN, 2, u128::from(control) | drop_eligible);
                }
            }
        }
        frame
    }

    fn write_slot(&self, frame: &mut [u8], slot: &Slot, value: u128) {
        let old = number(frame, slot.offset, slot.length);
        let new = old & !(slot.field.all_ones() << slot.shift) | value << slot.shift;
        put(frame, slot.offset, slot.length, new);
        if let Some(offset) = self.ip_checksum.filter(|_| slot.in_ip_checksum) {
            put(frame, offset, 2, update_checksum(number(frame, offset, 2), old, new));
        }
        if let Some(offset) = self.transport_checksum.filter(|_| slot.in_transport_checksum) {
            let sum = update_checksum(number(frame, offset, 2), old, new);
            put(frame, offset, 2, if sum == 0 && self.is_udp { 0xffff } else { sum });
        }
    }

    /// Reads a field from the `length` bytes at `offset`, which every checksum sees as whole 16-bit words.
    fn read(&mut self, field: Field, offset: usize, length: usize, shift: u32) -> &mut Slot {
        self.headers.insert(field, number(&self.frame, offset, length) >> shift & field.all_ones());
        self.slots.push_mut(Slot {
            field,
            offset,
            length,
            shift,
            in_ip_checksum: false,
            in_transport_checksum: false,
        })
    }

    fn parse_ethernet(&mut self) {
        self.read(Field::EthDst, 0, 6, 0);
        self.read(Field::EthSrc, 6, 6, 0);
        let mut type_at = TYPE_OFFSET;
        while VLAN_TYPES.contains(&number(&self.frame, type_at, 2)) && type_at + 6 <= self.frame.len() {
            type_at += 4;
        }
        let control = (type_at > TYPE_OFFSET).then(|| number(&self.frame, ETHERNET_LEN, 2));
        self.headers.insert(Field::VlanId, control.map_or(Field::NO_VLAN, |control| control & 0xfff));
        self.headers.insert(Field::VlanPcp, control.map_or(0, |control| control >> 13));
        let ether_type = number(&self.frame, type_at, 2);
        self.headers.insert(Field::EthTyp, ether_type);
        match ether_type {
            0x0806 => self.parse_arp(type_at + 2),
            0x0800 => self.parse_ip4(type_at + 2),
            0x86dd => self.parse_ip6(type_at + 2),
            _ => {}
        }
    }

    fn parse_arp(&mut self, at: usize) {
        // With another protocol or other address lengths, these offsets hold no IPv4 addresses.
        if at + 28 <= self.frame.len() && self.frame[at + 2..at + 6] == [0x08, 0x00, 6, 4] {
            self.read(Field::Ip4Src, at + 14, 4, 0);
            self.read(Field::Ip4Dst, at + 24, 4, 0);
        }
    }

    /// Where the bytes of an IP packet end. A length field of 0 (segmentation offload) sets no bound.
    fn ip_end(&self, length_at: usize, counted_from: usize) -> usize {
        match number(&self.frame, length_at, 2) as usize {
            0 => self.frame.len(),
            length => self.frame.len().min(counted_from + length),
        }
    }

    fn parse_ip4(&mut self, at: usize) {
        if at + 20 > self.frame.len() {
            return;
        }
        let payload = at + usize::from(self.frame[at] & 0xf) * 4;
        let end = self.ip_end(at + 2, at);
        if payload < at + 20 || payload > end {
            return;
        }
        self.ip_checksum = Some(at + 10);
        self.read(Field::IpDscp, at, 2, 2).in_ip_checksum = true;
        for (field, offset) in [(Field::Ip4Src, at + 12), (Field::Ip4Dst, at + 16)] {
            let slot = self.read(field, offset, 4, 0);
            slot.in_ip_checksum = true;
            slot.in_transport_checksum = true;
        }
        let protocol = self.frame[at + 9];
        self.headers.insert(Field::IpProto, protocol.into());
        if number(&self.frame, at + 6, 2) & 0x1fff == 0 {
            self.parse_transport(protocol, ICMP, payload, end);
        }
    }

    fn parse_ip6(&mut self, at: usize) {
        if at + 40 > self.frame.len() {
            return;
        }
        let end = self.ip_end(at + 4, at + 40);
        let (mut protocol, mut next) = (Some(self.frame[at + 6]), at + 40);
        let (mut later_fragment, mut still_routing) = (false, false);
        while !later_fragment
            && let Some(kind @ (HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS)) =
                protocol
        {
            let units = usize::from(self.frame.get(next + 1).copied().unwrap_or(0));
            let length = match kind {
                FRAGMENT => 8,
                AUTHENTICATION => (units + 2) * 4,
                _ => (units + 1) * 8,
            };
            protocol = (next + length <= end).then(|| self.frame[next]);
            if protocol.is_some() {
                later_fragment = kind == FRAGMENT && number(&self.frame, next + 2, 2) >> 3 != 0;
                still_routing |= kind == ROUTING && self.frame[next + 3] != 0;
                next += length;
            }
        }
        self.read(Field::IpDscp, at, 2, 6);
        self.read(Field::Ip6Src, at + 8, 16, 0).in_transport_checksum = true;
        self.read(Field::Ip6Dst, at + 24, 16, 0).in_transport_checksum = !still_routing;
        if let Some(protocol) = protocol {
            self.headers.insert(Field::IpProto, protocol.into());
            if !later_fragment {
                self.parse_transport(protocol, ICMP6, next, end);
            }
        }
    }

    fn parse_transport(&mut self, protocol: u8, icmp: u8, at: usize, end: usize) {
        match protocol {
            TCP if at + 20 <= end => {
                self.headers.insert(Field::TcpFlags, number(&self.frame, at + 12, 2) & 0xfff);
                self.transport_checksum = Some(at + 16);
            }
            UDP if at + 8 <= end => {
                self.is_udp = true;
                self.transport_checksum = Some(at + 6).filter(|&sum| number(&self.frame, sum, 2) != 0);
            }
            _ if protocol == icmp && at + 4 <= end => {
                self.headers.insert(Field::IcmpType, self.frame[at].into());
                self.transport_checksum = (protocol == ICMP6).then_some(at + 2);
                return;
            }
            _ => return,
        }
        self.read(Field::SrcPort, at, 2, 0).in_transport_checksum = true;
        self.read(Field::DstPort, at + 2, 2, 0).in_transport_checksum = true;
    }
}

fn number(frame: &[u8], offset: usize, length: usize) -> u128 {
    frame[offset..offset + length].iter().fold(0, |value, &byte| value << 8 | u128::from(byte))
}

fn put(frame: &mut [u8], offset: usize, length: usize, value: u128) {
    frame[offset..offset + length].copy_from_slice(&value.to_be_bytes()[16 - length..]);
}

/// RFC 1624, equation 3: `HC' = ~(~HC + ~m + m')`, over each 16-bit word.
fn update_checksum(checksum: u128, old: u128, new: u128) -> u128 {
    let mut sum = !checksum & 0xffff;
    for shift in (0..128).step_by(16) {
        sum += (!old >> shift & 0xffff) + (new >> shift & 0xffff);
    }
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !sum & 0xffff
}
