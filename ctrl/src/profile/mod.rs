//! What a switch can do, as data.

mod exception;
mod file;

use std::collections::{BTreeMap, BTreeSet};

pub use exception::Exception;
pub use file::ProfileError;
use serde::Deserialize;

use crate::flow::MatchField;

/// What a kind of switch can do. `docs/profiles.md` describes the file that it is read from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// A shipped profile's name, or the path of the file.
    pub name: String,
    /// The oldest version of OpenFlow that can carry its flows.
    pub openflow: Version,
    /// How many tables there are, from 0 up, each of which can go to any later one.
    pub tables: u8,
    /// How many flows they hold in all.
    pub rules: usize,
    /// How many groups of type `all` there may be.
    pub groups: usize,
    /// How many of the metadata's low bits can be written and matched.
    pub metadata_bits: u32,
    /// The greatest port number. The least is 1.
    pub max_port: u32,
    /// How many VLAN tags the switch reads past and keeps, the state tag included.
    pub vlan_depth: u8,
    /// Whether it reads IPv6 headers.
    pub ipv6: bool,
    /// Whether it has Open vSwitch's actions: `clone`, `resubmit` and `load`.
    pub ovs_actions: bool,
    /// The fields that it matches, and with which masks.
    pub matches: BTreeMap<MatchField, Masks>,
    /// The fields that it sets.
    pub sets: BTreeSet<MatchField>,
    /// The frames that it may treat otherwise than the language does.
    pub inexact: BTreeSet<Exception>,
}

/// A version of OpenFlow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[non_exhaustive]
pub enum Version {
    /// OpenFlow 1.0.
    #[serde(rename = "1.0")]
    V1_0,
    /// OpenFlow 1.3.
    #[serde(rename = "1.3")]
    V1_3,
}

/// The masks that a field can be matched with, from fewest to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Masks {
    /// None: one value at a time.
    Exact,
    /// Leading bits.
    Prefix,
    /// Any bits.
    Any,
}

/// What a switch says of itself. Whatever it does not say is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[doc(hidden)]
pub struct Report {
    /// The version that the connection speaks.
    pub openflow: Option<Version>,
    /// See [`Profile::tables`].
    pub tables: Option<u8>,
    /// See [`Profile::rules`].
    pub rules: Option<usize>,
    /// See [`Profile::groups`].
    pub groups: Option<usize>,
    /// See [`Profile::metadata_bits`].
    pub metadata_bits: Option<u32>,
    /// See [`Profile::ovs_actions`].
    pub ovs_actions: Option<bool>,
    /// See [`Profile::matches`].
    pub matches: Option<BTreeMap<MatchField, Masks>>,
    /// See [`Profile::sets`].
    pub sets: Option<BTreeSet<MatchField>>,
}

impl Profile {
    /// What both this profile and the switch's own report allow.
    #[must_use]
    #[doc(hidden)]
    pub fn narrowed(&self, report: &Report) -> Self {
        let mut profile = self.clone();
        if report.openflow == Some(Version::V1_0) {
            profile.keep_to_1_0();
        }
        profile.narrow(report);
        profile
    }

    fn narrow(&mut self, report: &Report) {
        fn lessen<T: Ord + Copy>(own: &mut T, reported: Option<T>) {
            *own = reported.map_or(*own, |reported| reported.min(*own));
        }
        lessen(&mut self.openflow, report.openflow);
        lessen(&mut self.tables, report.tables.map(|tables| tables.max(1)));
        lessen(&mut self.rules, report.rules);
        lessen(&mut self.groups, report.groups);
        lessen(&mut self.metadata_bits, report.metadata_bits);
        lessen(&mut self.ovs_actions, report.ovs_actions);
        if let Some(reported) = &report.matches {
            self.matches.retain(|field, masks| {
                lessen(masks, reported.get(field).copied());
                reported.contains_key(field)
            });
        }
        if let Some(reported) = &report.sets {
            self.sets.retain(|field| reported.contains(field));
        }
        if !self.matches.contains_key(&MatchField::IpFrag) {
            self.inexact.insert(Exception::Fragments);
        }
    }

    /// Takes away all that OpenFlow 1.0 has no words for, which is what `of10` lacks.
    fn keep_to_1_0(&mut self) {
        let most = Self::of10();
        self.ipv6 = false;
        self.vlan_depth = self.vlan_depth.min(most.vlan_depth);
        self.max_port = self.max_port.min(most.max_port);
        self.narrow(&Report {
            openflow: Some(most.openflow),
            tables: Some(most.tables),
            rules: None,
            groups: Some(most.groups),
            metadata_bits: Some(most.metadata_bits),
            ovs_actions: Some(most.ovs_actions),
            matches: Some(most.matches),
            sets: Some(most.sets),
        });
    }
}
