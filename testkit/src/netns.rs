//! Network namespaces, and the programs and sockets in them.
//!
//! The namespaces have no names. Each lives as long as its descriptor and its processes, so tests run side
//! by side and leave nothing behind. They have no IPv6 link-local addresses, and so send nothing unasked.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
pub use nix::sys::signal::Signal;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, sockopt};
use nix::unistd::Pid;

/// How long anything may take on a loaded machine before a test gives up on it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Tries until `attempt` gives a value, or gives `None` after [`PATIENCE`].
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            None if Instant::now() < deadline => thread::sleep(Duration::from_millis(2)),
            result => return result,
        }
    }
}

/// Whether namespaces can be made. If not, the test is visibly skipped, and should return.
pub fn available() -> bool {
    let is_root = crate::is_root();
    if !is_root {
        crate::skip("it needs root, to make network namespaces");
    }
    is_root
}

/// A network namespace of the test's own.
#[derive(Debug)]
pub struct Namespace(File);

impl Namespace {
    /// An empty namespace, with its loopback interface up.
    #[expect(clippy::new_without_default, reason = "it is no plain value")]
    pub fn new() -> Self {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET).expect("root can make a network namespace");
            fs::write("/proc/sys/net/ipv6/conf/default/addr_gen_mode", "1").expect("the kernel has IPv6");
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        let namespace = Self(thread::spawn(make).join().unwrap());
        namespace.run("ip link set lo up");
        namespace
    }

    /// Runs `work` in the namespace. The sockets and processes that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    /// Runs a command, whose words are split at spaces, whether or not it succeeds.
    pub fn try_run(&self, line: &str) -> Output {
        self.enter(|| command(line).output()).unwrap_or_else(|error| panic!("{line}: {error}"))
    }

    /// Runs a command that must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let Output { status, stdout, stderr } = self.try_run(line);
        let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
        assert!(status.success(), "{line}: {status}\n{stdout}{stderr}");
        stdout.into()
    }

    /// Starts a command in the background.
    pub fn spawn(&self, command: &mut Command) -> Process {
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = self.enter(|| command.spawn()).unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let (stdout, stderr) = (child.stdout.take().unwrap(), child.stderr.take().unwrap());
        Process { child, stdout: Transcript::new(stdout), stderr: Transcript::new(stderr) }
    }

    /// Joins two namespaces with a veth pair, and waits until it is up. `options` go to `ip link add` for each end.
    pub fn join(&self, name: &str, other: &Self, other_name: &str, options: &str) {
        let path = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        self.run(&format!(
            "ip link add {name} {options} type veth peer name {other_name} {options} netns {path}"
        ));
        self.run(&format!("ip link set {name} up"));
        other.run(&format!("ip link set {other_name} up"));
        self.wait_until_up(name);
        other.wait_until_up(other_name);
    }

    /// Waits until an interface can send.
    pub fn wait_until_up(&self, name: &str) {
        let is_up = || self.run(&format!("ip link show {name}")).contains("state UP").then_some(());
        eventually(is_up).unwrap_or_else(|| panic!("{name} stays down"));
    }

    /// A socket for whole frames on an interface. The kernel takes a VLAN tag off those that it receives.
    pub fn tap(&self, name: &str) -> Tap {
        self.enter(|| {
            let mut addresses =
                nix::ifaddrs::getifaddrs().unwrap().filter(|found| found.interface_name == name);
            let address = addresses.find_map(|found| found.address?.as_link_addr().copied()).expect(name);
            let (kind, flags) = (SockType::Raw, SockFlag::SOCK_CLOEXEC);
            let socket = socket::socket(AddressFamily::Packet, kind, flags, SockProtocol::EthAll).unwrap();
            socket::setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).unwrap();
            socket::bind(socket.as_raw_fd(), &address).unwrap();
            Tap(socket)
        })
    }
}

/// A command whose words are split at spaces.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().expect("a program"));
    command.args(words);
    command
}

/// Sends and receives whole frames on one interface.
#[derive(Debug)]
pub struct Tap(OwnedFd);

impl Tap {
    /// Sends a frame, again if the driver drops it.
    pub fn send(&self, frame: &[u8]) {
        let attempt = || match socket::send(self.0.as_raw_fd(), frame, MsgFlags::empty()) {
            Err(Errno::ENOBUFS | Errno::ENETDOWN) => None,
            result => Some(result.unwrap()),
        };
        eventually(attempt).expect("the interface takes a frame");
    }

    /// A frame that has already arrived.
    pub fn try_receive(&self) -> Option<Vec<u8>> {
        let mut frame = [0; 1 << 14];
        match socket::recv(self.0.as_raw_fd(), &mut frame, MsgFlags::MSG_DONTWAIT) {
            Err(Errno::EAGAIN | Errno::ENETDOWN) => None,
            length => Some(frame[..length.unwrap()].to_vec()),
        }
    }

    /// The next frame, which must come.
    #[track_caller]
    pub fn receive(&self) -> Vec<u8> {
        eventually(|| self.try_receive()).expect("a frame arrives")
    }
}

/// What a process has written to one stream.
#[derive(Debug)]
pub struct Transcript {
    text: Arc<Mutex<String>>,
    reader: JoinHandle<()>,
}

impl Transcript {
    fn new(stream: impl Read + Send + 'static) -> Self {
        let text = Arc::new(Mutex::new(String::new()));
        let written = Arc::clone(&text);
        let lines = BufReader::new(stream).lines().map_while(Result::ok);
        let reader = thread::spawn(move || lines.for_each(|line| *written.lock().unwrap() += &(line + "\n")));
        Self { text, reader }
    }

    /// The whole lines so far.
    pub fn text(&self) -> String {
        self.text.lock().unwrap().clone()
    }

    /// Waits until `phrase` has been written this many times.
    #[track_caller]
    pub fn wait_for(&self, phrase: &str, times: usize) {
        let has_it = || self.text().matches(phrase).count() >= times;
        eventually(|| (self.reader.is_finished() || has_it()).then_some(()));
        assert!(has_it(), "`{phrase}` is not {times} times in:\n{}", self.text());
    }
}

/// A background process, which is killed when dropped.
#[derive(Debug)]
pub struct Process {
    child: Child,
    /// Its standard output.
    pub stdout: Transcript,
    /// Its standard error.
    pub stderr: Transcript,
}

impl Process {
    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    /// Waits until it has ended, and all that it wrote has been read.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let is_read = || self.stdout.reader.is_finished() && self.stderr.reader.is_finished();
        assert!(eventually(|| is_read().then_some(())).is_some(), "it runs on:\n{}", self.stderr.text());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("process {} wrote:\n{}{}", self.id(), self.stdout.text(), self.stderr.text());
        }
    }
}
