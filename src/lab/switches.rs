//! The lab's switches, of whichever kind, which a thread of its first process serves.

use std::ffi::c_int;
use std::panic;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use nix::sys::signal::Signal;

use super::StartArgs;
use super::plan::Plan;
use super::system::Context;
use crate::failure::Failure;
use crate::status::Server;

/// Starts the switches once the network is built, and returns when they forward.
pub type Start = Box<dyn FnOnce(&StartArgs, &Plan, Server) -> Result<Switches, Failure>>;

pub struct Switches {
    signals: Sender<c_int>,
    ended: Receiver<()>,
    thread: JoinHandle<Result<(), Failure>>,
}

impl Switches {
    /// `serve` acts on the signals that it is sent, and stops when there can be no more.
    pub fn serve(
        serve: impl FnOnce(&Receiver<c_int>) -> Result<(), Failure> + Send + 'static,
    ) -> Result<Self, Failure> {
        let ((signals, caught), (running, ended)) = (unbounded(), bounded(0));
        let work = move || {
            let _running: Sender<()> = running;
            serve(&caught)
        };
        let thread = thread::Builder::new().name("control".into()).spawn(work).trying_to("start a thread")?;
        Ok(Self { signals, ended, thread })
    }

    /// Passes on SIGHUP, to reload the policy, or SIGUSR1, to print the counters.
    pub fn signal(&self, signal: Signal) {
        let _ = self.signals.send(signal as c_int);
    }

    /// Becomes ready if they stop unasked.
    pub fn ended(&self) -> &Receiver<()> {
        &self.ended
    }

    /// Prints the counters, or says what went wrong.
    pub fn stop(self) -> Result<(), Failure> {
        drop(self.signals);
        self.thread.join().unwrap_or_else(|panic| panic::resume_unwind(panic))
    }
}
