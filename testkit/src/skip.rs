//! What some tests need from the machine, and how they skip without it.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Says that the calling test is skipped. The test should then return.
pub fn skip(reason: &str) {
    let thread = std::thread::current();
    // The test harness hides what `eprintln!` prints, but not what is written to the stream itself.
    let line = format!("SKIPPED {}: {reason}\n", thread.name().unwrap_or("a test"));
    let _ = std::io::stderr().write_all(line.as_bytes());
}

/// Whether the tests run as root.
pub fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

/// A path in the folder of outside test data, or a visible skip if there is no such folder.
///
/// The folder is `$TAGLINE_SHARED`, else `shared` beside the checkout.
///
/// # Panics
/// If the folder is there and the path is not, so that a wrong path cannot pass for a skip.
pub fn shared(relative: &str) -> Option<PathBuf> {
    let beside_checkout = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared");
    let folder = std::env::var_os("TAGLINE_SHARED").map_or_else(beside_checkout, PathBuf::from);
    let Ok(folder) = folder.canonicalize() else {
        skip(&format!("it needs ../shared/{relative}"));
        return None;
    };
    let path = folder.join(relative);
    assert!(path.exists(), "{} is missing", path.display());
    Some(path)
}
