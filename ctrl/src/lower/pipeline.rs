//! Makes a switch's flows, table by table.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;
use tagline_compiler::Field;
use tagline_compiler::tables::{self, Assignment, Next, TableId};

use super::case::{Case, Question, Reach, Stop};
use super::copies::{Planner, Way, arrived_at, is_named_pipe};
use super::holes::Holes;
use super::inline::inline;
use super::layers::Layers;
use super::matches::Matcher;
use super::register;
use super::row::{Guard, Lines, Row, restrict};
use super::sequence::{Groups, sequence};
use super::{Feature, Lowered, Shortfall, Target};
use crate::flow::{
    Action, Counts, FieldMatch, Flow, Instructions, Match, MatchField, MetadataWrite, VLAN_PRESENT,
};
use crate::profile::Exception;

const VLAN_TYPES: [u128; 2] = [0x8100, 0x88a8];
/// Rows may outnumber the flows that fit by this factor, since many turn out to be hidden or impossible.
const ROWS_PER_FLOW: usize = 4;

/// What the flows of a row depend on, besides the row and those in its table that overlap it. Rows that are lowered
/// with the same outline get the same flows, whichever other rows there are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Outline {
    reach: BTreeMap<u8, Reach>,
    pub(super) reparses: bool,
    /// The tables of which that does not hold.
    pub intricate: BTreeSet<u8>,
}

pub(super) struct Pipeline<'a> {
    target: &'a Target<'a>,
    /// The tables that some flow leads to, and that are still to be made.
    reached: BTreeMap<u8, Reach>,
    /// The steps already followed from the table being made: a test on the metadata, a write, and a table.
    followed: FxHashSet<(Option<FieldMatch>, MetadataWrite, u8)>,
    table: u8,
    layers: Layers,
    flows: Vec<Flow>,
    flow_count: usize,
    groups: Groups,
    /// How many flows came of listing a field's values, and the most that one row did.
    listed_count: usize,
    most_listed: Option<(usize, Shortfall)>,
    /// The lines that a failure in the exit table stems from.
    vlan_lines: Lines,
    outline: Option<Outline>,
}

pub(super) fn lower(
    target: &Target<'_>,
    seed: Option<&Outline>,
) -> Result<(Lowered, Option<Outline>), Shortfall> {
    let (profile, layout) = (target.profile, target.layout);
    let max_rows = profile.rules.saturating_mul(ROWS_PER_FLOW);
    let holes = Holes { profile, sink_count: target.network.sinks.len(), max_rows };
    let tables = holes.pipeline(&target.switch.tables, layout.body.into())?;
    let assigns_vlan = |row: &&Row| {
        row.actions
            .iter()
            .flat_map(|action| &action.assignments)
            .any(|assignment| assignment.field == Field::VlanId)
    };
    let mut pipeline = Pipeline {
        target,
        reached: BTreeMap::from([(layout.first, Reach::from([0]))]),
        followed: FxHashSet::default(),
        table: 0,
        layers: Layers::default(),
        flows: Vec::new(),
        flow_count: 0,
        groups: Groups::default(),
        listed_count: 0,
        most_listed: None,
        vlan_lines: tables
            .iter()
            .flatten()
            .find(assigns_vlan)
            .map(|row| row.lines.clone())
            .unwrap_or_default(),
        outline: seed.map(|seed| Outline { reparses: target.reparses, ..seed.clone() }),
    };
    pipeline.reached.extend(seed.into_iter().flat_map(|seed| seed.reach.clone()));
    let is_rearranged = Cell::new(tables.len() > target.switch.tables.len());
    if layout.first > 0 {
        pipeline.entry_table()?;
    }
    let has_pipes = target.network.sinks.iter().any(is_named_pipe);
    let must_open = |copies: &[tables::Action], table: TableId| {
        // Without `resubmit` only one copy can go on, and a copy for a pipe goes on to the exit table.
        let going_on = copies.iter().filter(|copy| copy.next != Next::Output || has_pipes).count();
        let opens = table.0 >= layout.body.into() || going_on > 1 && !profile.ovs_actions;
        is_rearranged.set(is_rearranged.get() || opens);
        opens
    };
    while let Some((table, reach)) = pipeline.reached.pop_first() {
        pipeline.table = table;
        if Some(table) == layout.exit {
            let leave = [tables::Action::new(Vec::new(), Next::Output)].into();
            let row = Row { actions: leave, ..Row::dropping(Guard::default(), Lines::default()) };
            pipeline.add_rows(&[row], &Case::all(&reach))?;
        } else {
            let own = tables.get(usize::from(table - layout.first)).map_or(&[][..], Vec::as_slice);
            let rows =
                inline(own, &tables, max_rows, must_open).map_err(|row| pipeline.overflow(&row.lines))?;
            pipeline.body_table(&rows, &reach)?;
        }
        if let Some(outline) = &mut pipeline.outline {
            let own = target.switch.tables.get(usize::from(table - layout.first));
            if pipeline.layers.may_keep_hidden() || own.is_some_and(|own| holes.has_any(own)) {
                outline.intricate.insert(table);
            }
            outline.reach.insert(table, reach);
        }
        pipeline.finish_table()?;
    }
    let Pipeline { flows, groups, outline, .. } = pipeline;
    let mut exceptions: BTreeSet<Exception> = flows.iter().filter_map(|flow| flow.counts.refused).collect();
    let usage = &target.usage;
    exceptions.extend(profile.inexact.iter().filter(|&&exception| usage.is_touched_by(exception)));
    let lowered = Lowered { flows, groups: groups.finish(), exceptions, settings: usage.settings(profile) };
    let outline = outline.filter(|_| !is_rearranged.get() && lowered.groups.is_empty());
    Ok((lowered, outline))
}

