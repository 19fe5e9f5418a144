//! What each of a rule's copies comes to, for the frames of one case.

use tagline_compiler::tables::{self, Destination, Next, Sink, SinkId};
use tagline_compiler::{Field, PortNo};

use super::carrier::carriers;
use super::case::{Case, Question, Stop};
use super::register::Register;
use super::rewrite::{Rewrite, VlanTag};
use super::{Feature, Target};
use crate::flow::{Action, Counts, FieldMatch, MatchField, MetadataWrite, VLAN_PRESENT};
use crate::profile::Exception;

const VLAN_LEN: u8 = 4;

/// A copy that is sent somewhere.
#[derive(Debug)]
pub(super) struct Parcel {
    pub rewrite: Rewrite,
    pub way: Way,
}

#[derive(Debug)]
pub(super) enum Way {
    Out(Action),
    Table(u8, MetadataWrite),
}

/// All that a flow must do.
#[derive(Debug, Default)]
pub(super) struct Copies {
    pub parcels: Vec<Parcel>,
    pub counts: Counts,
}

pub(super) struct Planner<'a> {
    pub target: &'a Target<'a>,
    pub case: &'a Case<'a>,
    pub named_type: Option<u128>,
    /// Whether this is the exit table, from which every copy must leave.
    pub is_exit: bool,
}

