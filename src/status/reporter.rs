//! The thread that gathers reports, so that the command's own goes on serving pipes and signals.

use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, at, never, select, unbounded};
use tagline_ctrl::control::{Controller, Depth};
use tagline_dataplane::live::Switch;

use super::desk::{Freshness, Request, Wish};
use super::summary::{Learned, Summary};
use crate::failure::Failure;
use crate::measures::Ranking;

/// The rest after a report is this many times as long as it took, so that no client can keep the switches busy.
const REST_FACTOR: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(2);

/// What a command runs.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Switch(&'a Switch),
    Controller(&'a Controller, Option<&'a Switch>),
}

impl Subject<'_> {
    pub fn summarize(self, wish: Wish) -> Result<Summary, Failure> {
        let mut ranking = Ranking::new(wish.rules);
        let (mut summary, switch) = match self {
            Self::Switch(switch) => {
                let learned = switch.state().read(|network, state| Learned::new(network, state, wish.facts));
                (Summary::new(switch.tables().network(), learned), Some(switch))
            }
            Self::Controller(controller, switch) => {
                (ask_switches(controller, switch, wish, &mut ranking), switch)
            }
        };
        if let Some(switch) = switch {
            summary.add_software(switch.tables().network(), switch.status()?);
            if wish.rules > 0 {
                ranking.add_rules(&switch.rule_hits()?);
            }
        }
        summary.rules = (wish.rules > 0).then(|| ranking.finish());
        Ok(summary)
    }
}

fn ask_switches(controller: &Controller, own: Option<&Switch>, wish: Wish, ranking: &mut Ranking) -> Summary {
    let status = match wish.freshness {
        Freshness::Recent => controller.recent_status(),
        Freshness::Fresh | Freshness::Synced => controller.status(),
    };
    let learned = controller.memory().read(|state| Learned::new(&status.network, state, wish.facts));
    let inspection = controller.inspect(match wish {
        Wish { rules: 0, .. } => Depth::Ports,
        Wish { freshness: Freshness::Synced, .. } => Depth::Thorough,
        _ => Depth::Routine,
    });
    for switch in &status.switches {
        if let Some(flows) = inspection.switches.get(&switch.id).and_then(|reading| reading.flows.as_ref()) {
            ranking.add_flows(&inspection.network, &switch.name, flows);
        }
    }
    let (mut summary, tables) = (Summary::new(&status.network, learned), own.map(Switch::tables));
    summary.add_openflow(status, tables.as_ref().map_or(&[], |tables| tables.switches()), Some(&inspection));
    summary
}

/// The command's side of the thread, which ends when this is dropped.
pub struct Reporter {
    caught_up: Receiver<Request>,
    released: Sender<Request>,
}

impl Reporter {
    /// Answers requests for as long as `work` runs.
    pub(super) fn during<T>(
        requests: &Receiver<Request>,
        subject: Subject,
        work: impl FnOnce(&Self) -> T,
    ) -> Result<T, Failure> {
        let ((catching_up, caught_up), (released, due)) = (unbounded(), unbounded());
        thread::scope(|scope| {
            let answer = move || answer_all(subject, requests, &catching_up, &due);
            let started = thread::Builder::new().name("reporter".into()).spawn_scoped(scope, answer);
            started.map_err(|error| Failure::Fault(format!("cannot start a thread: {error}")))?;
            Ok(work(&Self { caught_up, released }))
        })
    }

    /// The requests for which the OpenFlow switches have caught up. Each waits for [`Self::release`].
    pub fn caught_up(&self) -> &Receiver<Request> {
        &self.caught_up
    }

    pub fn release(&self, request: Request) {
        let _ = self.released.send(request);
    }
}

fn answer_all(
    subject: Subject,
    requests: &Receiver<Request>,
    caught_up: &Sender<Request>,
    due: &Receiver<Request>,
) {
    let mut rested = Instant::now();
    loop {
        let (new, alarm) =
            if Instant::now() < rested { (never(), at(rested)) } else { (requests.clone(), never()) };
        let request = select! {
            recv(due) -> request => request,
            recv(alarm) -> _ => continue,
            recv(new) -> request => match (request, subject) {
                // Workers are never behind the state, so only a controller has anything to wait for.
                (Ok(request), Subject::Controller(controller, _)) if request.wish.freshness == Freshness::Synced => {
                    let caught_up = caught_up.clone();
                    controller.sync(move || drop(caught_up.send(request)));
                    continue;
                }
                (request, _) => request,
            },
        };
        let Ok(request) = request else { return };
        let began = Instant::now();
        let summary = subject.summarize(request.wish);
        request.answer(summary);
        rested = Instant::now() + (began.elapsed() * REST_FACTOR).min(LONGEST_REST);
    }
}
