//! The numbers that name places in a network.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A switch's number, which is also its OpenFlow datapath id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SwitchId(pub u64);

/// The number of a physical port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortNo(pub u32);

/// A port of a switch, written `1@2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Location {
    /// The switch.
    pub switch: SwitchId,
    /// Its port.
    pub port: PortNo,
}

impl Location {
    /// The location `switch@port`.
    pub const fn new(switch: u64, port: u32) -> Self {
        Self { switch: SwitchId(switch), port: PortNo(port) }
    }
}

impl fmt::Display for SwitchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for PortNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.switch, self.port)
    }
}
