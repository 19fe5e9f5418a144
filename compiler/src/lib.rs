//! Tagline's policy language: parser, interpreter and compiler to match-action tables.

#![forbid(unsafe_code)]

mod field;
mod ids;
mod packet;
mod pattern;
pub mod tables;

pub use field::Field;
pub use ids::{Location, PortNo, SwitchId};
pub use packet::{Headers, Packet};
pub use pattern::Pattern;
