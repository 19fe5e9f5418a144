//! Keeps the state, and the switches' flows in step with it. It runs on the updater's thread, between updates.
//!
//! It works in rounds, each for all that has come in since the last:
//!
//! 1. What flows have counted is added to the variables.
//! 2. Each held frame takes its step, in the order of arrival.
//! 3. Each switch whose flows would now differ gets the difference, in place.
//! 4. Once all have confirmed, the frames' copies are sent on.
//!
//! Open vSwitch forwards from a cache, which it brings up to date a few milliseconds after it confirms a change,
//! and tells nobody when. As it does, it credits the frames that it has not yet counted to the *new* flows. So a
//! round waits after a change; and before one, where flows count, it has the cache counted first.

mod inbox;
mod mirror;
mod steps;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

pub use inbox::{Held, Inbox, Memory, Notifier};
use mirror::{Mirror, Trouble};
use steps::Steps;
use tagline_compiler::SwitchId;
use tagline_compiler::state::{Row, State};
use tagline_compiler::tables::{Change, Network, RelationId, Sink, WriteId};
use tracing::{error, warn};

use super::connection::Fault;
use super::execute::pause;
use super::session::Session;
use super::{Shared, in_parallel, lock, name_of};
use crate::lower::Moment;
use crate::lower::freeze::{Delta, Key, REFUSED, Sum};

/// How often sums are read.
const READING_INTERVAL: Duration = Duration::from_millis(250);
/// How long Open vSwitch gets to refresh its cache. It starts within five milliseconds.
const CACHE_LAG: Duration = Duration::from_millis(25);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

type Sessions = BTreeMap<SwitchId, Arc<Session>>;

pub struct Keeper {
    shared: Arc<Shared>,
    /// Whether software switches share the state. They then move it to each new policy, and warn of refusals.
    is_shared: bool,
    /// The state as of the last round.
    moment: Moment,
    mirrors: BTreeMap<SwitchId, Mirror>,
    steps: Steps,
    /// The policy's sums, by the names of their queries.
    sums: BTreeMap<String, Sum>,
    /// The user's limit, while a full table has lowered it.
    max_facts: Option<usize>,
    last_round: Instant,
    /// How many refusals the log has told of, and when.
    warned: (u64, Option<Instant>),
}

impl Keeper {
    pub fn new(shared: Arc<Shared>, network: &Arc<Network>, is_shared: bool) -> Self {
        let nothing = Arc::new(Network::default());
        let mut keeper = Self {
            shared,
            is_shared,
            moment: Moment::new(nothing.clone(), &State::new(&nothing)),
            mirrors: BTreeMap::new(),
            steps: Steps::default(),
            sums: BTreeMap::new(),
            max_facts: None,
            last_round: Instant::now(),
            warned: (0, None),
        };
        keeper.adopt(network);
        keeper
    }

    /// Goes on with these tables, from whatever the switches hold now.
    pub fn adopt(&mut self, network: &Arc<Network>) {
        self.mirrors.clear();
        if Arc::ptr_eq(network, self.moment.network()) {
            return;
        }
        let (is_shared, max_facts) = (self.is_shared, self.max_facts.take());
        let state = self.shared.memory.with(|state| {
            max_facts.into_iter().for_each(|max_facts| state.set_max_facts(max_facts));
            if !is_shared {
                *state = std::mem::replace(state, State::new(&Network::default())).carry_over(network);
            }
            state.clone()
        });
        self.moment = Moment::new(network.clone(), &state);
        let schema = &network.schema;
        let sums = (0..schema.writes.len() as u32).filter_map(|write| Sum::of(schema, WriteId(write)));
        self.sums = sums.map(|sum| (sum.name(schema), sum)).collect();
    }

    /// When the next round is due, unless something comes in before.
    pub fn next_round(&self, sessions: &Sessions) -> Option<Instant> {
        let network = self.moment.network();
        if network.schema.is_empty() {
            None
        } else if sessions.values().any(|session| !self.has_mirror(session)) {
            Some(Instant::now())
        } else {
            let is_polled = !network.schema.variables.is_empty() || self.moment.is_full();
            is_polled.then(|| self.last_round + READING_INTERVAL)
        }
    }

    fn has_mirror(&self, session: &Arc<Session>) -> bool {
        self.mirrors.get(&session.id).is_some_and(|mirror| Arc::ptr_eq(&mirror.session, session))
    }

