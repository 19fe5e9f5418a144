//! Tagline's software switch: runs frames through match-action tables.
//!
//! [`replay`] takes the frames from [`capture`] files, and `live` from Linux interfaces. The feature `afxdp` lets
//! it use AF_XDP.
//!
//! ```
//! use std::sync::Arc;
//!
//! use tagline_compiler::{Options, Program};
//! use tagline_dataplane::capture::{self, Capture};
//! use tagline_dataplane::replay;
//!
//! let program = Program::parse("firewall.kat", "not dstPort = 22; port := 2", &Options::default())?;
//! let (at, web) = program.sample_frame("port = 1, dstPort = 80")?;
//! let (_, ssh) = program.sample_frame("port = 1, dstPort = 22")?;
//!
//! let folder = tempfile::tempdir()?;
//! let path = folder.path().join("in.pcap");
//! capture::write_frames(&path, &[(0, &web), (1, &ssh)])?;
//!
//! let inputs = vec![(at, Capture::open(&path)?)];
//! let report = replay::replay(Arc::new(program.compile()?), inputs, &replay::Options::default(), |_| {})?;
//! assert_eq!((report.counters.packets, report.counters.dropped()), (2, 1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Items that this documentation does not show are there for the `tagline` command and its tests. They are not
//! public API, and any release may change them.

mod batch;
pub mod capture;
mod classify;
mod cpu;
mod datapath;
mod engine;
mod frame;
mod hits;
mod latency;
#[cfg(target_os = "linux")]
pub mod live;
pub mod replay;
mod shared;

pub use batch::BATCH;
pub use datapath::{Datapath, DatapathError, DatapathOptions, Egress, EgressId, Ingress};
pub use engine::{Count, Counters, Descriptor, DropReason, Engine, Input, Outputs};
pub use hits::{RuleHits, TableHits};
pub use latency::Latency;
pub use shared::{SharedState, StateChange};
