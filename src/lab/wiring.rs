//! Makes the hosts and the veth pairs. The switches' ends are in the caller's network namespace.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{panic, thread};

use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use nix::sched::{CloneFlags, setns, unshare};
use tagline_compiler::tables::Host;
use tracing::info;

use super::files;
use super::plan::{Plan, show_mac};
use super::system::{Context, Tool};
use crate::failure::Failure;

pub const HOST_INTERFACE: &str = "eth0";
/// A host's 1500 bytes, with room for the state tag and for VLAN tags.
const CABLE_MTU: u32 = 1600;
/// The kernel takes up to a second to bring up a veth whose index equals its peer's, as a low one could.
const FIRST_INDEX: usize = 1000;
/// With more hosts, telling each about all the others takes too long.
const MOST_INTRODUCED: usize = 256;
const CARRIER_PATIENCE: Duration = Duration::from_secs(30);

/// Builds the network, and waits until it can carry frames.
pub fn build(plan: &Plan, ip: &Tool, uses_arp: bool) -> Result<(), Failure> {
    let batch = |lines: Vec<String>| ip.run(&["-batch", "-"], &(lines.join("\n") + "\n"));
    silence("disable_ipv6")?;
    for host in &plan.hosts {
        on_new_thread(|| make_namespace(host))?;
    }
    batch(link_commands(plan))?;

    let is_crowded = plan.hosts.len() > MOST_INTRODUCED;
    if is_crowded && !uses_arp {
        info!("with more than {MOST_INTRODUCED} hosts, they find each other by ARP");
    }
    let known = if uses_arp || is_crowded { &[] } else { &plan.hosts[..] };
    for host in &plan.hosts {
        in_host(host, || batch(host_commands(host, known)))?;
    }
    for host in plan.hosts.iter().filter(|host| host.at.is_some()) {
        in_host(host, || wait_for_carrier([HOST_INTERFACE].into()))?;
    }
    wait_for_carrier(plan.interfaces.values().map(String::as_str).collect())
}

/// Runs `work` in a host's network namespace.
pub fn in_host(host: &Host, work: impl FnOnce() -> Result<(), Failure> + Send) -> Result<(), Failure> {
    on_new_thread(|| enter(&host.name).and_then(|()| work()))
}

/// Moves this thread to a host's network namespace.
pub fn enter(host: &str) -> Result<(), Failure> {
    File::open(files::namespace(host))
        .and_then(|namespace| Ok(setns(namespace, CloneFlags::CLONE_NEWNET)?))
        .trying_to(format_args!("enter host `{host}`"))
}

/// A network namespace belongs to a thread, so the caller's stays as it is.
fn on_new_thread(work: impl FnOnce() -> Result<(), Failure> + Send) -> Result<(), Failure> {
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, work).trying_to("start a thread")?;
        thread.join().unwrap_or_else(|panic| panic::resume_unwind(panic))
    })
}

fn make_namespace(host: &Host) -> Result<(), Failure> {
    let path = files::namespace(&host.name);
    fs::write(&path, "")
        .and_then(|()| Ok(unshare(CloneFlags::CLONE_NEWNET)?))
        .and_then(|()| files::bind(Path::new("/proc/thread-self/ns/net"), &path))
        .trying_to(format_args!("make a network namespace for host `{}`", host.name))?;
    // A host gets no link-local address, but may be given any other.
    silence("addr_gen_mode")
}

/// Keeps a new namespace's own network stack from sending anything unasked. It inherits the machine's forwarding.
fn silence(ip6_setting: &str) -> Result<(), Failure> {
    for (setting, value) in [("ipv4/ip_forward", "0"), (&format!("ipv6/conf/default/{ip6_setting}"), "1")] {
        match fs::write(format!("/proc/sys/net/{setting}"), value) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            written => written.trying_to(format_args!("set net/{setting}"))?,
        }
    }
    Ok(())
}

fn link_commands(plan: &Plan) -> Vec<String> {
    let mut lines = vec!["link set dev lo up".to_owned()];
    for (host, index) in plan.hosts.iter().zip(FIRST_INDEX..) {
        let Some(name) = host.at.map(|at| &plan.interfaces[&at]) else { continue };
        let (mac, namespace) = (show_mac(host.mac), files::namespace(&host.name));
        lines.push(format!(
            "link add name {name} index {index} type veth peer name {HOST_INTERFACE} address {mac} netns {}",
            namespace.display()
        ));
    }
    for [near, far] in plan.cables.iter().map(|ends| ends.map(|end| &plan.interfaces[&end])) {
        lines.push(format!("link add name {near} mtu {CABLE_MTU} type veth peer name {far} mtu {CABLE_MTU}"));
    }
    lines.extend(plan.interfaces.values().map(|name| format!("link set dev {name} up")));
    lines
}

/// There are no subnets and no routers: every address is on the link, and the policy does the rest.
fn host_commands(host: &Host, known: &[Host]) -> Vec<String> {
    let mut lines = vec!["link set dev lo up".to_owned()];
    if host.at.is_none() {
        lines.extend(host.ip.map(|ip| format!("address add {ip}/32 dev lo")));
        return lines;
    }
    lines.push(format!("link set dev {HOST_INTERFACE} up"));
    lines.extend(host.ip.map(|ip| format!("address add {ip}/32 dev {HOST_INTERFACE}")));
    lines.push(format!("route add default dev {HOST_INTERFACE}"));
    lines.extend(known.iter().filter(|&other| other != host).filter_map(|other| {
        Some(format!("neighbour add {} lladdr {} dev {HOST_INTERFACE}", other.ip?, show_mac(other.mac)))
    }));
    lines
}

fn wait_for_carrier(mut names: BTreeSet<&str>) -> Result<(), Failure> {
    let deadline = Instant::now() + CARRIER_PATIENCE;
    loop {
        for interface in getifaddrs().trying_to("list the interfaces")? {
            if interface.flags.contains(InterfaceFlags::IFF_RUNNING) {
                names.remove(interface.interface_name.as_str());
            }
        }
        match names.first() {
            None => return Ok(()),
            Some(name) if Instant::now() > deadline => {
                return Err(Failure::Fault(format!("{name} stays down")));
            }
            Some(_) => thread::sleep(Duration::from_millis(2)),
        }
    }
}
