//! What became of each frame.

use std::ops::AddAssign;

use serde::Serialize;
use tagline_compiler::Location;

use super::ports::PortIo;
use crate::{Counters, Latency};

/// A worker copies its histogram for each report, so that is kept small.
const LATENCY_DIGITS: u8 = 2;

/// A switch's totals since it started. They add up:
///
/// - the ports' `received` is the tables' `packets`;
/// - the tables' `outputs` are the ports' `sent`, `queue_full`, `bad_length` and `link_down`, plus
///   `no_interface`, `to_controller` and `controller_full`, plus whatever a running switch still has queued.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The ports, in the order that they were given.
    pub ports: Vec<PortStatus>,
    /// What the tables did.
    pub tables: Counters,
    /// Copies for a port that has no interface.
    pub no_interface: u64,
    /// Copies that a pipe took to the control thread.
    pub to_controller: u64,
    /// Copies for a pipe that found the control thread's queue full.
    pub controller_full: u64,
    /// How long frames took from entering the tables until their copies were with the ports.
    pub latency: Latency,
}

impl Status {
    pub(super) fn new(ports: Vec<PortStatus>) -> Self {
        let Totals { tables, no_interface, to_controller, controller_full, latency, .. } = Totals::new(0);
        Self { ports, tables, no_interface, to_controller, controller_full, latency }
    }
}

/// One port's state and totals.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PortStatus {
    /// The switch and port.
    #[serde(skip)]
    pub at: Location,
    /// The interface's name.
    pub interface: String,
    /// Its kind of I/O.
    #[serde(flatten)]
    pub io: PortIo,
    /// Why it has that kind.
    pub reason: String,
    /// Whether its link is up.
    pub up: bool,
    /// Its frames.
    #[serde(flatten)]
    pub counters: PortCounters,
}

/// One worker's share of a [`Status`].
#[derive(Clone, Debug)]
pub(super) struct Totals {
    pub ports: Vec<PortCounters>,
    pub tables: Counters,
    pub no_interface: u64,
    pub to_controller: u64,
    pub controller_full: u64,
    pub latency: Latency,
}

impl Totals {
    pub fn new(ports: usize) -> Self {
        Self {
            ports: vec![PortCounters::default(); ports],
            tables: Counters::default(),
            no_interface: 0,
            to_controller: 0,
            controller_full: 0,
            latency: Latency::with_digits(LATENCY_DIGITS),
        }
    }
}

impl AddAssign<&Totals> for Status {
    fn add_assign(&mut self, worker: &Totals) {
        self.ports.iter_mut().zip(&worker.ports).for_each(|(port, &counters)| port.counters += counters);
        self.tables += &worker.tables;
        self.no_interface += worker.no_interface;
        self.to_controller += worker.to_controller;
        self.controller_full += worker.controller_full;
        self.latency += &worker.latency;
    }
}

/// One port's frames, by outcome. Each frame has exactly one on its way in, and each copy one on its way out.
///
/// An offloaded frame that stands for several on the wire counts as several, once it has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PortCounters {
    /// Arrived, and ran through the tables.
    pub received: u64,
    /// Arrived while the receive queue was full.
    pub missed: u64,
    /// Arrived with an offload that the switch cannot finish.
    pub unreadable: u64,
    /// Handed to the driver.
    pub sent: u64,
    /// Not sent, because the transmit queue was full.
    pub queue_full: u64,
    /// Not sent, because it was longer than the MTU allows or shorter than an Ethernet header.
    pub bad_length: u64,
    /// Not sent, because the link was down.
    pub link_down: u64,
}

impl AddAssign for PortCounters {
    fn add_assign(&mut self, other: Self) {
        let Self { received, missed, unreadable, sent, queue_full, bad_length, link_down } = other;
        self.received += received;
        self.missed += missed;
        self.unreadable += unreadable;
        self.sent += sent;
        self.queue_full += queue_full;
        self.bad_length += bad_length;
        self.link_down += link_down;
    }
}
