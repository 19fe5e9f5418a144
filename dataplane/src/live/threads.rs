//! Starts, questions and stops the threads of a switch.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd::Pid;

use super::counters::Totals;
use super::error::{Context, Error};
use super::links::Announcements;
use super::ports::WorkerSockets;
use super::worker::{Request, Worker};
use super::{Shared, Tables};
use crate::{Engine, RuleHits};

const THIS_THREAD: Pid = Pid::from_raw(0);

/// How many rules' hits a worker hands over between two batches, which takes it some microseconds.
const RULES_AT_ONCE: u32 = 1 << 12;

/// A set for each of these CPUs, which must all be allowed.
pub fn cpu_sets(cpus: &[usize]) -> Result<Vec<CpuSet>, Error> {
    let allowed = sched_getaffinity(THIS_THREAD).trying_to("list the CPUs")?;
    let only = |&cpu: &usize| {
        let mut set = CpuSet::new();
        (allowed.is_set(cpu) == Ok(true) && set.set(cpu).is_ok()).then_some(set).ok_or(Error::NoSuchCpu(cpu))
    };
    cpus.iter().map(only).collect()
}

struct WorkerThread {
    requests: Sender<Request>,
    doorbell: Arc<EventFd>,
    thread: JoinHandle<io::Result<Totals>>,
}

impl WorkerThread {
    fn ask(&self, request: Request) -> Result<(), Error> {
        self.requests.send(request).map_err(|_| Error::WorkerLost).inspect(|()| ring(&self.doorbell))
    }
}

pub struct Threads {
    shared: Arc<Shared>,
    workers: Vec<WorkerThread>,
    /// The thread that follows the links, and what stops it.
    monitor: Option<(JoinHandle<io::Result<()>>, Arc<EventFd>)>,
    ended: (Sender<()>, Receiver<()>),
}

/// Tells the control thread that its holder has ended, even by a panic.
struct EndNotice(Sender<()>);

impl Drop for EndNotice {
    fn drop(&mut self) {
        let _ = self.0.send(());
    }
}

fn new_doorbell() -> Result<Arc<EventFd>, Error> {
    EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
        .map(Arc::new)
        .trying_to("make an eventfd")
}

fn ring(doorbell: &EventFd) {
    // This fails only if the bell is already ringing.
    let _ = doorbell.write(1);
}

impl Threads {
    pub fn start(
        shared: &Arc<Shared>,
        sockets: Vec<WorkerSockets>,
        announcements: Announcements,
        cpus: &[CpuSet],
        busy_poll: bool,
    ) -> Result<Self, Error> {
        let mut threads =
            Self { shared: Arc::clone(shared), workers: Vec::new(), monitor: None, ended: unbounded() };
        for (index, sockets) in sockets.into_iter().enumerate() {
            let (doorbell, (requests, inbox)) = (new_doorbell()?, unbounded());
            let (shared, bell) = (Arc::clone(shared), Arc::clone(&doorbell));
            let cpu = cpus.iter().cycle().nth(index).copied();
            let thread = threads.spawn(format!("worker-{index}"), move || {
                // First, so that the worker's own memory is near its CPU.
                cpu.iter().try_for_each(|cpu| sched_setaffinity(THIS_THREAD, cpu))?;
                Worker::new(shared, sockets, bell)?.run(&inbox, busy_poll)
            })?;
            threads.workers.push(WorkerThread { requests, doorbell, thread });
        }

        let stop = new_doorbell()?;
        let (shared, stopped) = (Arc::clone(shared), Arc::clone(&stop));
        let doorbells: Vec<_> = threads.workers.iter().map(|worker| Arc::clone(&worker.doorbell)).collect();
        let monitor = threads.spawn("links".into(), move || {
            while announcements.wait(&stopped)? {
                shared.links.iter().zip(&shared.ports).for_each(|(link, port)| link.refresh(port));
                // A worker may hold frames for a link that has come back.
                doorbells.iter().for_each(|doorbell| ring(doorbell));
            }
            Ok(())
        })?;
        threads.monitor = Some((monitor, stop));
        // Once every worker answers, the switch is forwarding.
        match threads.totals() {
            Ok(_) => Ok(threads),
            Err(lost) => Err(threads.stop().err().unwrap_or(lost)),
        }
    }

    fn spawn<T: Send + 'static>(
        &self,
        name: String,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<JoinHandle<T>, Error> {
        let notice = EndNotice(self.ended.0.clone());
        let noticed = move || {
            let _notice = notice;
            work()
        };
        thread::Builder::new().name(name).spawn(noticed).trying_to("start a thread")
    }

    pub fn ended(&self) -> &Receiver<()> {
        &self.ended.1
    }

    /// Each worker's totals, taken between two of its batches.
    pub fn totals(&self) -> Result<Vec<Totals>, Error> {
        let (reply, replies) = bounded(self.workers.len());
        for worker in &self.workers {
            worker.ask(Request::Totals(reply.clone()))?;
        }
        drop(reply);
        self.workers.iter().map(|_| replies.recv().map_err(|_| Error::WorkerLost)).collect()
    }

    /// The workers' hits under these tables.
    pub fn rule_hits(&self, tables: &Arc<Tables>) -> Result<RuleHits, Error> {
        let mut sum = RuleHits::new(&tables.datapath);
        let all = tables.datapath.all_rules();
        // When a variable crosses a threshold, hits move between rules, and must not be caught on the way.
        let step = if tables.network().schema.variables.is_empty() { RULES_AT_ONCE } else { all.end.max(1) };
        for start in all.clone().step_by(step as usize) {
            for worker in &self.workers {
                let (rules, tables) = (start..all.end.min(start + step), Arc::clone(tables));
                let (reply, replied) = bounded(1);
                worker.ask(Request::Visit(Box::new(move |engine: &Engine| {
                    engine.add_rule_hits(&tables.datapath, rules, &mut sum.counts);
                    // Before the reply, so that the worker is never the one to free them.
                    drop(tables);
                    let _ = reply.send(sum);
                })))?;
                sum = replied.recv().map_err(|_| Error::WorkerLost)?;
            }
        }
        Ok(sum)
    }

    /// Ends every thread, even if one has failed.
    pub fn stop(&mut self) -> Result<Vec<Totals>, Error> {
        self.shared.ports.iter().filter_map(|port| port.xdp.as_ref()).for_each(|xdp| xdp.stop_receiving());
        let dismiss = |WorkerThread { requests, doorbell, thread }| {
            drop(requests);
            ring(&doorbell);
            thread
        };
        let stopping: Vec<_> = self.workers.drain(..).map(dismiss).collect();
        let totals: Vec<_> = stopping.into_iter().map(|thread| join(thread, "forward frames")).collect();
        if let Some((monitor, stop)) = self.monitor.take() {
            ring(&stop);
            join(monitor, "watch the links")?;
        }
        totals.into_iter().collect()
    }
}

fn join<T>(thread: JoinHandle<io::Result<T>>, action: &str) -> Result<T, Error> {
    thread.join().map_err(|_| Error::WorkerLost)?.trying_to(action)
}

impl Drop for Threads {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}
