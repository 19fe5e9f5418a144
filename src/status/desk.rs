//! Stands between a running command and its clients, of either protocol.
//!
//! Each client has a thread that does its reading and writing, and the command sees only whole [`Request`]s,
//! whose answers it hands over without waiting. So no client can hold the command up. When there are too many
//! clients the oldest is cut off, so none can keep the others out either.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{Shutdown, shutdown};

use super::protocol::Process;
use super::summary::Summary;
use crate::failure::Failure;

const MOST_CLIENTS: usize = 32;

/// How long a client may go without sending or reading.
pub const PATIENCE: Duration = Duration::from_secs(10);

/// How soon a client that has left is noticed, and accepting is tried again after a fault.
const PAUSE: Duration = Duration::from_millis(200);

/// What a report is to have.
#[derive(Clone, Copy, Default)]
pub struct Wish {
    /// How many of the busiest rules, and how many facts of each relation.
    pub rules: usize,
    pub facts: usize,
    pub freshness: Freshness,
}

/// How new the counts of OpenFlow switches' queries must be.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Freshness {
    /// As last read, which waits for no update.
    Recent,
    #[default]
    Fresh,
    /// Read once the switches have caught up with the packets so far.
    Synced,
}

/// A client that waits for a report.
pub struct Request {
    pub(super) wish: Wish,
    reply: Sender<Result<Summary, Failure>>,
}

impl Request {
    /// Never blocks.
    pub(super) fn answer(self, summary: Result<Summary, Failure>) {
        let _ = self.reply.send(summary);
    }
}

#[derive(Clone)]
pub struct Desk {
    pub process: Process,
    pub requests: Sender<Request>,
}

impl Desk {
    /// Has `attend` serve each client, until the listener is shut down.
    pub fn open<S: AsFd + Send + Sync + 'static>(
        &self,
        mut accept: impl FnMut() -> io::Result<S> + Send + 'static,
        attend: impl Fn(&Self, &S) -> io::Result<()> + Copy + Send + 'static,
    ) -> io::Result<()> {
        let (desk, mut clients) = (self.clone(), VecDeque::<Weak<S>>::new());
        let accept_all = move || loop {
            let stream = match accept() {
                Ok(stream) => Arc::new(stream),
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
                shut_down(&*oldest);
            }
            clients.push_back(Arc::downgrade(&stream));
            let desk = desk.clone();
            let _ = thread::Builder::new().name("status client".into()).spawn(move || attend(&desk, &stream));
        };
        thread::Builder::new().name("status".into()).spawn(accept_all).map(drop)
    }

    /// The command's summary or why it has none, unless it or the client goes away first.
    pub fn fetch(&self, wish: Wish, client: impl AsFd) -> Option<Result<Summary, String>> {
        let (reply, replied) = bounded(1);
        let mut request = Request { wish, reply };
        while let Err(unsent) = self.requests.send_timeout(request, PAUSE) {
            if unsent.is_disconnected() || has_left(&client) {
                return None;
            }
            request = unsent.into_inner();
        }
        let reason = |failure| match failure {
            Failure::Fault(why) | Failure::BadInput(why) => why,
            other => other.to_string(),
        };
        loop {
            match replied.recv_timeout(PAUSE) {
                Err(error) if error.is_timeout() && !has_left(&client) => {}
                outcome => return outcome.ok().map(|summary| summary.map_err(reason)),
            }
        }
    }
}

/// Wakes whoever waits on a socket.
pub fn shut_down(socket: impl AsFd) {
    let _ = shutdown(socket.as_fd().as_raw_fd(), Shutdown::Both);
}

/// With no events asked for, `poll` reports only a hang-up or an error.
fn has_left(client: impl AsFd) -> bool {
    poll(&mut [PollFd::new(client.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
}
