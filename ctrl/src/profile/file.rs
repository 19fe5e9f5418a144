//! Reads profiles: the shipped ones, and a user's own.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read};
use std::num::NonZero;
use std::path::Path;

use serde::Deserialize;

use super::{Exception, Masks, Profile, Report, Version};
use crate::flow::MatchField;

const FORMAT_VERSION: u32 = 1;
const MAX_FILE_BYTES: u64 = 1 << 20;
/// OpenFlow 1.3 gives the numbers above this one special meanings.
const MAX_PORT: u32 = 0xffff_ff00;

const SHIPPED: [(&str, &str); 3] = [
    ("ovs", include_str!("../../profiles/ovs.toml")),
    ("of13", include_str!("../../profiles/of13.toml")),
    ("of10", include_str!("../../profiles/of10.toml")),
];

/// Why a profile cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ProfileError {
    /// It is neither shipped nor a file that can be read.
    #[error("`{name}` is not a shipped profile (ovs, of13 or of10), nor a file that can be read: {source}")]
    Unreadable {
        /// What the user called it.
        name: String,
        /// What the system said.
        source: io::Error,
    },
    /// The file says something wrong.
    #[error("in the profile {name}: {reason}")]
    Invalid {
        /// The file.
        name: String,
        /// What is wrong, and where.
        reason: String,
    },
}

/// Read first, since a later format may have any other keys.
#[derive(Deserialize)]
struct Versioned {
    version: Option<u32>,
}

/// A file's keys. Those that it leaves out come from `base`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    #[serde(rename = "version")]
    _version: u32,
    base: Option<String>,
    openflow: Option<Version>,
    tables: Option<NonZero<u8>>,
    rules: Option<NonZero<usize>>,
    groups: Option<usize>,
    metadata_bits: Option<u32>,
    max_port: Option<NonZero<u32>>,
    vlan_depth: Option<u8>,
    ipv6: Option<bool>,
    ovs_actions: Option<bool>,
    set: Option<BTreeSet<MatchField>>,
    inexact: Option<BTreeSet<Exception>>,
    #[serde(rename = "match")]
    matches: Option<BTreeMap<MatchField, Masks>>,
}

impl Profile {
    /// The shipped profile of this name: `ovs`, `of13` or `of10`.
    pub fn shipped(name: &str) -> Option<Self> {
        let (name, text) = SHIPPED.iter().find(|shipped| shipped.0.eq_ignore_ascii_case(name))?;
        Some(read(name, text).expect("the shipped profiles are tested"))
    }

    /// Open vSwitch, with its extensions.
    pub fn ovs() -> Self {
        Self::shipped("ovs").expect("it is shipped")
    }

    /// A cautious single table of OpenFlow 1.3.
    pub fn of13() -> Self {
        Self::shipped("of13").expect("it is shipped")
    }

    /// OpenFlow 1.0.
    pub fn of10() -> Self {
        Self::shipped("of10").expect("it is shipped")
    }

    /// The shipped profile of this name, or else the one in this file.
    pub fn load(name_or_path: impl AsRef<Path>) -> Result<Self, ProfileError> {
        let path = name_or_path.as_ref();
        let name = path.display().to_string();
        if let Some(shipped) = Self::shipped(&name) {
            return Ok(shipped);
        }
        let mut bytes = Vec::new();
        match File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
            Ok(length) if length as u64 > MAX_FILE_BYTES => {
                Err(ProfileError::Invalid { name, reason: "the file is too large to be one".into() })
            }
            Ok(_) => Self::parse(&name, &bytes),
            Err(source) => Err(ProfileError::Unreadable { name, source }),
        }
    }

    /// Reads the contents of a profile's file, which `name` names in messages.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, ProfileError> {
        let profile = read(name, &decode(bytes)).and_then(consistent);
        profile.map_err(|reason| ProfileError::Invalid { name: name.into(), reason })
    }
}

