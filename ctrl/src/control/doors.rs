//! Listens for switches and calls them. Each gets a thread, so none can hold up another.

use std::collections::VecDeque;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use std::{io, thread};

use tracing::{debug, info, warn};

use super::connection::{Connection, Fault};
use super::session::Session;
use super::{Error, Event, Shared, lock, spawn};

/// When more peers than this have yet to say who they are, the one that has taken longest is cut off.
const MAX_STRANGERS: usize = 256;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Opens every door that the options name, and returns the addresses listened on.
pub fn open(shared: &Arc<Shared>) -> Result<Vec<SocketAddr>, Error> {
    let bind = |&address: &SocketAddr| {
        let bound = TcpListener::bind(address).and_then(|listener| Ok((listener.local_addr()?, listener)));
        bound.map_err(|cause| Error::Listen { address, cause })
    };
    let listeners: Vec<_> = shared.options.listen.iter().map(bind).collect::<Result<_, _>>()?;
    let addresses = listeners.iter().map(|&(address, _)| address).collect();
    for (address, listener) in listeners {
        let has_tls = shared.options.tls.is_some();
        if !has_tls && !address.ip().to_canonical().is_loopback() {
            warn!(
                "{address} is beyond loopback and has no TLS: whoever reaches it can pose as a switch and read the policy"
            );
        }
        info!("listening for switches on {address}{}", if has_tls { " with TLS" } else { "" });
        let shared = shared.clone();
        spawn("openflow-listen", move || accept_all(&listener, &shared)).map_err(Error::Thread)?;
    }
    for address in shared.options.connect.clone() {
        let shared = shared.clone();
        spawn("openflow-call", move || keep_calling(&address, &shared)).map_err(Error::Thread)?;
    }
    Ok(addresses)
}

fn accept_all(listener: &TcpListener, shared: &Arc<Shared>) {
    let mut strangers = VecDeque::<Weak<Mutex<TcpStream>>>::new();
    loop {
        let accepted = listener.accept();
        if shared.is_stopped.load(Ordering::Relaxed) {
            return;
        }
        let served = accepted.and_then(|(socket, address)| {
            let handle = Arc::new(Mutex::new(socket.try_clone()?));
            strangers.retain(|stranger| stranger.strong_count() > 0);
            strangers.push_back(Arc::downgrade(&handle));
            if strangers.len() > MAX_STRANGERS
                && let Some(slowest) = strangers.pop_front().and_then(|stranger| stranger.upgrade())
            {
                let _ = lock(&slowest).shutdown(Shutdown::Both);
            }
            let shared = shared.clone();
            spawn("openflow-peer", move || {
                let session = greet(socket, &address.to_string(), None, &shared);
                drop(handle);
                match session {
                    Ok(session) => serve(session, &shared),
                    Err(Fault::Closed) => debug!("{address} closed the connection"),
                    Err(fault) => warn!("dropped the connection from {address}: {fault}"),
                }
            })
        });
        if let Err(error) = served {
            warn!("cannot take a connection: {error}");
            thread::sleep(LONGEST_PAUSE);
        }
    }
}

fn keep_calling(address: &str, shared: &Shared) {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    let (mut pause, mut last_complaint) = (FIRST_PAUSE, String::new());
    while !shared.is_stopped.load(Ordering::Relaxed) {
        let call = || {
            let mut socket = Err(io::Error::other("the name has no address"));
            for address in address.to_socket_addrs()? {
                socket = socket.or_else(|_| TcpStream::connect_timeout(&address, shared.options.timeout));
            }
            greet(socket?, address, Some(host), shared)
        };
        match call().map_err(|fault| fault.to_string()) {
            Ok(session) => {
                last_complaint.clear();
                serve(session, shared);
            }
            Err(complaint) if complaint != last_complaint => {
                warn!("cannot connect to {address}: {complaint}; still trying");
                last_complaint = complaint;
            }
            Err(_) => {}
        }
        thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

fn greet(socket: TcpStream, address: &str, dialled: Option<&str>, shared: &Shared) -> Result<Session, Fault> {
    let options = &shared.options;
    let connection = Connection::open(socket, options.tls.as_ref(), dialled, options.timeout)?;
    Session::new(connection.clone(), address, options).inspect_err(|fault| connection.close(fault.clone()))
}

fn serve(session: Session, shared: &Shared) {
    let session = Arc::new(session);
    if shared.events.send(Event::Connected(session.clone())).is_err() {
        return session.connection.close(Fault::Closed);
    }
    let fault = session.connection.wait_until_closed();
    if !shared.is_stopped.load(Ordering::Relaxed) {
        warn!("switch {} is disconnected: {fault}", session.id);
    }
    shared.tell(Event::Lost(session));
}
