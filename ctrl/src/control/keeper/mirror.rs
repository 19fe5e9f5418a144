//! What one switch holds, remembered so that a change of state need not read it again.
//!
//! Any change can be made by lowering all of the switch's tables and sending the difference. For the usual
//! formulas there is a shorter way, whose cost does not grow with the facts: each key's flows overlap no other
//! key's, so the tables are lowered as if the changed keys were the only ones, before and after. Whatever about
//! that difference is in doubt goes the long way.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tagline_compiler::tables::Network;
use tracing::debug;

use crate::control::execute::{Executor, Halt};
use crate::control::session::Session;
use crate::control::update::cookie::{Role, Tallies};
use crate::control::update::{Change, Diff, Holding, Plan, Subject, dress};
use crate::control::wire::Entry;
use crate::control::{Shared, lock, name_of};
use crate::flow::{FieldMatch, Flow, Match};
use crate::lower::freeze::{Delta, Extent, Stance};
use crate::lower::{Frozen, Moment, Outline, lower_from};

pub(super) struct Mirror {
    pub session: Arc<Session>,
    pub extent: Extent,
    /// `None` until the switch has been read, and after anything has gone wrong.
    contents: Option<Contents>,
}

struct Contents {
    /// Its holding lacks our flows.
    subject: Subject,
    ours: FxHashMap<(u8, Match), Vec<Entry>>,
    count: usize,
    /// What the flows were made for, if that is known.
    stance: Option<Stance>,
    outline: Option<Outline>,
}

/// Why a switch has not followed.
pub(super) enum Trouble {
    /// It has no room, or has refused.
    Full(String),
    /// It lacks a feature.
    Unfit(String),
    Lost,
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full(why) | Self::Unfit(why) => why,
            Self::Lost => "a switch is lost",
        })
    }
}

impl Mirror {
    pub fn new(session: Arc<Session>) -> Self {
        Self { session, extent: Extent::All, contents: None }
    }

    pub fn may_differ(&self, moment: &Moment, delta: &Delta) -> bool {
        !delta.0.is_empty() || self.contents.as_ref().is_none_or(|contents| !contents.has_stance_of(moment))
    }

    /// Moves the switch to this moment, and says whether a flow changed. `delta` leads there from the last one.
    pub fn follow(
        &mut self,
        shared: &Shared,
        moment: &Moment,
        delta: Option<&Delta>,
    ) -> Result<bool, Trouble> {
        let (id, network) = (self.session.id, moment.network());
        let mut contents = match self.contents.take() {
            Some(contents) => contents,
            None => {
                Contents::new(self.session.survey(name_of(network, id), moment.size()).ok_or(Trouble::Lost)?)
            }
        };
        let mut tallies = Tallies::default();
        if let Some(subject) = delta.and_then(|delta| contents.excerpt(moment, delta))
            && let Ok(diff) = Diff::new(&subject, network, &mut tallies)
            && contents.is_confined(&diff)
        {
            let outcome = self.apply(shared, network, &diff, tallies)?;
            contents.note(diff.changes);
            self.contents = Some(contents);
            return Ok(outcome);
        }
        debug!("switch {}: lowering all its tables", contents.subject.name);
        let frozen = match moment.lower_to(id, &contents.subject.profile, self.extent) {
            Ok(frozen) => frozen,
            Err(error) => {
                (contents.stance, contents.outline) = (None, None);
                self.contents = Some(contents);
                let trouble = if error.feature.is_room() { Trouble::Full } else { Trouble::Unfit };
                return Err(trouble(error.to_string()));
            }
        };
        let outline = frozen.outline.clone();
        let mut subject = Subject { frozen: Some(frozen.into()), ..contents.subject };
        subject.holding.ours = contents.ours.into_values().flatten().collect();
        let diff = Diff::new(&subject, network, &mut tallies).map_err(Trouble::Full)?;
        let outcome = self.apply(shared, network, &diff, tallies)?;
        let holding = diff.into_holding();
        let stance = moment.stance(id).cloned();
        self.contents =
            Some(Contents { stance, outline, ..Contents::new(Subject { holding, frozen: None, ..subject }) });
        Ok(outcome)
    }

