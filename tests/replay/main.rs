//! `tagline replay`, run as its users run it.

mod certify;
mod inputs;
mod outputs;
mod public_captures;
mod report;
mod results;
mod sandbox;
mod state;
mod workloads;