impl Pipeline<'_> {
    /// Pops the state tag into the metadata.
    fn entry_table(&mut self) -> Result<(), Shortfall> {
        let (first, no_lines) = (self.target.layout.first, Lines::default());
        let all = Reach::from([0]);
        let apply: Vec<Action> =
            [Action::PopVlan].into_iter().chain(self.target.reparses.then_some(Action::Reparse)).collect();
        self.for_each_tag(&Case::all(&all), |this, case, tag| {
            let write = register::arrival(tag);
            this.reached.entry(first).or_default().insert(write.value);
            let pop = Instructions { apply: apply.clone(), write_metadata: Some(write), goto: Some(first) };
            this.add_flow(case.matches, pop, Counts::default(), &no_lines)
        })?;
        let pass = Instructions { goto: Some(first), ..Instructions::default() };
        self.add_flow(Match::default(), pass, Counts::default(), &no_lines)?;
        self.finish_table()
    }

    fn body_table(&mut self, rows: &[Row], reach: &Reach) -> Result<(), Shortfall> {
        let mut others = Case::all(reach);
        if self.table == 0 {
            // With no table before this one, each port and tag gets the rules that it can meet.
            self.for_each_tag(&Case::all(reach), |this, case, tag| {
                let port = case.matches.exact(MatchField::InPort).unwrap_or(0);
                let known = [
                    (Field::Port, port),
                    (Field::Tag, tag.into()),
                    (Field::VlanId, Field::NO_VLAN),
                    (Field::VlanPcp, 0),
                ];
                let known = known.map(|(field, value)| Assignment { field, value });
                let mut rows = restrict(rows, &Guard::default(), &known, &Lines::default());
                while rows.pop_if(|row| row.actions.is_empty()).is_some() {}
                let reach = Reach::from([register::arrival(tag).value]);
                this.add_rows(&rows, &Case { reach: &reach, state_tag: Some(tag), ..case })
            })?;
            others.excluded.extend(self.target.takes_tags.keys().map(|&port| arrived_at(port)));
        }
        self.add_rows(rows, &others)
    }

    /// Adds the flows for the ports where frames come with a state tag. What has no known tag is dropped.
    fn for_each_tag<'c>(
        &mut self,
        all: &Case<'c>,
        mut add: impl FnMut(&mut Self, Case<'c>, u16) -> Result<(), Shortfall>,
    ) -> Result<(), Shortfall> {
        let no_lines = Lines::default();
        for (&port, &tags) in &self.target.takes_tags {
            let Some(at_port) = all.and(arrived_at(port)) else { continue };
            // These EtherTypes show when there are more tags than the switch has read past.
            for unread in
                VLAN_TYPES.iter().filter_map(|&of| at_port.and(FieldMatch::exact(MatchField::EthType, of)))
            {
                self.refuse(unread.matches, Exception::DeepVlans, &no_lines)?;
            }
            for &tag in tags {
                if let Some(case) =
                    at_port.and(FieldMatch::exact(MatchField::VlanVid, u128::from(tag) | VLAN_PRESENT))
                {
                    add(self, case, tag as u16)?;
                }
            }
            self.add_flow(at_port.matches, Instructions::default(), Counts::default(), &no_lines)?;
        }
        Ok(())
    }

    fn add_rows(&mut self, rows: &[Row], all: &Case<'_>) -> Result<(), Shortfall> {
        for row in rows {
            let mut matcher = Matcher::new(self.target.profile, row.named_type);
            let mut cases = matcher.cases(all, &row.guard).map_err(|feature| feature.at(&row.lines))?;
            if let Some(field) = matcher.listed
                && self.most_listed.as_ref().is_none_or(|(most, _)| *most < cases.len())
            {
                self.most_listed = Some((cases.len(), Feature::Masks(field).at(&row.lines)));
            }
            cases.reverse();
            while let Some(case) = cases.pop() {
                match self.add_case(&case, row)? {
                    Some(question) => cases.extend(case.split(question).into_iter().rev()),
                    None => self.listed_count += usize::from(matcher.listed.is_some()),
                }
            }
        }
        Ok(())
    }

    /// Adds the flow for a case, or says what the case must first be split by.
    fn add_case(&mut self, case: &Case<'_>, row: &Row) -> Result<Option<Question>, Shortfall> {
        if self.layers.hides(&case.matches) {
            return Ok(None);
        }
        let is_exit = Some(self.table) == self.target.layout.exit;
        let blamed = if is_exit { self.vlan_lines.clone() } else { row.lines.clone() };
        let planned = match case.refused {
            Some(exception) => Err(Stop::Refuse(exception)),
            None => Planner { target: self.target, case, named_type: row.named_type, is_exit }
                .copies(&row.actions),
        };
        let copies = match planned {
            Ok(copies) => copies,
            Err(Stop::Ask(question)) => return Ok(Some(question)),
            Err(Stop::Refuse(exception)) => {
                return self.refuse(case.matches.clone(), exception, &row.lines).map(|()| None);
            }
            Err(Stop::Lack(feature)) => return Err(feature.at(&blamed)),
        };
        for parcel in &copies.parcels {
            if let Way::Table(table, write) = parcel.way
                && self.followed.insert((case.matches.get(MatchField::Metadata), write, table))
            {
                let reach = self.reached.entry(table).or_default();
                reach.extend(case.metadata().map(|metadata| metadata & !write.mask | write.value));
                if reach.len() > self.target.profile.rules {
                    return Err(self.overflow(&blamed));
                }
            }
        }
        let instructions = sequence(copies.parcels, case, self.target.profile, &mut self.groups)
            .map_err(|feature| feature.at(&blamed))?;
        self.add_flow(case.matches.clone(), instructions, copies.counts, &row.lines).map(|()| None)
    }

    fn refuse(&mut self, matches: Match, exception: Exception, lines: &Lines) -> Result<(), Shortfall> {
        self.add_flow(
            matches,
            Instructions::default(),
            Counts { refused: Some(exception), ..Counts::default() },
            lines,
        )
    }

    fn add_flow(
        &mut self,
        matches: Match,
        instructions: Instructions,
        counts: Counts,
        lines: &Lines,
    ) -> Result<(), Shortfall> {
        let flow =
            Flow { table: self.table, priority: 0, matches, instructions, counts, lines: lines.clone() };
        self.target.check_flow(&flow, &self.groups).map_err(|feature| feature.at(lines))?;
        self.layers.push(flow);
        self.flow_count += 1;
        if self.flow_count > self.target.profile.rules { Err(self.overflow(lines)) } else { Ok(()) }
    }

    fn finish_table(&mut self) -> Result<(), Shortfall> {
        self.flows.extend(std::mem::take(&mut self.layers).finish(self.table, self.outline.is_some())?);
        self.followed.clear();
        self.flow_count = self.flows.len();
        if self.flow_count > self.target.profile.rules {
            let lines = self.flows.iter().rev().map(|flow| &flow.lines).find(|lines| !lines.is_empty());
            return Err(self.overflow(&lines.cloned().unwrap_or_default()));
        }
        Ok(())
    }

    /// Says why the flows do not fit.
    fn overflow(&self, lines: &Lines) -> Shortfall {
        let rules = self.target.profile.rules;
        let needed = self.target.switch.tables.len();
        let written: usize = self.target.switch.tables.iter().map(|table| table.rules.len()).sum();
        match &self.most_listed {
            Some((_, masks)) if self.listed_count > rules / 2 => masks.clone(),
            _ if needed > self.target.layout.body.into() && written <= rules => {
                Feature::Tables { needed, rules }.at(lines)
            }
            _ => Feature::Rules(rules).at(lines),
        }
    }
}
