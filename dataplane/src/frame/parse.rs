//! The hot-path header parser. [`tagline_compiler::Packet`] defines what it must find.

use tagline_compiler::Field;

use super::ip_protocol::{
    AUTHENTICATION, DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ICMP, ICMP6, ROUTING, TCP, UDP,
};
use super::key::{KeyMut, Word, has, place};
use super::{ETHERNET_LEN, TYPE_OFFSET, ether_type, find_ether_type, u16_at, u32_at, u64_at};

const ARP_LEN: usize = 28;
const IP4_LEN: usize = 20;
const IP6_LEN: usize = 40;
const TCP_LEN: usize = 20;
pub(super) const PLAIN_LEN: usize = ETHERNET_LEN + IP4_LEN + TCP_LEN;
const FRAGMENT_OFFSET: u16 = 0x1fff;

/// How far into a frame the parser goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Depth {
    #[default]
    Nothing,
    Ethernet,
    Network,
    Transport,
}

impl Depth {
    /// What it takes to test a field.
    fn to_read(field: Field) -> Self {
        use Field::*;
        match field {
            Switch | Answer | Port | Tag => Self::Nothing,
            EthTyp | VlanId | VlanPcp | EthDst | EthSrc => Self::Ethernet,
            IpProto | Ip4Dst | Ip4Src | Ip6Dst | Ip6Src | IpDscp => Self::Network,
            DstPort | SrcPort | TcpFlags | IcmpType => Self::Transport,
        }
    }

    /// What it takes to assign a field. Addresses are in the transport checksum too.
    fn to_write(field: Field) -> Self {
        match field {
            Field::Ip4Dst | Field::Ip4Src | Field::Ip6Dst | Field::Ip6Src => Self::Transport,
            _ => Self::to_read(field),
        }
    }

    /// How much of a plain frame the parser reads.
    #[inline(always)]
    pub const fn usual_bytes(self) -> usize {
        match self {
            Self::Nothing => 0,
            Self::Ethernet => ETHERNET_LEN,
            Self::Network => ETHERNET_LEN + IP4_LEN,
            Self::Transport => PLAIN_LEN,
        }
    }
}

/// What the parser must find for some tables.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reach {
    pub depth: Depth,
    /// Whether they use the MAC addresses or the VLAN tag.
    pub has_link_fields: bool,
}

impl Reach {
    pub const ALL: Self = Self { depth: Depth::Transport, has_link_fields: true };

    /// Calls `work` with a constant depth, so that each gets a loop of its own, whose parser does nothing more.
    #[inline(always)]
    pub fn as_constant(self, mut work: impl FnMut(Self)) {
        match self.depth {
            Depth::Nothing => work(Self { depth: Depth::Nothing, ..self }),
            Depth::Ethernet => work(Self { depth: Depth::Ethernet, ..self }),
            Depth::Network => work(Self { depth: Depth::Network, ..self }),
            Depth::Transport => work(Self { depth: Depth::Transport, ..self }),
        }
    }

    pub fn read(&mut self, field: Field) {
        let depth = Depth::to_read(field);
        self.add(Self { depth, has_link_fields: depth == Depth::Ethernet && field != Field::EthTyp });
    }

    pub fn write(&mut self, field: Field) {
        self.read(field);
        self.depth = self.depth.max(Depth::to_write(field));
    }

    pub fn add(&mut self, other: Self) {
        self.depth = self.depth.max(other.depth);
        self.has_link_fields |= other.has_link_fields;
    }
}

/// Where the headers start, if the key says that the frame has them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Layout {
    pub network: u32,
    pub transport: u32,
}

