//! The thread that decides: which switches belong, when to compile, and when to update.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use tagline_compiler::state::State;
use tagline_compiler::tables::Network;
use tagline_compiler::{Location, PortNo, SwitchId};
use tracing::{error, info, warn};

use super::connection::Fault;
use super::execute::{Executor, Halt};
use super::join::{Standing, join};
use super::keeper::Keeper;
use super::news::Wired;
use super::review::{self, counted};
use super::session::Session;
use super::update::{self, Method, Plan, Subject};
use super::{Compiled, Event, Policy, Progress, Shared, Software, in_parallel, lock, name_of, news, spawn};
use crate::lower::{self, Moment, Setting};
use crate::profile::Profile;

/// Without a topology any peer is a switch, up to this many.
const MAX_SWITCHES: usize = 4096;

struct Member {
    session: Arc<Session>,
    standing: Standing,
}

/// A policy, and its tables for the switches seen so far.
#[derive(Clone)]
struct Edition {
    policy: Policy,
    compiled: Compiled,
}

pub struct Updater {
    shared: Arc<Shared>,
    software: Option<Software>,
    current: Edition,
    /// A reloaded policy that is not yet in force.
    next: Option<Edition>,
    members: BTreeMap<SwitchId, Member>,
    /// The switches that have ever connected, with the ports that they were last compiled for.
    seen: BTreeMap<SwitchId, BTreeSet<PortNo>>,
    /// The switches that held the current policy when they were lost.
    away: BTreeSet<SwitchId>,
    needs_update: bool,
    /// Until then, an update waits for switches that are not connected.
    patience: Instant,
    last_update: Option<Instant>,
    keeper: Keeper,
    /// Whether the keeper may have something to do.
    has_work: bool,
    /// Whether an update has stopped half way, so that the switches' flows are no one policy's.
    is_interrupted: bool,
    /// What waits for the switches to catch up.
    syncs: Vec<Box<dyn FnOnce() + Send>>,
}

impl Updater {
    pub fn new(shared: Arc<Shared>, policy: Policy, compiled: Compiled, software: Option<Software>) -> Self {
        Self {
            patience: Instant::now() + shared.options.wait,
            keeper: Keeper::new(shared.clone(), &compiled.network, software.is_some()),
            has_work: false,
            is_interrupted: false,
            syncs: Vec::new(),
            shared,
            software,
            current: Edition { policy, compiled },
            next: None,
            members: BTreeMap::new(),
            seen: BTreeMap::new(),
            away: BTreeSet::new(),
            needs_update: false,
            last_update: None,
        }
    }

    pub fn run(mut self, events: &Receiver<Event>) {
        while !self.shared.is_stopped.load(Ordering::Relaxed) {
            let now = Instant::now();
            let update =
                self.needs_update.then(|| if self.absent().is_empty() { now } else { self.patience });
            let has_work = self.has_work || self.can_sync();
            let round = if has_work { Some(now) } else { self.keeper.next_round(&self.in_step()) };
            let round = round.filter(|_| self.can_keep());
            self.shared.is_updating.store(!self.can_keep(), Ordering::Relaxed);
            let event = match update.into_iter().chain(round).min() {
                Some(deadline) => events.recv_deadline(deadline),
                None => events.recv().map_err(RecvTimeoutError::from),
            };
            match event {
                Ok(Event::Stop(stopping)) => return self.finish(Some(stopping)),
                Ok(event) => {
                    self.shared.is_updating.fetch_or(matches!(event, Event::Reload(_)), Ordering::Relaxed);
                    self.handle(event);
                }
                Err(_) if update.is_some_and(|time| time <= Instant::now()) => self.update(),
                Err(_) => self.keep(),
            }
            *lock(&self.shared.progress) = self.progress();
        }
        let stopping = |event| if let Event::Stop(stopping) = event { Some(stopping) } else { None };
        self.finish(events.iter().find_map(stopping));
    }

    /// Reads the last counts. Whoever stops the controller waits for `_stopping` to be dropped.
    fn finish(self, _stopping: Option<Sender<()>>) {
        let _changing = lock(&self.shared.changing);
        let sessions = lock(&self.shared.sessions).clone();
        self.keeper.count_all(&sessions, self.can_keep());
    }

