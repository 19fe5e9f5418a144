//! Switches and ports, as the command line names them.

use std::str::FromStr;

use tagline_compiler::tables::{Network, Switch};
use tagline_compiler::{Location, PortNo, SwitchId};

use crate::failure::Failure;

/// A switch's name or number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SwitchName(String);

impl FromStr for SwitchName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_name = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || c == '_');
        if is_name {
            Ok(Self(text.to_owned()))
        } else {
            Err(format!("`{text}` is not a switch's name or number"))
        }
    }
}

impl SwitchName {
    pub fn number(&self) -> Option<SwitchId> {
        self.0.parse().ok().map(SwitchId)
    }

    pub fn resolve<'a>(&self, network: &'a Network) -> Result<&'a Switch, Failure> {
        network.find_switch(&self.0).ok_or_else(|| {
            let mut names: Vec<&str> =
                network.switches.iter().map(|switch| switch.name.as_str()).take(9).collect();
            names.extend((network.switches.len() > names.len()).then_some("..."));
            Failure::BadInput(format!("the network has no switch `{}`; it has {}", self.0, names.join(", ")))
        })
    }
}

/// `[SWITCH@]PORT`. A port alone is on switch 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    switch: SwitchName,
    pub port: PortNo,
}

impl FromStr for Place {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (switch, port) = text.split_once('@').unwrap_or(("1", text));
        let port =
            port.parse().map_err(|_| format!("`{port}` is not a port number, from 0 to {}", u32::MAX))?;
        Ok(Self { switch: switch.parse()?, port: PortNo(port) })
    }
}

impl Place {
    /// The switch's number, unless it is given by name.
    pub fn number(&self) -> Option<SwitchId> {
        self.switch.number()
    }

    pub fn resolve(&self, network: &Network) -> Result<Location, Failure> {
        Ok(Location { switch: self.switch.resolve(network)?.id, port: self.port })
    }
}

/// Ports and inclusive ranges of them, between commas: `1..8,12`.
#[derive(Clone, Debug, Default)]
pub struct PortList(pub Vec<PortNo>);

impl FromStr for PortList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const MOST_PORTS: usize = 65_536;
        let mut ports = Vec::new();
        for part in text.split(',') {
            let (low, high) = part.split_once("..").unwrap_or((part, part));
            match (low.trim().parse(), high.trim().parse()) {
                (Ok(low), Ok(high)) if low <= high => {
                    ports.extend((low..=high).take(MOST_PORTS + 1).map(PortNo))
                }
                _ => return Err(format!("`{part}` is neither a port nor a range such as 1..8")),
            }
            if ports.len() > MOST_PORTS {
                return Err(format!("a switch floods to at most {MOST_PORTS} ports"));
            }
        }
        Ok(Self(ports))
    }
}
