//! Sends packets through the interpreter and the tables themselves, and words what they do.

use std::collections::BTreeSet;

use super::{Detective, Probe};
use crate::check::{Evidence, Hop, Witness};
use crate::state::{State, event};
use crate::tables::{Arrival, Delivery, Destination, Journey, Network, Step};
use crate::{Field, Headers, History, Location, Packet};

/// The interpreter searches the whole history at each step, so with state a flood takes it too long.
const MOST_STATEFUL_STEPS: usize = 2048;

/// How many deliveries and hops are shown.
const MOST_SHOWN: usize = 12;

/// Both sides, after the same packets.
#[derive(Clone)]
pub(super) struct Trial<'a, 'b> {
    detective: &'a Detective<'b>,
    state: State,
    history: History,
    steps: usize,
}

pub(super) enum Comparison {
    Same,
    Differs(String),
    /// The language leaves it open what happens from here on, or finding out is too much work.
    Unclear,
}

impl<'a, 'b> Trial<'a, 'b> {
    pub fn new(detective: &'a Detective<'b>) -> Self {
        Self { detective, state: first_state(detective.task.network), history: History::default(), steps: 0 }
    }

    pub fn send(&mut self, probe: &Probe) -> Comparison {
        let Detective { task, interpreter, has_state, logic, .. } = self.detective;
        if logic.report("looking for packets that show a difference".into()).is_err() {
            return Comparison::Unclear;
        }
        let mut journey = task.network.follow_in(&mut self.state, probe.arrival());
        self.steps += journey.steps.len();
        let searched =
            if task.core.terms.facts(task.core.everything).has_history { self.steps / 8 } else { 0 };
        self.detective.spend(journey.steps.len() * (1 + searched).pow(2));
        if *has_state && self.steps > MOST_STATEFUL_STEPS {
            return Comparison::Unclear;
        }
        let mut fate = interpreter.run_in(&mut self.history, probe.arrival());
        if fate.had_twins && (*has_state || fate.looped || journey.looped) {
            return Comparison::Unclear;
        }
        for deliveries in [&mut fate.deliveries, &mut journey.deliveries] {
            deliveries.sort();
            if fate.had_twins {
                deliveries.dedup();
            }
        }
        let mut variables =
            interpreter.variables(&self.history).into_iter().zip(self.state.variables(task.network));
        Comparison::Differs(if fate.deliveries != journey.deliveries {
            let [meant, done] =
                [&fate.deliveries, &journey.deliveries].map(|all| show_deliveries(task.network, probe, all));
            format!("under the policy this packet {meant}, but under the tables it {done}")
        } else if let Some(((name, meant), (_, done))) = variables.find(|(meant, done)| meant.1 != done.1) {
            format!("after this packet {name} is {meant} under the policy, but {done} under the tables")
        } else if fate.looped != journey.looped {
            format!("this packet loops only under the {}", if fate.looped { "policy" } else { "tables" })
        } else {
            return Comparison::Same;
        })
    }

    /// Sends a packet, and says so if a copy of it reaches this port under only one side.
    pub fn detour(mut self, probe: &Probe, at: Location) -> Option<String> {
        let (network, earlier) = (self.detective.task.network, self.history.arrivals().count());
        let steps = network.follow_in(&mut self.state.clone(), probe.arrival()).steps;
        matches!(self.send(probe), Comparison::Same).then_some(())?;
        let meant = BTreeSet::from_iter(self.history.arrivals().skip(earlier).copied());
        let done = BTreeSet::from_iter(steps.iter().map(|step| event(step.arrival.at, &step.arrival.frame)));
        let place = [(Field::Switch, at.switch.0), (Field::Port, at.port.0.into())];
        let is_there =
            |headers: &&Headers| place.iter().all(|&(field, value)| headers.get(field) == Some(value.into()));
        let mut copies = meant.symmetric_difference(&done);
        // Without state the doubt is certain, and any copy shows where the ways part.
        let copy =
            copies.clone().find(is_there).or_else(|| copies.next().filter(|_| !self.detective.has_state))?;
        let at = Location::new(copy.get(Field::Switch)? as u64, copy.get(Field::Port)? as u32);
        let side = if meant.contains(copy) { "policy" } else { "tables" };
        let place = with_changes(network.location_name(at), probe, copy);
        Some(format!("this packet takes another way: it reaches {place} only under the {side}"))
    }
}