    /// Whether the switches and the state are all for the current policy.
    fn can_keep(&self) -> bool {
        let network = &self.current.compiled.network;
        let is_behind = |Software { stage, .. }: &Software| {
            !Arc::ptr_eq(&stage.tables, network) && (self.needs_update || stage.base.schema != network.schema)
        };
        !self.is_interrupted && !self.software.as_ref().is_some_and(is_behind)
    }

    fn can_sync(&self) -> bool {
        let is_joining = |member: &Member| member.standing == Standing::Joining;
        !self.syncs.is_empty() && !self.needs_update && !self.members.values().any(is_joining)
    }

    fn in_step(&self) -> BTreeMap<SwitchId, Arc<Session>> {
        let network = &self.current.compiled.network;
        let in_step = self.members.iter().filter(|&(&id, member)| {
            member.standing == Standing::InStep
                && !member.session.connection.is_closed()
                && network.switch(id).is_some()
        });
        in_step.map(|(&id, member)| (id, member.session.clone())).collect()
    }

    fn keep(&mut self) {
        let sessions = self.in_step();
        self.has_work = false;
        if self.can_sync() {
            self.keeper.sync(&sessions);
            return self.syncs.drain(..).for_each(|done| done());
        }
        let is_awaited = |session: &Arc<Session>| {
            self.members.get(&session.id).is_some_and(|member| {
                member.standing == Standing::Joining
                    || member.standing == Standing::Differs && self.needs_update
            })
        };
        self.keeper.round(&sessions, &is_awaited);
    }

    fn progress(&self) -> Progress {
        let any_is = |standing| self.members.values().any(|member| member.standing == standing);
        if self.needs_update {
            Progress::Underway
        } else if any_is(Standing::Unfit) || any_is(Standing::Differs) {
            Progress::Refused
        } else if self.missing().is_empty() {
            Progress::InStep
        } else {
            Progress::Underway
        }
    }

    /// Waits for the switches, and describes the update that they would get. Also says whether all were there.
    pub fn preview(mut self, events: &Receiver<Event>) -> Result<(String, bool), String> {
        let is_complete = |this: &Self| match &this.shared.options {
            _ if this.network().has_topology => this.missing().is_empty(),
            options => options.listen.is_empty() && this.members.len() >= options.connect.len(),
        };
        while !is_complete(&self)
            && let Ok(event) = events.recv_deadline(self.patience)
        {
            self.handle(event);
        }
        let (network, mut subjects) = (self.network().clone(), self.survey());
        update::freeze(&mut subjects, self.shared.moment(&network))?;
        let mut text = review::describe(&Plan::new(&network, &subjects, None, &self.absent())?, &subjects);
        let unread =
            network.switches.iter().filter(|switch| subjects.iter().all(|subject| subject.id != switch.id));
        let unread: Vec<_> =
            unread.map(|switch| format!("switch {}: not connected\n", switch.name)).collect();
        text.insert_str(0, &unread.concat());
        Ok((text, unread.is_empty()))
    }

    /// The tables that the switches are heading for.
    fn network(&self) -> &Arc<Network> {
        &self.next.as_ref().unwrap_or(&self.current).compiled.network
    }

    fn is_software(&self, id: SwitchId) -> bool {
        self.software.as_ref().is_some_and(|software| software.switches.contains(&id))
    }

    fn missing(&self) -> Vec<String> {
        let is_here = |id| self.members.get(&id).is_some_and(|member| self.takes_part(member));
        let missing = self
            .network()
            .switches
            .iter()
            .filter(|switch| !self.is_software(switch.id) && !is_here(switch.id));
        missing.map(|switch| switch.name.clone()).collect()
    }

    /// The missing switches that matter to the others.
    fn absent(&self) -> Vec<String> {
        if self.network().links.is_empty() { Vec::new() } else { self.missing() }
    }

    fn takes_part(&self, member: &Member) -> bool {
        let is_ready = match member.standing {
            Standing::Joining => false,
            Standing::Unfit => self.next.is_some(),
            Standing::InStep | Standing::Differs => true,
        };
        is_ready
            && !member.session.connection.is_closed()
            && self.network().switch(member.session.id).is_some()
    }

