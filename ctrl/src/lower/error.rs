//! What a policy needs and a switch lacks.

use std::fmt;

use tagline_compiler::Field;
use tagline_compiler::tables::{Network, SourceLine};

use super::carrier::carriers;
use super::row::Lines;
use crate::flow::MatchField;

/// A rule may stem from very many lines.
const MAX_LINES_SHOWN: usize = 4;
const MAX_TEXT_SHOWN: usize = 160;

/// A policy needs more than a profile has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{places}switch {switch} needs {feature}, which the profile {profile} lacks")]
#[non_exhaustive]
pub struct LowerError {
    /// The switch's name.
    pub switch: String,
    /// The profile's name.
    pub profile: String,
    /// What is missing.
    pub feature: Feature,
    /// The source lines of the rule that needs it.
    pub lines: Vec<SourceLine>,
    places: String,
}

/// Something that a switch may lack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Feature {
    /// Matching a field.
    Match(MatchField),
    /// Setting a field.
    Set(MatchField),
    /// Masks on a field, where there are too many values to list.
    Masks(MatchField),
    /// Reading IPv6, for this field.
    Ipv6(Field),
    /// A port with this number.
    Port(u32),
    /// Groups or `clone`, for copies whose changes cannot be undone.
    Copies,
    /// `clone`, for a copy that a bucket cannot make.
    Clone,
    /// `resubmit`, for several copies that go on to later tables.
    Resubmit,
    /// More than this many groups.
    Groups(usize),
    /// More than this many rules.
    Rules(usize),
    /// More tables, as the flattened pipeline does not fit.
    Tables {
        /// How many tables the compiler made.
        needed: usize,
        /// How many rules fit.
        rules: usize,
    },
    /// More than 16 bits of priority.
    Priorities,
    /// More metadata.
    Metadata,
    /// A VLAN tag that the policy assigns, under a state tag.
    VlanUnderState,
    /// State tags as MPLS labels.
    Mpls,
    /// Tables: the network has none for this switch.
    Switch,
    /// Variables or facts. Such tables are lowered at a [`Moment`](super::Moment).
    State,
}

/// A missing feature, and the lines that need it.
#[derive(Clone, Debug)]
pub(super) struct Shortfall {
    pub feature: Feature,
    lines: Lines,
}

impl Feature {
    pub(super) fn at(self, lines: &Lines) -> Shortfall {
        Shortfall { feature: self, lines: lines.clone() }
    }

    /// Whether it is room, of which smaller tables would need less.
    pub(crate) fn is_room(self) -> bool {
        matches!(self, Self::Groups(_) | Self::Rules(_) | Self::Tables { .. } | Self::Priorities)
    }

    /// The policy's field that the feature is about, if it is about one.
    pub fn field(self) -> Option<Field> {
        match self {
            Self::Match(field) | Self::Set(field) | Self::Masks(field) => Field::ALL
                .iter()
                .copied()
                .find(|&own| carriers(own).iter().any(|carrier| carrier.field == field)),
            Self::Ipv6(field) => Some(field),
            Self::Port(_) => Some(Field::Port),
            Self::VlanUnderState => Some(Field::VlanId),
            _ => None,
        }
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = |field: MatchField| match self.field() {
            Some(own) => format!("`{own}` ({field})"),
            None => field.to_string(),
        };
        match *self {
            Self::Match(field) => write!(f, "a match on {}", named(field)),
            Self::Set(field) => write!(f, "an action that sets {}", named(field)),
            Self::Masks(field) => write!(f, "masks on {}, or room for a rule per value", named(field)),
            Self::Ipv6(field) => write!(f, "IPv6 support for `{field}`"),
            Self::Port(port) => write!(f, "a port numbered {port}"),
            Self::Copies => f.write_str("groups, so that one copy's rewrite does not leak into the next"),
            Self::Clone => f.write_str("the `clone` action, for copies that each change two VLAN tags"),
            Self::Resubmit => {
                f.write_str("the `resubmit` action, for several copies that go on to later tables")
            }
            Self::Groups(most) => write!(f, "room for more than {most} groups"),
            Self::Rules(most) => write!(f, "capacity for more than {most} rules"),
            Self::Tables { needed, rules } => {
                write!(f, "{needed} tables, or capacity for more than {rules} rules once they are flattened")
            }
            Self::Priorities => f.write_str("more than 65536 priorities"),
            Self::Metadata => f.write_str("more metadata bits"),
            Self::VlanUnderState => f.write_str(
                "several tables and two VLAN tags, to carry an assigned `vlanId` under a state tag",
            ),
            Self::Mpls => f.write_str("MPLS state tags (use `--tags vlan`)"),
            Self::State => f.write_str("state of its own"),
            Self::Switch => f.write_str("a place in the policy's topology"),
        }
    }
}

impl LowerError {
    pub(super) fn new(shortfall: &Shortfall, network: &Network, switch: String, profile: String) -> Self {
        let Shortfall { feature, lines } = shortfall;
        Self { switch, profile, feature: *feature, lines: lines.to_vec(), places: prefix(network, lines) }
    }

    /// The message with the text of its lines: only those that mention the field at fault, if any does.
    pub fn report<'t>(&self, network: &Network, text_of: impl Fn(SourceLine) -> Option<&'t str>) -> String {
        let mentions_field = |line: &SourceLine| {
            let mut words = text_of(*line).unwrap_or("").split(|letter: char| !letter.is_alphanumeric());
            words.any(|word| Field::from_name(word).is_some_and(|field| Some(field) == self.feature.field()))
        };
        let mut lines = self.lines.clone();
        if lines.iter().any(mentions_field) {
            lines.retain(mentions_field);
        }
        let mut report = Self { places: prefix(network, &lines), ..self.clone() }.to_string();
        for &line in lines.iter().take(MAX_LINES_SHOWN) {
            if let Some(text) = text_of(line) {
                report += &format!("\n{:>5} | {text:.MAX_TEXT_SHOWN$}", line.line);
            }
        }
        report
    }
}

fn prefix(network: &Network, lines: &[SourceLine]) -> String {
    let places = super::text::places(network, &lines[..lines.len().min(MAX_LINES_SHOWN)]);
    if places.is_empty() { places } else { places + ": " }
}
