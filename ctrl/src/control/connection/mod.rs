//! One OpenFlow connection.
//!
//! Each has a thread that reads and one that writes, so echoes are answered whatever the rest of the controller
//! is doing. Others talk to the switch in *exchanges*, one at a time: some requests, then a wait for the answer
//! to the last. Every queue and every answer has a size limit and every wait a deadline, and a peer that breaks
//! one is cut off.

mod stream;
mod tls;

use std::net::TcpStream;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};
use std::{io, mem};

use crossbeam_channel::{Receiver, Sender, bounded, select_biased};
use stream::{Framer, Stream};
pub use tls::{Tls, TlsError};

use super::wire::{self, Malformed, Message, Refusal, Request, TooLong};
use super::{lock, spawn};
use crate::profile::Version;

/// Requests are written in chunks of about this size, and this many may wait.
const CHUNK_LEN: usize = 32 << 10;
const QUEUED_CHUNKS: usize = 4;
const QUEUED_ECHOES: usize = 16;
/// What a long exchange may take beyond the timeout.
const TIME_PER_REQUEST: Duration = Duration::from_millis(1);
const TIME_PER_BYTE: Duration = Duration::from_micros(1);

/// Why a connection has ended.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    #[error("it closed the connection")]
    Closed,
    #[error("{0}")]
    Io(Arc<io::Error>),
    #[error("it sent {0}")]
    Malformed(#[from] Malformed),
    #[error("it speaks neither OpenFlow 1.3 nor 1.0")]
    Version,
    #[error("it has stopped answering")]
    Silent,
    #[error("its answer is longer than {0} bytes")]
    Endless(usize),
    #[error("{0}")]
    Unwanted(String),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Closed,
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Self::Silent,
            _ => Self::Io(error.into()),
        }
    }
}

/// Why an exchange failed.
#[derive(Clone, Debug)]
pub enum Failure {
    /// The first request that the switch refused, by its place in the exchange. The connection lives on.
    Refused(usize, Refusal),
    /// The request at this place could not be sent, nor any after it.
    TooLong(usize),
    Lost(Fault),
}

impl From<Malformed> for Failure {
    fn from(error: Malformed) -> Self {
        Self::Lost(error.into())
    }
}

/// The exchange in progress.
#[derive(Default)]
struct Exchange {
    first_xid: u32,
    /// The request whose answer ends it.
    last_xid: Option<u32>,
    refused: Option<(usize, Refusal)>,
    items: Vec<u8>,
    max_len: usize,
    answer: Option<Message>,
}

#[derive(Default)]
struct State {
    exchange: Option<Exchange>,
    fault: Option<Fault>,
}

type Listener = Box<dyn Fn(Message) + Send + Sync>;

pub struct Connection {
    pub version: Version,
    stream: Stream,
    timeout: Duration,
    /// Held throughout an exchange.
    next_xid: Mutex<u32>,
    state: Mutex<State>,
    changed: Condvar,
    requests: Sender<Vec<u8>>,
    echoes: Sender<Vec<u8>>,
    listener: OnceLock<Listener>,
}

impl Connection {
    /// Agrees on a version, and starts the threads. `dialled` is the host, if the controller called it.
    pub fn open(
        socket: TcpStream,
        tls: Option<&Tls>,
        dialled: Option<&str>,
        timeout: Duration,
    ) -> Result<Arc<Self>, Fault> {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        let tls = tls.map(|tls| tls.secure(&socket, dialled).map(Mutex::new)).transpose()?;
        socket.set_read_timeout(Some(timeout / 6))?;
        let stream = Stream { socket, tls };
        let mut framer = Framer::new(&stream)?;
        let version = exchange_hellos(&stream, &mut framer, timeout)?;
        let ((requests, queued), (echoes, urgent)) = (bounded(QUEUED_CHUNKS), bounded(QUEUED_ECHOES));
        let connection = Arc::new(Self {
            version,
            stream,
            timeout,
            next_xid: Mutex::new(1),
            state: Mutex::default(),
            changed: Condvar::new(),
            requests,
            echoes,
            listener: OnceLock::new(),
        });
        let (reader, writer) = (connection.clone(), connection.clone());
        spawn("openflow-write", move || writer.write_all(&urgent, &queued))
            .and_then(|()| {
                spawn("openflow-read", move || {
                    reader.read_all(framer).unwrap_or_else(|fault| reader.close(fault))
                })
            })
            .unwrap_or_else(|error| connection.close(error.into()));
        Ok(connection)
    }

