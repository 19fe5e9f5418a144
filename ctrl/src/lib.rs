//! Lowers Tagline's tables to OpenFlow, and keeps switches in step with them.

#![forbid(unsafe_code)]

pub mod control;
pub mod flow;
pub mod lower;
pub mod profile;
