//! A switch at the other end of a connection: what it is, what it holds, and changing that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use tagline_compiler::{PortNo, SwitchId};

use super::connection::{Connection, Failure, Fault};
use super::inspect::Origins;
use super::update::{Change, Holding, Subject, Work, cookie};
use super::wire::{
    self, Bundle, Command, Entry, Features, Malformed, Message, PortCounts, Request, TableFeatures,
};
use super::{Options, lock};
use crate::flow::{FieldMatch, Match, MatchField};
use crate::profile::{Masks, Profile, Report, Version};

/// The longest answer about a switch itself, and about its flows, of which it may hold more for each that is wanted.
const MAX_FACTS_LEN: usize = 4 << 20;
const MAX_FLOWS_LEN: usize = 64 << 20;
const LEN_PER_FLOW: usize = 1 << 10;
/// Hardware is slow to take flows, so it is asked to confirm after this many.
const FLOWS_PER_BARRIER: usize = 256;
/// What a packet-out has room for.
const MAX_FRAME_LEN: usize = 0xffff - 40;

pub struct Session {
    pub connection: Arc<Connection>,
    pub id: SwitchId,
    /// Where it is and what it is, for people.
    pub description: String,
    /// Narrowed by what the switch reports.
    pub profile: Profile,
    pub has_bundles: bool,
    /// Whether it forwards from a cache that lags behind its flows, as Open vSwitch does.
    pub has_cache: bool,
    pub ports: Mutex<BTreeSet<PortNo>>,
    pub flow_mods: AtomicU64,
    /// Whether the ledger has had its first reading.
    pub is_surveyed: AtomicBool,
    /// Whether an inspection is waiting for it.
    pub is_inspected: AtomicBool,
    pub origins: Mutex<Origins>,
    /// Held while a bundle is open, since an exchange in between would put its refusals out of place.
    pub bundling: Mutex<()>,
}

/// Why a switch has not done all its work.
pub enum Setback {
    /// It refused, as described, after so many steps may have taken effect.
    Refused {
        why: String,
        steps: usize,
    },
    Lost,
}

/// A list, or `None` if the switch will not give it.
fn list(connection: &Connection, request: Request<'_>, max_len: usize) -> Result<Option<Vec<u8>>, Fault> {
    match connection.ask(request, max_len) {
        Ok(Message::Part { items, .. }) => Ok(Some(items)),
        Ok(_) => Err(Malformed("an answer is of the wrong type").into()),
        Err(Failure::Lost(fault)) => Err(fault),
        Err(_) => Ok(None),
    }
}

/// Whether the switch carries out these requests.
fn accepts<'a>(
    connection: &Connection,
    requests: impl IntoIterator<Item = Request<'a>>,
) -> Result<bool, Fault> {
    match connection.command(requests) {
        Err(Failure::Lost(fault)) => Err(fault),
        outcome => Ok(outcome.is_ok()),
    }
}

impl Session {
    /// Asks a switch about itself. It changes nothing.
    pub fn new(connection: Arc<Connection>, address: &str, options: &Options) -> Result<Self, Fault> {
        let features = match connection.ask(Request::Features, 0) {
            Ok(Message::Features(features)) => features,
            Err(Failure::Lost(fault)) => return Err(fault),
            _ => return Err(Fault::Unwanted("it will not say which switch it is".into())),
        };
        let (version, facts) = (connection.version, |request| list(&connection, request, MAX_FACTS_LEN));
        let [maker, hardware, software] =
            facts(Request::Description)?.and_then(|items| wire::description(&items).ok()).unwrap_or_default();
        let is_ovs = maker.starts_with("Nicira") || hardware == "Open vSwitch";
        let profile = options.profile.clone().unwrap_or_else(|| match version {
            Version::V1_0 => Profile::of10(),
            Version::V1_3 if is_ovs => Profile::ovs(),
            Version::V1_3 => Profile::of13(),
        });
        let mut report =
            Report { openflow: Some(version), tables: Some(features.tables), ..Report::default() };
        let (mut ports, mut has_bundles) = (features.ports.clone(), false);
        if version == Version::V1_0 {
            report_features(&features, &mut report);
            report.rules = facts(Request::Tables)?.and_then(|items| wire::table_capacity(&items).ok());
        } else {
            ports = wire::ports(version, &facts(Request::Ports)?.unwrap_or_default())?;
            let tables =
                facts(Request::Tables)?.and_then(|items| wire::tables(&items).ok()).unwrap_or_default();
            report_tables(&tables, profile.tables, is_ovs, &mut report);
            let groups = facts(Request::GroupFeatures)?.and_then(|items| wire::group_capacity(&items).ok());
            report.groups = Some(groups.unwrap_or(0));
            has_bundles = options.uses_bundles
                && accepts(&connection, [Bundle::Open, Bundle::Discard].map(Request::Bundle))?;
        }
        // Some switches say that their tables hold nothing.
        report.rules = report.rules.filter(|&rules| rules > 0);
        let openflow = if version == Version::V1_0 { "1.0" } else { "1.3" };
        let kind = format!("{hardware} {software}");
        let description =
            format!("{address}, {}, OpenFlow {openflow}, profile {}", kind.trim(), profile.name);
        Ok(Self {
            connection,
            id: SwitchId(features.datapath_id),
            description,
            profile: profile.narrowed(&report),
            has_bundles,
            has_cache: is_ovs,
            ports: Mutex::new(ports.into_iter().collect()),
            flow_mods: AtomicU64::new(0),
            is_surveyed: AtomicBool::new(false),
            is_inspected: AtomicBool::new(false),
            origins: Mutex::default(),
            bundling: Mutex::default(),
        })
    }

