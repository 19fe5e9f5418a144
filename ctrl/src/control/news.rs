//! What switches send unasked: frames for pipes, the last counts of flows, and changes of ports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use tagline_compiler::Location;
use tagline_compiler::tables::{Network, Sink};

use super::session::Session;
use super::update::cookie::{self, Role};
use super::wire::{Count, Message, PacketIn};
use super::{Event, Piped, Shared, lock};
use crate::lower::read_packet_in;

/// A switch that announces more ports than this is not believed.
const MAX_PORTS: usize = 1 << 16;

/// The tables that packet-ins come from, and what has become of them.
pub struct Pipes {
    pub network: Arc<Network>,
    /// The latest update's.
    pub overlay: Option<Arc<Network>>,
    pub counts: BTreeMap<String, Count>,
    pub lost: u64,
}

pub fn listen(session: &Arc<Session>, shared: &Arc<Shared>) {
    let (weak_session, weak_shared) = (Arc::downgrade(session), Arc::downgrade(shared));
    session.connection.listen(move |message| {
        let (Some(session), Some(shared)) = (weak_session.upgrade(), weak_shared.upgrade()) else { return };
        match message {
            Message::PacketIn(packet) => {
                pipe(&shared, Location { switch: session.id, port: packet.port }, &packet)
            }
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

fn pipe(shared: &Shared, at: Location, packet: &PacketIn) {
    let (base, overlay) = {
        let pipes = lock(&shared.pipes);
        (pipes.network.clone(), pipes.overlay.clone())
    };
    let has_tag_of = |overlay: &Arc<Network>| match (overlay.link_to(at), packet.frame.get(12..16)) {
        (Some(link), Some(&[0x81, 0, high, low])) => {
            link.tags.contains(&(u16::from_be_bytes([high, low]) & 0xfff).into())
        }
        _ => false,
    };
    // A switch need not say which flow it was, and then all ones stand for the cookie.
    let network = match packet.cookie.filter(|&cookie| cookie != u64::MAX).map(cookie::role) {
        Some(None) => return,
        Some(Some(Role::Base)) => base,
        Some(Some(_)) => overlay.unwrap_or(base),
        None => overlay.filter(has_tag_of).unwrap_or(base),
    };
    for (sink, frame) in read_packet_in(&network, at, packet.metadata, &packet.frame) {
        let Some(Sink::Pipe(name)) = network.sinks.get(sink.0 as usize) else { continue };
        let mut pipes = lock(&shared.pipes);
        pipes.counts.entry(name.clone()).or_default().add(Count { packets: 1, bytes: frame.len() as u64 });
        let piped = Piped { pipe: name.as_str().into(), time: SystemTime::now(), frame };
        pipes.lost += u64::from(shared.piped.try_send(piped).is_err());
    }
}
