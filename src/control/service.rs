//! The main thread of a controller: signals, reports and piped frames.

use std::ffi::c_int;
use std::sync::Arc;

use crossbeam_channel::{Receiver, never, select, unbounded};
use signal_hook::consts::{SIGHUP, SIGUSR1, SIGXFSZ};
use tagline_ctrl::control::{self, Controller};
use tagline_dataplane::live::{Piped, Switch};
use tracing::error;

use super::Source;
use super::report::Totals;
use crate::failure::Failure;
use crate::state::{Saver, StateFile};
use crate::status::{Report, Request, Server};
use crate::switch::pipes::Pipes;
use crate::switch::report::Style;

pub struct Service {
    pub controller: Controller,
    pub source: Source,
    /// The software switch of this process. The controller holds it only while it publishes tables.
    pub switch: Option<Arc<Switch>>,
    pub pipes: Pipes,
    pub style: Style,
    pub saver: Saver,
    pub server: Server,
}

/// Keeps a controller's state in its file.
pub fn keep_state(file: StateFile, controller: &Controller) -> Result<Saver, Failure> {
    let memory = controller.memory().clone();
    file.keep(move |read| read(&memory.copy()))
}

impl Service {
    /// Serves until a signal, or a fault of the software switch, stops it.
    pub fn run(mut self, signals: &Receiver<c_int>) -> Result<(), Failure> {
        let remote = self.controller.piped().clone();
        let local = self.switch.as_ref().map_or_else(never, |switch| switch.piped().clone());
        let failures = self.switch.as_ref().map_or_else(never, |switch| switch.failures().clone());
        let adopt = |piped: control::Piped| Piped::new(piped.pipe, piped.time, piped.frame);
        let (caught_up, synced) = unbounded();
        loop {
            select! {
                recv(signals) -> signal => match signal {
                    Ok(SIGHUP) => self.reload(),
                    Ok(SIGUSR1) => self.print_counters().unwrap_or_else(|failure| failure.report()),
                    Ok(SIGXFSZ) => {}
                    _ => break,
                },
                recv(remote) -> first => self.pipes.write(first.into_iter().chain(remote.try_iter().take(remote.len())).map(adopt)),
                recv(local) -> first => self.pipes.write(first.into_iter().chain(local.try_iter().take(local.len()))),
                recv(self.server.requests()) -> request => match request {
                    Ok(request) if request.wants_sync() => {
                        let caught_up = caught_up.clone();
                        self.controller.sync(move || drop(caught_up.send(request)));
                    }
                    request => request.into_iter().for_each(|request| self.answer(request)),
                },
                recv(synced) -> request => {
                    self.pipes.write(remote.try_iter().take(remote.len()).map(adopt));
                    request.into_iter().for_each(|request| self.answer(request));
                }
                recv(failures) -> _ => break,
            }
        }
        let memory = self.controller.memory().clone();
        let status = self.controller.stop();
        let software = self.switch.and_then(Arc::into_inner).map(|switch| (switch.tables(), switch.stop()));
        self.pipes.write(remote.try_iter().map(adopt).chain(local.try_iter()));
        let saved = self.saver.finish();
        let software = software.map(|(tables, status)| status.map(|status| (tables, status))).transpose()?;
        Totals::new(status, &memory.copy(), software).print(self.style)?;
        self.pipes.finish().and(saved)
    }

    fn reload(&self) {
        // The new policy may have no place for some of the state.
        match self.source.read().and_then(|policy| self.saver.save().map(|()| policy)) {
            Ok(policy) => self.controller.reload(policy),
            Err(failure) => {
                failure.report();
                error!("the reload failed, and the old policy stays");
            }
        }
    }

    fn totals(&self) -> Result<Totals, Failure> {
        let status = self.controller.status();
        let software =
            self.switch.as_ref().map(|switch| switch.status().map(|status| (switch.tables(), status)));
        Ok(Totals::new(status, &self.controller.memory().copy(), software.transpose()?))
    }

    fn answer(&self, request: Request) {
        request.answer(self.totals().map(|totals| Report { text: totals.to_text(), json: totals.to_json() }));
    }

    fn print_counters(&self) -> Result<(), Failure> {
        self.totals()?.print(self.style)
    }
}