    /// Sets how it treats fragments, and has it send whole frames to this controller.
    pub fn configure(&self) -> Result<(), Fault> {
        let matches_fragments = self.profile.matches.contains_key(&MatchField::IpFrag);
        match accepts(&self.connection, [Request::Configure { matches_fragments }])? {
            false if matches_fragments => {
                Err(Fault::Unwanted("it cannot match fragments as its profile says".into()))
            }
            _ => Ok(()),
        }
    }

    /// The flows whose cookies have these bits, and perhaps others. `rules` is the policy's size. A failure
    /// closes the connection.
    pub fn flows(&self, cookie_bits: u64, rules: usize) -> Option<Vec<Entry>> {
        let max_len = rules.saturating_mul(LEN_PER_FLOW).saturating_add(MAX_FLOWS_LEN);
        self.or_close(|| {
            let items = list(&self.connection, Request::Flows { cookie_bits }, max_len)?;
            let items = items.ok_or_else(|| Fault::Unwanted("it will not list its flows".into()))?;
            Ok(wire::flows(self.connection.version, &items)?)
        })
    }

    /// There are none if the switch will not say, or makes no sense. `None` if the connection is lost.
    pub fn port_counts(&self) -> Option<Vec<PortCounts>> {
        let items = self.or_close(|| list(&self.connection, Request::PortCounts, MAX_FACTS_LEN))?;
        Some(wire::port_counts(self.connection.version, &items.unwrap_or_default()).unwrap_or_default())
    }

    /// Reads all that a plan starts from. A failure closes the connection.
    pub fn survey(&self, name: String, rules: usize) -> Option<Subject> {
        let (ours, foreign) =
            self.flows(0, rules)?.into_iter().partition(|entry| cookie::role(entry.cookie).is_some());
        let groups = self.or_close(|| match self.connection.version {
            Version::V1_0 => Ok(Vec::new()),
            Version::V1_3 => Ok(wire::groups(
                &list(&self.connection, Request::Groups, MAX_FLOWS_LEN)?.unwrap_or_default(),
            )?),
        })?;
        Some(Subject {
            id: self.id,
            name,
            profile: self.profile.clone(),
            openflow: self.connection.version,
            has_bundles: self.has_bundles,
            ports: lock(&self.ports).clone(),
            holding: Holding { ours, foreign, groups },
            frozen: None,
        })
    }

    pub fn or_close<T>(&self, attempt: impl FnOnce() -> Result<T, Fault>) -> Option<T> {
        attempt().map_err(|fault| self.connection.close(fault)).ok()
    }

    /// Has a switch with a cache go through it now. Any flow-mod does that, even the deletion of a flow that
    /// cannot be there.
    pub fn refresh_cache(&self) {
        let from_controller = FieldMatch::exact(MatchField::InPort, wire::CONTROLLER.into());
        let matches = Match::default().and(from_controller).unwrap_or_default();
        let entry = &Entry { matches, cookie: cookie::new(cookie::Role::Base, 0, None), ..Entry::default() };
        let request =
            Request::Flow { command: Command::Delete, entry, reports_removal: false, is_bundled: false };
        // A lost connection is found out elsewhere.
        let _ = self.connection.command(self.has_cache.then_some(request));
    }

    /// Sends frames out of ports. One for a port that cannot exist is dropped, as a flow would drop it.
    pub fn send(&self, frames: &[(PortNo, Vec<u8>)]) {
        let sendable =
            frames.iter().filter(|(port, frame)| self.has_port(*port) && frame.len() <= MAX_FRAME_LEN);
        let requests = sendable.map(|(port, frame)| Request::PacketOut(port.0, frame));
        if let Err(Failure::Refused(_, why)) = self.connection.command(requests) {
            tracing::debug!("switch {} refused a packet-out: {why}", self.id);
        }
    }