/// A place, with the fields that a copy of the packet has there and the packet had not.
fn with_changes(place: String, probe: &Probe, copy: &Headers) -> String {
    let sent = Packet::parse(&probe.frame).headers();
    let changes = Field::ALL.iter().filter(|field| field.is_optional()).filter_map(|&field| {
        let value = copy.get(field).filter(|&value| Some(value) != sent.get(field))?;
        Some(format!("{field} := {}", field.show(value)))
    });
    let changes = Vec::from_iter(changes).join("; ");
    if changes.is_empty() { place } else { format!("{place} ({changes})") }
}

/// Learning more packets than the relevant ones changes no forwarding, and deciding can take long.
fn first_state(network: &Network) -> State {
    let mut state = State::new(network);
    state.judge_briefly();
    state
}

impl Probe {
    fn arrival(&self) -> Arrival {
        Arrival::new(self.at, self.frame.clone(), 0)
    }
}

/// The packets, each with its way through the tables.
pub(super) fn evidence(network: &Network, summary: String, probes: &[Probe]) -> Evidence {
    let mut state = first_state(network);
    let packets = probes.iter().map(|probe| {
        let Journey { steps, .. } = network.follow_in(&mut state, probe.arrival());
        let path = steps.iter().take(MOST_SHOWN).map(|step| hop(network, step)).collect();
        Witness { at: probe.at, frame: probe.frame.clone(), description: describe(network, probe), path }
    });
    Evidence { summary, packets: packets.collect() }
}

fn describe(network: &Network, Probe { at, frame }: &Probe) -> String {
    let (headers, mut parts) = (event(*at, frame), vec![format!("at({})", network.location_name(*at))]);
    for &field in Field::ALL.iter().filter(|field| field.is_optional()) {
        let usual = if field == Field::VlanId { Field::NO_VLAN } else { 0 };
        let value = headers.get(field).filter(|&value| value != usual || field == Field::EthTyp);
        parts.extend(value.map(|value| format!("{field} = {}", field.show(value))));
    }
    format!("{} ({} bytes)", parts.join(", "), frame.len())
}

fn show_deliveries(network: &Network, probe: &Probe, deliveries: &[Delivery]) -> String {
    let each = deliveries.iter().take(MOST_SHOWN).map(|Delivery { switch, to, frame }| {
        let place = match *to {
            Destination::Port(port) => network.location_name(Location { switch: *switch, port }),
            Destination::Sink(_) => network.show_field_value(Field::Port, to.value()),
        };
        with_changes(place, probe, &Packet::parse(frame).headers())
    });
    let more = if deliveries.len() > MOST_SHOWN { " and more" } else { "" };
    match deliveries {
        [] => "is dropped".into(),
        _ => format!("goes to {}{more}", Vec::from_iter(each).join(" and ")),
    }
}

/// The rules are shown themselves, since the lines that they name may be those of another source.
fn hop(network: &Network, Step { arrival, hits, .. }: &Step) -> Hop {
    let tables = network.switch(arrival.at.switch).map_or(&[][..], |switch| &switch.tables);
    let rules = hits.iter().take(MOST_SHOWN).map(|hit| {
        let rule = hit.rule.map(|index| network.show_rule(&tables[hit.table.0 as usize].rules[index]));
        format!("table {}: {}", hit.table.0, rule.as_deref().unwrap_or("no rule matches"))
    });
    let tag = if arrival.tag == 0 { String::new() } else { format!(" with tag {}", arrival.tag) };
    let text = format!("{}{tag}, {}", network.location_name(arrival.at), Vec::from_iter(rules).join(" | "));
    Hop { at: arrival.at, text, lines: Vec::new() }
}
