//! The engine against the plain definitions in `tagline_compiler`.

mod agreement;
mod allocation;
mod classifiers;
mod harness;
mod limits;
mod random_tables;
mod rewriting;
mod routed_networks;
mod state;
mod tags;