/// Only comments can hold more than ASCII, so a legacy code page does no harm.
fn decode(bytes: &[u8]) -> String {
    let encoding = match bytes {
        [1..=0x7f, 0, ..] => encoding_rs::UTF_16LE,
        [0, 1..=0x7f, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    let text = encoding.decode(bytes).0;
    let text = text.trim_end_matches(['\x1a', '\0']).replace("\r\n", "\n").replace('\r', "\n");
    text.replace('\u{a0}', " ")
        .replace(['\u{201c}', '\u{201d}', '\u{201e}'], "\"")
        .replace(['\u{2018}', '\u{2019}'], "'")
}

fn read(name: &str, text: &str) -> Result<Profile, String> {
    let located = |error: toml::de::Error| error.to_string().trim_end().to_owned();
    match toml::from_str::<Versioned>(text).map_err(located)?.version {
        Some(FORMAT_VERSION) => {}
        Some(other) => {
            return Err(format!("its `version` is {other}, and this program reads {FORMAT_VERSION}"));
        }
        None => return Err(format!("it must start with `version = {FORMAT_VERSION}`")),
    }
    let keys: Keys = toml::from_str(text).map_err(located)?;
    let unknown = |base| format!("`base` is `{base}`, which is not one of ovs, of13 and of10");
    let base = keys.base.map(|base| Profile::shipped(&base).ok_or_else(|| unknown(base))).transpose()?;
    macro_rules! key {
        ($name:literal, $given:expr, $field:ident) => {
            $given.or_else(|| base.as_ref().map(|base| base.$field.to_owned())).ok_or(concat!(
                "`",
                $name,
                "` is missing, and there is no `base` to take it from"
            ))?
        };
    }
    Ok(Profile {
        name: name.into(),
        openflow: key!("openflow", keys.openflow, openflow),
        tables: key!("tables", keys.tables.map(NonZero::get), tables),
        rules: key!("rules", keys.rules.map(NonZero::get), rules),
        groups: key!("groups", keys.groups, groups),
        metadata_bits: key!("metadata_bits", keys.metadata_bits, metadata_bits),
        max_port: key!("max_port", keys.max_port.map(NonZero::get), max_port),
        vlan_depth: key!("vlan_depth", keys.vlan_depth, vlan_depth),
        ipv6: key!("ipv6", keys.ipv6, ipv6),
        ovs_actions: key!("ovs_actions", keys.ovs_actions, ovs_actions),
        matches: key!("[match]", keys.matches, matches),
        sets: key!("set", keys.set, sets),
        inexact: key!("inexact", keys.inexact, inexact),
    })
}

/// Refuses what no switch can have, and adds the exceptions that follow from what this one lacks.
fn consistent(profile: Profile) -> Result<Profile, String> {
    if profile.metadata_bits > u64::BITS {
        return Err(format!("`metadata_bits` is {}, and metadata has 64", profile.metadata_bits));
    }
    if profile.max_port > MAX_PORT {
        return Err(format!("`max_port` is {}, and OpenFlow's ports end at {MAX_PORT}", profile.max_port));
    }
    let unmaskable = [MatchField::InPort, MatchField::EthType, MatchField::IpProto];
    if let Some(field) = unmaskable.iter().find(|field| profile.matches.get(field) > Some(&Masks::Exact)) {
        return Err(format!("OpenFlow has no masks on `{field}`, so it must be \"exact\""));
    }
    let spoken = profile.narrowed(&Report { openflow: Some(profile.openflow), ..Report::default() });
    let excess = [
        ("tables", spoken.tables != profile.tables),
        ("groups", spoken.groups != profile.groups),
        ("metadata_bits", spoken.metadata_bits != profile.metadata_bits),
        ("max_port", spoken.max_port != profile.max_port),
        ("vlan_depth", spoken.vlan_depth != profile.vlan_depth),
        ("ipv6", spoken.ipv6 != profile.ipv6),
        ("ovs_actions", spoken.ovs_actions != profile.ovs_actions),
        ("[match]", spoken.matches != profile.matches),
        ("set", spoken.sets != profile.sets),
    ];
    match excess.iter().find(|key| key.1) {
        Some((key, _)) => Err(format!("`{key}` asks for more than OpenFlow 1.0 has; see the profile of10")),
        None => Ok(spoken),
    }
}
