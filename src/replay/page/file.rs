//! The file of `--report`, which replaces nothing but an earlier report, and is whole at every moment.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::failure::Failure;

/// How every report starts, and no policy, topology, capture or state can.
pub const OPENING: &str = "<!DOCTYPE html>\n<!-- A report of tagline replay -->\n";

/// Finds out before a long replay whether its report could be written. The replay will make the folder `out`.
pub fn check(path: &Path, out: Option<&Path>) -> Result<(), Failure> {
    if out.is_some_and(|out| !out.exists() && path.parent() == Some(out)) {
        return Ok(());
    }
    let refuse =
        |error| Failure::of_path(format_args!("cannot use {} for the report", path.display()), &error);
    target(path).and_then(|target| draft(&target)).map(drop).map_err(refuse)
}

pub fn write(path: &Path, page: &str) -> Result<(), Failure> {
    let write = || {
        let target = target(path)?;
        let mut draft = draft(&target)?;
        if let Ok(old) = target.metadata() {
            draft.as_file().set_permissions(old.permissions())?;
        }
        draft.as_file_mut().write_all(page.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(target).map(drop).map_err(|failed| failed.error)
    };
    write().map_err(|error| Failure::Fault(format!("cannot write {}: {error}", path.display())))
}

/// The path past any symbolic links, if what is there may be replaced.
fn target(path: &Path) -> io::Result<PathBuf> {
    let target = match fs::canonicalize(path) {
        Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => {
            return std::path::absolute(path);
        }
        found => found?,
    };
    if !target.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut start = Vec::new();
    File::open(&target)?.take(OPENING.len() as u64).read_to_end(&mut start)?;
    if start != OPENING.as_bytes() {
        return Err(io::Error::other(
            "it exists and is not an earlier report; remove it, or choose another name",
        ));
    }
    Ok(target)
}

fn draft(target: &Path) -> io::Result<NamedTempFile> {
    let names_folder = target.as_os_str().as_encoded_bytes().ends_with(b"/");
    let folder = target.parent().filter(|_| !names_folder).ok_or(io::Error::other("it names a folder"))?;
    // The library's error would name the draft, which means nothing to the user.
    let made = tempfile::Builder::new()
        .prefix(".tagline-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(folder);
    made.map_err(|error| error.kind().into())
}
