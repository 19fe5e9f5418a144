//! `tagline check` on a `.nkpl` file.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::ExitCode;

use tagline_compiler::check::Budget;
use tagline_compiler::nkpl::{Event, Script};

use super::budget::Spinner;
use super::{Args, conclude};
use crate::failure::Failure;
use crate::output;

/// The first line of a drawing, by which a later run knows that it may replace the file.
const MARK: &str = "// Drawn by tagline check.\n";
/// Leaves room for a number and the extension, in the 255 bytes that a file's name may have.
const LONGEST_STEM: usize = 200;

pub fn is_script(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("nkpl"))
}

pub fn run(args: &Args, budget: &Budget<'_>, spinner: &Spinner) -> Result<ExitCode, Failure> {
    if args.same_as.is_some() {
        return Err(Failure::BadInput("`--same-as` compares .kat policies, and this is a .nkpl file".into()));
    }
    if args.against.is_some() {
        return Err(Failure::BadInput("`--against` needs a .kat policy, and this is a .nkpl file".into()));
    }
    let script = Script::load(&args.policy.path, &args.policy.options(&[], &[]).limits)?;
    let script = if args.out.is_some() { script.with_drawings() } else { script };
    let (mut stems, mut trouble) = (HashMap::new(), Ok(()));
    let outcomes = script.run(budget).filter_map(|event| {
        spinner.clear();
        let done = match (event, &args.out) {
            (Event::Checked(outcome), _) => return Some(outcome),
            (Event::Printed(line), _) if !args.json => output::print(&(line + "\n")),
            (Event::Drawn { name, dot }, Some(folder)) => {
                save(&folder.join(file_name(&name, &mut stems)), &dot)
            }
            (Event::Printed(line) | Event::Skipped(line), _) => {
                output::note(line);
                Ok(())
            }
            _ => Ok(()),
        };
        if trouble.is_ok() {
            trouble = done;
        }
        None
    });
    let status = conclude(args, None, outcomes, spinner)?;
    trouble.map(|()| status)
}

/// A name as one component of a path. `stems` counts those so far, so that no two drawings share a file.
fn file_name(name: &str, stems: &mut HashMap<String, usize>) -> String {
    let plain = name.replace(|c: char| !c.is_alphanumeric() && c != '-', "_");
    let plain = plain.trim_start_matches(['_', '-']);
    let stem = if plain.is_empty() { "graph" } else { &plain[..plain.floor_char_boundary(LONGEST_STEM)] };
    match *stems.entry(stem.to_lowercase()).and_modify(|count| *count += 1).or_insert(1) {
        1 => format!("{stem}.dot"),
        count => format!("{stem}.{count}.dot"),
    }
}

/// Replaces only an earlier drawing, and never writes through a link.
fn save(path: &Path, dot: &str) -> Result<(), Failure> {
    let failed = |error: io::Error| Failure::Fault(format!("cannot write {}: {error}", path.display()));
    if let Ok(existing) = fs::symlink_metadata(path) {
        let mut start = [0; MARK.len()];
        let is_ours = existing.is_file()
            && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && start == MARK.as_bytes();
        if !is_ours {
            return Err(Failure::BadInput(format!(
                "{} is in the way, and no check wrote it",
                path.display()
            )));
        }
        fs::remove_file(path).map_err(failed)?;
    }
    File::create_new(path).and_then(|mut file| write!(file, "{MARK}{dot}")).map_err(failed)
}
