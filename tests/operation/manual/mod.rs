//! The manual is true: its policies compile, its sessions print what they show, and its links and flags exist.
//!
//! docs/scripts.md says how a page marks its blocks.

mod flags;
mod links;
mod page;
#[cfg(target_os = "linux")]
mod sessions;

/// Fails with all the problems at once.
#[track_caller]
fn assert_none(problems: impl IntoIterator<Item = String>) {
    let problems = Vec::from_iter(problems);
    assert!(problems.is_empty(), "\n{}\n", problems.join("\n"));
}
