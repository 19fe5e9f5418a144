//! Takes a batch through the tables, and hands each copy to its port or pipe.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use super::counters::{PortCounters, Totals};
use super::packet::PacketSocket;
use super::tables::Route;
use super::{Piped, Shared, xdp};
use crate::{BATCH, Descriptor, Engine, Input, Outputs};

pub struct Forwarder {
    pub shared: Arc<Shared>,
    /// Indexed by port.
    pub packet: Vec<PacketSocket>,
    pub totals: Totals,
}

impl Forwarder {
    /// Forwards up to [`BATCH`] frames from one port. If `xdp` has a batch, these must be its frames.
    pub fn forward<'a>(
        &mut self,
        engine: &mut Engine,
        port: usize,
        frames: impl ExactSizeIterator<Item = &'a [u8]>,
        mut xdp: Option<xdp::Sender<'_>>,
    ) {
        let began = Instant::now();
        let mut tables = self.shared.tables.load();
        let shared = tables.datapath.is_stateful().then(|| Arc::clone(&self.shared));
        let _no_reload = shared.as_ref().map(|shared| {
            let lock = shared.reloading.read();
            tables = shared.tables.load();
            lock
        });
        let (count, at) = (frames.len(), tables.ingresses[port]);
        let mut inputs = [Input { frame: &[], original_length: 0, at }; BATCH];
        for (input, frame) in inputs.iter_mut().zip(frames) {
            (input.frame, input.original_length) = (frame, frame.len() as u32);
        }
        self.totals.ports[port].received += count as u64;
        engine.process(&tables.datapath, &inputs[..count], |outputs| {
            for (egress, copies) in outputs.queues() {
                match &tables.routes[egress.index()] {
                    &Route::Port(port) => self.send(port, outputs, copies, xdp.as_mut()),
                    Route::Pipe(name) => self.pipe(name, outputs, copies),
                    Route::NoInterface => self.totals.no_interface += copies.len() as u64,
                }
            }
        });
        self.totals.latency.record(began.elapsed(), count);
    }

    fn send(&mut self, port: usize, outputs: &Outputs, copies: &[Descriptor], xdp: Option<&mut xdp::Sender>) {
        let link = &self.shared.links[port];
        let counters: &mut PortCounters = &mut self.totals.ports[port];
        if !link.is_up() {
            counters.link_down += copies.len() as u64;
        } else if let Some(xdp) = xdp.filter(|xdp| xdp.serves(port)) {
            for copy in copies {
                let frame = outputs.frame(copy);
                if link.carries(frame) {
                    xdp.send(port, frame, copy.is_unchanged().then(|| copy.input()), counters);
                } else {
                    counters.bad_length += 1;
                }
            }
        } else {
            self.packet[port].send(copies.iter().map(|copy| outputs.frame(copy)), counters);
        }
    }

    fn pipe(&mut self, name: &Arc<str>, outputs: &Outputs, copies: &[Descriptor]) {
        let (queue, time) = (&self.shared.piped, SystemTime::now());
        for copy in copies {
            let piped = || Piped { pipe: Arc::clone(name), time, frame: outputs.frame(copy).to_vec() };
            // Asking first spares the allocation just when the switch is busiest.
            if !queue.is_full() && queue.try_send(piped()).is_ok() {
                self.totals.to_controller += 1;
            } else {
                self.totals.controller_full += 1;
            }
        }
    }
}
