//! Builds one given frame, with right lengths and checksums.

use std::net::{Ipv4Addr, Ipv6Addr};

const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;

#[derive(Clone, Debug)]
enum Network {
    Ip4([Ipv4Addr; 2]),
    Ip6([Ipv6Addr; 2]),
    Arp([Ipv4Addr; 2]),
    Other(u16),
}

#[derive(Clone, Copy, Debug)]
enum Transport {
    Tcp([u16; 2]),
    Udp([u16; 2]),
    Icmp(u8),
    Other(u8),
}

/// A frame's description. A setting for a header that the frame lacks does nothing.
#[derive(Clone, Debug)]
#[must_use]
pub struct Frame {
    eth_src: u64,
    eth_dst: u64,
    tags: Vec<[u16; 2]>,
    network: Network,
    traffic_class: u8,
    ip4_options: Vec<u8>,
    /// Each IPv6 extension header's protocol, and its bytes after the "next header" byte.
    extensions: Vec<(u8, Vec<u8>)>,
    final_destination: Option<Ipv6Addr>,
    fragment: Option<(u16, bool)>,
    ip_length: Option<u16>,
    transport: Transport,
    tcp_flags: u16,
    tcp_numbers: [u32; 2],
    has_udp_checksum: bool,
    payload: Vec<u8>,
}

impl Frame {
    fn new(network: Network) -> Self {
        Self {
            eth_src: 0x0200_0000_0001,
            eth_dst: 0x0200_0000_0002,
            tags: Vec::new(),
            network,
            traffic_class: 0,
            ip4_options: Vec::new(),
            extensions: Vec::new(),
            final_destination: None,
            fragment: None,
            ip_length: None,
            transport: Transport::Other(253),
            tcp_flags: 0x10,
            tcp_numbers: [1, 1],
            has_udp_checksum: true,
            payload: Vec::new(),
        }
    }

    /// An IPv4 packet, of the experimental protocol 253 until another is set.
    pub fn ip4(src: impl Into<Ipv4Addr>, dst: impl Into<Ipv4Addr>) -> Self {
        Self::new(Network::Ip4([src.into(), dst.into()]))
    }

    /// An IPv6 packet, of the experimental protocol 253 until another is set.
    pub fn ip6(src: impl Into<Ipv6Addr>, dst: impl Into<Ipv6Addr>) -> Self {
        Self::new(Network::Ip6([src.into(), dst.into()]))
    }

    /// An ARP request.
    pub fn arp(sender: impl Into<Ipv4Addr>, target: impl Into<Ipv4Addr>) -> Self {
        Self::new(Network::Arp([sender.into(), target.into()]))
    }

    /// A frame whose payload follows this EtherType, or 802.3 length.
    pub fn ethernet(ether_type: u16) -> Self {
        Self::new(Network::Other(ether_type))
    }

    /// Sets the MAC addresses, which are otherwise 02:00:00:00:00:01 and 02:00:00:00:00:02.
    pub fn macs(self, eth_src: u64, eth_dst: u64) -> Self {
        Self { eth_src, eth_dst, ..self }
    }

    /// Adds an 802.1Q tag beneath any earlier ones.
    pub fn vlan(self, id: u16, priority: u8) -> Self {
        self.tag(0x8100, u16::from(priority) << 13 | id)
    }

    /// Adds any VLAN tag beneath any earlier ones.
    pub fn tag(mut self, ether_type: u16, control: u16) -> Self {
        self.tags.push([ether_type, control]);
        self
    }

    /// Sets the DSCP and ECN bits.
    pub fn traffic_class(self, dscp: u8, ecn: u8) -> Self {
        Self { traffic_class: dscp << 2 | ecn, ..self }
    }

    /// Gives IPv4 this many words of no-operation options.
    pub fn ip4_options(self, words: usize) -> Self {
        Self { ip4_options: vec![1; 4 * words], ..self }
    }

    /// Adds IPv6 hop-by-hop (0) or destination (60) options, `units` times 8 bytes past the first 8.
    pub fn ip6_options(mut self, protocol: u8, units: u8) -> Self {
        let mut bytes = vec![0; 7 + 8 * usize::from(units)];
        bytes[0] = units;
        self.extensions.push((protocol, bytes));
        self
    }

    /// Adds an IPv6 routing header with one address, which is still to be visited unless `is_finished`.
    pub fn ip6_routing(mut self, address: impl Into<Ipv6Addr>, is_finished: bool) -> Self {
        let address = address.into();
        let fixed = [2, 0, u8::from(!is_finished), 0, 0, 0, 0];
        self.extensions.push((ROUTING, [&fixed[..], &address.octets()].concat()));
        if !is_finished {
            self.final_destination = Some(address);
        }
        self
    }

    /// Adds an IPv6 authentication header.
    pub fn ip6_authentication(mut self) -> Self {
        self.extensions.push((AUTHENTICATION, [&[4, 0, 0][..], &[0xa5; 20]].concat()));
        self
    }

    /// Makes it a fragment at `offset` times 8 bytes. A later one keeps the bytes of its transport header,
    /// to tempt a careless parser.
    pub fn fragment(mut self, offset: u16, has_more: bool) -> Self {
        let [high, low] = (offset << 3 | u16::from(has_more)).to_be_bytes();
        self.extensions.push((FRAGMENT, vec![0, high, low, 0, 0, 0, 1]));
        Self { fragment: Some((offset, has_more)), ..self }
    }