/// Fills in the fields within `reach`, all but `port` and `tag`.
#[inline(always)]
pub(crate) fn parse(frame: &[u8], reach: Reach, key: &mut impl KeyMut, layout: &mut Layout) {
    let depth = reach.depth;
    if let Some(plain) = frame.first_chunk::<PLAIN_LEN>()
        && depth >= Depth::Network
        && is_plain_ip4(plain)
    {
        return parse_plain_ip4(plain, reach, key, layout);
    }
    if depth >= Depth::Network {
        // Only so that the plain case is laid out straight.
        std::hint::cold_path();
    }
    if depth == Depth::Nothing || frame.len() < ETHERNET_LEN {
        key[Word::Kind] = 0;
        return;
    }
    let (type_at, ether_type) = find_ether_type(frame);
    let control = (type_at != TYPE_OFFSET).then(|| u16_at(frame, ETHERNET_LEN));
    let mut kind = parse_ethernet(frame, control, ether_type, key);
    if depth >= Depth::Network {
        layout.network = type_at as u32 + 2;
        let packet = &frame[type_at + 2..];
        kind |= parse_network(packet, ether_type, depth, key, layout);
    }
    key[Word::Kind] = kind;
}

/// Whether this is untagged IPv4 without options, not a later fragment, and long enough for any transport
/// header. Most frames are, and then every field has a fixed offset.
#[inline(always)]
fn is_plain_ip4(frame: &[u8; PLAIN_LEN]) -> bool {
    u32_at(frame, TYPE_OFFSET) >> 8 == u32::from(ether_type::IP4) << 8 | 0x45
        && usize::from(u16_at(frame, ETHERNET_LEN + 2)) >= IP4_LEN + TCP_LEN
        && u16_at(frame, ETHERNET_LEN + 6) & FRAGMENT_OFFSET == 0
}

#[inline(always)]
fn parse_plain_ip4(frame: &[u8; PLAIN_LEN], reach: Reach, key: &mut impl KeyMut, layout: &mut Layout) {
    let (header, segment) = frame[ETHERNET_LEN..].split_at(IP4_LEN);
    if reach.has_link_fields {
        parse_ethernet(frame, None, ether_type::IP4, key);
    }
    let mut kind = has::PLAIN_IP4 | has::ETHERNET | place(Field::EthTyp, ether_type::IP4.into());
    kind |= parse_ip4_header(header, key);
    if reach.depth == Depth::Transport {
        kind |= parse_transport(segment, TRANSPORTS_OF_IP4[usize::from(header[9])], key);
    }
    key[Word::Kind] = kind;
    *layout = Layout { network: ETHERNET_LEN as u32, transport: (ETHERNET_LEN + IP4_LEN) as u32 };
}

// Each function below returns its part of `Word::Kind`.

#[inline(always)]
fn parse_ethernet(frame: &[u8], vlan_control: Option<u16>, ether_type: u16, key: &mut impl KeyMut) -> u64 {
    let (vlan_id, priority) =
        vlan_control.map_or((Field::NO_VLAN as u16, 0), |control| (control & 0xfff, control >> 13));
    key[Word::EthDst] = place(Field::EthDst, u64_at(frame, 0) >> 16) | place(Field::VlanId, vlan_id.into());
    key[Word::EthSrc] = place(Field::EthSrc, u64_at(frame, 6) >> 16) | place(Field::VlanPcp, priority.into());
    has::ETHERNET | place(Field::EthTyp, ether_type.into())
}

#[inline(always)]
fn parse_network(
    packet: &[u8],
    ether_type: u16,
    depth: Depth,
    key: &mut impl KeyMut,
    layout: &mut Layout,
) -> u64 {
    match ether_type {
        ether_type::IP4 => parse_ip4(packet, depth, key, layout),
        ether_type::IP6 if packet.len() >= IP6_LEN => parse_ip6(packet, depth, key, layout),
        ether_type::ARP if packet.len() >= ARP_LEN && packet[2..6] == [0x08, 0x00, 6, 4] => {
            key[Word::Ip4] = place(Field::Ip4Src, u32_at(packet, 14).into())
                | place(Field::Ip4Dst, u32_at(packet, 24).into());
            has::IP4_ADDRESSES
        }
        _ => 0,
    }
}

/// The bytes within an IP length. A length of 0 (segmentation offload) sets no bound.
#[inline(always)]
fn within(packet: &[u8], length: u16, counted_from: usize) -> &[u8] {
    if length == 0 { packet } else { &packet[..packet.len().min(counted_from + usize::from(length))] }
}

