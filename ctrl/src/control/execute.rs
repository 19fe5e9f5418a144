//! Carries out a plan, and runs it backwards if a switch refuses.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tagline_compiler::SwitchId;
use tagline_compiler::tables::Network;
use tracing::debug;

use super::news::Wired;
use super::session::{Session, Setback};
use super::update::{Change, Phase, Plan, Work, cookie};
use super::{Shared, Software, in_parallel, lock};

/// A wait is cut into this many rounds.
const SETTLING_ROUNDS: u32 = 4;

/// Why an update has not happened.
pub enum Halt {
    /// It was refused, and undone.
    Refused(String),
    /// It was refused, and then a switch was lost before all was undone.
    Abandoned(String),
    /// A switch was lost. The network is consistent, and the next plan goes on from there.
    Interrupted,
}

pub struct Executor<'a> {
    pub shared: &'a Shared,
    pub sessions: &'a BTreeMap<SwitchId, Arc<Session>>,
    pub software: Option<&'a mut Software>,
    /// What the plan leads to.
    pub network: &'a Arc<Network>,
    /// Whether this is more than the filling of one switch.
    pub is_whole_network: bool,
}

impl Executor<'_> {
    pub fn run(&mut self, plan: &Plan) -> Result<(), Halt> {
        let mut undoing: Vec<Phase> = Vec::new();
        let earlier = lock(&self.shared.pipes).network.clone();
        if plan.overlay.is_some() {
            lock(&self.shared.pipes).overlay = plan.overlay.clone().map(Wired::new);
        }
        for phase in &plan.phases {
            debug!("update: {}", phase.purpose);
            let software = self
                .software
                .as_ref()
                .and_then(|software| phase.software.as_ref().map(|_| software.stage.clone()));
            let (steps_tried, outcome) = self.run_phase(phase);
            let inverse = |(id, work): (&SwitchId, &Work)| {
                (*id, work.inverse(steps_tried.get(id).copied().unwrap_or(usize::MAX)))
            };
            if plan.phases.len() > 1 || outcome.is_err() {
                undoing.push(Phase {
                    work: phase.work.iter().map(inverse).collect(),
                    software,
                    ..phase.clone()
                });
            }
            if let Err(Halt::Refused(why)) = outcome {
                if self.is_whole_network {
                    lock(&self.shared.pipes).network = earlier;
                }
                return Err(self.undo(&undoing, why));
            }
            outcome?;
            if phase.replaces && self.is_whole_network {
                lock(&self.shared.pipes).network = Wired::new(self.network.clone());
            }
            if phase.settles {
                self.settle()?;
            }
        }
        Ok(())
    }

    fn undo(&mut self, phases: &[Phase], why: String) -> Halt {
        for (index, phase) in phases.iter().enumerate().rev() {
            let settled = if phase.settles && index + 1 < phases.len() { self.settle() } else { Ok(()) };
            match settled.and_then(|()| self.run_phase(phase).1) {
                Ok(()) => {}
                Err(Halt::Refused(again)) => {
                    return Halt::Refused(format!("{why}; and in rolling back, {again}"));
                }
                Err(Halt::Interrupted | Halt::Abandoned(_)) => {
                    return Halt::Abandoned(why);
                }
            }
        }
        Halt::Refused(why)
    }

    /// Also tells how far each switch got that refused.
    fn run_phase(&mut self, phase: &Phase) -> (BTreeMap<SwitchId, usize>, Result<(), Halt>) {
        let (mut steps_tried, mut outcome) = (BTreeMap::new(), Ok(()));
        if let (Some(software), Some(stage)) = (&mut self.software, &phase.software)
            && let Err(why) = software.publish(stage)
        {
            let untried = phase.work.keys().map(|&id| (id, 0)).collect();
            return (untried, Err(Halt::Refused(format!("the software switch refused its tables: {why}"))));
        }
        let (shared, sessions) = (self.shared, self.sessions);
        let results = in_parallel(&phase.work, |(&id, work)| {
            let deleted = work.steps.iter().flatten().filter(|change| matches!(change, Change::Delete(_)));
            let counting = deleted.filter(|change| cookie::tally(change.subject().cookie).is_some());
            lock(&shared.ledger).await_removals(id, counting.count());
            (id, sessions.get(&id).map_or(Err(Setback::Lost), |session| session.apply(work)))
        });
        for (id, result) in results {
            match result {
                Ok(()) => {}
                Err(Setback::Lost) => outcome = Err(Halt::Interrupted),
                Err(Setback::Refused { why, steps }) => {
                    steps_tried.insert(id, steps);
                    let name = super::name_of(self.network, id);
                    outcome = outcome.and(Err(Halt::Refused(format!("switch {name} refused {why}"))));
                }
            }
        }
        (steps_tried, outcome)
    }

    /// Gives packets time to leave the network, and switches time to refresh their caches.
    pub fn settle(&self) -> Result<(), Halt> {
        if pause(self.sessions, self.shared.options.settle) { Ok(()) } else { Err(Halt::Interrupted) }
    }
}

/// Waits, and says whether every switch is still there. Time in which one stood still must not count, so each has
/// to answer between the rounds.
pub fn pause(sessions: &BTreeMap<SwitchId, Arc<Session>>, time: Duration) -> bool {
    let mut are_all_there = true;
    for _ in 0..SETTLING_ROUNDS {
        thread::sleep(time / SETTLING_ROUNDS);
        let answers = in_parallel(sessions.values(), |session| session.connection.command([]).is_ok());
        are_all_there &= !answers.contains(&false);
    }
    are_all_there
}
