//! Operating Tagline: installing it, its manual, `--state`, `status` and `trace`.

mod installing;
mod manual;
#[cfg(target_os = "linux")]
mod metrics;
#[path = "../replay/sandbox.rs"]
#[expect(dead_code, reason = "the tests of replay use the rest")]
mod sandbox;
#[cfg(target_os = "linux")]
mod services;
mod state_files;

#[cfg(target_os = "linux")]
mod status;
mod trace;

use tagline_testkit::{Frame, pcap};

use crate::sandbox::Sandbox;

const FIREWALL: &str = "switch var bytes = 0
policy port = 1; bytes += length; port := 2
     + port = 2 and seen(y: y.port = 1 and y.ip4Dst = ip4Src); port := 1";

/// A folder with the firewall. `calls.pcap` calls so many addresses from 10.1.0.0 on, and `answers.pcap` has a
/// packet from each of those and from one more.
fn firewall(addresses: u32) -> Sandbox {
    let sandbox = Sandbox::new(FIREWALL);
    let (inside, outside) = (0x0a00_0001, 0x0a01_0000..=0x0a01_0000 + addresses);
    let frame = |from: u32, to: u32| Frame::ip4(from, to).udp(5000, 53).payload([0; 58]).build();
    let calls = outside.clone().take(addresses as usize).map(|to| frame(inside, to));
    pcap::write(sandbox.path("calls.pcap"), &pcap::records(calls));
    pcap::write(sandbox.path("answers.pcap"), &pcap::records(outside.map(|from| frame(from, inside))));
    sandbox
}

#[track_caller]
fn assert_has(text: &str, phrases: &[&str]) {
    let mut rest = text;
    for phrase in phrases {
        rest = rest.split_once(phrase).unwrap_or_else(|| panic!("`{phrase}` is not next in:\n{text}")).1;
    }
}