impl Planner<'_> {
    pub fn copies(&self, actions: &[tables::Action]) -> Result<Copies, Stop> {
        let mut copies = Copies::default();
        let exit = self.target.layout.exit.filter(|_| !self.is_exit);
        // Without `resubmit`, only one copy can go on to another table.
        let can_defer = self.target.profile.ovs_actions || actions.len() == 1;
        for action in actions {
            if let Some(Destination::Port(port)) = assigned(action, Field::Port).map(Destination::from_value)
            {
                self.target.check_port(port)?;
            }
            let table = match (action.next, exit) {
                (Next::Table(table), _) => self.target.layout.first + table.0 as u8,
                (Next::Write(_), _) => continue,
                (Next::Output, Some(exit)) if self.pipes(action) => exit,
                (Next::Output, _) => match (self.leave(action, &mut copies), exit) {
                    // The exit table answers these once for all rules.
                    (Err(Stop::Ask(Question::Holds(_))), Some(exit)) if can_defer => exit,
                    (Err(Stop::Ask(Question::Is(test))), Some(exit))
                        if can_defer && test.field == MatchField::InPort =>
                    {
                        exit
                    }
                    (left, _) => {
                        left?;
                        continue;
                    }
                },
            };
            let mut write = MetadataWrite::default();
            for assignment in &action.assignments {
                if let Some(register) = Register::of(assignment.field) {
                    register.write(assignment.value, &mut write)?;
                }
            }
            copies.parcels.push(Parcel { rewrite: self.headers(action)?, way: Way::Table(table, write) });
        }
        copies.counts.queries.sort_unstable();
        Ok(copies)
    }

    /// A field that is assigned here or waits in its register.
    fn pending(&self, action: &tables::Action, field: Field) -> Result<Option<u128>, Stop> {
        match (assigned(action, field), Register::of(field)) {
            (None, Some(register)) => self.case.holds(register),
            (value, _) => Ok(value),
        }
    }

    fn destination(&self, action: &tables::Action) -> Result<Option<Destination>, Stop> {
        Ok(self.pending(action, Field::Port)?.map(Destination::from_value))
    }

    fn is_pipe(&self, sink: SinkId) -> bool {
        matches!(self.target.network.sinks.get(sink.0 as usize), Some(Sink::Pipe(_)))
    }

    /// Whether the copy is known to go to one of the policy's pipes.
    fn pipes(&self, action: &tables::Action) -> bool {
        let is_named =
            |sink: SinkId| self.target.network.sinks.get(sink.0 as usize).is_some_and(is_named_pipe);
        matches!(self.destination(action), Ok(Some(Destination::Sink(sink))) if is_named(sink))
    }

    /// Adds a copy that leaves from this very flow.
    fn leave(&self, action: &tables::Action, copies: &mut Copies) -> Result<(), Stop> {
        let parcel = match self.destination(action)? {
            Some(Destination::Sink(query)) if !self.is_pipe(query) => {
                // A flow counts a frame at the length that it had when it was last parsed.
                let has_tag = !self.target.reparses && self.case.holds(Register::WasTagged)? == Some(1);
                copies.counts.tag_bytes = if has_tag { VLAN_LEN } else { 0 };
                copies.counts.queries.push(query);
                return Ok(());
            }
            Some(Destination::Sink(_)) if self.is_exit => {
                Parcel { rewrite: self.bytes(action, None)?, way: Way::Out(Action::OutputController) }
            }
            // With no metadata to name a pipe, the controller gets the frame as it came, and works them all out.
            Some(Destination::Sink(_)) => {
                if copies
                    .parcels
                    .iter()
                    .any(|parcel| matches!(parcel.way, Way::Out(Action::OutputController)))
                {
                    return Ok(());
                }
                Parcel { rewrite: Rewrite::none(self.case), way: Way::Out(Action::OutputController) }
            }
            Some(Destination::Port(port)) => self.to_port(action, port)?,
            None => self.to_arrival_port(action)?,
        };
        copies.parcels.push(parcel);
        Ok(())
    }

    fn to_port(&self, action: &tables::Action, port: PortNo) -> Result<Parcel, Stop> {
        let (output, clears_in_port) = match self.case.is(arrived_at(port)) {
            Ok(true) => (Action::OutputInPort, false),
            Ok(false) => (Action::Output(port.0), false),
            Err(_) if self.target.profile.ovs_actions => (Action::Output(port.0), true),
            Err(question) => return Err(question),
        };
        let rewrite = self.bytes(action, self.state_tag(action, self.target.sends_tags.contains(&port))?)?;
        Ok(Parcel { rewrite: Rewrite { clears_in_port, ..rewrite }, way: Way::Out(output) })
    }

    fn to_arrival_port(&self, action: &tables::Action) -> Result<Parcel, Stop> {
        let mut is_tagged = false;
        for &port in &self.target.sends_tags {
            is_tagged |= self.case.is(arrived_at(port))?;
        }
        let rewrite = self.bytes(action, self.state_tag(action, is_tagged)?)?;
        Ok(Parcel { rewrite, way: Way::Out(Action::OutputInPort) })
    }

    fn state_tag(&self, action: &tables::Action, is_tagged: bool) -> Result<Option<VlanTag>, Stop> {
        let tag = if is_tagged { self.pending(action, Field::Tag)? } else { None };
        Ok(tag.map(|tag| VlanTag::state(tag as u16 & 0xfff)))
    }

    /// The frame as it leaves: its headers, its own VLAN tag, and the state tag.
    fn bytes(&self, action: &tables::Action, state_tag: Option<VlanTag>) -> Result<Rewrite, Stop> {
        let id = self.pending(action, Field::VlanId)?;
        let priority = if id == Some(Field::NO_VLAN) { None } else { self.pending(action, Field::VlanPcp)? };
        if state_tag.is_some() && !self.target.stacks_tags() {
            match id {
                Some(Field::NO_VLAN) => {}
                Some(_) => return Err(Feature::VlanUnderState.into()),
                None if self.case.has_own_vlan()? => return Err(Stop::Refuse(Exception::VlanUnderState)),
                None => {}
            }
        }
        let mut rewrite = self.headers(action)?;
        if id.is_some() || priority.is_some() {
            match (self.case.has_own_vlan()?, id) {
                (true, Some(Field::NO_VLAN)) => rewrite.pops_own_vlan = true,
                (true, _) => {
                    id.inspect(|id| rewrite.set(MatchField::VlanVid, id & 0xfff | VLAN_PRESENT, self.case));
                    priority.inspect(|&priority| rewrite.set(MatchField::VlanPcp, priority, self.case));
                }
                (false, None | Some(Field::NO_VLAN)) => {}
                (false, Some(id)) => {
                    rewrite
                        .pushed
                        .push(VlanTag { id: id as u16 & 0xfff, priority: priority.unwrap_or(0) as u8 });
                }
            }
        }
        rewrite.pushed.extend(state_tag);
        Ok(rewrite)
    }

    /// The assignments that take effect at once, to the fields that these frames have.
    fn headers(&self, action: &tables::Action) -> Result<Rewrite, Stop> {
        let (mut rewrite, profile) = (Rewrite::default(), self.target.profile);
        let holds =
            |prerequisite: Option<FieldMatch>| prerequisite.map_or(Ok(true), |test| self.case.is(test));
        for assignment in
            action.assignments.iter().filter(|assignment| Register::of(assignment.field).is_none())
        {
            for &carrier in carriers(assignment.field) {
                let lacking = if !holds(carrier.eth_type())? {
                    continue;
                } else if !carrier.is_read(profile) {
                    Feature::Ipv6(assignment.field)
                } else if !holds(carrier.protocol())? {
                    continue;
                } else if !profile.sets.contains(&carrier.field) {
                    Feature::Set(carrier.field)
                } else {
                    rewrite.set(carrier.field, assignment.value, self.case);
                    break;
                };
                return Err(Stop::Refuse(carrier.without(lacking, assignment.field, self.named_type)?));
            }
        }
        Ok(rewrite)
    }
}

/// The hidden pipe is left unnamed, and so needs no exit table.
pub(super) fn is_named_pipe(sink: &Sink) -> bool {
    matches!(sink, Sink::Pipe(name) if name != super::freeze::CONTROLLER)
}

fn assigned(action: &tables::Action, field: Field) -> Option<u128> {
    action.assignments.iter().find(|assignment| assignment.field == field).map(|assignment| assignment.value)
}

pub(super) fn arrived_at(port: PortNo) -> FieldMatch {
    FieldMatch::exact(MatchField::InPort, port.0.into())
}