    fn apply(
        &self,
        shared: &Shared,
        network: &Arc<Network>,
        diff: &Diff<'_>,
        tallies: Tallies,
    ) -> Result<bool, Trouble> {
        let plan = Plan::in_place(diff).map_err(Trouble::Unfit)?;
        lock(&shared.ledger).tallies.extend(tallies);
        let sessions = BTreeMap::from([(self.session.id, self.session.clone())]);
        match (Executor { shared, sessions: &sessions, software: None, network, is_whole_network: false })
            .run(&plan)
        {
            Ok(()) => Ok(!diff.changes.is_empty()),
            Err(Halt::Refused(why)) => Err(Trouble::Full(why)),
            Err(Halt::Interrupted | Halt::Abandoned(_)) => Err(Trouble::Lost),
        }
    }
}

impl Contents {
    fn new(mut subject: Subject) -> Self {
        let ours = std::mem::take(&mut subject.holding.ours);
        let mut contents =
            Self { subject, ours: FxHashMap::default(), count: 0, stance: None, outline: None };
        contents.note(ours.into_iter().map(Change::Add));
        contents
    }

    fn has_stance_of(&self, moment: &Moment) -> bool {
        self.stance.as_ref() == moment.stance(self.subject.id)
    }

    fn namesakes(&self, entry: &Entry) -> &[Entry] {
        self.ours.get(&(entry.table, entry.matches.clone())).map_or(&[], Vec::as_slice)
    }

    fn note(&mut self, changes: impl IntoIterator<Item = Change<Entry>>) {
        for change in changes {
            let Entry { table, priority, ref matches, .. } = *change.subject();
            let name = (table, matches.clone());
            let mut namesakes = self.ours.remove(&name).unwrap_or_default();
            self.count -= namesakes.len();
            namesakes.retain(|held| held.priority != priority);
            if let Change::Add(entry) | Change::Modify { after: entry, .. } = change {
                namesakes.push(entry);
            }
            self.count += namesakes.len();
            self.ours.extend((!namesakes.is_empty()).then_some((name, namesakes)));
        }
    }

    /// The switch as if it had only the tables that the changed keys alter, and no other keys in them.
    fn excerpt(&self, moment: &Moment, delta: &Delta) -> Option<Subject> {
        let Subject { id, ref profile, openflow, .. } = self.subject;
        let outline = self.outline.as_ref().filter(|_| self.has_stance_of(moment))?;
        let lowered = |network: Arc<Network>| {
            let (lowered, own) = lower_from(&network, id, profile, Some(outline)).ok()?;
            (own.as_ref() == Some(outline)).then_some(Frozen { network, lowered, outline: None })
        };
        let [before, after] = moment.excerpts(id, profile, delta)?;
        let (mut before, mut after) = (lowered(before)?, lowered(after)?);
        let in_table = |frozen: &Frozen, table: u8| {
            let flows = &frozen.lowered.flows;
            let bound = |is_before: fn(&u8, &u8) -> bool| {
                flows.partition_point(|flow| is_before(&flow.table, &table))
            };
            bound(u8::lt)..bound(u8::le)
        };
        let mut tables: BTreeSet<u8> = after.lowered.flows.iter().map(|flow| flow.table).collect();
        tables.retain(|&table| {
            before.lowered.flows[in_table(&before, table)] != after.lowered.flows[in_table(&after, table)]
        });
        // Keys share the flows that drop what the switch cannot read, and "any tag" is ordered against "no tag".
        let is_shared = |flow: &Flow| {
            flow.counts.refused.is_some()
                || flow.matches.fields().iter().any(FieldMatch::is_any_vlan)
                || outline.intricate.contains(&flow.table)
        };
        for side in [&mut before, &mut after] {
            side.lowered.flows.retain(|flow| tables.contains(&flow.table));
            if side.lowered.flows.iter().any(is_shared) {
                return None;
            }
        }
        let expected =
            dress(&before.lowered, &before.network, openflow, (Role::Base, 0), &mut Tallies::default());
        let held = |entry: &Entry| {
            let is_it =
                |held: &&Entry| (held.cookie, &held.instructions) == (entry.cookie, &entry.instructions);
            self.namesakes(entry).iter().find(is_it).cloned()
        };
        let ours = expected.iter().map(held).collect::<Option<_>>()?;
        let holding = Holding { ours, foreign: self.subject.holding.foreign.clone(), groups: Vec::new() };
        Some(Subject { holding, frozen: Some(after.into()), ..self.subject.clone() })
    }

