//! The side of `tagline status` that a running command starts.
//!
//! Each client has a thread that does its reading and writing, and the command sees only whole [`Request`]s,
//! whose answers it hands over without waiting. So no client can hold the command up. When there are too many
//! clients the oldest is cut off, so none can keep the others out either.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{process, thread};

use crossbeam_channel::{Receiver, Sender, bounded};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tracing::{debug, warn};

use super::folder;
use super::protocol::{self, Answer, LONGEST_QUESTION, Process, Question, Report, Topic, VERSION};
use super::socket::{self, Listener};
use crate::failure::Failure;

const MOST_CLIENTS: usize = 32;

/// How long a client may go without sending or reading.
const PATIENCE: Duration = Duration::from_secs(10);

/// How soon a client that has left is noticed, and accepting is tried again after a fault.
const PAUSE: Duration = Duration::from_millis(200);

#[derive(clap::Args, Clone, Debug)]
pub struct SocketArgs {
    /// Answer `tagline status` on this Unix socket [default: one in the user's runtime folder]
    #[arg(id = "status_socket", long = "socket", value_name = "PATH")]
    path: Option<PathBuf>,
}

/// A socket on which clients queue until it is served. It has no thread yet, so a lab can fork with it.
pub struct Socket {
    listener: Option<Listener>,
    process: Process,
    was_in_lab: bool,
}

/// Answers until it is dropped.
pub struct Server {
    listeners: Vec<Listener>,
    requests: Receiver<Request>,
    /// Without a listener, this alone keeps `requests` from being ready for ever.
    _sender: Sender<Request>,
}

/// A client that waits for a report.
pub struct Request {
    wants_sync: bool,
    reply: Sender<Result<Report, Failure>>,
}

impl SocketArgs {
    /// Only a socket that the user asked for is worth refusing to forward.
    pub fn bind(&self, command: &str, policy: &Path) -> Result<Socket, Failure> {
        let process =
            Process { command: command.into(), policy: policy.display().to_string(), pid: process::id() };
        let listener = match &self.path {
            Some(path) => Some(Listener::bind(path).map_err(|error| {
                Failure::BadInput(format!("cannot make the socket {}: {error}", path.display()))
            })?),
            None => listen_by_default(&process),
        };
        Ok(Socket { listener, process, was_in_lab: folder::is_in_lab() })
    }
}

fn listen_by_default(process: &Process) -> Option<Listener> {
    let complain = |error: &io::Error| warn!("`tagline status` will not work without `--socket`: {error}");
    folder::listen(process).inspect_err(complain).ok()
}

impl Socket {
    /// Starts answering. A process that has entered a lab since it was bound answers in there too.
    pub fn serve(self) -> Result<Server, Failure> {
        let inner = (folder::is_in_lab() && !self.was_in_lab).then(|| listen_by_default(&self.process));
        let listeners = self.listener.into_iter().chain(inner.flatten()).collect();
        let (sender, requests) = bounded(0);
        let server = Server { listeners, requests, _sender: sender.clone() };
        let desk = Desk { process: self.process, requests: sender };
        for listener in &server.listeners {
            let start = |socket: UnixListener| {
                let desk = desk.clone();
                thread::Builder::new().name("status".into()).spawn(move || desk.accept_all(&socket))
            };
            let started = listener.socket.try_clone().and_then(start);
            started.map_err(|error| Failure::Fault(format!("cannot serve the status socket: {error}")))?;
            debug!("answering `tagline status` at {}", listener.path().display());
        }
        Ok(server)
    }
}

impl Server {
    pub fn requests(&self) -> &Receiver<Request> {
        &self.requests
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        for listener in &self.listeners {
            let _ = nix::sys::socket::shutdown(listener.socket.as_raw_fd(), nix::sys::socket::Shutdown::Both);
        }
    }
}

impl Request {
    /// Whether the report must wait until the switches have caught up with the packets so far.
    pub fn wants_sync(&self) -> bool {
        self.wants_sync
    }

    /// Never blocks.
    pub fn answer(self, report: Result<Report, Failure>) {
        let _ = self.reply.send(report);
    }
}

#[derive(Clone)]
struct Desk {
    process: Process,
    requests: Sender<Request>,
}

impl Desk {
    fn accept_all(&self, listener: &UnixListener) {
        let mut clients = VecDeque::<Weak<UnixStream>>::new();
        for stream in listener.incoming() {
            let stream = match stream {
                Ok(stream) => Arc::new(stream),
                // The listener has been shut down.
                Err(error) if error.kind() == ErrorKind::InvalidInput => return,
                Err(_) => {
                    thread::sleep(PAUSE);
                    continue;
                }
            };
            clients.retain(|client| client.strong_count() > 0);
            if clients.len() == MOST_CLIENTS
                && let Some(oldest) = clients.pop_front().and_then(|client| client.upgrade())
            {
                let _ = oldest.shutdown(Shutdown::Both);
            }
            clients.push_back(Arc::downgrade(&stream));
            let desk = self.clone();
            let _ = thread::Builder::new().name("status client".into()).spawn(move || desk.attend(&stream));
        }
    }

    fn attend(&self, stream: &UnixStream) -> io::Result<()> {
        socket::set_timeout(stream, PATIENCE)?;
        let (report, error) = match protocol::receive(stream, LONGEST_QUESTION) {
            Ok(Question { ask: Topic::Process, .. }) => (None, None),
            Ok(Question { ask: Topic::Report, sync, .. }) => match self.fetch(sync, stream) {
                Some(Ok(report)) => (Some(report), None),
                Some(Err(Failure::Fault(why) | Failure::BadInput(why))) => (None, Some(why)),
                Some(Err(failure)) => (None, Some(failure.to_string())),
                None => return Ok(()),
            },
            Err(error) if error.kind() == ErrorKind::InvalidData => (None, Some(error.to_string())),
            Err(error) => return Err(error),
        };
        protocol::send(stream, &Answer { version: VERSION, process: self.process.clone(), report, error })
    }

    /// The command's answer, unless it or the client goes away first.
    fn fetch(&self, wants_sync: bool, client: &UnixStream) -> Option<Result<Report, Failure>> {
        let (reply, replied) = bounded(1);
        let mut request = Request { wants_sync, reply };
        while let Err(unsent) = self.requests.send_timeout(request, PAUSE) {
            if unsent.is_disconnected() || has_left(client) {
                return None;
            }
            request = unsent.into_inner();
        }
        loop {
            match replied.recv_timeout(PAUSE) {
                Err(error) if error.is_timeout() && !has_left(client) => {}
                outcome => return outcome.ok(),
            }
        }
    }
}

/// With no events asked for, `poll` reports only a hang-up or an error.
fn has_left(client: &UnixStream) -> bool {
    poll(&mut [PollFd::new(client.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
}
