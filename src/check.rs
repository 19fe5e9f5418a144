//! `tagline check`: proves a file's checks, or shows the packets that break them.

mod budget;
mod captures;
mod drawings;
#[cfg(target_os = "linux")]
mod gate;
mod nkpl;
pub mod report;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use tagline_compiler::Program;
use tagline_compiler::check::{Outcome, Verdict};
use tagline_compiler::tables::Network;

pub use self::budget::{BudgetArgs, Spinner};
use self::captures::Captures;
#[cfg(target_os = "linux")]
pub use self::gate::Gate;
use crate::failure::Failure;
use crate::output;
use crate::policy::PolicyArgs;

#[derive(clap::Args)]
#[command(mut_arg("path", |arg| arg.value_name("FILE").help("The file with the checks")))]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArgs,
    /// Also check that every packet has the same fate under this other policy
    #[arg(long, value_name = "OLD")]
    same_as: Option<PathBuf>,
    /// Also check that these tables, from `compile --format json`, mean what the policy means
    #[arg(long, value_name = "TABLES.json")]
    against: Option<PathBuf>,
    /// Write each counterexample and witness to DIR as captures, and print the command that replays them
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    budget: BudgetArgs,
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let spinner = Spinner::new();
    let budget = args.budget.start(&spinner);
    if nkpl::is_script(&args.policy.path) {
        return nkpl::run(&args, &budget, &spinner);
    }
    let options = args.policy.options(&[], &[]);
    let program = Program::load(&args.policy.path, &options)?;
    let tables = args.against.as_deref().map(read_tables).transpose()?;
    // Tables that are to be proved right speak for themselves, whatever this release would make.
    if tables.is_none() {
        program.diagnose(args.budget.for_compiling())?.into_iter().for_each(output::note);
    }
    let old = args.same_as.as_ref().map(|path| Program::load(path, &options)).transpose()?;
    let comparison = old.iter().map(|old| program.same_as(old, &budget));
    let certificate = tables.iter().map(|network| {
        // Without a topology, the policy runs on whichever switches it was compiled for.
        let switches = Vec::from_iter(network.switches.iter().map(|switch| switch.id));
        program.on(&switches, &[]).certify(network, &budget)
    });
    conclude(&args, Some(&program), program.check(&budget).chain(comparison).chain(certificate), &spinner)
}

fn read_tables(path: &Path) -> Result<Network, Failure> {
    let refuse = |error: &dyn std::fmt::Display| Failure::BadInput(format!("{}: {error}", path.display()));
    let json = std::fs::read(path).map_err(|error| refuse(&error))?;
    Network::from_json(&json).map_err(|error| refuse(&error))
}

/// Reports each outcome as it comes. Its source lines are those of `program`.
fn conclude(
    args: &Args,
    program: Option<&Program>,
    outcomes: impl Iterator<Item = Outcome>,
    spinner: &Spinner,
) -> Result<ExitCode, Failure> {
    let mut captures = args.out.as_deref().map(|path| Captures::prepare(path, &args.policy)).transpose()?;
    let (mut entries, mut verdicts) = (Vec::new(), Vec::new());
    for outcome in outcomes {
        spinner.clear();
        let replays = captures.as_mut().map_or(Ok(Vec::new()), |captures| captures.write(&outcome))?;
        if args.json {
            entries.push(report::to_json(&outcome, program, &replays));
        } else {
            output::print(&report::to_text(&outcome, program, &replays))?;
        }
        verdicts.push(outcome.verdict);
    }
    if verdicts.is_empty() {
        output::note(format_args!("warning: {} has no checks", args.policy.path.display()));
    }
    output::write(|out| match args.json {
        true => writeln!(out, "{:#}", serde_json::json!({ "results": entries })),
        false if verdicts.len() > 1 => writeln!(out, "{}", report::totals(&verdicts)),
        false => Ok(()),
    })?;
    let is_good = |verdict: &Verdict| matches!(verdict, Verdict::Holds | Verdict::Value(_));
    Ok(if verdicts.iter().all(is_good) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
