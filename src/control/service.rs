//! The main thread of a controller: signals, counters and piped frames.

use std::ffi::c_int;
use std::sync::Arc;

use crossbeam_channel::{Receiver, never, select};
use signal_hook::consts::{SIGHUP, SIGUSR1, SIGXFSZ};
use tagline_ctrl::control::{self, Controller};
use tagline_dataplane::live::{Piped, Switch};
use tracing::error;

use super::{Source, report};
use crate::failure::Failure;
use crate::switch::pipes::Pipes;
use crate::switch::report::Style;

pub struct Service {
    pub controller: Controller,
    pub source: Source,
    /// The software switch of this process. The controller holds it only while it publishes tables.
    pub switch: Option<Arc<Switch>>,
    pub pipes: Pipes,
    pub style: Style,
}

impl Service {
    /// Serves until a signal, or a fault of the software switch, stops it.
    pub fn run(mut self, signals: &Receiver<c_int>) -> Result<(), Failure> {
        let remote = self.controller.piped().clone();
        let local = self.switch.as_ref().map_or_else(never, |switch| switch.piped().clone());
        let failures = self.switch.as_ref().map_or_else(never, |switch| switch.failures().clone());
        let adopt = |piped: control::Piped| Piped::new(piped.pipe, piped.time, piped.frame);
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
                recv(failures) -> _ => break,
            }
        }
        let status = self.controller.stop();
        let software = self.switch.and_then(Arc::into_inner).map(|switch| (switch.tables(), switch.stop()));
        self.pipes.write(remote.try_iter().map(adopt).chain(local.try_iter()));
        let software = software.map(|(tables, status)| status.map(|status| (tables, status))).transpose()?;
        report::print(&status, software, self.style)?;
        self.pipes.finish()
    }

    fn reload(&self) {
        match self.source.read() {
            Ok(policy) => self.controller.reload(policy),
            Err(failure) => {
                failure.report();
                error!("the reload failed, and the old policy stays");
            }
        }
    }

    fn print_counters(&self) -> Result<(), Failure> {
        let status = self.controller.status();
        let software =
            self.switch.as_ref().map(|switch| switch.status().map(|status| (switch.tables(), status)));
        report::print(&status, software.transpose()?, self.style)
    }
}
