//! `tagline examples`: writes out the example policies and their captures, which the binary carries.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::failure::Failure;
use crate::output;

/// Each file's path within the folder, and its content.
const FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/examples.rs"));

/// Write the example policies and their captures to a folder
///
/// They go to DIR/examples and DIR/pcaps. No file is ever replaced.
#[derive(clap::Args)]
pub struct Args {
    /// The folder, which is made if it is missing
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    folder: PathBuf,
}

pub fn run(Args { folder }: Args) -> Result<(), Failure> {
    for (name, content) in FILES {
        let path = folder.join(name);
        if path.symlink_metadata().is_err() {
            create(&path, content).map_err(|error| cannot_write(&path, &error))?;
        } else if !path.is_file() || fs::read(&path).ok().as_deref() != Some(content) {
            output::note(format_args!("warning: {} differs from the example, and is kept", path.display()));
        }
    }
    let [policies, captures] = ["examples", "pcaps"].map(|name| folder.join(name));
    output::note(format_args!(
        "The policies are in {}, and their captures in {}.",
        policies.display(),
        captures.display()
    ));
    Ok(())
}

fn create(path: &Path, content: &[u8]) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    File::create_new(path)?.write_all(content).inspect_err(|_| {
        // The next run would take half a file for the user's own work.
        let _ = fs::remove_file(path);
    })
}

fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    let message = format!("cannot write {}: {error}", path.display());
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Failure::Fault(message),
        _ => Failure::BadInput(message),
    }
}
