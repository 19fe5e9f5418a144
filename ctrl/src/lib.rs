//! Lowers Tagline's tables to OpenFlow, and keeps switches in step with them.
//!
//! A [`profile`] says what a kind of switch can do, and [`lower`] turns one switch's tables into [`flow`]s that use
//! only that. [`control`] is the controller that installs and updates them.
//!
//! ```
//! use tagline_compiler::{Options, Program, SwitchId};
//! use tagline_ctrl::{lower, profile::Profile};
//!
//! let mut options = Options::default();
//! lower::prepare(&mut options);
//! let network = Program::parse("wire.kat", "port = 1; port := 2", &options)?.compile()?;
//!
//! let lowered = lower::lower(&network, SwitchId(1), &Profile::of13())?;
//! let flows: Vec<_> = lowered.flows.iter().map(ToString::to_string).collect();
//! assert!(flows.iter().any(|flow| flow.ends_with("in_port=1,actions=output:2")));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Items that this documentation does not show are there for the `tagline` command and its tests. They are not
//! public API, and any release may change them.

#![forbid(unsafe_code)]

pub mod control;
pub mod flow;
pub mod lower;
pub mod profile;
