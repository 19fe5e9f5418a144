//! Scripted peers, for the faults that Open vSwitch cannot be made to show.

use std::io::{Read, Write};
use std::net::TcpStream;

use tagline_testkit::netns::PATIENCE;

use crate::rig::{Controller, Rig, WIRE, udp};

const HELLO: u8 = 0;
const ERROR: u8 = 1;
const ECHO: u8 = 2;
const FEATURES: u8 = 5;
const FLOW_MOD: u8 = 14;
const STATISTICS: u8 = 16;
const BARRIER: u8 = 18;

/// It speaks OpenFlow 1.0.
struct Peer(TcpStream);

impl Peer {
    fn call(rig: &Rig) -> Self {
        let socket = rig.namespace.enter(|| TcpStream::connect("127.0.0.1:7100")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    /// Whether it could be sent.
    fn send(&mut self, kind: u8, xid: [u8; 4], body: &[u8]) -> bool {
        let length = (body.len() as u16 + 8).to_be_bytes();
        self.0.write_all(&[&[1, kind][..], &length, &xid, body].concat()).is_ok()
    }

    fn receive(&mut self) -> Option<(u8, [u8; 4], Vec<u8>)> {
        let mut header = [0; 8];
        self.0.read_exact(&mut header).ok()?;
        let mut body = vec![0; usize::from(u16::from_be_bytes([header[2], header[3]])) - 8];
        self.0.read_exact(&mut body).ok()?;
        Some((header[1], header[4..].try_into().unwrap(), body))
    }

    /// Acts as an empty switch until a request that it waits for, whose xid it returns.
    fn serve_until(&mut self, datapath_id: u64, is_awaited: impl Fn(u8, &[u8]) -> bool) -> [u8; 4] {
        loop {
            match self.receive().expect("the connection lasts") {
                (kind, xid, body) if is_awaited(kind, &body) => return xid,
                (HELLO, xid, _) => self.send(HELLO, xid, &[]),
                (FEATURES, xid, _) => {
                    self.send(FEATURES + 1, xid, &[&datapath_id.to_be_bytes()[..], &[0xff; 16]].concat())
                }
                (STATISTICS, xid, body) => self.send(STATISTICS + 1, xid, &body[..4]),
                (kind @ (ECHO | BARRIER), xid, _) => self.send(kind + 1, xid, &[]),
                _ => true,
            };
        }
    }

    #[track_caller]
    fn expect_to_be_cut_off(mut self) {
        let ended = std::io::copy(&mut self.0, &mut std::io::sink());
        assert!(!ended.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock));
    }
}

fn start<'a>(rig: &'a Rig, arguments: &str) -> Controller<'a> {
    rig.add_switch(1, "OpenFlow13");
    rig.control(WIRE, 1, &format!("--listen 127.0.0.1:7100 {arguments}"))
}

/// The real switch has noticed nothing.
#[track_caller]
fn assert_unharmed(rig: &Rig, controller: &Controller<'_>) {
    controller.reload("port = 1; port := 3", "in place");
    assert_eq!(rig.fate(1, 1, &udp(9)), [3]);
    assert!(!controller.log().contains("switch 1 is disconnected"));
}

#[test]
fn a_malformed_peer_loses_only_its_own_connection() {
    let Some(rig) = Rig::new() else { return };
    let controller = start(&rig, "");
    for (bytes, complaint) in [
        (&b"GET / HTTP/1.1\r\n\r\n"[..], "not an OpenFlow hello"),
        (&[1, 0, 0, 7, 0, 0, 0, 0], "shorter than its header"),
        (&[1, 0, 0, 8, 0, 0, 0, 0, 1, 6, 0, 9, 0, 0, 0, 1, 0], "cut short"),
        (&[1, 0, 0, 8, 0, 0, 0, 0, 4, 2, 0, 8, 0, 0, 0, 1], "not of the version"),
    ] {
        let mut peer = Peer::call(&rig);
        peer.0.write_all(bytes).unwrap();
        peer.expect_to_be_cut_off();
        controller.says(complaint);
    }
    let mut peer = Peer::call(&rig);
    peer.0.write_all(&[2, 0, 0, 8, 0, 0, 0, 0]).unwrap();
    assert_eq!([(); 2].map(|()| peer.receive().unwrap().0), [HELLO, ERROR]);

    let mut peer = Peer::call(&rig);
    let xid = peer.serve_until(9, |kind, body| kind == STATISTICS && body[1] == 1);
    let endless = [&[0, 1, 0, 1][..], &[0; 60_000]].concat();
    assert!((0..3000).any(|_| !peer.send(STATISTICS + 1, xid, &endless)));
    controller.says("its answer is longer than");
    assert_unharmed(&rig, &controller);
}

#[test]
fn a_stalled_peer_holds_up_no_update_and_its_echoes_are_answered() {
    let Some(rig) = Rig::new() else { return };
    let controller = start(&rig, "--timeout 600");
    let (_mute, mut stalled) = (Peer::call(&rig), Peer::call(&rig));
    stalled.serve_until(9, |kind, _| kind == FLOW_MOD);
    assert_unharmed(&rig, &controller);
    stalled.send(ECHO, *b"ping", b"data");
    let reply = std::iter::from_fn(|| stalled.receive()).find(|(kind, ..)| *kind == ECHO + 1);
    assert_eq!(reply, Some((ECHO + 1, *b"ping", b"data".to_vec())));
}

#[test]
fn echoes_are_answered_while_the_compiler_is_busy() {
    let Some(rig) = Rig::new() else { return };
    let controller = start(&rig, "");
    let mut peer = Peer::call(&rig);
    peer.serve_until(9, |kind, _| kind == FLOW_MOD);
    // The compiler waits at this import until it is opened for writing, and then until it is closed.
    let import = rig.folder.path().join("slow.kat");
    rig.namespace.run(&format!("mkfifo {}", import.display()));
    controller.start_reload("import \"slow.kat\" policy drop");
    let _held = std::fs::File::options().write(true).open(import).unwrap();
    peer.send(ECHO, *b"ping", &[]);
    assert_eq!(&peer.serve_until(9, |kind, _| kind == ECHO + 1), b"ping");
}

#[test]
fn a_dead_peer_is_noticed() {
    let Some(rig) = Rig::new() else { return };
    let controller = rig.launch(WIRE, "control", "--listen 127.0.0.1:7100 --timeout 3");
    controller.says("listening");
    let (mute, mut peer) = (Peer::call(&rig), Peer::call(&rig));
    peer.serve_until(9, |kind, _| kind == ECHO);
    controller.says("switch 9 is disconnected: it has stopped answering");
    peer.expect_to_be_cut_off();
    mute.expect_to_be_cut_off();
}