    /// Has the reading thread pass on what the switch sends unasked. `listener` must not wait.
    pub fn listen(&self, listener: impl Fn(Message) + Send + Sync + 'static) {
        self.listener.get_or_init(|| Box::new(listener));
    }

    /// Ends the connection. The first reason stands.
    pub fn close(&self, fault: Fault) {
        lock(&self.state).fault.get_or_insert(fault);
        self.changed.notify_all();
        self.stream.shut_down();
        // If the queue is full, the writer is about to wake anyway.
        let _ = self.echoes.try_send(Vec::new());
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.state).fault.is_some()
    }

    pub fn wait_until_closed(&self) -> Fault {
        let state = self.changed.wait_while(lock(&self.state), |state| state.fault.is_none());
        state.unwrap_or_else(PoisonError::into_inner).fault.clone().unwrap_or(Fault::Closed)
    }

    /// Sends requests that have no answer, and waits until the switch has carried them out.
    pub fn command<'a>(&self, requests: impl IntoIterator<Item = Request<'a>>) -> Result<(), Failure> {
        self.exchange(0, requests, Request::Barrier, 0).map(drop)
    }

    /// Commits the open bundle, whose flows were the last command's. A refusal gives a place in that command.
    pub fn commit(&self, flows: usize) -> Result<(), Failure> {
        self.exchange(flows as u32 + 1, [Request::Bundle(wire::Bundle::Commit)], Request::Barrier, 0)
            .map(drop)
    }

    /// Sends a request, and returns its answer. A list comes as one part, of at most `max_len` bytes.
    pub fn ask(&self, request: Request<'_>, max_len: usize) -> Result<Message, Failure> {
        self.exchange(0, [], request, max_len)
    }

    /// It takes in the errors for so many `earlier` requests too.
    fn exchange<'a>(
        &self,
        earlier: u32,
        requests: impl IntoIterator<Item = Request<'a>>,
        last: Request<'a>,
        max_len: usize,
    ) -> Result<Message, Failure> {
        let mut xid = lock(&self.next_xid);
        if *xid > u32::MAX / 2 && earlier == 0 {
            *xid = 1;
        }
        let (first_xid, mut chunk, mut too_long) = (xid.saturating_sub(earlier), Vec::new(), None);
        lock(&self.state).exchange = Some(Exchange { first_xid, max_len, ..Exchange::default() });
        for (place, request) in requests.into_iter().enumerate() {
            let start = chunk.len();
            if let Err(TooLong) = request.write(self.version, *xid, &mut chunk) {
                chunk.truncate(start);
                too_long = Some(Failure::TooLong(place));
                break;
            }
            *xid += 1;
            if chunk.len() >= CHUNK_LEN {
                self.send(mem::take(&mut chunk));
            }
        }
        lock(&self.state).exchange.iter_mut().for_each(|exchange| exchange.last_xid = Some(*xid));
        chunk.extend(encode(last, self.version, *xid));
        *xid += 1;
        self.send(chunk);
        let answer = self.wait_for_answer(self.timeout + TIME_PER_REQUEST * (*xid - first_xid))?;
        too_long.map_or(Ok(answer), Err)
    }

    fn send(&self, chunk: Vec<u8>) {
        if self.requests.send_timeout(chunk, self.timeout).is_err() {
            self.close(Fault::Silent);
        }
    }

    fn wait_for_answer(&self, patience: Duration) -> Result<Message, Failure> {
        let (start, mut state) = (Instant::now(), lock(&self.state));
        loop {
            if let Some(Exchange { refused, answer: Some(answer), .. }) =
                state.exchange.take_if(|exchange| exchange.answer.is_some())
            {
                return refused.map_or(Ok(answer), |(place, refusal)| Err(Failure::Refused(place, refusal)));
            }
            if let Some(fault) = state.fault.clone() {
                state.exchange = None;
                return Err(Failure::Lost(fault));
            }
            let received = state.exchange.as_ref().map_or(0, |exchange| exchange.items.len());
            state = match (patience + TIME_PER_BYTE * received as u32).checked_sub(start.elapsed()) {
                Some(left) => {
                    self.changed.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner).0
                }
                None => {
                    drop(state);
                    self.close(Fault::Silent);
                    lock(&self.state)
                }
            };
        }
    }

    fn write_all(&self, urgent: &Receiver<Vec<u8>>, queued: &Receiver<Vec<u8>>) {
        while !self.is_closed() {
            let bytes = select_biased! {
                recv(urgent) -> bytes => bytes,
                recv(queued) -> bytes => bytes,
            };
            if let Err(error) = self.stream.write(&bytes.unwrap_or_default()) {
                self.close(error.into());
            }
        }
    }

    fn read_all(&self, mut framer: Framer) -> Result<(), Fault> {
        let (mut heard, mut has_probed) = (Instant::now(), false);
        // A peer that reads too slowly to take an echo is found out by the writer.
        let echo = |request: Request<'_>, xid| _ = self.echoes.try_send(encode(request, self.version, xid));
        while !self.is_closed() {
            if let Some((header, body)) = framer.next(&self.stream)? {
                (heard, has_probed) = (Instant::now(), false);
                match Message::read(self.version, header, body)? {
                    Message::Echo(data) => echo(Request::EchoReply(&data), header.xid),
                    news @ (Message::PacketIn(_) | Message::FlowRemoved { .. } | Message::Port { .. }) => {
                        self.listener
                            .get()
                            .into_iter()
                            .zip([news])
                            .for_each(|(listener, news)| listener(news));
                    }
                    Message::Other => {}
                    answer => self.take_answer(header.xid, answer)?,
                }
            } else if heard.elapsed() > self.timeout / 3 && !mem::replace(&mut has_probed, true) {
                echo(Request::Echo, 0);
            } else if heard.elapsed() > self.timeout && lock(&self.state).exchange.is_none() {
                // An exchange has its own deadline, which allows for the work that it asks.
                return Err(Fault::Silent);
            }
        }
        Ok(())
    }

    fn take_answer(&self, xid: u32, answer: Message) -> Result<(), Fault> {
        let mut state = lock(&self.state);
        let Some(exchange) = state.exchange.as_mut().filter(|exchange| xid >= exchange.first_xid) else {
            return Ok(());
        };
        if let Message::Error(refusal) = answer {
            exchange.refused.get_or_insert(((xid - exchange.first_xid) as usize, refusal));
        }
        if exchange.last_xid != Some(xid) || exchange.answer.is_some() {
            return Ok(());
        }
        exchange.answer = match answer {
            Message::Part { items, .. } if exchange.items.len() + items.len() > exchange.max_len => {
                return Err(Fault::Endless(exchange.max_len));
            }
            Message::Part { items, is_last } => {
                exchange.items.extend(items);
                is_last.then(|| Message::Part { items: mem::take(&mut exchange.items), is_last })
            }
            answer => Some(answer),
        };
        self.changed.notify_all();
        Ok(())
    }
}

/// The bytes of a request that carries no flow or group, and so always fits.
fn encode(request: Request<'_>, version: Version, xid: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    request.write(version, xid, &mut bytes).map_or(Vec::new(), |()| bytes)
}

fn exchange_hellos(stream: &Stream, framer: &mut Framer, timeout: Duration) -> Result<Version, Fault> {
    stream.write(&encode(Request::Hello, Version::V1_3, 0))?;
    let start = Instant::now();
    while start.elapsed() < timeout {
        if framer.peek()?.is_some_and(|header| !header.is_hello()) {
            return Err(Malformed("it is not an OpenFlow hello; does only one side use TLS?").into());
        }
        if let Some((header, body)) = framer.next(stream)? {
            let Some(version) = wire::negotiate(header, body) else {
                stream.write(&encode(Request::HelloFailed, Version::V1_3, header.xid))?;
                return Err(Fault::Version);
            };
            return Ok(version);
        }
    }
    Err(Fault::Silent)
}
