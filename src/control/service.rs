//! The main thread of a controller: signals, reloads and piped frames.

use std::ffi::c_int;
use std::sync::Arc;

use crossbeam_channel::{Receiver, never, select};
use signal_hook::consts::{SIGHUP, SIGUSR1, SIGXFSZ};
use tagline_ctrl::control::{self, Controller};
use tagline_dataplane::live::{Piped, Switch};
use tracing::error;

use super::Source;
use crate::failure::Failure;
use crate::state::{Saver, StateFile};
use crate::status::{Learned, Reporter, Server, Style, Subject, Summary, Wish};
use crate::switch::pipes::Pipes;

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
    pub fn run(self, signals: &Receiver<c_int>) -> Result<(), Failure> {
        let Self { controller, source, switch, mut pipes, style, saver, server } = self;
        let running =
            Running { controller: &controller, switch: switch.as_deref(), source, style, saver: &saver };
        server.report_during(running.subject(), |reporter| running.serve(signals, reporter, &mut pipes))?;
        let ((remote, local), memory) = (running.piped(), controller.memory().clone());
        let status = controller.stop();
        let software = switch.and_then(Arc::into_inner).map(|switch| (switch.tables(), switch.stop()));
        pipes.write(remote.try_iter().map(adopt).chain(local.try_iter()));
        let saved = saver.finish();
        let mut summary =
            Summary::new(&status.network, memory.read(|state| Learned::new(&status.network, state, 0)));
        summary.add_openflow(status, software.as_ref().map_or(&[], |(tables, _)| tables.switches()), None);
        if let Some((tables, status)) = software {
            summary.add_software(tables.network(), status?);
        }
        summary.print(style)?;
        pipes.finish().and(saved)
    }
}

fn adopt(piped: control::Piped) -> Piped {
    Piped::new(piped.pipe, piped.time, piped.frame)
}

struct Running<'a> {
    controller: &'a Controller,
    switch: Option<&'a Switch>,
    source: Source,
    style: Style,
    saver: &'a Saver,
}

impl Running<'_> {
    fn subject(&self) -> Subject<'_> {
        Subject::Controller(self.controller, self.switch)
    }

    /// The frames of the OpenFlow switches' pipes, and of the software switch's.
    fn piped(&self) -> (Receiver<control::Piped>, Receiver<Piped>) {
        (self.controller.piped().clone(), self.switch.map_or_else(never, |switch| switch.piped().clone()))
    }

    fn serve(&self, signals: &Receiver<c_int>, reporter: &Reporter, pipes: &mut Pipes) {
        let (remote, local) = self.piped();
        let failures = self.switch.map_or_else(never, |switch| switch.failures().clone());
        loop {
            select! {
                recv(signals) -> signal => match signal {
                    Ok(SIGHUP) => self.reload(),
                    Ok(SIGUSR1) => self.print_counters().unwrap_or_else(|failure| failure.report()),
                    Ok(SIGXFSZ) => {}
                    _ => return,
                },
                recv(remote) -> first => pipes.write(first.into_iter().chain(remote.try_iter().take(remote.len())).map(adopt)),
                recv(local) -> first => pipes.write(first.into_iter().chain(local.try_iter().take(local.len()))),
                recv(reporter.caught_up()) -> request => {
                    let Ok(request) = request else { return };
                    pipes.write(remote.try_iter().take(remote.len()).map(adopt));
                    reporter.release(request);
                }
                recv(failures) -> _ => return,
            }
        }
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

    fn print_counters(&self) -> Result<(), Failure> {
        self.subject().summarize(Wish::default())?.print(self.style)
    }
}
