//! The `tagline` command line: a file per subcommand, with wiring only.

mod check;
mod compile;
#[cfg(target_os = "linux")]
mod control;
mod examples;
mod failure;
#[cfg(target_os = "linux")]
mod lab;
#[cfg(feature = "manuals")]
mod manuals;
mod measures;
mod output;
mod place;
mod policy;
mod replay;
#[cfg(target_os = "linux")]
mod running;
mod state;
#[cfg(target_os = "linux")]
mod status;
#[cfg(target_os = "linux")]
mod switch;
mod trace;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

// A compile makes millions of small allocations, which the system's allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const FIRST_STEPS: &str = "To try it:
  tagline examples demo && cd demo
  tagline replay examples/office.kat pcaps/office.pcap";

/// Compiles one policy for a whole network to match-action tables, and runs them.
#[derive(Parser)]
#[command(version, after_help = FIRST_STEPS)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Log more; twice for everything
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    verbose: u8,
}

#[derive(Subcommand)]
enum Command {
    /// Prove a file's checks, or show the packets that break them
    Check(check::Args),
    /// Print a policy's tables
    Compile(compile::Args),
    #[cfg(target_os = "linux")]
    Control(control::Args),
    Examples(examples::Args),
    #[cfg(target_os = "linux")]
    Lab(lab::Args),
    #[cfg(feature = "manuals")]
    Manuals(manuals::Args),
    /// Run captures through the whole network
    Replay(replay::Args),
    #[cfg(target_os = "linux")]
    Status(status::Args),
    #[cfg(target_os = "linux")]
    Switch(switch::Args),
    /// Show one packet's way, hop by hop, with the source lines that decided it
    Trace(trace::Args),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let level = match cli.verbose {
        0 => LevelFilter::INFO,
        1 => LevelFilter::DEBUG,
        _ => LevelFilter::TRACE,
    };
    // Its complaint about a log that is closed or full would go to the same place, and panic.
    let logger =
        tracing_subscriber::fmt().log_internal_errors(false).with_max_level(level).with_target(false);
    logger.with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal()).init();
    let outcome = match cli.command {
        Command::Check(args) => return check::run(args).unwrap_or_else(fail),
        Command::Compile(args) => compile::run(args),
        #[cfg(target_os = "linux")]
        Command::Control(args) => control::run(args),
        Command::Examples(args) => examples::run(args),
        #[cfg(target_os = "linux")]
        Command::Lab(args) => return lab::run(args).unwrap_or_else(fail),
        #[cfg(feature = "manuals")]
        Command::Manuals(args) => manuals::run(args),
        Command::Replay(args) => replay::run(args),
        #[cfg(target_os = "linux")]
        Command::Status(args) => status::run(args),
        #[cfg(target_os = "linux")]
        Command::Switch(args) => switch::run(args),
        Command::Trace(args) => trace::run(args),
    };
    outcome.map_or_else(fail, |()| ExitCode::SUCCESS)
}

fn fail(failure: failure::Failure) -> ExitCode {
    failure.report();
    failure.exit_code()
}
