//! Tagline's policy language: a parser, the interpreter that defines its meaning, and the compiler to
//! prioritized match-action [`tables`].
//!
//! ```
//! use tagline_compiler::{Options, Program};
//!
//! let text = "not dstPort = 22; (port = 1; port := 2 + port = 2; port := 1)";
//! let program = Program::parse("firewall.kat", text, &Options::default())?;
//! let network = program.compile()?;
//!
//! let (at, web) = program.sample_frame("port = 1, dstPort = 80")?;
//! assert_eq!(network.follow(at, &web).deliveries.len(), 1);
//!
//! let (at, ssh) = program.sample_frame("port = 1, dstPort = 22")?;
//! assert!(network.follow(at, &ssh).deliveries.is_empty());
//! # Ok::<(), tagline_compiler::Error>(())
//! ```
//!
//! Start from [`Program`]. Items that this documentation does not show are there for Tagline's other crates. They
//! are not public API, and any release may change them.

#![forbid(unsafe_code)]

mod amount;
mod certify;
pub mod check;
mod compile;
mod diagram;
mod elaborate;
mod encoding;
mod error;
mod field;
mod ids;
mod interpret;
mod lint;
mod load;
mod netkat;
pub mod nkpl;
mod options;
mod packet;
mod pattern;
mod program;
mod sample;
mod source;
pub mod state;
mod syntax;
pub mod tables;
mod term;
mod topology;

#[doc(hidden)]
pub use amount::Operator;
pub use error::{Error, ErrorKind, Warning};
pub use field::Field;
pub use ids::{Location, PortNo, SwitchId};
pub use interpret::{Fate, History, Interpreter};
pub use options::{Limits, Options};
pub use packet::{Headers, Packet};
pub use pattern::Pattern;
pub use program::Program;
