//! What lets a batch skip the general way, worked out from the effects: where each one that ends a packet's way
//! puts it, and all that can happen at each tiny table.

use std::ops::Range;

use super::memory::Marks;
use super::plan::{DROPS, Edit, Effect, EffectId, Exit, ExitId, NO_TABLE, TableIndex, Then};
use super::{Datapath, EgressId};
use crate::classify::RuleId;
use crate::frame::Patch;
use crate::frame::key::Key;

/// The most rules, with the one for packets that match none, that are worth a pass over a batch each.
const FEW_RULES: usize = 5;

#[derive(Debug, Default)]
pub(crate) struct Express {
    /// Indexed by effect. There are none if frames cross links here, since those must be sorted for their queues.
    pub outlets: Vec<Outlet>,
    /// Indexed by effect.
    pub steps: Vec<Step>,
    /// Indexed by table.
    pub passages: Vec<Passage>,
}

/// All that an effect does to an input that nothing has changed before, in half a cache line.
#[derive(Clone, Copy, Debug)]
#[repr(align(32))]
pub(crate) struct Outlet {
    /// Its queue, or [`Self::NONE`]. Past the datapath's egresses, there is one for each of [`DROPS`].
    pub queue: EgressId,
    pub patch: Patch,
}

impl Outlet {
    /// The queue of an effect that does more than an outlet can say.
    pub const NONE: EgressId = EgressId(u32::MAX);

    fn new(datapath: &Datapath, egresses: usize, effect: &Effect, edits: &[Edit]) -> Option<Self> {
        match (effect.then, datapath.exits.get(effect.exit as usize)) {
            (Then::Drop(reason), _) => {
                let bin = egresses + DROPS.iter().position(|&known| known == reason)?;
                Some(Self { queue: EgressId(bin as u32), patch: Patch::default() })
            }
            (Then::Output, Some(&Exit::Queue(queue))) => {
                let mut key = Key::default();
                effect.edits.of(edits).iter().for_each(|edit| edit.apply(&mut key));
                Some(Self { queue, patch: Patch::new(effect.assigned, &key)? })
            }
            _ => None,
        }
    }
}

/// What most effects come to, in a form that takes no branch to follow.
#[derive(Clone, Copy, Debug)]
#[repr(align(32))]
pub(crate) struct Step {
    /// As in [`Effect`].
    pub place: (u64, u64),
    pub exit: ExitId,
    /// The table to which it sends its only copy, or [`NO_TABLE`].
    pub next: TableIndex,
    /// Whether it has edits, and a table follows.
    pub edits_on_the_way: bool,
}

impl Step {
    fn of(effect: &Effect) -> Self {
        let next = if let Then::Table(next) = effect.then { next } else { NO_TABLE };
        let edits_on_the_way = next != NO_TABLE && !effect.edits.is_empty();
        Self { place: effect.place, exit: effect.exit, next, edits_on_the_way }
    }
}

/// How a batch goes through one table.
#[derive(Debug)]
pub(crate) struct Passage {
    /// Every rule that can match, if they are few enough to follow each for the whole batch at once; else none.
    pub few_rules: Vec<FewRule>,
    /// Whether some rule sends its only copy on, in a way that [`FewRule::next`] does not cover.
    pub leads_on: bool,
    /// Whether some rule writes a variable.
    pub writes: bool,
}

#[derive(Debug)]
pub(crate) struct FewRule {
    pub rule: RuleId,
    pub effect: EffectId,
    pub marks: Marks,
    /// The table that it sends its copy to, if it assigns nothing on the way.
    pub next: Option<TableIndex>,
}

impl Passage {
    fn new(datapath: &Datapath, rules: Range<RuleId>, effects: &[Effect]) -> Self {
        let (mut few_rules, mut leads_on, mut writes, are_few) =
            (Vec::new(), false, false, rules.len() <= FEW_RULES);
        for rule in rules {
            let id = datapath.rule_effects[rule as usize];
            let effect = &effects[id as usize];
            let next = match effect.then {
                Then::Table(next) if are_few && effect.assigns_nothing() => Some(next),
                _ => None,
            };
            few_rules.extend(are_few.then_some(FewRule { rule, effect: id, marks: effect.marks, next }));
            leads_on |= next.is_none() && effect.then.leads_on();
            writes |= effect.marks != 0;
        }
        Self { few_rules, leads_on, writes }
    }
}

impl Express {
    /// For the datapath's effects, or for others in their place. `only_rule` gives the rule that every packet
    /// matches in a table, if there is one.
    pub fn new(
        datapath: &Datapath,
        (effects, edits): (&[Effect], &[Edit]),
        only_rule: impl Fn(TableIndex) -> Option<RuleId>,
    ) -> Self {
        let (egresses, none) =
            (datapath.egresses().len(), Outlet { queue: Outlet::NONE, patch: Patch::default() });
        let outlets = effects.iter().take_while(|_| datapath.link_ends.is_empty());
        let passages = datapath.tables.iter().zip(0..).map(|(stage, table)| {
            let rules = only_rule(table).filter(|_| stage.unfused.is_none());
            Passage::new(datapath, rules.map_or(stage.rules.clone(), |rule| rule..rule + 1), effects)
        });
        Self {
            outlets: outlets
                .map(|effect| Outlet::new(datapath, egresses, effect, edits).unwrap_or(none))
                .collect(),
            steps: effects.iter().map(Step::of).collect(),
            passages: passages.collect(),
        }
    }
}
