//! Prioritized match-action tables: what the compiler produces, and every kind of switch runs.
//!
//! A frame that arrives at a switch is parsed once, and starts in table 0. In each table the first rule
//! whose conditions all hold decides; if none does, that copy is dropped. Each of the rule's actions makes
//! one copy, assigns its fields, and either outputs it or sends it on to a later table, which sees the
//! assigned values. Bytes are rewritten only on output. The outputs of one arrival are a set: those with
//! the same destination and bytes (and, on a tagged link, the same tag) count once.
//!
//! A table may first ask a question about the network's [state](crate::state), and an action may recall a field
//! of an earlier packet or lead to a write. The `Schema` says what those mean. Those parts are not
//! public API; other programs can read them from [the JSON](Network::write_json).
//!
//! [`Network::follow`] runs the plain definition of all that.

mod dot;
mod json;
mod run;
mod schema;
mod text;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub use json::JsonError;
pub use run::{Arrival, Delivery, Hit, Journey, MAX_ARRIVALS, MAX_LINKS, Output, Step};
pub(crate) use text::row_name;

#[doc(hidden)]
pub use schema::{
    Change, Column, Operand, Past, Relation, RelationId, Schema, Scope, Search, SearchId, Test, Value,
    ValueId, Variable, VariableId, Write, WriteId,
};

use crate::{Field, Location, Pattern, PortNo, SwitchId};

/// The tables of every switch, and how the switches are joined.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Network {
    /// The switches, by ascending id.
    pub switches: Vec<Switch>,
    /// Whether the program declares a topology. Without one, it can be compiled for more switches than these.
    pub has_topology: bool,
    /// The links between switches, by ascending `from`. Every other port faces a host.
    pub links: Vec<Link>,
    /// The declared hosts.
    pub hosts: Vec<Host>,
    /// Every query and pipe of the policy, indexed by [`SinkId`].
    pub sinks: Vec<Sink>,
    /// How tags are written on the wire.
    pub tag_kind: TagKind,
    /// The source files, indexed by [`SourceLine::file`].
    pub files: Vec<String>,
    /// What the network remembers between packets.
    #[doc(hidden)]
    pub schema: Schema,
}

/// One switch's pipeline.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Switch {
    /// Its number and datapath id.
    pub id: SwitchId,
    /// Its name, or else its number.
    pub name: String,
    /// What a graph file calls it; for display only.
    pub label: Option<String>,
    /// Its declared and linked ports, ascending. Frames may also use others.
    pub ports: Vec<PortNo>,
    /// Its tables, indexed by [`TableId`]. There is at least one.
    pub tables: Vec<Table>,
}

/// Rules by falling priority. A packet that matches none is dropped.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    /// The rules; the first that matches wins.
    pub rules: Vec<Rule>,
    /// What it asks of each copy that enters. Its rules then test [`Field::Answer`], and nothing else.
    #[doc(hidden)]
    pub question: Option<ValueId>,
}

impl Table {
    /// A table that asks nothing.
    pub const fn new(rules: Vec<Rule>) -> Self {
        Self { rules, question: None }
    }
}

/// A table's place in its switch's pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableId(pub u32);

/// One row of a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    /// What must all hold: at most one condition per field, in field order.
    pub conditions: Box<[Condition]>,
    /// One action per copy; none drops the packet. Rules that act alike usually share the allocation.
    pub actions: Arc<[Action]>,
    /// The source lines that the rule came from, ascending.
    pub lines: SmallVec<[SourceLine; 2]>,
}

/// A test on one field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Condition {
    /// The field.
    pub field: Field,
    /// What it must match.
    pub pattern: Pattern,
}

/// What happens to one copy of a packet.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Action {
    /// At most one assignment per field, in field order. One to a field that the packet lacks does nothing.
    pub assignments: Vec<Assignment>,
    /// Assignments of values that depend on the state, in field order, to fields that `assignments` leaves
    /// alone. All are worked out before any field changes.
    #[doc(hidden)]
    pub recalls: Vec<Recall>,
    /// Where the copy goes then.
    pub next: Next,
}

impl Action {
    /// An action that recalls nothing.
    pub const fn new(assignments: Vec<Assignment>, next: Next) -> Self {
        Self { assignments, recalls: Vec::new(), next }
    }
}

/// Gives a field a value from an earlier packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[doc(hidden)]
pub struct Recall {
    /// An assignable field.
    pub field: Field,
    /// Its new value. If there is none, the field stays as it is.
    pub value: ValueId,
}

/// Gives a field a constant value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Assignment {
    /// An assignable field.
    pub field: Field,
    /// Its new value.
    pub value: u128,
}

