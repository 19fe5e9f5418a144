//! Whatever a switch sends is refused or read, and each flow that is read can be written back.

#![no_main]

use tagline_ctrl::control::fuzzing::{read_as_everything, samples};
use tagline_fuzz::sow;

libfuzzer_sys::fuzz_target!(init: sow("openflow", samples()), |bytes: &[u8]| read_as_everything(bytes));
