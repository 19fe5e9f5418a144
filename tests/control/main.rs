//! `tagline control` and `tagline switch --listen`, against a private Open vSwitch. Each test has a network
//! namespace to itself, so its ports are its own.

#![cfg(target_os = "linux")]

mod basics;
mod faults;
mod mininet;
mod mixed;
mod overlay;
mod peers;
mod rig;
mod state;
mod state_agreement;
mod status;
mod tls;
mod traffic;
mod updates;
