//! The first look at a switch that has connected. It runs on a thread of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tagline_compiler::tables::Network;
use tracing::{error, info};

use super::execute::{Executor, Halt};
use super::review::{counted, warn_of_shadows};
use super::session::Session;
use super::update::{Plan, freeze};
use super::{Shared, lock, name_of};

/// How a connected switch stands to the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It is still being looked at.
    Joining,
    InStep,
    /// It holds other flows of Tagline's, so its neighbours may too, and they must change together.
    Differs,
    /// It cannot hold the policy.
    Unfit,
}

/// Fills the switch if it is empty, since then it carries no traffic that an order among switches could save.
pub fn join(shared: &Shared, session: &Arc<Session>, network: &Arc<Network>) -> Standing {
    let name = name_of(network, session.id);
    let surveyed = session
        .or_close(|| session.configure())
        .and_then(|()| session.survey(name.clone(), shared.size_with(network)));
    let Some(subject) = surveyed else { return Standing::Joining };
    lock(&shared.ledger).read(session.id, &subject.holding.ours, true);
    session.is_surveyed.store(true, Ordering::Relaxed);
    let mut subjects = [subject];
    let frozen = freeze(&mut subjects, shared.moment(network));
    let mut plan = match frozen.and_then(|()| Plan::new(network, &subjects, None, &[])) {
        Ok(plan) => plan,
        Err(why) => {
            error!("{why}; its flows are left as they are");
            return Standing::Unfit;
        }
    };
    lock(&shared.ledger).tallies.extend(plan.tallies.drain());
    let [subject] = &subjects;
    if !subject.holding.ours.is_empty() && !plan.phases.is_empty() {
        return Standing::Differs;
    }
    let sessions = BTreeMap::from([(session.id, session.clone())]);
    match (Executor { shared, sessions: &sessions, software: None, network, is_whole_network: false })
        .run(&plan)
    {
        Ok(()) => {
            warn_of_shadows(subject, &plan);
            info!("switch {name} is in step, after {}", counted(plan.flow_mods(), "flow-mod"));
            Standing::InStep
        }
        Err(Halt::Refused(why)) => {
            error!("{why}; it is left empty");
            Standing::Unfit
        }
        Err(Halt::Interrupted | Halt::Abandoned(_)) => Standing::Joining,
    }
}
