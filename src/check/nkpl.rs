//! `tagline check` on a `.nkpl` file.

use std::collections::HashMap;
use std::path::Path;
use std::process::ExitCode;

use tagline_compiler::check::Budget;
use tagline_compiler::nkpl::{Event, Script};

use super::budget::Spinner;
use super::{Args, conclude, drawings};
use crate::failure::Failure;
use crate::output;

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
                drawings::save(&folder.join(drawings::file_name(&name, &mut stems)), &dot)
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
