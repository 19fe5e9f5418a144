//! Link types, and the Ethernet header that frames of the other supported ones are given.

use std::fmt;

use super::record::Order;

const IP4: u16 = 0x0800;
const IP6: u16 = 0x86dd;
const NO_MAC: [u8; 6] = [0; 6];
const MAX_802_3_LENGTH: u32 = 1500;

/// The kind of header that a capture's frames start with: a `LINKTYPE_` number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkType(pub u16);

#[derive(Clone, Copy)]
enum Header {
    Ethernet,
    Cooked1,
    Cooked2,
    Loopback,
    RawIp,
    Raw(u16),
}

impl LinkType {
    pub(crate) const ETHERNET: Self = Self(1);

    fn header(self) -> Option<Header> {
        Some(match self.0 {
            1 => Header::Ethernet,
            113 => Header::Cooked1,
            276 => Header::Cooked2,
            0 | 108 => Header::Loopback,
            // 12 and 14 are `DLT_RAW` on Linux and on OpenBSD, which some programs write unconverted.
            12 | 14 | 101 => Header::RawIp,
            228 => Header::Raw(IP4),
            229 => Header::Raw(IP6),
            _ => return None,
        })
    }

    pub(crate) fn is_supported(self) -> bool {
        self.header().is_some()
    }

    /// Appends a frame of this supported type to `out` as an Ethernet frame, and gives its original length as
    /// one. A frame that ends within its own header has no bytes left.
    pub(crate) fn append_as_ethernet(self, frame: &[u8], original_length: u32, out: &mut Vec<u8>) -> u32 {
        let header = self.header().unwrap_or(Header::Ethernet);
        let header_length = match header {
            Header::Ethernet => {
                out.extend_from_slice(frame);
                return original_length;
            }
            Header::Cooked1 => 16,
            Header::Cooked2 => 20,
            Header::Loopback => 4,
            Header::RawIp | Header::Raw(_) => 0,
        };
        let payload_length = original_length.saturating_sub(header_length as u32);
        if let Some(payload) = frame.get(header_length..) {
            let word = |at| Order::Big.u16(frame, at);
            let (macs, ether_type) = match header {
                Header::Cooked1 => {
                    (cooked_macs(word(0), word(4), &frame[6..]), cooked_type(word(14), payload_length))
                }
                Header::Cooked2 => (
                    cooked_macs(frame[10].into(), frame[11].into(), &frame[12..]),
                    cooked_type(word(0), payload_length),
                ),
                Header::Loopback => ([NO_MAC; 2], loopback_type(frame)),
                Header::Raw(ether_type) => ([NO_MAC; 2], ether_type),
                Header::RawIp | Header::Ethernet => ([NO_MAC; 2], ip_version_type(frame)),
            };
            out.extend_from_slice(macs.as_flattened());
            out.extend_from_slice(&ether_type.to_be_bytes());
            out.extend_from_slice(payload);
        }
        payload_length.saturating_add(14)
    }

    /// The names of the unsupported types that people meet.
    fn name(self) -> Option<&'static str> {
        Some(match self.0 {
            6 => "IEEE802_5, Token Ring",
            7 | 129 => "ARCNET",
            8 => "SLIP",
            9 => "PPP",
            10 => "FDDI",
            50 => "PPP_HDLC",
            51 => "PPP_ETHER",
            100 => "ATM_RFC1483",
            104 => "C_HDLC, Cisco HDLC",
            105 => "IEEE802_11, 802.11 Wi-Fi",
            107 => "FRELAY, Frame Relay",
            109 => "ENC, IPsec",
            117 => "PFLOG",
            119 => "IEEE802_11_PRISM, 802.11 Wi-Fi",
            123 => "SUNATM",
            127 => "IEEE802_11_RADIOTAP, 802.11 Wi-Fi",
            139..=141 => "MTP, SS7",
            143 => "DOCSIS",
            147..=162 => "USER, private use",
            163 => "IEEE802_11_AVS, 802.11 Wi-Fi",
            178 => "JUNIPER_ETHER",
            187 | 201 => "BLUETOOTH_HCI_H4",
            189 | 220 => "USB_LINUX",
            192 => "PPI",
            195 | 215 | 230 | 283 => "IEEE802_15_4",
            197 => "ERF",
            204 => "PPP_WITH_DIR",
            227 => "CAN_SOCKETCAN",
            231 => "DBUS",
            239 => "NFLOG",
            242 => "IPOIB",
            247 => "INFINIBAND",
            249 => "USBPCAP",
            251 | 256 => "BLUETOOTH_LE_LL",
            252 => "WIRESHARK_UPPER_PDU",
            253 => "NETLINK",
            258 => "PKTAP",
            _ => return None,
        })
    }
}

impl fmt::Display for LinkType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => write!(f, "{} ({name})", self.0),
            None => self.0.fmt(f),
        }
    }
}

/// The destination and source. A cooked header keeps only the sender's address.
fn cooked_macs(packet_type: u16, address_length: u16, address: &[u8]) -> [[u8; 6]; 2] {
    const BROADCAST: u16 = 1;
    let source = address.first_chunk().filter(|_| address_length == 6).unwrap_or(&NO_MAC);
    [if packet_type == BROADCAST { [0xff; 6] } else { NO_MAC }, *source]
}

fn cooked_type(protocol: u16, payload_length: u32) -> u16 {
    match protocol {
        // Linux's numbers for 802.3 frames, which had their length in this place.
        1 | 4 => payload_length.min(MAX_802_3_LENGTH) as u16,
        _ => protocol,
    }
}

/// The address family is in the capturing machine's byte order, and each system numbers IPv6 in its own way.
fn loopback_type(frame: &[u8]) -> u16 {
    match Order::Little.u32(frame, 0).min(Order::Big.u32(frame, 0)) {
        2 => IP4,
        10 | 23 | 24 | 28 | 30 => IP6,
        _ => 0,
    }
}

fn ip_version_type(packet: &[u8]) -> u16 {
    match packet.first().map(|byte| byte >> 4) {
        Some(4) => IP4,
        Some(6) => IP6,
        _ => 0,
    }
}
