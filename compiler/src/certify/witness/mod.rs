//! Turns a doubt into packets on which the interpreter and the tables really differ.
//!
//! Without state, the packet that [`trace`] gives is enough. With state, others may have to go first: [`leads`]
//! guesses which, and a bounded number of sequences of them is tried. No verdict rests on a guess.

mod leads;
mod trace;
mod trial;

use std::cell::Cell;

use super::Task;
use super::explore::{Doubt, Visit};
use super::logic::Logic;
use super::source::Survey;
use crate::check::Evidence;
use crate::term::Interner;
use crate::{Interpreter, Location, Packet};
use trial::{Comparison, Trial};

/// About how many steps the trials of the first doubt may take. The Nth gets an Nth of that.
const EFFORT: usize = 8192;

/// How often one packet is repeated to make a variable grow: in a first try with each, and in a second.
const REPEATS: [usize; 2] = [16, 1024];

/// How many packets a shuffled sequence has, and how many such are tried.
const SHUFFLED_LENGTH: usize = 24;
const SHUFFLES: usize = 48;

/// A frame from a host.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Probe {
    at: Location,
    frame: Vec<u8>,
}

impl Probe {
    /// The same fields in a frame of this length, if there is one.
    fn with_length(&self, length: u128) -> Option<Self> {
        let mut frame = self.frame.clone();
        frame.resize(u16::try_from(length).ok()?.into(), 0);
        (Packet::parse(&frame).headers() == Packet::parse(&self.frame).headers())
            .then_some(Self { at: self.at, frame })
    }
}

pub struct Detective<'a> {
    task: Task<'a>,
    logic: &'a Logic<'a>,
    interpreter: Interpreter<'a>,
    has_state: bool,
    effort_left: Cell<usize>,
}

impl<'a> Detective<'a> {
    pub fn new(task: Task<'a>, logic: &'a Logic<'a>, survey: &Survey) -> Self {
        let interpreter = Interpreter::new(task.core, task.options);
        Self { task, logic, interpreter, has_state: survey.has_state, effort_left: Cell::new(0) }
    }

    fn spend(&self, effort: usize) {
        self.effort_left.set(self.effort_left.get().saturating_sub(effort));
    }

    pub fn try_one_packet(&self, visits: &[Visit], doubt: Doubt) -> Option<Evidence> {
        self.confirm(vec![self.trace(visits, doubt.visit, doubt.set)?.probe])
    }

    pub fn try_sequences(&self, visits: &[Visit], doubts: &[Doubt]) -> Option<Evidence> {
        let trails =
            Vec::from_iter(doubts.iter().filter_map(|doubt| self.trace(visits, doubt.visit, doubt.set)));
        let findings = Vec::from_iter(trails.iter().map(|trail| self.findings(visits, trail, 2)));
        let each = || trails.iter().zip(&findings);
        let direct = each().find_map(|(trail, findings)| {
            let backwards = Vec::from_iter(findings.iter().rev().cloned());
            let last = [vec![trail.probe.clone()], self.askers(visits, trail)].concat();
            [findings, &backwards].into_iter().find_map(|first| self.confirm([&first[..], &last].concat()))
        });
        direct.or_else(|| {
            let writers = self.writers(visits);
            each().zip(1..).find_map(|((trail, findings), number)| {
                self.effort_left.set(EFFORT / number);
                let lengths = self.shortfalls(trail);
                let resized = lengths
                    .iter()
                    .flat_map(|&length| writers.iter().filter_map(move |probe| probe.with_length(length)));
                let pool = findings.iter().chain(&writers).chain([&trail.probe]).cloned().chain(resized);
                self.try_pool(&Vec::from_iter(Interner::from_iter(pool)), findings, &trail.probe)
            })
        })
    }

    /// Shows a frame that matters and that only one side puts on a link, where the packet's fate is the same.
    pub fn try_detour(&self, visits: &[Visit], doubt: Doubt) -> Option<Evidence> {
        let Visit { switch, port, .. } = visits[doubt.visit];
        let at = Location { switch, port: port.filter(|_| doubt.is_one_sided)? };
        let trail = self.trace(visits, doubt.visit, doubt.set)?;
        let (mut trial, mut probes) = (Trial::new(self), self.findings(visits, &trail, 2));
        probes.iter().all(|probe| matches!(trial.send(probe), Comparison::Same)).then_some(())?;
        let summary = trial.detour(probes.push_mut(trail.probe), at)?;
        Some(trial::evidence(self.task.network, summary, &probes))
    }

    /// Tries each packet of a pool many times over, and then the pool in many orders.
    fn try_pool(&self, pool: &[Probe], findings: &[Probe], last: &Probe) -> Option<Evidence> {
        let repeated = |times| {
            pool.iter().find_map(|probe| {
                self.probe_after(findings.iter().chain(std::iter::repeat_n(probe, times)), last)
            })
        };
        let mut seed = 0_u64;
        let mut any = || {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            &pool[(seed >> 33) as usize % pool.len()]
        };
        repeated(REPEATS[0])
            .or_else(|| {
                (0..SHUFFLES).find_map(|_| self.probe_after((0..SHUFFLED_LENGTH).map(|_| any()), last))
            })
            .or_else(|| if self.task.core.variables.is_empty() { None } else { repeated(REPEATS[1]) })
    }

    /// Sends packets one by one, and after each sees what `last` would do.
    fn probe_after<'p>(&self, probes: impl Iterator<Item = &'p Probe>, last: &Probe) -> Option<Evidence> {
        let (mut trial, mut sent) = (Trial::new(self), Vec::new());
        for probe in probes.take_while(|_| self.effort_left.get() > 0) {
            match trial.send(sent.push_mut(probe.clone())) {
                Comparison::Same => {}
                Comparison::Differs(_) => return self.confirm(sent),
                Comparison::Unclear => return None,
            }
            if let Comparison::Differs(_) = trial.clone().send(last) {
                sent.push(last.clone());
                return self.confirm(sent);
            }
        }
        None
    }

    /// The first packet on which the two sides differ, and how.
    fn first_difference(&self, probes: &[Probe]) -> Option<(usize, String)> {
        let mut trial = Trial::new(self);
        for (index, probe) in probes.iter().enumerate() {
            match trial.send(probe) {
                Comparison::Same => {}
                Comparison::Differs(summary) => return Some((index, summary)),
                Comparison::Unclear => break,
            }
        }
        None
    }

    /// If the sides differ on these packets, the evidence, without the packets that it does not need.
    fn confirm(&self, mut probes: Vec<Probe>) -> Option<Evidence> {
        let (mut last, mut summary) = self.first_difference(&probes)?;
        for index in (0..last.min(2 * SHUFFLED_LENGTH)).rev() {
            let fewer =
                [&probes[..index.min(last)], probes.get(index + 1..=last).unwrap_or_default()].concat();
            if let Some(difference) = self.first_difference(&fewer) {
                (probes, (last, summary)) = (fewer, difference);
            }
        }
        Some(trial::evidence(self.task.network, summary, &probes[..=last]))
    }
}
