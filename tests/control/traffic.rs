//! Numbered packets across three switches in a row, whose payload tells which policy each switch applied.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;

use tagline_testkit::Frame;
use tagline_testkit::netns::eventually;

use crate::rig::Rig;

const TOPOLOGY: &str = "topology { switch a switch b switch c link a@2 -- b@1 link b@2 -- c@1 }";
/// At most so many packets are on their way, so that no queue overflows.
const WINDOW: u32 = 8;

/// Each switch writes the version into a field of its own. With `has_state`, the links carry state tags too.
pub fn stamping(version: u16, has_state: bool) -> String {
    let last_port =
        if has_state { "if ever(start and port = 1) then port := 2 else port := 3" } else { "port := 2" };
    format!(
        "{TOPOLOGY} policy switch = a and (port = 1 or port = 3); ethSrc := {version}; port := 2
           + switch = b and port = 1; ethDst := {version}; port := 2
           + switch = c and port = 1; srcPort := {version}; {last_port}"
    )
}

/// The number and the version of a packet that took the whole path under one policy.
#[track_caller]
pub fn read_stamps(frame: &[u8]) -> (u32, u16) {
    let at = |offset: usize| u16::from_be_bytes([frame[offset], frame[offset + 1]]);
    assert_eq!(at(12), 0x0800, "a tag reached a host");
    assert!(at(10) == at(4) && at(4) == at(34), "a mixed path: {} {} {}", at(10), at(4), at(34));
    (u32::from_be_bytes(frame[42..46].try_into().unwrap()), at(4))
}

pub fn numbered(number: u32) -> Vec<u8> {
    let payload = [&number.to_be_bytes()[..], &[0; 20]].concat();
    Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).udp(9, 9).payload(payload).build()
}

pub fn three_in_a_row(protocol: &str) -> Option<Rig> {
    let rig = Rig::new()?;
    // The datapath's cache follows the flows after a delay that a loaded machine makes as long as it likes.
    rig.ovs.vsctl("set Open_vSwitch . other_config:flow-limit=0");
    (1..=3).for_each(|number| rig.add_switch(number, protocol));
    rig.ovs.wire(("s1", 2), ("s2", 1));
    rig.ovs.wire(("s2", 2), ("s3", 1));
    Some(rig)
}

/// Lets a test keep step with the traffic.
#[derive(Default)]
pub struct Progress {
    arrived: AtomicU32,
    is_over: AtomicBool,
}

impl Progress {
    /// Waits until a packet that has yet to be sent has arrived.
    pub fn let_some_pass(&self) {
        let wanted = self.arrived.load(SeqCst) + 2 * WINDOW + 1;
        eventually(|| (self.arrived.load(SeqCst) >= wanted || self.is_over.load(SeqCst)).then_some(()))
            .unwrap();
    }
}

struct EndOnDrop<'a>(&'a Progress);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

/// Sends packets for as long as `meanwhile` runs. Each must arrive once, and whole. Returns their versions.
pub fn under_traffic(
    send: impl Fn(&[Vec<u8>]) + Sync,
    receive: impl Fn() -> Vec<Vec<u8>> + Sync,
    meanwhile: impl FnOnce(&Progress),
) -> Vec<u16> {
    let progress = Progress::default();
    let flow = || {
        let (_end, mut sent, mut stamps) = (EndOnDrop(&progress), 0, Vec::new());
        loop {
            let is_over = progress.is_over.load(SeqCst);
            if !is_over {
                send(&Vec::from_iter((sent..sent + WINDOW).map(numbered)));
                sent += WINDOW;
            }
            let awaited = if is_over { sent } else { sent - WINDOW };
            let have_arrived = || {
                stamps.extend(receive().iter().map(|frame| read_stamps(frame)));
                (stamps.len() as u32 >= awaited).then_some(())
            };
            eventually(have_arrived).expect("no packet is lost");
            progress.arrived.store(stamps.len() as u32, SeqCst);
            if is_over {
                stamps.sort_unstable();
                assert!(stamps.iter().map(|&(number, _)| number).eq(0..sent));
                return stamps.into_iter().map(|(_, version)| version).collect::<Vec<_>>();
            }
            thread::sleep(std::time::Duration::from_millis(1));
        }
    };
    thread::scope(|scope| {
        let (traffic, end) = (scope.spawn(flow), EndOnDrop(&progress));
        progress.let_some_pass();
        meanwhile(&progress);
        progress.let_some_pass();
        drop(end);
        let mut versions = traffic.join().unwrap();
        versions.dedup();
        versions
    })
}

/// The same, through the dummy ports of [`three_in_a_row`].
pub fn across(rig: &Rig, meanwhile: impl FnOnce(&Progress)) -> Vec<u16> {
    under_traffic(|frames| rig.ovs.inject("s1", 1, frames), || rig.ovs.sent("s3", 2), meanwhile)
}
