//! From sets of packets to frames that the interpreter has run.

use std::collections::BTreeSet;

use super::model::Model;
use super::search::Way;
use super::wording::Ending;
use super::{Found, Inquiry, Trip};
use crate::amount::{Amount, AmountId, Counter};
use crate::check::{Evidence, Undecided};
use crate::interpret::{Run, Stop, Watch};
use crate::tables::{Arrival, Host, MAX_LINKS};
use crate::term::{Pred, PredId, Term};
use crate::{Field, History, Location};

/// A run is cut short after this many arrivals, and one with a guide after as many for each of its links.
const MOST_STOPS: usize = 2048;

/// How often one packet is sent again, while it changes variables.
const MOST_REPEATS: usize = 256;

/// A packet is shown at a host's port if one of a switch's first so many will do.
const MOST_HOSTS_TRIED: usize = 64;

const USUAL_LENGTH: u64 = 60;
const LONGEST_ORDINARY: u64 = 1514;
const LONGEST: u64 = 65_535;

/// What a run should show of its last packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Aim {
    /// A copy leaves and satisfies the goal.
    Arrival,
    /// It does so with this value in a variable.
    Value(Counter, u64),
    /// None does.
    Loss,
    /// A copy can travel for ever.
    Loop,
}

impl Inquiry<'_> {
    /// The evidence for a way that is certain.
    pub fn show(
        &self,
        model: &mut Model<'_>,
        trip: &Trip,
        aim: Aim,
        way: &Way,
    ) -> Result<Evidence, Undecided> {
        let arrival = self.arrivals(model, way, &[])?.into_iter().next();
        let witness = arrival.and_then(|arrival| {
            let run = |guide| self.run(&mut History::default(), &arrival, trip, aim, (guide, true));
            let (mut shown, is_last) =
                (run(Some(&way.arrivals)), |stop: &Stop| stop.depth == way.arrivals.len());
            let ending = match aim {
                Aim::Loop => Ending::Again(shown.stops.iter().position(is_last)?),
                Aim::Loss => {
                    let whole =
                        Some(run(None)).filter(|whole| departure(whole, trip, aim, |_| true).is_none())?;
                    if shown.stops.iter().all(|stop| stop.goes_on) {
                        shown = whole;
                    }
                    loss(&shown)
                }
                _ => departure(&shown, trip, aim, is_last)?,
            };
            enters(&shown).then(|| self.witness(&arrival, &shown, ending))
        });
        model.poll()?;
        let unconfirmed = || Undecided::new("a way was found, but the interpreter could not confirm it");
        Ok(Evidence { summary: String::new(), packets: vec![witness.ok_or_else(unconfirmed)?] })
    }

    /// Whether no search of the history ever finds anything, if this way's packet is the network's first. Then a way
    /// that was found by assuming so is certain, even if its copies multiply for ever.
    pub(super) fn never_recalls(
        &self,
        model: &mut Model<'_>,
        trip: &Trip,
        way: &Way,
    ) -> Result<bool, Undecided> {
        let asks_only_history = model.is_exact && self.cx.core.variables.is_empty() && !self.reads_length();
        let arrival = self.arrivals(model, way, &[])?.into_iter().next().filter(|_| asks_only_history);
        // The second run meets every packet that the first could ever add to the history.
        let mut history = History::default();
        Ok(arrival.is_some_and(|arrival| {
            (0..2).all(|_| {
                let run = self.run(&mut history, &arrival, trip, Aim::Loop, (None, true));
                !run.is_cut && run.stops.iter().all(|stop| !stop.notes.has_recalled.get())
            })
        }))
    }

    /// The first of these ways that a real run shows: from the network's first state, or after copies of its packet.
    pub fn try_out(&self, model: &mut Model<'_>, trip: &Trip, aim: Aim, ways: &[Way]) -> Found {
        let (lengths, mut arrivals) = (Vec::from_iter(self.lengths()), Vec::new());
        for way in ways {
            arrivals.extend(self.arrivals(model, way, &lengths)?);
        }
        let mut tried = BTreeSet::new();
        arrivals.retain(|arrival: &Arrival| tried.insert((arrival.at, arrival.frame.clone())));
        for arrival in &arrivals {
            if let Some(evidence) = self.confirm(trip, aim, std::slice::from_ref(arrival))? {
                return Ok(Some(evidence));
            }
        }
        let mut best: Option<Evidence> = None;
        for arrival in arrivals.iter().filter(|_| !self.cx.core.variables.is_empty()) {
            let most = best.as_ref().map_or(MOST_REPEATS, |best| best.packets.len() - 1);
            if let Some(count) = self.repeats_needed(trip, aim, arrival, most) {
                best = self.confirm(trip, aim, &vec![arrival.clone(); count])?.or(best);
            }
        }
        model.poll().map(|()| best)
    }

    /// How often a packet must be sent to show the aim, if it does so while it still changes variables.
    fn repeats_needed(&self, trip: &Trip, aim: Aim, arrival: &Arrival, most: usize) -> Option<usize> {
        let (mut history, mut stops, mut states) = (History::default(), 0, BTreeSet::new());
        for count in 1..=most {
            if stops > MOST_STOPS || !states.insert(self.interpreter.variables(&history)) {
                break;
            }
            let run = self.run(&mut history, arrival, trip, aim, (None, false));
            if ending(&run, trip, aim).is_some() {
                return Some(count);
            }
            stops += run.stops.len();
        }
        None
    }

    /// Sends packets in turn to a new network. It gives evidence, with no summary, if the last shows the aim.
    pub fn confirm(&self, trip: &Trip, aim: Aim, packets: &[Arrival]) -> Found {
        let (mut history, mut witnesses) = (History::default(), Vec::new());
        let any = Trip { from: PredId::TRUE, to: PredId::TRUE, sinks: Vec::new() };
        for (index, arrival) in packets.iter().enumerate() {
            let is_last = index + 1 == packets.len();
            let (trip, aim) = if is_last { (trip, aim) } else { (&any, Aim::Loss) };
            let run = self.run(&mut history, arrival, trip, aim, (None, false));
            self.cx.budget.poll(0, || "trying packets".to_owned())?;
            let ending = if is_last {
                ending(&run, trip, aim)
            } else {
                let is_whole = !run.is_cut && !run.repeats;
                is_whole.then(|| departure(&run, trip, Aim::Arrival, |_| true).unwrap_or_else(|| loss(&run)))
            };
            let Some(ending) = ending else { return Ok(None) };
            witnesses.push(self.witness(arrival, &run, ending));
        }
        Ok(Some(Evidence { summary: String::new(), packets: witnesses }))
    }

    fn run(
        &self,
        history: &mut History,
        arrival: &Arrival,
        trip: &Trip,
        aim: Aim,
        (guide, is_stateless): (Option<&[Location]>, bool),
    ) -> Run {
        let most = match guide {
            Some(guide) => MOST_STOPS * (guide.len() + 1),
            None if is_stateless => MOST_STOPS,
            // Each arrival may search all the earlier ones, so this is kept to a few times round the network.
            None => (64 + 4 * self.cx.core.topology.links.len()).min(4 * MOST_STOPS),
        };
        let ends_at_goal = guide.is_none() && matches!(aim, Aim::Arrival | Aim::Value(..));
        let has_enough = &|stops: &[Stop]| {
            stops.len() >= most
                || stops.last().is_some_and(|last| guide.is_none() && last.depth > MAX_LINKS)
                || stops.last().is_some_and(|last| ends_at_goal && goal(last, trip, aim).is_some())
                || self.cx.budget.poll(0, || "running a packet".to_owned()).is_err()
        };
        let watch = Watch { from: trip.from, to: trip.to, guide, is_stateless, has_enough };
        self.interpreter.watch(history, arrival.clone(), watch)
    }

    /// Packets of a way's set: an ordinary one, and then others that may get other answers.
    fn arrivals(&self, model: &mut Model<'_>, way: &Way, lengths: &[u64]) -> Result<Vec<Arrival>, Undecided> {
        let (terms, hosts) = (&self.cx.core.terms, &self.cx.core.topology.hosts);
        let mut pick =
            |wanted: &[(Field, u128)]| model.frames.pick(&mut model.store.diagrams, way.set, wanted);
        let here = || {
            hosts.iter().filter_map(|host| Some((host, host.at.filter(|at| at.switch == way.first)?.port.0)))
        };
        let from_host = here().take(MOST_HOSTS_TRIED).find_map(|(_, port)| {
            pick(&[(Field::Port, port.into())])
                .filter(|member| member.headers.get(Field::Port) == Some(port.into()))
        });
        let Some(first) = from_host.or_else(|| pick(&[])) else {
            return model.poll().map(|()| Vec::new());
        };
        let address = |host: &Host| host.ip.map(|ip| u128::from(ip.to_bits()));
        let port = first.headers.get(Field::Port).unwrap_or(0);
        let sender = here().find(|&(_, own)| u128::from(own) == port).map(|(host, _)| host);
        let receiver =
            hosts.iter().find(|host| host.ip.is_some() && address(host) == first.headers.get(Field::Ip4Dst));
        let fitting = [
            Some((Field::Port, port)),
            sender.and_then(address).map(|ip| (Field::Ip4Src, ip)),
            sender.map(|host| (Field::EthSrc, host.mac.into())),
            receiver.map(|host| (Field::EthDst, host.mac.into())),
            receiver.and_then(address).map(|ip| (Field::Ip4Dst, ip)),
        ];
        let fitting = Vec::from_iter(fitting.into_iter().flatten());
        let mut members = Vec::from_iter(pick(&fitting));
        for &pred in self.all_preds.iter().filter(|_| !lengths.is_empty()) {
            if let Pred::Same(a, b, _) = terms[pred]
                && a.of.or(b.of).is_none()
            {
                for (source, target) in [(a.field, b.field), (b.field, a.field)] {
                    let value = members.first().and_then(|member| member.headers.get(source));
                    let value = value.filter(|&value| value <= target.all_ones());
                    members
                        .extend(value.and_then(|value| pick(&[&[(target, value)], &fitting[..]].concat())));
                }
            }
        }
        model.poll()?;
        let lengths =
            lengths.iter().filter(|&&length| length != USUAL_LENGTH).map(|&length| Some(length as usize));
        let each = [None]
            .into_iter()
            .chain(lengths)
            .flat_map(|length| members.iter().map(move |member| (member, length)));
        let arrivals = each.filter_map(|(member, length)| {
            let at = Location::new(way.first.0, member.headers.get(Field::Port)? as u32);
            Some(Arrival::new(at, member.frame(length)?, 0))
        });
        Ok(arrivals.collect())
    }

    /// The expressions that are compared, assigned or written.
    pub(super) fn amounts(&self) -> impl Iterator<Item = AmountId> + '_ {
        let terms = &self.cx.core.terms;
        let compared = self.all_preds.iter().flat_map(|&pred| match terms[pred] {
            Pred::Compare(left, _, right) => vec![left, right],
            _ => Vec::new(),
        });
        compared.chain(self.terms.iter().filter_map(|&term| match terms[term] {
            Term::Compute(_, amount) => Some(amount),
            Term::Write(write) => Some(write.amount),
            _ => None,
        }))
    }

    pub(super) fn reads_length(&self) -> bool {
        self.amounts().any(|amount| self.cx.core.terms.amounts.has(amount, |part| part == Amount::Length))
    }

    /// The lengths of frame that are worth trying: the usual ones, and those around the constants.
    pub(super) fn lengths(&self) -> impl Iterator<Item = u64> + use<> {
        const MOST_LENGTHS: usize = 12;
        let mut others = BTreeSet::new();
        if self.reads_length() {
            let constants = self.amounts().filter_map(|amount| self.cx.core.terms.amounts.constant(amount));
            let around = constants.flat_map(|at| [at.saturating_sub(1), at, at.saturating_add(1)]);
            others.extend(around.chain([LONGEST_ORDINARY]).filter(|length| (14..=LONGEST).contains(length)));
        }
        [USUAL_LENGTH].into_iter().chain(others.into_iter().take(MOST_LENGTHS))
    }
}

