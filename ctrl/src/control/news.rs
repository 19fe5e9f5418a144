//! What switches send unasked: frames for pipes and for the keeper, the last counts of flows, and changes of ports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use rustc_hash::FxHashMap;
use tagline_compiler::Location;
use tagline_compiler::tables::{Link, Network, Sink};

use super::keeper::{Held, Inbox};
use super::session::Session;
use super::update::cookie::{self, Role};
use super::wire::{Count, Message, PacketIn};
use super::{Event, Piped, Shared, lock};
use crate::lower::{names_pipe, read_arrival, read_pipes};

/// A switch that announces more ports than this is not believed.
const MAX_PORTS: usize = 1 << 16;
const ETHERNET_LEN: usize = 14;

/// The tables that packet-ins come from, and what has become of them.
#[derive(Default)]
pub struct Pipes {
    pub network: Arc<Wired>,
    /// The latest update's.
    pub overlay: Option<Arc<Wired>>,
    pub counts: BTreeMap<String, Count>,
    /// The piped frames that found the queue full.
    pub unpiped: u64,
    /// The frames whose steps the controller has run, the relevant ones, and what they have added to the queries.
    pub held: u64,
    pub relevant: u64,
    pub queries: BTreeMap<String, Count>,
    /// The frames that were left to it, and that it dropped.
    pub lost: u64,
    pub hold_times: BTreeMap<Duration, u64>,
}

impl Pipes {
    /// Keeps the time's leading eight bits, which bounds how many times there can be.
    pub fn note_hold(&mut self, time: Duration) {
        let nanoseconds = time.as_nanos() as u64;
        let rest = (u64::MAX >> 8).checked_shr(nanoseconds.leading_zeros()).unwrap_or(0);
        *self.hold_times.entry(Duration::from_nanos(nanoseconds | rest)).or_default() += 1;
    }
}

/// A network, with its links found by where they end.
#[derive(Default)]
pub struct Wired {
    pub network: Arc<Network>,
    links: FxHashMap<Location, usize>,
}

impl Wired {
    pub fn new(network: Arc<Network>) -> Arc<Self> {
        let ends = network
            .links
            .iter()
            .enumerate()
            .flat_map(|(index, link)| link.to.iter().map(move |&to| (to, index)));
        Arc::new(Self { links: ends.collect(), network })
    }

    fn link_to(&self, to: Location) -> Option<&Link> {
        self.network.links.get(*self.links.get(&to)?)
    }
}

pub fn listen(session: &Arc<Session>, shared: &Arc<Shared>) {
    let (weak_session, weak_shared) = (Arc::downgrade(session), Arc::downgrade(shared));
    session.connection.listen(move |message| {
        let (Some(session), Some(shared)) = (weak_session.upgrade(), weak_shared.upgrade()) else { return };
        match message {
            Message::PacketIn(packet) => packet_in(&shared, &session, &packet),
            Message::FlowRemoved { cookie, count } => {
                lock(&shared.ledger).removed(session.id, cookie, count);
                shared.removal.notify_all();
            }
            Message::Port { port, exists } => {
                let mut ports = lock(&session.ports);
                let is_news =
                    if exists { ports.len() < MAX_PORTS && ports.insert(port) } else { ports.remove(&port) };
                if is_news && !shared.has_new_ports.swap(true, std::sync::atomic::Ordering::Relaxed) {
                    shared.tell(Event::Ports);
                }
            }
            _ => {}
        }
    });
}

fn packet_in(shared: &Shared, session: &Arc<Session>, packet: &PacketIn) {
    let at = Location { switch: session.id, port: packet.port };
    let (base, overlay) = {
        let pipes = lock(&shared.pipes);
        (pipes.network.clone(), pipes.overlay.clone())
    };
    let has_tag_of = |overlay: &Arc<Wired>| match (overlay.link_to(at), packet.frame.get(12..16)) {
        (Some(link), Some(&[0x81, 0, high, low])) => {
            link.tags.contains(&(u16::from_be_bytes([high, low]) & 0xfff).into())
        }
        _ => false,
    };
    // A switch need not say which flow it was, and then all ones stand for the cookie.
    let wired = match packet.cookie.filter(|&cookie| cookie != u64::MAX).map(cookie::role) {
        Some(None) => return,
        Some(Some(Role::Base)) => base,
        Some(Some(_)) => overlay.unwrap_or(base),
        None => overlay.filter(has_tag_of).unwrap_or(base),
    };
    let (network, link) = (&wired.network, wired.link_to(at));
    if network.schema.is_empty() || names_pipe(packet.metadata) {
        for (sink, frame) in read_pipes(network, link, at, packet.metadata, &packet.frame) {
            if let Some(Sink::Pipe(name)) = network.sinks.get(sink.0 as usize) {
                shared.pipe(name, frame);
            }
        }
        return;
    }
    let arrival = read_arrival(link, at, packet.metadata, &packet.frame)
        .filter(|arrival| arrival.frame.len() >= ETHERNET_LEN && session.has_port(at.port));
    let (carrier, since) = (link.map(|_| network.clone()), Instant::now());
    let held = |arrival| Held { session: session.clone(), arrival, carrier, since };
    if !arrival.is_some_and(|arrival| Inbox::hold(shared, held(arrival))) {
        lock(&shared.pipes).lost += 1;
    }
}

impl Shared {
    /// Passes on a copy that the policy has sent to a pipe.
    pub(super) fn pipe(&self, name: &str, frame: Vec<u8>) {
        let mut pipes = lock(&self.pipes);
        pipes.counts.entry(name.into()).or_default().add(Count { packets: 1, bytes: frame.len() as u64 });
        let piped = Piped { pipe: name.into(), time: SystemTime::now(), frame };
        pipes.unpiped += u64::from(self.piped.try_send(piped).is_err());
    }
}
