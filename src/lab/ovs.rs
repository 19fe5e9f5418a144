//! An Open vSwitch of the lab's own, with a bridge for each switch.
//!
//! Its userspace datapath needs no kernel module. Its files are in the lab's `/run`, where its tools look for
//! them, and its daemons end with the lab's other processes.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::ops::RangeInclusive;

use tagline_compiler::tables::Network;

use super::plan::Plan;
use super::system::{Context, Tool};
use super::wiring::{self, HOST_INTERFACE};
use crate::failure::Failure;

const FOLDER: &str = "/run/openvswitch";
const FOLDERS: [(&str, &str); 4] =
    [("OVS_RUNDIR", FOLDER), ("OVS_DBDIR", FOLDER), ("OVS_LOGDIR", FOLDER), ("OVS_SYSCONFDIR", FOLDER)];
const DAEMON: [&str; 5] = ["--detach", "--pidfile", "--log-file", "-vconsole:err", "-vsyslog:off"];
const PORT_NUMBERS: RangeInclusive<u32> = 1..=65_279;

pub struct Ovs {
    ethtool: Tool,
    database_tool: Tool,
    database: Tool,
    switch: Tool,
    vsctl: Tool,
}

impl Ovs {
    /// Checks that Open vSwitch is there, and can stand for this network. Starts nothing.
    pub fn find(plan: &Plan, network: &Network) -> Result<Self, Failure> {
        if let Some(problem) = obstacle(plan, network) {
            return Err(Failure::BadInput(format!(
                "{problem}; leave out `--switch ovs` to run this topology"
            )));
        }
        let find = |name| Tool::find(name, "openvswitch-switch").map(|tool| tool.with_variables(&FOLDERS));
        let ovs = Self {
            ethtool: Tool::find("ethtool", "ethtool")?,
            database_tool: find("ovsdb-tool")?,
            database: find("ovsdb-server")?,
            switch: find("ovs-vswitchd")?,
            vsctl: find("ovs-vsctl")?,
        };
        File::options().read(true).write(true).open("/dev/net/tun").map_err(|error| {
            Failure::Fault(format!("Open vSwitch needs /dev/net/tun, which cannot be opened: {error}"))
        })?;
        Ok(ovs)
    }

    /// Starts the daemons, with empty bridges that call this controller.
    pub fn start(&self, plan: &Plan, controller: SocketAddr) -> Result<(), Failure> {
        // The userspace datapath forwards unfinished checksums as they are, and drops unsplit segments.
        for host in plan.hosts.iter().filter(|host| host.at.is_some()) {
            wiring::in_host(host, || self.ethtool.run(&["-K", HOST_INTERFACE, "tx", "off"], ""))?;
        }
        fs::create_dir(FOLDER).trying_to(format_args!("make {FOLDER}"))?;
        self.database_tool.run(&["create"], "")?;
        self.database.run(&[&DAEMON[..], &[&format!("--remote=punix:{FOLDER}/db.sock")]].concat(), "")?;
        self.configure("--no-wait init -- set Open_vSwitch . other_config:vlan-limit=2")?;
        self.switch.run(&[&DAEMON[..], &["--disable-system", "--disable-system-route"]].concat(), "")?;
        self.configure(&bridge_commands(plan, controller))
    }

    fn configure(&self, line: &str) -> Result<(), Failure> {
        self.vsctl.run(&Vec::from_iter(["--timeout=120"].into_iter().chain(line.split_whitespace())), "")
    }
}

fn obstacle(plan: &Plan, network: &Network) -> Option<String> {
    let name = |at| network.location_name(at);
    if let Some(&[from, to]) = plan.other_links.first() {
        let (from, to) = (name(from), name(to));
        return Some(format!("the link {from} -> {to} is one-way or shared, which a veth pair cannot be"));
    }
    if let Some(&at) = plan.interfaces.keys().find(|at| !PORT_NUMBERS.contains(&at.port.0)) {
        let (least, most) = PORT_NUMBERS.into_inner();
        return Some(format!(
            "Open vSwitch numbers ports from {least} to {most}, so it cannot have {}",
            name(at)
        ));
    }
    plan.switches.keys().any(|id| id.0 == 0).then(|| "Open vSwitch cannot have the datapath id 0".into())
}

fn bridge_commands(plan: &Plan, controller: SocketAddr) -> String {
    let bridges = plan.switches.iter().map(|(id, bridge)| {
        format!(
            " -- --id=@c{id} create Controller target=\"tcp:{controller}\" connection_mode=out-of-band \
              -- add-br {bridge} -- set Bridge {bridge} datapath_type=netdev fail_mode=secure controller=@c{id} \
                 other_config:datapath-id={:016x}",
            id.0
        )
    });
    let ports = plan.interfaces.iter().map(|(at, name)| {
        format!(
            " -- add-port {} {name} -- set Interface {name} ofport_request={}",
            plan.switches[&at.switch], at.port
        )
    });
    bridges.chain(ports).collect()
}
