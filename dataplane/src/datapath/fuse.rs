//! Fuses consecutive tables that test only `port` and `tag`, which end the pipeline of most switches in a network.
//!
//! The port and the tag decide a packet's whole way through such tables. Each way becomes one more rule, numbered
//! after all the real ones, whose effect is that of all its rules. Its hits are theirs when somebody asks.

use std::mem;
use std::ops::Range;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tagline_compiler::Field;

use super::Datapath;
use super::plan::{Effect, EffectId, NO_RULE, TableIndex, Then};
use crate::classify::{Classifier, Extent, RuleId, Setting};
use crate::frame::key::{Key, Word};

/// The rules that a packet matches, table after table.
type Way = SmallVec<[RuleId; 4]>;

/// The real rules that each fused one stands for.
#[derive(Debug, Default)]
pub(crate) struct Fusions {
    first: RuleId,
    ways: Vec<Way>,
}

impl Fusions {
    /// The real rules that a hit of this one counts for.
    pub fn rules_behind<'a>(&'a self, rule: &'a RuleId) -> &'a [RuleId] {
        let way = rule.checked_sub(self.first).and_then(|index| self.ways.get(index as usize));
        way.map_or(std::slice::from_ref(rule), |way| way)
    }
}

/// The tables of one switch.
pub(super) struct Pipeline {
    pub tables: Range<TableIndex>,
    pub setting: Setting,
}

pub(super) fn fuse(datapath: &mut Datapath, pipelines: &[Pipeline]) {
    datapath.fusions.first = datapath.rule_effects.len() as RuleId;
    for pipeline in pipelines {
        // Tables lead only to later ones, which are thus still as they were.
        for (table, extent) in extents(datapath, pipeline) {
            let first = datapath.rule_effects.len() as RuleId;
            let mut numbers: FxHashMap<Way, u16> = FxHashMap::default();
            let classifier = Classifier::of_places(extent, pipeline.setting, first, |key| {
                *numbers.entry(way_from(datapath, table, key)).or_insert_with_key(|way| {
                    let effect = compose(datapath, way, pipeline.setting.sees_sinks);
                    datapath.rule_effects.push(datapath.effects.len() as EffectId);
                    datapath.effects.push(effect);
                    datapath.fusions.ways.push(way.clone());
                    (datapath.rule_effects.len() - 1 - first as usize) as u16
                })
            });
            let stage = &mut datapath.tables[table as usize];
            stage.unfused = Some(Box::new(mem::replace(&mut stage.classifier, classifier)));
            stage.rules = first..datapath.rule_effects.len() as RuleId;
        }
    }
}

/// Adds a rule whose hits count for no real one, after [`fuse`].
pub(super) fn add_empty_way(datapath: &mut Datapath) -> RuleId {
    datapath.fusions.ways.push(Way::new());
    datapath.rule_effects.push(NO_RULE);
    datapath.rule_effects.len() as RuleId - 1
}

/// The tables that are worth fusing, ascending, each with a grid that tells all its ways apart.
fn extents(datapath: &Datapath, pipeline: &Pipeline) -> Vec<(TableIndex, Extent)> {
    // For each grid, an extent that also covers the later grids that it leads to.
    let (mut reached, mut chosen) = (FxHashMap::<TableIndex, Extent>::default(), Vec::new());
    for table in pipeline.tables.clone().rev() {
        let stage = &datapath.tables[table as usize];
        let Some(own) = stage.classifier.places() else { continue };
        let later = stage.rules.clone().filter_map(|rule| reached.get(&onward(datapath, rule)?.0).copied());
        let later = later.reduce(Extent::covering);
        let extent = later.map_or(own, |later| later.covering(own));
        reached.insert(table, extent);
        if later.is_some() && pipeline.setting.affords(Field::Port, extent, stage.rules.len()) {
            chosen.push((table, extent));
        }
    }
    chosen.reverse();
    chosen
}

/// The effect on each copy that a rule makes.
fn copies(datapath: &Datapath, rule: RuleId) -> &[Effect] {
    let effect = datapath.effect_of(rule);
    match effect.then {
        Then::Fork(copies) | Then::Tapped(copies) => copies.of(&datapath.effects),
        _ => std::slice::from_ref(effect),
    }
}

/// The next table and the effect of a rule's copy that goes on, if exactly one does. Two might meet again.
fn onward(datapath: &Datapath, rule: RuleId) -> Option<(TableIndex, &Effect)> {
    let mut going_on = copies(datapath, rule).iter().filter_map(|copy| match copy.then {
        Then::Table(table) => Some((table, copy)),
        _ => None,
    });
    going_on.next().filter(|_| going_on.next().is_none())
}

fn way_from(datapath: &Datapath, mut table: TableIndex, mut key: Key) -> Way {
    let (mut way, classifier) = (Way::new(), |table| &datapath.tables[table as usize].classifier);
    loop {
        let rule = classifier(table).find(&key);
        way.push(rule);
        let next = onward(datapath, rule).filter(|&(next, _)| classifier(next).places().is_some());
        let Some((next, effect)) = next else { return way };
        key[Word::Place] = key[Word::Place] & effect.place.0 | effect.place.1;
        effect.edits.of(&datapath.edits).iter().for_each(|edit| edit.apply(&mut key));
        table = next;
    }
}

fn compose(datapath: &mut Datapath, way: &[RuleId], sinks_reach_tables: bool) -> Effect {
    let (mut so_far, mut ended) = (Effect::only(Then::Output), Vec::new());
    for (index, &rule) in way.iter().enumerate() {
        let before = so_far;
        for copy in copies(datapath, rule).to_owned() {
            let whole = before.and_then(&copy, &mut datapath.edits);
            if copy.then.leads_on() && index + 1 < way.len() {
                so_far = whole;
            } else {
                ended.push(whole);
            }
        }
    }
    Effect::of_copies(ended, &mut datapath.effects, &datapath.exits, sinks_reach_tables)
}
