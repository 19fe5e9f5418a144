//! The hosts and veth pairs that stand for a topology.

use std::collections::BTreeMap;

use tagline_compiler::tables::{Host, Network, Switch};
use tagline_compiler::{Field, Location, SwitchId};

use crate::failure::Failure;

/// The most bytes in an interface's name.
const LONGEST_NAME: usize = 15;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// Each switch, and its name as a bridge.
    pub switches: BTreeMap<SwitchId, String>,
    pub hosts: Vec<Host>,
    /// The two-way links, each of which is a veth pair.
    pub cables: Vec<[Location; 2]>,
    /// The one-way links and shared segments, which a veth pair cannot stand for.
    pub other_links: Vec<[Location; 2]>,
    /// The name at each port that has a host or a cable.
    pub interfaces: BTreeMap<Location, String>,
}

impl Plan {
    pub fn new(network: &Network) -> Result<Self, Failure> {
        if network.hosts.is_empty() {
            return Err(Failure::BadInput(
                "a lab needs hosts, and the policy declares none; add the like of \
                 `topology { host h1 ip 10.0.0.1  link h1 -- 1@1 }`"
                    .into(),
            ));
        }
        network.hosts.iter().try_for_each(check_addresses)?;

        let links = || network.links.iter().flat_map(|link| link.to.iter().map(|&to| [link.from, to]));
        let mut uses = BTreeMap::new();
        links().flatten().for_each(|end| *uses.entry(end).or_insert(0) += 1);
        let is_cable = |&[from, to]: &[Location; 2]| {
            let leads_back = network.link_from(to).is_some_and(|back| back.to == [from]);
            from != to && leads_back && uses[&from] == 2 && uses[&to] == 2
        };
        let (mut cables, other_links): (Vec<_>, _) = links().partition(is_cable);
        cables.retain(|[from, to]| from < to);

        let ports = network.hosts.iter().filter_map(|host| host.at).chain(cables.iter().flatten().copied());
        Ok(Self {
            switches: network
                .switches
                .iter()
                .enumerate()
                .map(|(index, switch)| (switch.id, bridge_name(switch, index)))
                .collect(),
            hosts: network.hosts.clone(),
            interfaces: ports
                .enumerate()
                .map(|(index, at)| (at, interface_name(network, at, index)))
                .collect(),
            cables,
            other_links,
        })
    }

    /// Refuses a reloaded policy that needs other hosts or links.
    pub fn check_fits(&self, network: &Network) -> Result<(), Failure> {
        if Self::new(network)? != *self {
            return Err(Failure::BadInput("the topology has changed, which takes a new lab".into()));
        }
        Ok(())
    }
}

/// `SWITCH-PORT`, as `replay` names its captures, if that fits.
fn interface_name(network: &Network, at: Location, index: usize) -> String {
    let names = [network.location_name(at), at.to_string()].map(|name| name.replace('@', "-"));
    names.into_iter().find(|name| fits(name)).unwrap_or_else(|| format!("port.{index}"))
}

/// A bridge is an interface too, so it cannot take a name such as `lo`.
fn bridge_name(switch: &Switch, index: usize) -> String {
    let names = [format!("br.{}", switch.name), format!("br.{}", switch.id)];
    names.into_iter().find(|name| fits(name)).unwrap_or_else(|| format!("bridge.{index}"))
}

fn fits(name: &str) -> bool {
    name.is_ascii() && name.len() <= LONGEST_NAME
}

pub fn show_mac(mac: u64) -> String {
    Field::EthSrc.show(mac.into()).to_string()
}

fn check_addresses(host: &Host) -> Result<(), Failure> {
    const GROUP_BIT: u64 = 1 << 40;
    let address = match host.ip {
        Some(ip) if ip.is_unspecified() || ip.is_loopback() || ip.is_multicast() || ip.is_broadcast() => {
            ip.to_string()
        }
        _ if host.mac == 0 || host.mac & GROUP_BIT != 0 => show_mac(host.mac),
        _ => return Ok(()),
    };
    Err(Failure::BadInput(format!(
        "host `{}` has the address {address}, which Linux does not let an Ethernet interface use",
        host.name
    )))
}

#[cfg(test)]
mod tests {
    use tagline_compiler::{Options, Program};

    use super::*;

    fn plan(topology: &str) -> Plan {
        let text = format!("topology {{ host h link h -- 1@1 {topology} }} policy drop");
        Plan::new(&Program::parse("p.kat", &text, &Options::default()).unwrap().compile().unwrap()).unwrap()
    }

    #[test]
    fn only_two_ports_that_hear_each_other_alone_get_a_cable() {
        for (links, cables, others) in [
            ("link 1@2 -- 2@1", 1, 0),
            ("link 1@2 -- 1@3", 1, 0),
            ("link 1@2 -> 2@1 link 2@1 -> 1@2", 1, 0),
            ("link 1@2 -> 2@1", 0, 1),
            ("link 1@2 -> 1@2", 0, 1),
            ("link 1@2 -> 2@1 link 2@1 -> 3@1 link 3@1 -> 1@2", 0, 3),
            ("link 1@2 -> 2@1 link 2@1 -> 1@2 link 3@1 -> 2@1", 0, 3),
            ("link 1@2 -> 2@1 link 2@1 -> 1@2 link 1@2 -> 3@1", 0, 3),
        ] {
            let plan = plan(links);
            assert_eq!((plan.cables.len(), plan.other_links.len()), (cables, others), "{links}");
        }
    }

    #[test]
    fn names_that_are_too_long_give_way_to_numbers() {
        let plan = plan(
            "switch edge id 2  switch a_very_long_name id 3
             link edge@7 -- a_very_long_name@8  link edge@4000000000 -- 123456789@4000000000",
        );
        let names = Vec::from_iter(plan.interfaces.values());
        assert_eq!(names, ["1-1", "edge-7", "edge-4000000000", "3-8", "port.4"]);
        assert_eq!(Vec::from_iter(plan.switches.values()), ["br.1", "br.edge", "br.3", "br.123456789"]);
    }
}