    /// Whether an excerpt's changes fit, and move no flow that the other keys' flows must keep their order with.
    fn is_confined(&self, diff: &Diff<'_>) -> bool {
        let added =
            || diff.changes.iter().filter(|change| matches!(change, Change::Add(_))).map(Change::subject);
        added().all(|entry| self.namesakes(entry).is_empty())
            && self.count + added().count() <= self.subject.profile.rules
    }
}

#[cfg(test)]
mod tests {
    use tagline_compiler::state::State;
    use tagline_compiler::tables::{Arrival, RelationId};
    use tagline_compiler::{Options, Program};
    use tagline_testkit::{Grammar, Rng, multiplies_in, pick, random_stateful, random_whole_frame, seeds};

    use super::*;
    use crate::profile::{Profile, Version};

    /// The switch once it holds these flows, and the changes on the way.
    fn holding(contents: &Contents, moment: &Moment, frozen: Frozen) -> (Contents, Vec<String>) {
        let (outline, stance) = (frozen.outline.clone(), moment.stance(contents.subject.id).cloned());
        let mut subject = Subject { frozen: Some(frozen.into()), ..contents.subject.clone() };
        subject.holding.ours = contents.ours.values().flatten().cloned().collect();
        let diff = Diff::new(&subject, moment.network(), &mut Tallies::default()).unwrap();
        let (changes, holding) =
            (diff.changes.iter().map(ToString::to_string).collect(), diff.into_holding());
        (Contents { stance, outline, ..Contents::new(Subject { holding, frozen: None, ..subject }) }, changes)
    }

    #[test]
    fn the_short_way_leaves_the_same_flows_in_the_same_order() {
        let (mut options, mut shortcuts) = (Options::default(), 0);
        crate::lower::prepare(&mut options);
        let grammar = Grammar { has_deliveries: false, has_shared: false, ..Grammar::stateful() };
        for seed in seeds(30) {
            let mut rng = Rng::with_seed(seed);
            let program = random_stateful(&mut rng, &grammar);
            let network =
                Arc::new(Program::parse("p.kat", &program.text, &options).unwrap().compile().unwrap());
            let (id, profile, mut state) = (program.entries[0].switch, Profile::ovs(), State::new(&network));
            let mut moment = Moment::new(network.clone(), &state);
            let mut contents = Contents::new(Subject {
                id,
                name: id.to_string(),
                profile: profile.clone(),
                openflow: Version::V1_3,
                has_bundles: true,
                ports: BTreeSet::new(),
                holding: Holding::default(),
                frozen: None,
            });
            for _ in 0..20 {
                if contents.outline.is_none() && contents.stance.is_some() {
                    break;
                }
                let arrival = Arrival::new(pick(&mut rng, &program.entries), random_whole_frame(&mut rng), 0);
                if network.links.is_empty() || !multiplies_in(&network, &state, &arrival, 6) {
                    network.follow_in(&mut state, arrival);
                }
                let relations = (0..network.schema.relations.len() as u32).map(RelationId);
                let keys = relations.flat_map(|id| state.facts(id).rows().map(move |row| (id, row.key)));
                let mut delta = Delta::default();
                moment.advance(&state, keys, &mut delta);
                if delta.0.is_empty() {
                    continue;
                }
                let frozen = moment.lower(id, &profile).unwrap();
                let subject = contents.excerpt(&moment, &delta);
                let diff =
                    subject.iter().flat_map(|it| Diff::new(it, &network, &mut Tallies::default())).next();
                if let Some(diff) = diff.filter(|diff| contents.is_confined(diff)) {
                    shortcuts += usize::from(!diff.changes.is_empty());
                    contents.note(diff.changes);
                    let (lowered, outline) =
                        lower_from(&frozen.network, id, &profile, contents.outline.as_ref()).unwrap();
                    let changes = holding(&contents, &moment, Frozen { lowered, outline, ..frozen }).1;
                    assert!(changes.is_empty(), "seed {seed}: {changes:#?}\n{delta:?}\n{}", program.text);
                } else {
                    contents = holding(&contents, &moment, frozen).0;
                }
            }
        }
        println!("{shortcuts} changes went the short way");
        assert!(shortcuts > 20, "{shortcuts}");
    }
}