    /// Writes this as IPv4's total length or IPv6's payload length, right or not.
    pub fn ip_length(self, length: u16) -> Self {
        Self { ip_length: Some(length), ..self }
    }

    /// Carries TCP, with the ACK flag.
    pub fn tcp(self, src_port: u16, dst_port: u16) -> Self {
        Self { transport: Transport::Tcp([src_port, dst_port]), ..self }
    }

    /// Sets the twelve bits after TCP's data offset.
    pub fn tcp_flags(self, tcp_flags: u16) -> Self {
        Self { tcp_flags, ..self }
    }

    /// Sets TCP's sequence and acknowledgement numbers.
    pub fn tcp_numbers(self, sequence: u32, acknowledgement: u32) -> Self {
        Self { tcp_numbers: [sequence, acknowledgement], ..self }
    }

    /// Carries UDP.
    pub fn udp(self, src_port: u16, dst_port: u16) -> Self {
        Self { transport: Transport::Udp([src_port, dst_port]), ..self }
    }

    /// Leaves UDP's checksum zero.
    pub fn without_udp_checksum(self) -> Self {
        Self { has_udp_checksum: false, ..self }
    }

    /// Carries ICMP, or ICMPv6 over IPv6, with a header of 8 bytes.
    pub fn icmp(self, icmp_type: u8) -> Self {
        Self { transport: Transport::Icmp(icmp_type), ..self }
    }

    /// Carries the payload directly under this IP protocol.
    pub fn protocol(self, protocol: u8) -> Self {
        Self { transport: Transport::Other(protocol), ..self }
    }

    /// Sets the bytes after the last header.
    pub fn payload(self, payload: impl Into<Vec<u8>>) -> Self {
        Self { payload: payload.into(), ..self }
    }

    /// The frame's bytes, without padding.
    #[must_use]
    pub fn build(&self) -> Vec<u8> {
        let (ether_type, body) = match self.network {
            Network::Ip4(addresses) => (0x0800, self.build_ip4(&addresses.map(|ip| ip.octets()).concat())),
            Network::Ip6([src, dst]) => (0x86dd, self.build_ip6(src, dst)),
            Network::Arp([sender, target]) => {
                let request = [0, 1, 8, 0, 6, 4, 0, 1];
                let mac = &self.eth_src.to_be_bytes()[2..];
                (0x0806, [&request, mac, &sender.octets(), &[0; 6], &target.octets(), &self.payload].concat())
            }
            Network::Other(ether_type) => (ether_type, self.payload.clone()),
        };
        let macs = [&self.eth_dst.to_be_bytes()[2..], &self.eth_src.to_be_bytes()[2..]].concat();
        [macs, words(self.tags.as_flattened()), words(&[ether_type]), body].concat()
    }

    fn build_ip4(&self, addresses: &[u8]) -> Vec<u8> {
        let (protocol, segment) = self.build_transport(1, addresses);
        let header_length = 20 + self.ip4_options.len() as u16;
        let mut header = words(&[
            0x4000 | header_length << 6 | u16::from(self.traffic_class),
            self.ip_length.unwrap_or(header_length + segment.len() as u16),
            1,
            self.fragment.map_or(0, |(offset, has_more)| u16::from(has_more) << 13 | offset),
            64 << 8 | u16::from(protocol),
            0,
        ]);
        header.extend(addresses.iter().chain(&self.ip4_options));
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        [header, segment].concat()
    }

    fn build_ip6(&self, src: Ipv6Addr, dst: Ipv6Addr) -> Vec<u8> {
        let ends = [src.octets(), self.final_destination.unwrap_or(dst).octets()].concat();
        let (mut next, mut body) = self.build_transport(58, &ends);
        for (protocol, bytes) in self.extensions.iter().rev() {
            body = [&[next], &bytes[..], &body].concat();
            next = *protocol;
        }
        let length = self.ip_length.unwrap_or(body.len() as u16);
        let header =
            words(&[0x6000 | u16::from(self.traffic_class) << 4, 0, length, u16::from(next) << 8 | 64]);
        [&header[..], &src.octets(), &dst.octets(), &body].concat()
    }

    fn build_transport(&self, icmp_protocol: u8, addresses: &[u8]) -> (u8, Vec<u8>) {
        let (protocol, header, checksum_at) = match self.transport {
            Transport::Tcp(ports) => {
                let numbers = self.tcp_numbers.map(u32::to_be_bytes).concat();
                (6, [words(&ports), numbers, words(&[0x5000 | self.tcp_flags, 0xffff, 0, 0])].concat(), 16)
            }
            Transport::Udp([src, dst]) => (17, words(&[src, dst, 8 + self.payload.len() as u16, 0]), 6),
            Transport::Icmp(icmp_type) => (icmp_protocol, vec![icmp_type, 0, 0, 0, 0, 1, 0, 1], 2),
            Transport::Other(protocol) => return (protocol, self.payload.clone()),
        };
        let mut segment = [&header[..], &self.payload].concat();
        let pseudo_header = [addresses, &words(&[protocol.into(), segment.len() as u16])].concat();
        let sum = match (protocol, checksum(&[&pseudo_header[..], &segment].concat())) {
            (1, _) => checksum(&segment),
            (17, _) if !self.has_udp_checksum => 0,
            (17, 0) => 0xffff,
            (_, sum) => sum,
        };
        segment[checksum_at..checksum_at + 2].copy_from_slice(&sum.to_be_bytes());
        (protocol, segment)
    }
}

fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(pair.get(1).copied().unwrap_or(0));
    let mut sum: u64 = bytes.chunks(2).map(word).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}
