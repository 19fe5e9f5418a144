//! One packet's run, stop by stop, for checks to confirm and to show.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use super::step::{Copies, Step};
use super::truth::Locals;
use super::{Fate, Flight, History, Interpreter};
use crate::state::event;
use crate::tables::{Arrival, SourceLine};
use crate::term::{Line, PredId};
use crate::{Headers, Location, PortNo};

/// A watched run is cut short once a `*` has made this many copies.
pub(super) const MOST_COPIES: usize = 4096;

/// What to look for in a run.
#[derive(Clone, Copy)]
pub(crate) struct Watch<'a> {
    /// What the packet should satisfy as it enters.
    pub from: PredId,
    /// What a copy should satisfy as it leaves.
    pub to: PredId,
    /// If given, only the copies that arrive at these ports, in turn, are followed.
    pub guide: Option<&'a [Location]>,
    /// Whether a copy's future depends on nothing but the copy, so that equal ones need be followed only once.
    pub is_stateless: bool,
    /// The run is cut short once this says so.
    pub has_enough: &'a dyn Fn(&[Stop]) -> bool,
}

/// One arrival.
#[derive(Clone, Debug)]
pub(crate) struct Stop {
    /// The stop before, and the port that the copy left it by.
    pub parent: Option<(usize, PortNo)>,
    pub depth: usize,
    pub at: Location,
    pub headers: Headers,
    pub locals: Locals,
    /// Whether any copy goes on over a link.
    pub goes_on: bool,
    pub notes: Notes,
}

/// What a step says about itself.
#[derive(Clone, Debug)]
pub(crate) struct Notes {
    from: PredId,
    to: PredId,
    /// Whether the arrival satisfies [`Watch::from`].
    pub enters: bool,
    /// The copies that leave, or reach a query or pipe, and satisfy [`Watch::to`].
    pub goals: Vec<(Headers, Locals)>,
    /// The lines that some copy got through.
    pub lines: Vec<SourceLine>,
    /// The lines of the dropped copy that got furthest, up to the one that dropped it.
    pub dead_end: Vec<SourceLine>,
    /// Whether any `seen` or `latest` found a packet.
    pub has_recalled: Cell<bool>,
    pub(super) is_cut: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Run {
    /// Breadth first.
    pub stops: Vec<Stop>,
    /// Whether some copies were not followed to their end.
    pub is_cut: bool,
    /// Whether the whole network was seen to repeat itself, so that the run would go on for ever.
    pub repeats: bool,
}

impl Notes {
    fn new(from: PredId, to: PredId) -> Self {
        let (goals, lines, dead_end, has_recalled) = Default::default();
        Self { from, to, enters: false, goals, lines, dead_end, has_recalled, is_cut: false }
    }
}

impl Step<'_> {
    pub(super) fn note(&mut self, line: Line) {
        self.notes.iter_mut().for_each(|notes| notes.lines.extend(line));
    }

    /// Runs a term. If no copy gets through it, its lines are taken back.
    pub(super) fn noting(&mut self, run: impl FnOnce(&mut Self) -> Copies) -> Copies {
        let (lines, crossings) =
            (self.notes.as_ref().map_or(0, |notes| notes.lines.len()), self.crossings.len());
        let copies = run(self);
        if let Some(notes) =
            self.notes.as_mut().filter(|_| copies.is_empty() && self.crossings.len() == crossings)
        {
            if notes.lines.len() > notes.dead_end.len() {
                notes.dead_end.clone_from(&notes.lines);
            }
            notes.lines.truncate(lines);
        }
        copies
    }

    pub(super) fn note_arrival(&mut self, arrived: &Copies) {
        let Some(from) = self.notes.as_ref().map(|notes| notes.from) else { return };
        let enters = arrived.iter().all(|(copy, newest)| self.read(copy, newest, |scene| scene.holds(from)));
        self.notes.iter_mut().for_each(|notes| notes.enters = enters);
    }

