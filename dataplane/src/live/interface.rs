//! An interface that the switch has taken over, and gives back as it found it.
//!
//! Wherever the kernel allows, a setting is tied to a file descriptor, so that even `kill -9` undoes it. That
//! covers promiscuous mode, the claim on the interface and the XDP program. Offloads and the administrative
//! state can only be put back by [`Drop`].

use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use tracing::{info, warn};

use super::error::{Context, Error};
use super::ethtool::Feature;
use super::packet;
use super::sys::{Device, is_busy, retry_while_busy};

pub struct Interface {
    pub name: String,
    pub device: Device,
    was_disabled: bool,
    turned_off: Vec<(&'static str, Feature)>,
    _promiscuity: OwnedFd,
    _claim: UnixDatagram,
}

/// Looks an interface up, and changes nothing.
pub fn find(name: &str) -> Result<Device, Error> {
    let index = match if_nametoindex(name) {
        Err(Errno::ENODEV | Errno::EINVAL) => return Err(Error::NoSuchInterface(name.into())),
        found => found.trying_to(format!("look up {name}"))?,
    };
    let device = Device::new(index).trying_to("open a socket")?;
    if !device.is_ethernet().trying_to(format!("read the address of {name}"))? {
        return Err(Error::NotEthernet(name.into()));
    }
    Ok(device)
}

impl Interface {
    /// Makes the interface deliver every frame on its wire.
    pub fn take(name: &str, device: Device) -> Result<Self, Error> {
        let mut interface = Self {
            name: name.into(),
            _promiscuity: packet::hold_promiscuous(device.index())
                .needing("CAP_NET_RAW", format!("open a packet socket on {name}"))?,
            _claim: claim(name, &device)?,
            was_disabled: false,
            turned_off: Vec::new(),
            device,
        };
        if !interface.device.is_enabled().trying_to(format!("read the state of {name}"))? {
            interface.device.set_enabled(true).needing("CAP_NET_ADMIN", format!("bring {name} up"))?;
            interface.was_disabled = true;
            info!("{name}: brought up until the switch exits");
        }
        // Frames that LRO has merged cannot be split again, and a VLAN filter hides frames.
        for feature in ["rx-lro", "rx-vlan-filter", "rx-vlan-stag-filter"] {
            interface.turn_off(feature)?;
        }
        Ok(interface)
    }

    /// Turns an offload off until the interface is given back. Returns false if the driver keeps it on.
    pub fn turn_off(&mut self, offload: &'static str) -> Result<bool, Error> {
        let Self { name, device, .. } = self;
        let action = format!("turn off {offload} on {name}");
        let Some(feature) = device.feature(offload).trying_to(&action)? else { return Ok(true) };
        let state = device.state(feature).trying_to(&action)?;
        if !(state.is_on && state.can_change) {
            return Ok(!state.is_on);
        }
        device.turn(feature, false).needing("CAP_NET_ADMIN", &action)?;
        self.turned_off.push((offload, feature));
        info!("{name}: turned off {offload} until the switch exits");
        Ok(!device.state(feature).trying_to(&action)?.is_on)
    }
}

/// Two switches on one interface would each forward every frame. An abstract socket address serves as the
/// lock because it is local to the network namespace, as the index is, and dies with the process.
fn claim(name: &str, device: &Device) -> Result<UnixDatagram, Error> {
    let address = format!("tagline/interface/{}", device.index());
    match retry_while_busy(|| UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&address)?)) {
        Err(error) if is_busy(&error) => Err(Error::InUse(name.into())),
        bound => bound.trying_to(format!("claim {name}")),
    }
}

impl Drop for Interface {
    fn drop(&mut self) {
        let report = |setting: &str, result: std::io::Result<()>| match result {
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => {
                warn!("{}: cannot put {setting} back: {error}", self.name);
            }
            _ => {}
        };
        for &(offload, feature) in self.turned_off.iter().rev() {
            report(offload, self.device.turn(feature, true));
        }
        if self.was_disabled {
            report("its state", self.device.set_enabled(false));
        }
    }
}

#[cfg(test)]
mod tests {
    use tagline_testkit::netns::{Namespace, available};

    use super::*;

    #[test]
    fn only_the_offloads_that_were_turned_off_come_back() {
        if !available() {
            return;
        }
        let namespace = Namespace::new();
        namespace.join("near", &namespace, "far", "");
        namespace.run("ethtool -K near rx-vlan-stag-hw-parse off");
        let before = namespace.run("ethtool -k near");
        let mut interface = namespace.enter(|| Interface::take("near", find("near")?)).unwrap();
        for offload in ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"] {
            assert!(interface.turn_off(offload).unwrap());
        }
        assert!(namespace.run("ethtool -k near").contains("rx-vlan-offload: off"));
        drop(interface);
        assert_eq!(namespace.run("ethtool -k near"), before);
    }
}