fn enters(run: &Run) -> bool {
    run.stops.first().is_some_and(|first| first.notes.enters)
}

/// Which of a stop's copies gets to the goal.
fn goal(stop: &Stop, trip: &Trip, aim: Aim) -> Option<usize> {
    stop.notes.goals.iter().position(|(headers, locals)| {
        let leaves = headers
            .get(Field::Port)
            .is_some_and(|port| port <= u32::MAX.into() || trip.sinks.contains(&port));
        let Aim::Value(counter, value) = aim else { return leaves };
        leaves && locals.get(&counter.id).copied().unwrap_or(counter.initial.into()) == value.into()
    })
}

fn departure(run: &Run, trip: &Trip, aim: Aim, is_allowed: impl Fn(&Stop) -> bool) -> Option<Ending> {
    let mut allowed = run.stops.iter().enumerate().filter(|(_, stop)| is_allowed(stop));
    allowed.find_map(|(index, stop)| Some(Ending::Leaves(index, goal(stop, trip, aim)?)))
}

/// The end of a packet of which no copy leaves.
fn loss(run: &Run) -> Ending {
    run.stops.iter().position(|stop| !stop.goes_on).map_or_else(|| endless(run), Ending::Dropped)
}

/// The last stop's way, as far as the first port that it comes to again.
fn endless(run: &Run) -> Ending {
    let mut way = Vec::from_iter(std::iter::successors(run.stops.len().checked_sub(1), |&index| {
        Some(run.stops[index].parent?.0)
    }));
    way.reverse();
    let mut seen = BTreeSet::new();
    let again = way.iter().find(|&&index| !seen.insert(run.stops[index].at));
    again.map_or(Ending::GoesOn(run.stops.len().saturating_sub(1)), |&index| Ending::Again(index))
}

/// How a run that was neither guided nor merged shows the aim, if it does.
fn ending(run: &Run, trip: &Trip, aim: Aim) -> Option<Ending> {
    let departure = departure(run, trip, aim, |_| true);
    let ending = match aim {
        Aim::Arrival | Aim::Value(..) => departure,
        Aim::Loss => (!run.is_cut && departure.is_none()).then(|| loss(run)),
        Aim::Loop => (run.repeats && !run.is_cut).then(|| endless(run)),
    };
    ending.filter(|_| enters(run))
}
