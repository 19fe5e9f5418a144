//! The sockets on which a running command answers `tagline status` and Prometheus.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process;

use clap::builder::RangedU64ValueParser;
use crossbeam_channel::{Receiver, Sender, bounded};
use tracing::{debug, info, warn};

use super::desk::{Desk, Freshness, PATIENCE, Request, Wish, shut_down};
use super::exposition::MOST_SERIES;
use super::protocol::{self, Answer, LONGEST_QUESTION, MOST_ROWS, Process, Question, Report, Topic, VERSION};
use super::reporter::{Reporter, Subject};
use super::socket::{self, Listener};
use super::{folder, http};
use crate::failure::Failure;

#[derive(clap::Args, Clone, Debug)]
pub struct ServerArgs {
    /// Answer `tagline status` on this Unix socket [default: one in the user's runtime folder]
    #[arg(id = "status_socket", long = "socket", value_name = "PATH")]
    path: Option<PathBuf>,

    /// Serve Prometheus metrics on this address; a port alone is on 127.0.0.1
    #[arg(long, value_name = "[HOST:]PORT", value_parser = parse_address)]
    metrics: Option<SocketAddr>,

    /// How many of the busiest rules have their hits among the metrics
    #[arg(long, value_name = "N", default_value = "100", requires = "metrics")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(..=MOST_SERIES as u64))]
    metrics_rules: usize,
}

/// Sockets on which clients queue until they are served. They have no thread yet, so a lab can fork with them.
pub struct Sockets {
    status: Option<Listener>,
    metrics: Option<TcpListener>,
    metrics_rules: usize,
    process: Process,
    was_in_lab: bool,
}

/// Takes in clients until it is dropped.
pub struct Server {
    status: Vec<Listener>,
    metrics: Option<TcpListener>,
    requests: Receiver<Request>,
    /// Without a listener, this alone keeps `requests` from being ready for ever.
    _sender: Sender<Request>,
}

impl ServerArgs {
    /// Only a socket that the user asked for is worth refusing to forward.
    pub fn bind(&self, command: &str, policy: &Path) -> Result<Sockets, Failure> {
        let process =
            Process { command: command.into(), policy: policy.display().to_string(), pid: process::id() };
        let metrics = self.metrics.map(listen_for_scrapes).transpose()?;
        let status = match &self.path {
            Some(path) => Some(Listener::bind(path).map_err(|error| {
                Failure::BadInput(format!("cannot make the socket {}: {error}", path.display()))
            })?),
            None => listen_by_default(&process),
        };
        Ok(Sockets {
            status,
            metrics,
            metrics_rules: self.metrics_rules,
            process,
            was_in_lab: folder::is_in_lab(),
        })
    }
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let forms = "expected a port or HOST:PORT, such as 9464, 0.0.0.0:9464 or [::1]:9464";
    let mut addresses = text.to_socket_addrs().map_err(|error| format!("{forms} ({error})"))?;
    addresses.next().ok_or_else(|| forms.into())
}

fn listen_for_scrapes(address: SocketAddr) -> Result<TcpListener, Failure> {
    let listen = || {
        let listener = TcpListener::bind(address)?;
        info!("serving metrics at http://{}/metrics", listener.local_addr()?);
        Ok(listener)
    };
    listen().map_err(|error: io::Error| {
        let is_denied = error.kind() == ErrorKind::PermissionDenied;
        let advice = if is_denied { "; a port below 1024 needs CAP_NET_BIND_SERVICE" } else { "" };
        Failure::Fault(format!("cannot serve metrics on {address}: {error}{advice}"))
    })
}

fn listen_by_default(process: &Process) -> Option<Listener> {
    let complain = |error: &io::Error| warn!("`tagline status` will not work without `--socket`: {error}");
    folder::listen(process).inspect_err(complain).ok()
}

impl Sockets {
    /// Starts taking in clients. A process that has entered a lab since it was bound does so in there too.
    pub fn serve(self) -> Result<Server, Failure> {
        let inner = (folder::is_in_lab() && !self.was_in_lab).then(|| listen_by_default(&self.process));
        let status = self.status.into_iter().chain(inner.flatten()).collect();
        let (sender, requests) = bounded(0);
        let server = Server { status, metrics: self.metrics, requests, _sender: sender.clone() };
        let opened = server.open(&Desk { process: self.process, requests: sender }, self.metrics_rules);
        opened.map(|()| server).map_err(|error| Failure::Fault(format!("cannot serve reports: {error}")))
    }
}

impl Server {
    fn open(&self, desk: &Desk, metrics_rules: usize) -> io::Result<()> {
        for listener in &self.status {
            let socket = listener.socket.try_clone()?;
            desk.open(move || Ok(socket.accept()?.0), attend)?;
            debug!("answering `tagline status` at {}", listener.path().display());
        }
        let Some(socket) = self.metrics.as_ref().map(TcpListener::try_clone).transpose()? else {
            return Ok(());
        };
        desk.open(
            move || Ok(socket.accept()?.0),
            move |desk, stream| http::attend(desk, stream, metrics_rules),
        )
    }

    /// Reports on `subject` for as long as `work` runs.
    pub fn report_during<T>(
        &self,
        subject: Subject,
        work: impl FnOnce(&Reporter) -> T,
    ) -> Result<T, Failure> {
        Reporter::during(&self.requests, subject, work)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.status.iter().for_each(|listener| shut_down(&listener.socket));
        self.metrics.iter().for_each(shut_down);
    }
}

/// Answers one `tagline status`.
fn attend(desk: &Desk, stream: &UnixStream) -> io::Result<()> {
    socket::set_timeout(stream, PATIENCE)?;
    let (report, error) = match protocol::receive(stream, LONGEST_QUESTION) {
        Ok(Question { ask: Topic::Process, .. }) => (None, None),
        Ok(Question { ask: Topic::Report, sync, rules, facts, .. }) => {
            let freshness = if sync { Freshness::Synced } else { Freshness::Fresh };
            match desk
                .fetch(Wish { rules: rules.min(MOST_ROWS), facts: facts.min(MOST_ROWS), freshness }, stream)
            {
                Some(Ok(summary)) => {
                    (Some(Report { text: summary.to_string(), json: summary.to_json() }), None)
                }
                Some(Err(why)) => (None, Some(why)),
                None => return Ok(()),
            }
        }
        Err(error) if error.kind() == ErrorKind::InvalidData => (None, Some(error.to_string())),
        Err(error) => return Err(error),
    };
    protocol::send(stream, &Answer { version: VERSION, process: desk.process.clone(), report, error })
}