    /// Returns once these switches have caught up with the frames that they have had.
    pub fn sync(&mut self, sessions: &Sessions) {
        let (settle, network) = (self.shared.options.settle, self.moment.network());
        let hops = if network.links.is_empty() { 1 } else { network.switches.len() };
        // A frame that is sent on may be held again at each hop. Steady traffic must not keep this from ending.
        for round in 0..hops + 3 {
            let is_counted = self.is_counted();
            self.flush(sessions, if is_counted && round == 0 { settle } else { Duration::ZERO });
            if !self.round(sessions, &|_| false) {
                break;
            }
        }
    }

    /// `sessions` are the switches that are in step. The frames of one that `is_awaited` stay held. Says whether
    /// there were any others.
    pub fn round(&mut self, sessions: &Sessions, is_awaited: &dyn Fn(&Arc<Session>) -> bool) -> bool {
        let shared = self.shared.clone();
        let work = lock(&shared.inbox).take(is_awaited);
        let _changing = lock(&shared.changing);
        self.last_round = Instant::now();
        if shared.is_stopped.load(Ordering::Relaxed) {
            return false;
        }
        let network = self.moment.network().clone();
        let has_frames = !work.held.is_empty();
        // A step must read all that was added before it.
        let is_flushed = has_frames && !self.sums.is_empty() && self.is_counted();
        if is_flushed {
            self.flush(sessions, Duration::ZERO);
        }
        self.read_sums();
        let mut keys = work.keys(&network, &shared.memory);
        let outputs = self.steps.run(&shared, &network, sessions, work.held, &mut keys);
        let mut delta = Delta::default();
        if !network.schema.is_empty() {
            self.advance(keys, &mut delta);
            let is_stale =
                |session| self.mirrors.get(session).is_none_or(|it| it.may_differ(&self.moment, &delta));
            // The new flows may be the first that count.
            let has_queries = network.sinks.iter().any(|sink| matches!(sink, Sink::Query(_)));
            let may_count =
                self.is_counted() || has_queries || !self.sums.is_empty() || self.moment.is_full();
            if !is_flushed && may_count && sessions.keys().any(is_stale) {
                self.flush(sessions, Duration::ZERO);
                self.read_sums();
                self.advance(Vec::new(), &mut delta);
            }
            let changed = self.install(sessions, delta);
            if !changed.is_empty() {
                pause(&changed, self.lag(&changed));
            }
        }
        outputs.send(&shared, sessions);
        drop(work.waiting);
        self.warn_of_refusals();
        has_frames
    }

    /// Has the switches count all their frames so far, and adds those to the state if it `takes_sums`. The caller
    /// keeps the flows from changing.
    pub fn count_all(&self, sessions: &Sessions, takes_sums: bool) {
        if self.is_counted() {
            self.flush(sessions, self.shared.options.settle);
            if takes_sums {
                self.read_sums();
            }
        }
    }

    /// Whether any flow counts anything.
    fn is_counted(&self) -> bool {
        !lock(&self.shared.ledger).tallies.is_empty()
    }

    fn lag(&self, sessions: &Sessions) -> Duration {
        let has_cache = sessions.values().any(|session| session.has_cache);
        self.shared.options.hold.unwrap_or(if has_cache { CACHE_LAG } else { Duration::ZERO })
    }

    /// Has the switches bring their counters up to date, and hand over their packet-ins.
    fn flush(&self, sessions: &Sessions, at_least: Duration) {
        in_parallel(sessions.values(), |session| session.refresh_cache());
        pause(sessions, self.lag(sessions).max(at_least));
    }

    /// Adds to the state what flows have counted since the last time. The caller keeps them from changing.
    fn read_sums(&self) {
        if self.sums.is_empty() && self.moment.network().schema.relations.is_empty() {
            return;
        } else if !self.sums.is_empty() || self.moment.is_full() {
            self.shared.read_unchanging_counters();
        }
        let (mut changes, mut refused) = (Vec::new(), 0);
        for (switch, name, count) in lock(&self.shared.ledger).take_hidden() {
            refused += if name == REFUSED { count.packets } else { 0 };
            changes.extend(self.sums.get(&name).map(|sum| {
                let amount = sum.constant.map_or(count.bytes, |each| each.saturating_mul(count.packets));
                (!sum.adds, sum.variable, switch, amount)
            }));
        }
        if changes.is_empty() && refused == 0 {
            return;
        }
        changes.sort_unstable();
        self.shared.memory.with(|state| {
            state.count_refused(refused);
            for &(subtracts, variable, switch, amount) in &changes {
                let change = if subtracts { Change::Subtract } else { Change::Add };
                state.set_variable(variable, switch, change.apply(state.variable(variable, switch), amount));
            }
        });
    }