    pub(super) fn note_departure(&mut self, leaving: impl FnOnce() -> Copies) {
        let Some(to) = self.notes.as_ref().map(|notes| notes.to) else { return };
        for (copy, newest) in self.record(leaving()) {
            if self.read(&copy, &newest, |scene| scene.holds(to)) {
                self.notes.iter_mut().for_each(|notes| notes.goals.push((copy.headers, copy.locals.clone())));
            }
        }
    }
}

impl Interpreter<'_> {
    /// Like [`Self::run_in`], but it gives up once `may_go_on` says so, or a `*` makes too many copies.
    pub(crate) fn run_while(
        &self,
        history: &mut History,
        arrival: Arrival,
        mut may_go_on: impl FnMut() -> bool,
    ) -> Option<Fate> {
        self.run_by(arrival, |flight, fate| {
            let mut notes = Notes::new(PredId::TRUE, PredId::FALSE);
            let onward = self.arrive(flight, history, fate, Some(&mut notes));
            (!notes.is_cut && may_go_on()).then_some(onward)
        })
    }
    /// Like [`Self::run_in`], but no number of links or arrivals cuts it short.
    pub(crate) fn watch(&self, history: &mut History, arrival: Arrival, watch: Watch<'_>) -> Run {
        let mut run = Run { stops: Vec::new(), is_cut: false, repeats: false };
        let (mut flights, mut followed, mut moments) =
            (vec![(self.launch(arrival), None)], BTreeSet::new(), BTreeSet::new());
        while !flights.is_empty() {
            let all = || Vec::from_iter(flights.iter().map(|(flight, _)| flight.identity()));
            if !watch.is_stateless && !moments.insert((all(), history.essence())) {
                run.repeats = true;
                break;
            }
            for (flight, parent) in std::mem::take(&mut flights) {
                if (watch.has_enough)(&run.stops) {
                    return Run { is_cut: true, ..run };
                }
                let Flight { arrival: Arrival { at, ref frame, .. }, links_crossed: depth, .. } = flight;
                // A guide may lead round a cycle.
                if watch.is_stateless && !followed.insert((flight.identity(), watch.guide.map(|_| depth))) {
                    continue;
                }
                let (headers, locals) = (event(at, frame), flight.locals.clone());
                let from = if depth == 0 { watch.from } else { PredId::TRUE };
                let mut notes = Notes::new(from, watch.to);
                let onward = self.arrive(flight, history, &mut Fate::default(), Some(&mut notes));
                run.is_cut |= notes.is_cut;
                let index = run.stops.len();
                run.stops.push(Stop {
                    parent,
                    depth,
                    at,
                    headers,
                    locals,
                    goes_on: !onward.is_empty(),
                    notes,
                });
                let is_led = |next: &Flight| {
                    watch.guide.is_none_or(|guide| guide.get(depth) == Some(&next.arrival.at))
                };
                flights.extend(onward.into_iter().filter(is_led).map(|next| {
                    let parent = next.sent_by.map(|port| (index, port));
                    (next, parent)
                }));
            }
        }
        run
    }
}

impl Flight {
    /// All that its future depends on, apart from the network's state.
    fn identity(&self) -> impl Ord + use<> {
        let Arrival { at, ref frame, length, .. } = self.arrival;
        (at, frame.clone(), length, self.locals.clone(), self.memory.clone(), self.rests.clone())
    }
}

impl History {
    /// All that a formula can learn of it: the variables, and the distinct packets by when each was last there.
    fn essence(&self) -> impl Ord + use<> {
        let last_places = BTreeMap::from_iter(
            (0..).zip(&self.packets).map(|(place, &(past, headers))| ((past as u8, headers), place)),
        );
        let in_order =
            BTreeMap::<usize, _>::from_iter(last_places.into_iter().map(|(packet, place)| (place, packet)));
        (Vec::from_iter(in_order.into_values()), self.written.clone())
    }
}
