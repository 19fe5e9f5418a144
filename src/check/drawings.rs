//! The files that `graphviz` statements write.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use crate::failure::Failure;

/// The first line of a drawing, by which a later run knows that it may replace the file.
const MARK: &str = "// Drawn by tagline check.\n";
/// Leaves room for a number and the extension, in the 255 bytes that a file's name may have.
const LONGEST_STEM: usize = 200;

/// A name as one component of a path. `stems` counts those so far, so that no two drawings share a file.
pub fn file_name(name: &str, stems: &mut HashMap<String, usize>) -> String {
    let plain = name.replace(|c: char| !c.is_alphanumeric() && c != '-', "_");
    let plain = plain.trim_start_matches(['_', '-']);
    let stem = if plain.is_empty() { "graph" } else { &plain[..plain.floor_char_boundary(LONGEST_STEM)] };
    match *stems.entry(stem.to_lowercase()).and_modify(|count| *count += 1).or_insert(1) {
        1 => format!("{stem}.dot"),
        count => format!("{stem}.{count}.dot"),
    }
}

/// Replaces only an earlier drawing, and never writes through a link.
pub fn save(path: &Path, dot: &str) -> Result<(), Failure> {
    let failed = |error: io::Error| Failure::Fault(format!("cannot write {}: {error}", path.display()));
    if fs::symlink_metadata(path).is_ok() {
        if !starts_with(path, MARK) {
            return Err(Failure::BadInput(format!(
                "{} is in the way, and no check wrote it",
                path.display()
            )));
        }
        fs::remove_file(path).map_err(failed)?;
    }
    let mut file = File::create_new(path).map_err(failed)?;
    file.write_all((heading(path) + dot).as_bytes()).map_err(|error| {
        // Without its mark it would pass for a user's file.
        let _ = fs::remove_file(path);
        failed(error)
    })
}

/// Whether a check drew this file, under the name that it has now.
pub fn is_unrenamed(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "dot") && starts_with(path, &heading(path))
}

fn heading(path: &Path) -> String {
    format!("{MARK}// {}\n", path.file_name().unwrap_or_default().display())
}

fn starts_with(path: &Path, text: &str) -> bool {
    let mut start = vec![0; text.len()];
    fs::symlink_metadata(path).is_ok_and(|found| found.is_file())
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == text.as_bytes()
}