#[inline(always)]
fn parse_ip4(packet: &[u8], depth: Depth, key: &mut impl KeyMut, layout: &mut Layout) -> u64 {
    let Some(header) = packet.first_chunk::<IP4_LEN>() else { return 0 };
    let header_len = usize::from(header[0] & 0xf) * 4;
    let packet = within(packet, u16_at(header, 2), 0);
    if header_len < IP4_LEN || header_len > packet.len() {
        return 0;
    }
    let mut kind = parse_ip4_header(header, key);
    if depth == Depth::Transport && u16_at(header, 6) & FRAGMENT_OFFSET == 0 {
        layout.transport = layout.network + header_len as u32;
        kind |= parse_transport(&packet[header_len..], TRANSPORTS_OF_IP4[usize::from(header[9])], key);
    }
    kind
}

#[inline(always)]
fn parse_ip4_header(header: &[u8], key: &mut impl KeyMut) -> u64 {
    key[Word::Ip4] = u64_at(header, 12);
    let fields = place(Field::IpProto, header[9].into()) | place(Field::IpDscp, (header[1] >> 2).into());
    has::IP4_ADDRESSES | has::IP | has::PROTOCOL | fields
}

#[inline(always)]
fn parse_ip6(packet: &[u8], depth: Depth, key: &mut impl KeyMut, layout: &mut Layout) -> u64 {
    key[Word::Ip6SrcHigh] = u64_at(packet, 8);
    key[Word::Ip6SrcLow] = u64_at(packet, 16);
    key[Word::Ip6DstHigh] = u64_at(packet, 24);
    key[Word::Ip6DstLow] = u64_at(packet, 32);
    let mut kind = has::IP | has::IP6 | place(Field::IpDscp, (u16_at(packet, 0) >> 6).into());
    let packet = within(packet, u16_at(packet, 4), IP6_LEN);
    let (mut protocol, mut rest) = (packet[6], &packet[IP6_LEN..]);
    let mut is_later_fragment = false;
    while !is_later_fragment {
        let units = usize::from(rest.get(1).copied().unwrap_or(0));
        let length = match protocol {
            FRAGMENT => 8,
            AUTHENTICATION => (units + 2) * 4,
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => (units + 1) * 8,
            _ => break,
        };
        let Some((extension, after)) = rest.split_at_checked(length) else { return kind };
        is_later_fragment = protocol == FRAGMENT && u16_at(extension, 2) >> 3 != 0;
        if protocol == ROUTING && extension[3] != 0 {
            kind |= has::UNFINISHED_ROUTE;
        }
        (protocol, rest) = (extension[0], after);
    }
    kind |= has::PROTOCOL | place(Field::IpProto, protocol.into());
    if depth == Depth::Transport && !is_later_fragment {
        layout.transport = layout.network + (packet.len() - rest.len()) as u32;
        kind |= parse_transport(rest, TRANSPORTS_OF_IP6[usize::from(protocol)], key);
    }
    kind
}

/// A protocol's header. Looking it up spares a branch that mixed traffic would mispredict.
#[derive(Clone, Copy)]
struct Transport {
    length: u8,
    has: u8,
}

static TRANSPORTS_OF_IP4: [Transport; 256] = transports(ICMP);
static TRANSPORTS_OF_IP6: [Transport; 256] = transports(ICMP6);

const fn transports(icmp: u8) -> [Transport; 256] {
    let mut table = [Transport { length: 0, has: 0 }; 256];
    table[TCP as usize] = Transport { length: TCP_LEN as u8, has: (has::PORTS | has::TCP) as u8 };
    table[UDP as usize] = Transport { length: 8, has: has::PORTS as u8 };
    table[icmp as usize] = Transport { length: 4, has: has::ICMP as u8 };
    table
}

#[inline(always)]
fn parse_transport(segment: &[u8], transport: Transport, key: &mut impl KeyMut) -> u64 {
    if segment.len() < TCP_LEN && segment.len() < usize::from(transport.length).max(4) {
        return 0;
    }
    let flags = if segment.len() >= TCP_LEN { u16_at(segment, 12) } else { 0 };
    key[Word::Transport] = u64::from(u32_at(segment, 0))
        | place(Field::TcpFlags, flags.into())
        | place(Field::IcmpType, segment[0].into());
    transport.has.into()
}
