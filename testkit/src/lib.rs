//! Frames, captures and other fixtures for Tagline's tests.
//!
//! ```
//! use tagline_testkit::{Frame, Rng, random_frame};
//!
//! let given = Frame::ip4([10, 0, 0, 1], [10, 0, 0, 2]).tcp(40000, 22).vlan(7, 0).build();
//! assert_eq!(given.len(), 58);
//! assert_eq!(random_frame(&mut Rng::with_seed(1)), random_frame(&mut Rng::with_seed(1)));
//! ```

pub mod examples;
mod floods;
mod frame;
pub mod metrics;
#[cfg(target_os = "linux")]
pub mod netns;
#[cfg(target_os = "linux")]
pub mod ovs;
pub mod pcap;
pub mod pcapng;
mod random_frames;
mod random_policies;
mod skip;

pub use fastrand::Rng;
pub use floods::{multiplies, multiplies_in};
pub use frame::Frame;
pub use random_frames::{pick, pool, random_frame, random_value, random_whole_frame};
pub use random_policies::{
    Grammar, RandomProgram, random_network, random_of_any_shape, random_paths, random_policy, random_stateful,
};
pub use skip::{is_root, shared, skip};

/// The seeds below `count`, or those of `TAGLINE_SEEDS=LOW..HIGH`.
pub fn seeds(count: u64) -> std::ops::Range<u64> {
    let given = std::env::var("TAGLINE_SEEDS").ok();
    let bounds = given.as_deref().and_then(|text| text.split_once(".."));
    bounds.map_or(0..count, |(low, high)| low.parse().unwrap()..high.parse().unwrap())
}