    fn advance(&mut self, keys: Vec<(RelationId, Key)>, delta: &mut Delta) {
        self.shared.memory.with(|state| self.moment.advance(state, keys, delta));
    }

    /// Brings the switches' flows up to date, and returns those that have changed.
    fn install(&mut self, sessions: &Sessions, delta: Delta) -> Sessions {
        self.mirrors.retain(|id, mirror| sessions.get(id).is_some_and(|it| Arc::ptr_eq(it, &mirror.session)));
        for (&id, session) in sessions {
            self.mirrors.entry(id).or_insert_with(|| Mirror::new(session.clone()));
        }
        let (mut changed, mut added, mut delta) = (Sessions::new(), self.moment.added(&delta), Some(delta));
        loop {
            let (shared, moment, known) = (&*self.shared, &self.moment, delta.as_ref());
            let stale =
                self.mirrors.values_mut().filter(|it| known.is_none_or(|known| it.may_differ(moment, known)));
            let outcomes =
                in_parallel(stale, |mirror| (mirror.session.clone(), mirror.follow(shared, moment, known)));
            let mut troubles = Vec::new();
            for (session, outcome) in outcomes {
                match outcome {
                    Ok(true) => _ = changed.insert(session.id, session),
                    Ok(false) | Err(Trouble::Lost) => {}
                    Err(trouble) => troubles.push((session, trouble)),
                }
            }
            let Some((_, first)) = troubles.first() else { return changed };
            delta = None;
            if matches!(first, Trouble::Full(_)) && !added.is_empty() {
                let excess = added.split_off(added.len() / 2);
                self.refuse(excess, added.is_empty().then_some(first));
            } else {
                troubles.iter().for_each(|(session, trouble)| self.list_less(session, trouble));
            }
        }
    }

    /// Takes new facts back. If a switch has no room for any, no more are taken until a reload.
    fn refuse(&mut self, rows: Vec<(RelationId, Row)>, full: Option<&Trouble>) {
        let held = self.shared.memory.with(|state| {
            state.forget(&rows);
            state.count_refused(rows.len() as u64);
            if full.is_some() {
                self.max_facts.get_or_insert(state.max_facts());
                state.set_max_facts(state.fact_count());
            }
            state.fact_count()
        });
        full.inspect(|why| warn!("{why}; so the state stays at {held} facts, and new ones are refused"));
        self.advance(
            rows.into_iter().map(|(relation, row)| (relation, row.key)).collect(),
            &mut Delta::default(),
        );
    }

    /// Leaves more of a switch's frames to the controller.
    fn list_less(&mut self, session: &Session, why: &Trouble) {
        let name = name_of(self.moment.network(), session.id);
        let Some(mirror) = self.mirrors.get_mut(&session.id) else { return };
        if let Some(extent) = self.moment.less_than(mirror.extent) {
            warn!("{why}; so switch {name} sends more of its frames to the controller");
            mirror.extent = extent;
        } else {
            error!("{why}; so switch {name} cannot follow the state");
            self.mirrors.remove(&session.id);
            session.connection.close(Fault::Unwanted("it takes no flows".into()));
        }
    }

    fn warn_of_refusals(&mut self) {
        if self.is_shared || self.warned.1.is_some_and(|time| time.elapsed() < WARNING_INTERVAL) {
            return;
        }
        let (refused, limit) = self.shared.memory.with(|state| (state.refused(), state.max_facts()));
        if refused > self.warned.0 {
            self.warned = (refused, Some(Instant::now()));
            let remedy =
                if self.max_facts.is_some() { "a switch's table is full" } else { "`--max-facts` raises it" };
            warn!(
                "the state is at its limit of {limit} facts, so new ones are refused ({refused} so far); {remedy}"
            );
        }
    }
}
