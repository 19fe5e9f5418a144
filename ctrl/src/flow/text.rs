//! Flows and groups as `ovs-ofctl` reads them.

use std::fmt::{self, Display, Formatter};

use tagline_compiler::Field;

use super::{Action, FRAGMENT_LATER, FieldMatch, Flow, Group, Instructions, Match, MatchField, VLAN_PRESENT};

impl Display for Flow {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "table={},priority={},", self.table, self.priority)?;
        self.matches.fields().iter().try_for_each(|test| write!(f, "{test},"))?;
        write!(f, "actions={}", self.instructions)
    }
}

impl Display for Match {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        list(self.fields()).fmt(f)
    }
}

impl Display for FieldMatch {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { field, value, mask } = *self;
        let is_prefix = mask | mask.wrapping_sub(1) & field.all_ones() == field.all_ones();
        match field {
            MatchField::VlanVid if !self.is_exact() => write!(f, "vlan_tci={value:#06x}/{mask:#06x}"),
            MatchField::VlanVid if value == 0 => f.write_str("dl_vlan=0xffff"),
            MatchField::VlanVid => write!(f, "dl_vlan={}", value & !VLAN_PRESENT),
            MatchField::IpFrag if (value, mask) == (0, FRAGMENT_LATER) => f.write_str("ip_frag=not_later"),
            _ if self.is_exact() && field != MatchField::TcpFlags => {
                write!(f, "{}={}", name(field), show(field, value))
            }
            _ => match written_like(field) {
                Some(like) if is_prefix && like != Field::EthDst => {
                    write!(f, "{}={}/{}", name(field), like.show(value), mask.count_ones())
                }
                Some(like) => write!(f, "{}={}/{}", name(field), like.show(value), like.show(mask)),
                None => write!(f, "{}={value:#x}/{mask:#x}", name(field)),
            },
        }
    }
}

impl Display for Instructions {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut parts: Vec<String> = self.apply.iter().map(Action::to_string).collect();
        parts.extend(
            self.write_metadata.map(|write| format!("write_metadata:{:#x}/{:#x}", write.value, write.mask)),
        );
        parts.extend(self.goto.map(|table| format!("goto_table:{table}")));
        if parts.is_empty() { f.write_str("drop") } else { list(&parts).fmt(f) }
    }
}

impl Display for Action {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Output(port) => write!(f, "output:{port}"),
            Self::OutputInPort => f.write_str("IN_PORT"),
            Self::OutputController => f.write_str("CONTROLLER:65535"),
            Self::SetField(field, value) => write!(f, "set_field:{}->{}", show(field, value), name(field)),
            Self::PushVlan => f.write_str("push_vlan:0x8100"),
            Self::PopVlan => f.write_str("pop_vlan"),
            Self::Group(id) => write!(f, "group:{id}"),
            Self::Clone(ref actions) => write!(f, "clone({})", list(actions)),
            Self::Resubmit(table) => write!(f, "resubmit(,{table})"),
            Self::LoadMetadata { offset, bits, value } => {
                write!(
                    f,
                    "load:{value:#x}->OXM_OF_METADATA[{offset}..{}]",
                    u32::from(offset) + u32::from(bits.max(1)) - 1
                )
            }
            Self::Reparse => f.write_str("encap(nsh),decap()"),
            Self::ClearInPort => f.write_str("load:0->NXM_OF_IN_PORT[]"),
        }
    }
}

impl Display for Group {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "group_id={},type=all", self.id)?;
        self.buckets.iter().try_for_each(|bucket| write!(f, ",bucket=actions={}", list(bucket)))
    }
}

fn list(items: &[impl Display]) -> impl Display {
    fmt::from_fn(move |f| {
        items
            .iter()
            .enumerate()
            .try_for_each(|(index, item)| write!(f, "{}{item}", if index == 0 { "" } else { "," }))
    })
}

fn name(field: MatchField) -> &'static str {
    match field {
        MatchField::Ipv4Src => "ip_src",
        MatchField::Ipv4Dst => "ip_dst",
        MatchField::Icmpv4Type => "icmp_type",
        _ => field.name(),
    }
}

/// A policy's field that has the same kind of address, if this one is an address.
fn written_like(field: MatchField) -> Option<Field> {
    match field {
        MatchField::EthDst | MatchField::EthSrc => Some(Field::EthDst),
        MatchField::Ipv4Src | MatchField::Ipv4Dst | MatchField::ArpSpa | MatchField::ArpTpa => {
            Some(Field::Ip4Dst)
        }
        MatchField::Ipv6Src | MatchField::Ipv6Dst => Some(Field::Ip6Dst),
        _ => None,
    }
}

fn show(field: MatchField, value: u128) -> impl Display {
    fmt::from_fn(move |f| match (written_like(field), field) {
        (Some(like), _) => like.show(value).fmt(f),
        (None, MatchField::EthType | MatchField::VlanVid | MatchField::Metadata) => write!(f, "{value:#06x}"),
        (None, _) => write!(f, "{value}"),
    })
}
