//! Tagline's software switch: runs frames through match-action tables.

mod batch;
pub mod capture;
mod classify;
mod cpu;
mod datapath;
mod engine;
mod frame;
#[cfg(target_os = "linux")]
pub mod live;
pub mod replay;
mod shared;

pub use batch::BATCH;
pub use datapath::{Datapath, DatapathError, DatapathOptions, Egress, EgressId, Ingress};
pub use engine::{Count, Counters, Descriptor, DropReason, Engine, Input, Outputs};
pub use shared::{SharedState, StateChange};
