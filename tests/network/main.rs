//! Whole networks, through `compile`, `replay` and `trace`.

mod agreement;
mod checks;
mod commands;
mod counting;
mod examples;
mod loops;
mod nkpl;
mod output;
mod profiles;
#[path = "../replay/sandbox.rs"]
#[expect(dead_code, reason = "the tests of replay use the rest")]
mod sandbox;
mod tags;