    /// Whether a number is a port's, rather than one that OpenFlow reserves.
    pub fn has_port(&self, port: PortNo) -> bool {
        (1..=self.profile.max_port).contains(&port.0)
    }

    /// Does one phase's work, and stops at the first step in which something is refused.
    pub fn apply(&self, work: &Work) -> Result<(), Setback> {
        if !work.groups.is_empty() {
            let requests = work.groups.iter().map(|change| Request::Group(command(change), change.subject()));
            self.connection.command(requests).map_err(|failure| setback(failure, &work.groups, 0))?;
        }
        if self.has_bundles && work.flow_mods() > 1 {
            return self.apply_at_once(&Vec::from_iter(work.steps.iter().flatten()));
        }
        for (done, step) in work.steps.iter().enumerate() {
            for changes in step.chunks(FLOWS_PER_BARRIER) {
                let requests = changes.iter().map(|change| self.flow_mod(change, false));
                self.connection.command(requests).map_err(|failure| setback(failure, changes, done + 1))?;
            }
        }
        Ok(())
    }

    fn apply_at_once(&self, changes: &[&Change<Entry>]) -> Result<(), Setback> {
        let _bundling = lock(&self.bundling);
        let requests = changes.iter().map(|change| self.flow_mod(change, true));
        let opened = self.connection.command([Request::Bundle(Bundle::Open)]);
        opened.map_err(|failure| setback::<&str>(failure, &[], 0))?;
        if let Err(failure) = self.connection.command(requests) {
            self.or_close(|| accepts(&self.connection, [Request::Bundle(Bundle::Discard)]))
                .ok_or(Setback::Lost)?;
            return Err(setback(failure, changes, 0));
        }
        self.connection.commit(changes.len()).map_err(|failure| setback(failure, changes, 0))
    }

    fn flow_mod<'a>(&self, change: &'a Change<Entry>, is_bundled: bool) -> Request<'a> {
        self.flow_mods.fetch_add(1, Ordering::Relaxed);
        let entry = change.subject();
        Request::Flow {
            command: command(change),
            entry,
            reports_removal: cookie::tally(entry.cookie).is_some(),
            is_bundled,
        }
    }
}

fn command<T>(change: &Change<T>) -> Command {
    match change {
        Change::Add(_) => Command::Add,
        Change::Modify { .. } => Command::Modify,
        Change::Delete(_) => Command::Delete,
    }
}

fn setback<T: ToString>(failure: Failure, requests: &[T], steps: usize) -> Setback {
    let (place, reason) = match failure {
        Failure::Refused(place, refusal) => (place, refusal.to_string()),
        Failure::TooLong(place) => (place, wire::TooLong.to_string()),
        Failure::Lost(_) => return Setback::Lost,
    };
    let request =
        requests.get(place).map_or("a bundle".into(), |request| format!("`{}`", request.to_string()));
    Setback::Refused { why: format!("{request}: {reason}"), steps }
}

fn report_features(features: &Features, report: &mut Report) {
    let mut matches = Profile::of10().matches;
    matches.retain(|field, _| {
        features.matches_arp_addresses || !matches!(field, MatchField::ArpSpa | MatchField::ArpTpa)
    });
    report.matches = Some(matches);
    report.sets = Some(wire::settable_in_1_0(features.actions));
}

/// A profile's tables are all alike, so only the leading tables count that can do what the first can.
fn report_tables(tables: &[TableFeatures], wanted: u8, is_ovs: bool, report: &mut Report) {
    let Some(first) = tables.first().filter(|table| table.id == 0) else { return };
    let is_usable = |&(index, table): &(usize, &TableFeatures)| {
        usize::from(table.id) == index
            && (&table.matches, &table.sets) == (&first.matches, &first.sets)
            && tables[..index].iter().all(|earlier| earlier.next_tables.contains(&table.id))
    };
    let usable = &tables[..tables.iter().enumerate().take(wanted.into()).take_while(is_usable).count()];
    report.tables = report.tables.min(Some(usable.len() as u8));
    report.rules = Some(usable.iter().fold(0, |sum: usize, table| sum.saturating_add(table.capacity)));
    report.metadata_bits = usable.iter().map(|table| table.metadata.trailing_ones()).min();
    report.sets.clone_from(&first.sets);
    report.matches = first.matches.clone().map(|mut matches: BTreeMap<_, _>| {
        // Open vSwitch has these whether or not it lists them.
        matches.extend(
            [MatchField::IpFrag, MatchField::TcpFlags]
                .map(|field| (field, Masks::Any))
                .into_iter()
                .filter(|_| is_ovs),
        );
        matches
    });
    report.ovs_actions = Some(is_ovs);
}
