//! The engine against the plain definitions in `tagline_compiler`.

mod agreement;
mod harness;
mod random_tables;