    fn member(&mut self, session: &Arc<Session>) -> Option<&mut Member> {
        self.members.get_mut(&session.id).filter(|member| Arc::ptr_eq(&member.session, session))
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Connected(session) => {
                if let Err(why) = self.admit(&session) {
                    session.connection.close(Fault::Unwanted(why));
                }
            }
            Event::Joined(session, network, mut standing) => {
                if standing != Standing::Joining && !same_for(session.id, &network, self.network()) {
                    standing = Standing::Differs;
                }
                // It has missed only changes of state, which the keeper makes in place.
                if self.away.remove(&session.id)
                    && standing == Standing::Differs
                    && !network.schema.is_empty()
                {
                    info!("switch {} is in step, but for the state", name_of(&network, session.id));
                    standing = Standing::InStep;
                }
                if let Some(member) = self.member(&session) {
                    member.standing = standing;
                    self.needs_update |= standing == Standing::Differs;
                    self.has_work = true;
                }
            }
            Event::Lost(session) => {
                if let Some(member) = self.member(&session) {
                    if member.standing == Standing::InStep && !self.needs_update {
                        self.away.insert(session.id);
                    }
                    self.members.remove(&session.id);
                    lock(&self.shared.sessions).remove(&session.id);
                    self.be_patient();
                }
            }
            Event::Ports => {
                self.shared.has_new_ports.store(false, Ordering::Relaxed);
                let ports =
                    self.members.iter().map(|(&id, member)| (id, lock(&member.session.ports).clone()));
                self.seen.extend(Vec::from_iter(ports));
                if let Err(why) = self.recompile(|compiled| compiled.uses_ports) {
                    error!("{why}");
                }
            }
            Event::Reload(policy) => match self.compile(&policy).and_then(|compiled| self.check(compiled)) {
                Ok(compiled) => {
                    (self.next, self.needs_update) = (Some(Edition { policy, compiled }), true);
                    if !self.absent().is_empty() && Instant::now() < self.patience {
                        info!("the update waits for switch {}", self.absent().join(", "));
                    }
                }
                Err(why) => error!("{why}\nthe reload failed, and the old policy stays"),
            },
            Event::Work => self.has_work = true,
            Event::Sync(done) => self.syncs.push(done),
            Event::Stop(_) => {}
        }
    }

    /// A switch that keeps dropping its connection must not put off an update for ever.
    fn be_patient(&mut self) {
        if !self.needs_update {
            self.patience = Instant::now() + self.shared.options.wait;
        }
    }

    fn admit(&mut self, session: &Arc<Session>) -> Result<(), String> {
        let id = session.id;
        let is_known = |compiled: &Compiled| compiled.network.switch(id).is_some();
        if self.is_software(id) {
            return Err("a software switch has its datapath id".into());
        } else if self.network().has_topology && self.network().switch(id).is_none() {
            return Err(format!("the topology has no switch with its datapath id, {:#x}", id.0));
        } else if self.network().switch(id).is_none() && self.seen.len() >= MAX_SWITCHES {
            return Err(format!("there are {MAX_SWITCHES} switches already"));
        }
        news::listen(session, &self.shared);
        let ports = lock(&session.ports).clone();
        let has_new_ports = self.seen.insert(id, ports.clone()) != Some(ports);
        let is_stale = |compiled: &Compiled| {
            !compiled.network.has_topology && !is_known(compiled) || compiled.uses_ports && has_new_ports
        };
        self.recompile(is_stale).inspect_err(|_| _ = self.seen.remove(&id))?;

        let network =
            if is_known(&self.current.compiled) { &self.current.compiled.network } else { self.network() }
                .clone();
        info!("switch {} is connected: {}", name_of(&network, id), session.description);
        let standing = if self.shared.is_dry_run { Standing::Differs } else { Standing::Joining };
        if let Some(earlier) = self.members.insert(id, Member { session: session.clone(), standing }) {
            earlier
                .session
                .connection
                .close(Fault::Unwanted("another connection has its datapath id".into()));
        }
        lock(&self.shared.sessions).insert(id, session.clone());
        if standing == Standing::Joining {
            let (shared, session) = (self.shared.clone(), session.clone());
            let look = move || {
                shared.tell(Event::Joined(
                    session.clone(),
                    network.clone(),
                    join(&shared, &session, &network),
                ))
            };
            spawn("openflow-join", look).map_err(|error| error.to_string())?;
        }
        Ok(())
    }

    fn compile(&self, policy: &Policy) -> Result<Compiled, String> {
        let ports = self
            .seen
            .iter()
            .flat_map(|(&switch, ports)| ports.iter().map(move |&port| Location { switch, port }));
        policy(&Vec::from_iter(self.seen.keys().copied()), &Vec::from_iter(ports))
    }

    /// Compiles the same policies for the switches and ports that are known now.
    fn recompile(&mut self, is_stale: impl Fn(&Compiled) -> bool) -> Result<(), String> {
        let renew = |edition: &Edition| match is_stale(&edition.compiled) {
            true => self.compile(&edition.policy).map(|compiled| Edition { compiled, ..edition.clone() }),
            false => Ok(edition.clone()),
        };
        let (current, next) = (renew(&self.current)?, self.next.as_ref().map(renew).transpose()?);
        let (before, after) = (&self.current.compiled.network, &current.compiled.network);
        if !Arc::ptr_eq(before, after) {
            let software = self.software.iter().flat_map(|software| &software.switches);
            self.needs_update |= self.members.keys().chain(software).any(|&id| !same_for(id, before, after));
            // What is relevant to a software switch depends on the other switches' tables too.
            self.needs_update |=
                self.software.is_some() && !(before.schema.is_empty() && after.schema.is_empty());
            lock(&self.shared.pipes).network = Wired::new(after.clone());
            self.keeper.adopt(after);
            self.away.clear();
        }
        (self.current, self.next) = (current, next);
        Ok(())
    }

    /// Refuses tables that a switch which is not connected could not take. Planning checks the others.
    pub fn check(&self, compiled: Compiled) -> Result<Compiled, String> {
        let profile = self.shared.options.profile.clone().unwrap_or_else(Profile::ovs);
        let (mut exceptions, mut settings) = (BTreeSet::new(), BTreeSet::new());
        let network = &compiled.network;
        let first = (!network.schema.is_empty()).then(|| Moment::new(network.clone(), &State::new(network)));
        for switch in &network.switches {
            if !self.is_software(switch.id) && !self.members.contains_key(&switch.id) {
                let lowered = match &first {
                    Some(moment) => moment.lower(switch.id, &profile).map(|frozen| frozen.lowered),
                    None => lower::lower(network, switch.id, &profile),
                };
                let lowered = lowered.map_err(|error| error.to_string())?;
                exceptions.extend(lowered.flows.iter().filter_map(|flow| flow.counts.refused));
                // The controller sees to fragments itself.
                settings.extend(
                    lowered.settings.into_iter().filter(|&setting| setting != Setting::MatchFragments),
                );
            }
        }
        exceptions.iter().for_each(|exception| info!("with the profile {}, {exception}", profile.name));
        settings.iter().for_each(|setting| info!("{setting}"));
        Ok(compiled)
    }

    fn sessions(&self) -> BTreeMap<SwitchId, Arc<Session>> {
        let taking_part = self.members.iter().filter(|(_, member)| self.takes_part(member));
        taking_part.map(|(&id, member)| (id, member.session.clone())).collect()
    }

    fn survey(&self) -> Vec<Subject> {
        let network = self.network();
        let rules = self.shared.size_with(network).max(self.shared.size_with(&self.current.compiled.network));
        in_parallel(self.sessions(), |(id, session)| session.survey(name_of(network, id), rules))
            .into_iter()
            .flatten()
            .collect()
    }

    fn update(&mut self) {
        self.shared.is_updating.store(true, Ordering::Relaxed);
        self.away.clear();
        let outcome = self.try_to_update();
        self.is_interrupted = self.needs_update && !matches!(outcome, Err(Halt::Refused(_)));
        self.keeper.adopt(&self.current.compiled.network);
        self.has_work = true;
        match outcome {
            Ok(()) => {}
            Err(Halt::Interrupted) => {
                warn!("the update is interrupted, with every packet on the old policy or the new");
                self.patience = Instant::now() + self.shared.options.wait;
            }
            Err(Halt::Abandoned(why)) => {
                error!("{why}\nthe old policy stays; the rollback goes on when the lost switch returns");
                (self.next, self.patience) = (None, Instant::now() + self.shared.options.wait);
            }
            Err(Halt::Refused(why)) => {
                self.needs_update = false;
                match self.next.take() {
                    Some(_) => {
                        error!("{why}\nthe reload failed, and the old policy stays");
                        // Some switch may have been waiting to be mended.
                        self.needs_update =
                            self.members.values().any(|member| member.standing == Standing::Differs);
                    }
                    None => error!("{why}\nthe update failed, and the switches keep the flows that they had"),
                }
            }
        }
    }

    fn try_to_update(&mut self) -> Result<(), Halt> {
        let (shared, network, sessions) = (self.shared.clone(), self.network().clone(), self.sessions());
        if self.can_keep() && !self.current.compiled.network.schema.is_empty() {
            let _changing = lock(&shared.changing);
            self.keeper.count_all(&sessions, true);
        }
        let mut subjects = self.survey();
        if subjects.len() < sessions.len() {
            return Err(Halt::Interrupted);
        }
        update::freeze(&mut subjects, shared.moment(&network)).map_err(Halt::Refused)?;
        let running = self.software.as_ref().map(|software| update::Software {
            switches: &software.switches,
            ports: &software.ports,
            stage: &software.stage,
        });
        let mut plan = Plan::new(&network, &subjects, running, &self.absent()).map_err(Halt::Refused)?;
        if shared.options.refuses_mixtures && !plan.obstacles.is_empty() {
            return Err(Halt::Refused(review::caveats(&plan).join("\n")));
        }
        review::caveats(&plan).iter().for_each(|caveat| warn!("{caveat}"));

        let _changing = lock(&shared.changing);
        if shared.is_stopped.load(Ordering::Relaxed) {
            return Ok(());
        }
        lock(&shared.ledger).tallies.extend(plan.tallies.drain());
        let software = self.software.as_mut();
        let mut executor = Executor {
            shared: &shared,
            sessions: &sessions,
            software,
            network: &network,
            is_whole_network: true,
        };
        // A packet must not meet the last update at one switch and this one at the next.
        if !network.links.is_empty()
            && self.last_update.is_some_and(|end| end.elapsed() < shared.options.settle)
        {
            executor.settle()?;
        }
        let outcome = executor.run(&plan);
        self.last_update = Some(Instant::now());
        shared.is_updating.store(false, Ordering::Relaxed);
        outcome?;
        let cost = format!("{}, with {}", plan.method.words(), counted(plan.flow_mods(), "flow-mod"));
        if plan.method == Method::RollBack {
            info!("restored {cost}");
            return Ok(());
        }
        subjects.iter().for_each(|subject| review::warn_of_shadows(subject, &plan));
        self.conclude(&sessions, &cost);
        Ok(())
    }

    fn conclude(&mut self, updated: &BTreeMap<SwitchId, Arc<Session>>, cost: &str) {
        let network = self.network().clone();
        lock(&self.shared.pipes).network = Wired::new(network.clone());
        self.needs_update = false;
        match self.next.take() {
            Some(edition) => {
                self.current = edition;
                info!("reloaded {cost}");
            }
            None => info!("updated {cost}"),
        }
        for (id, member) in &mut self.members {
            if network.switch(*id).is_none() {
                member
                    .session
                    .connection
                    .close(Fault::Unwanted("it has left the topology, and keeps its flows".into()));
            } else if updated.contains_key(id)
                && std::mem::replace(&mut member.standing, Standing::InStep) != Standing::InStep
            {
                info!("switch {} is in step", name_of(&network, *id));
            }
        }
    }
}

/// Whether a switch has the same flows in both networks.
fn same_for(id: SwitchId, a: &Arc<Network>, b: &Arc<Network>) -> bool {
    Arc::ptr_eq(a, b)
        || (a.switch(id), &a.links, &a.sinks, &a.schema) == (b.switch(id), &b.links, &b.sinks, &b.schema)
}
