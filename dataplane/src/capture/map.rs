//! Maps a file into memory.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;

use memmap2::{Advice, Mmap, MmapOptions};

/// A file up to this size is loaded at once, so that page faults stay out of the run. A larger one may not
/// fit in memory, and would then be read twice.
const LOAD_AT_ONCE: u64 = 1 << 30;

pub fn map(file: &File) -> io::Result<Mmap> {
    let is_small = file.metadata()?.len() <= LOAD_AT_ONCE;
    let mut options = MmapOptions::new();
    if is_small {
        options.populate();
    }
    // SAFETY: the mapping is only read, and replay never writes to an input. As for every program that maps
    // files, another process must not change the file meanwhile; the manual says so.
    let bytes = unsafe { options.map(file) }?;
    if !is_small {
        // Only a hint.
        let _ = bytes.advise(Advice::Sequential);
    }
    Ok(bytes)
}
