//! The control thread of a live switch: signals, reloads and piped frames.

use std::ffi::c_int;
use std::sync::Arc;
use std::{io, thread};

use crossbeam_channel::{Receiver, bounded, never, select};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGXFSZ};
use signal_hook::iterator::Handle;
use tagline_dataplane::live::{Switch, Tables};
use tracing::{error, info};

use super::pipes::Pipes;
use crate::failure::Failure;
use crate::state::{Saver, StateFile};
use crate::status::{Learned, Server, Style, Subject, Summary, Wish};

/// As much as the main thread has, which did the first compile.
const COMPILER_STACK: usize = 8 << 20;

/// The signals that have been caught.
pub struct Signals {
    handle: Handle,
    pub caught: Receiver<c_int>,
}

impl Signals {
    /// Catches the signals that must never end the process. With SIGXFSZ caught, a write fails instead.
    pub fn catch_requests() -> Result<Self, Failure> {
        let mut signals =
            signal_hook::iterator::Signals::new([SIGHUP, SIGUSR1, SIGXFSZ]).map_err(uncaught)?;
        let (handle, (sender, caught)) = (signals.handle(), bounded(0));
        let relay = move || signals.forever().try_for_each(|signal| sender.send(signal));
        thread::Builder::new().name("signals".into()).spawn(relay).map_err(uncaught)?;
        Ok(Self { handle, caught })
    }

    pub fn catch_stops(&self) -> Result<(), Failure> {
        [SIGINT, SIGTERM].into_iter().try_for_each(|signal| self.handle.add_signal(signal)).map_err(uncaught)
    }
}

fn uncaught(error: io::Error) -> Failure {
    Failure::Fault(format!("cannot handle signals: {error}"))
}

type Compiled = Result<Tables, Failure>;
type Compile = Arc<dyn Fn() -> Compiled + Send + Sync>;

pub struct Control {
    pub switch: Switch,
    pub pipes: Pipes,
    pub style: Style,
    pub compile: Compile,
    pub saver: Saver,
    pub server: Server,
}

/// Keeps a switch's state in its file. What is saved is a clone, so no worker waits for that.
pub fn keep_state(file: StateFile, switch: &Switch) -> Result<Saver, Failure> {
    let state = switch.state().clone();
    file.keep(move |read| read(&state.read(|_, state| state.clone())))
}

impl Control {
    /// Serves the switch until a signal or a fault stops it.
    pub fn run(self, signals: &Receiver<c_int>) -> Result<(), Failure> {
        let Self { switch, mut pipes, style, compile, saver, server } = self;
        let running = Running { switch: &switch, style, compile, saver: &saver };
        info!("forwarding with {}", running.describe());
        server.report_during(Subject::Switch(&switch), |_| running.serve(signals, &mut pipes))?;
        let (tables, piped, state) = (switch.tables(), switch.piped().clone(), switch.state().clone());
        let status = switch.stop();
        pipes.write(piped.try_iter());
        let saved = saver.finish();
        let mut summary =
            Summary::new(tables.network(), state.read(|network, state| Learned::new(network, state, 0)));
        summary.add_software(tables.network(), status?);
        summary.print(style)?;
        pipes.finish().and(saved)
    }
}

struct Running<'a> {
    switch: &'a Switch,
    style: Style,
    compile: Compile,
    saver: &'a Saver,
}

impl Running<'_> {
    fn serve(&self, signals: &Receiver<c_int>, pipes: &mut Pipes) {
        let (mut compiling, mut wants_reload, idle) = (None, false, never());
        loop {
            // A SIGHUP during a compile waits for it, since the file may have changed after it was read.
            if wants_reload && compiling.is_none() {
                (compiling, wants_reload) = (Some(self.start_compile()), false);
            }
            select! {
                recv(signals) -> signal => match signal {
                    Ok(SIGHUP) => wants_reload = true,
                    Ok(SIGUSR1) => self.print_counters().unwrap_or_else(|failure| failure.report()),
                    Ok(SIGXFSZ) => {}
                    _ => return,
                },
                recv(compiling.as_ref().unwrap_or(&idle)) -> compiled => {
                    compiling = None;
                    self.reload(compiled.unwrap_or_else(|_| Err(Failure::Fault("the compiler did not finish".into()))));
                }
                recv(self.switch.piped()) -> first => {
                    let waiting = self.switch.piped().try_iter().take(self.switch.piped().len());
                    pipes.write(first.into_iter().chain(waiting));
                }
                recv(self.switch.failures()) -> _ => return,
            }
        }
    }

    /// Compiles on another thread, so that pipes and signals are served meanwhile.
    fn start_compile(&self) -> Receiver<Compiled> {
        let (compile, (sender, compiled)) = (Arc::clone(&self.compile), bounded(1));
        let compiler = thread::Builder::new().name("compiler".into()).stack_size(COMPILER_STACK);
        if let Err(error) = compiler.spawn(move || drop(sender.send(compile()))) {
            error!("cannot start a thread: {error}");
        }
        compiled
    }

    fn reload(&self, compiled: Compiled) {
        let publish = |tables| {
            // The new policy may have no place for some of the state.
            self.saver.save()?;
            Ok(self.switch.publish(tables)?)
        };
        match compiled.and_then(publish) {
            Ok(()) => info!("reloaded: {}", self.describe()),
            Err(failure) => {
                failure.report();
                error!("the reload failed, and the old policy stays");
            }
        }
    }

    fn print_counters(&self) -> Result<(), Failure> {
        Subject::Switch(self.switch).summarize(Wish::default())?.print(self.style)
    }

    fn describe(&self) -> String {
        let tables = self.switch.tables();
        let local: Vec<_> = tables.switches().iter().filter_map(|&id| tables.network().switch(id)).collect();
        let rules: usize =
            local.iter().flat_map(|switch| &switch.tables).map(|table| table.rules.len()).sum();
        let place = match &local[..] {
            [only] => format!("switch {}", only.name),
            several => format!("{} switches", several.len()),
        };
        format!("{rules} rule{} on {place}", if rules == 1 { "" } else { "s" })
    }
}