/// Where a copy goes after its assignments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Next {
    /// To the [`Destination`] in its `port` field, even if that is still the arrival port.
    Output,
    /// To a table with a greater id.
    Table(TableId),
    /// Nowhere: the action makes no copy, but has the step run this write. It assigns nothing.
    #[doc(hidden)]
    Write(WriteId),
}

/// What a value of the `port` field stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Destination {
    /// A physical port: the values below 2³².
    Port(PortNo),
    /// A query or pipe: 2³² plus its id.
    Sink(SinkId),
}

impl Destination {
    /// Decodes a value of the `port` field.
    pub const fn from_value(value: u128) -> Self {
        if value >> 32 == 0 { Self::Port(PortNo(value as u32)) } else { Self::Sink(SinkId(value as u32)) }
    }

    /// The value of the `port` field that stands for this destination.
    pub const fn value(self) -> u128 {
        match self {
            Self::Port(port) => port.0 as u128,
            Self::Sink(sink) => 1 << 32 | sink.0 as u128,
        }
    }
}

/// An index into [`Network::sinks`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SinkId(pub u32);

/// A destination that is not a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Sink {
    /// Copies are counted under this name.
    Query(String),
    /// Copies go to the control thread under this name.
    Pipe(String),
}

/// A port whose frames reach other switches. A two-way link is two of these.
///
/// The `tag` field is 0 when a frame arrives from a host or over an untagged link, and within a switch it
/// is a scratch register. It goes on the wire only on a tagged link, where every frame carries one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// The sending port.
    pub from: Location,
    /// Where each frame arrives, ascending; a shared segment has several.
    pub to: Vec<Location>,
    /// The tags in use, ascending and from 1; empty if the link is untagged. Links that end at the same port
    /// have the same list. A frame that arrives on a tagged link without one of these is dropped.
    ///
    /// While a controller updates a software switch, a list of VLAN tags may also hold 0, which stands for none.
    /// Then a frame that has none of the others arrives as it is.
    pub tags: Vec<u32>,
}

/// A declared host.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Host {
    /// Its name.
    pub name: String,
    /// Its IPv4 address.
    pub ip: Option<std::net::Ipv4Addr>,
    /// Its MAC address, in the low 48 bits.
    pub mac: u64,
    /// The port that it is linked to.
    pub at: Option<Location>,
}

/// How the state tag is written on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TagKind {
    /// An MPLS label, below any VLAN tags. Two of its bits say which EtherType it covers.
    #[default]
    Mpls,
    /// An outermost 802.1Q tag, whose id is the tag.
    Vlan,
}

impl TagKind {
    /// The greatest tag that fits.
    pub const fn max_tag(self) -> u32 {
        match self {
            // Labels 0 to 15 are reserved, so tag `t` takes the four labels from `4 * (t + 3)`.
            Self::Mpls => (1 << 18) - 4,
            Self::Vlan => 4094,
        }
    }
}

/// A line of a source file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceLine {
    /// An index into [`Network::files`].
    pub file: u32,
    /// The line, from 1.
    pub line: u32,
}

impl Network {
    /// The switch with this id.
    pub fn switch(&self, id: SwitchId) -> Option<&Switch> {
        let index = self.switches.binary_search_by_key(&id, |switch| switch.id).ok()?;
        Some(&self.switches[index])
    }

    /// The switch with this name or number.
    pub fn find_switch(&self, name_or_number: &str) -> Option<&Switch> {
        let by_number = || self.switch(SwitchId(name_or_number.parse().ok()?));
        self.switches.iter().find(|switch| switch.name == name_or_number).or_else(by_number)
    }

    /// The link that starts at this port.
    pub fn link_from(&self, from: Location) -> Option<&Link> {
        let index = self.links.binary_search_by_key(&from, |link| link.from).ok()?;
        Some(&self.links[index])
    }

    /// A link that ends at this port.
    pub fn link_to(&self, to: Location) -> Option<&Link> {
        self.links.iter().find(|link| link.to.contains(&to))
    }

    /// A location as users see it: `edge@2`, or `7@2` for a switch without a name.
    pub fn location_name(&self, at: Location) -> String {
        match self.switch(at.switch) {
            Some(switch) => format!("{}@{}", switch.name, at.port),
            None => at.to_string(),
        }
    }

    /// The number of rules in all tables.
    pub fn rule_count(&self) -> usize {
        self.switches.iter().flat_map(|switch| &switch.tables).map(|table| table.rules.len()).sum()
    }

    /// The most tags on one link.
    pub fn tag_count(&self) -> usize {
        self.links.iter().map(|link| link.tags.len()).max().unwrap_or(0)
    }
}
