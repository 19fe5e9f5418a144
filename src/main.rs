//! The `tagline` command line.

fn main() {}
