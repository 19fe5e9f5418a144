//! `tagline status`: asks a running switch, controller or lab for its report.
//!
//! The running command words its own report, for people and as JSON, and this side only shows it. So a report
//! can grow without a change here or in the [`protocol`].

mod desk;
mod exposition;
mod folder;
mod http;
mod protocol;
mod reporter;
mod server;
mod socket;
mod summary;

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;

pub use self::desk::Wish;
use self::protocol::{Answer, MOST_ROWS, Question, Topic};
pub use self::reporter::{Reporter, Subject};
pub use self::server::{Server, ServerArgs};
pub use self::summary::{Learned, Style, Summary};
use crate::failure::Failure;
use crate::output;
use crate::replay::parse_seconds;

/// How long each process has to say who it is, when there are several.
const PATIENCE_IN_A_LIST: Duration = Duration::from_secs(1);

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Show the ports, drops, busiest rules, state and latency of a running switch, controller or lab
#[derive(clap::Args)]
pub struct Args {
    /// Print the report as JSON, on one line
    #[arg(long)]
    json: bool,
    /// First wait until the switches have caught up with the packets so far
    #[arg(long)]
    sync: bool,
    /// List the N busiest rules, with their source lines
    #[arg(long, value_name = "N", default_value = "10", value_parser = rows())]
    rules: usize,
    /// List up to N facts of each relation
    #[arg(long, value_name = "N", default_value = "5", value_parser = rows())]
    facts: usize,
    /// Print the report again every S seconds, until the process ends [default: 1]
    #[arg(long, value_name = "S", num_args = 0..=1, default_missing_value = "1", value_parser = parse_seconds)]
    watch: Option<Duration>,
    /// The socket of the process to ask [default: that of the only one running]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Give up if a report takes longer than S seconds
    #[arg(long, value_name = "S", default_value = "30", value_parser = parse_seconds)]
    timeout: Duration,
}

fn rows() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(..=MOST_ROWS as u64)
}

pub fn run(args: Args) -> Result<(), Failure> {
    let path = args.socket.clone().map_or_else(find_only, Ok)?;
    let question =
        Question { sync: args.sync, rules: args.rules, facts: args.facts, ..Question::new(Topic::Report) };
    let is_screen = args.watch.is_some() && !args.json && io::stdout().is_terminal();
    for round in 0u64.. {
        let Answer { process, report, error, .. } = match protocol::ask(&path, &question, args.timeout) {
            Ok(answer) => answer,
            Err(error) if round > 0 && has_ended(&error) => {
                output::note("the process has ended");
                break;
            }
            Err(error) => return Err(unanswered(&path, &error, args.timeout)),
        };
        let report =
            report.ok_or_else(|| Failure::Fault(format!("{process}: {}", error.unwrap_or_default())))?;
        let text = match (args.json, is_screen) {
            (true, _) => format!("{}\n", report.json),
            (false, true) => format!("{CLEAR_SCREEN}{process}\n\n{}", report.text),
            (false, false) => format!("{}{process}\n\n{}", if round > 0 { "\n" } else { "" }, report.text),
        };
        let mut is_read = false;
        output::write(|out| {
            out.write_all(text.as_bytes()).and_then(|()| out.flush()).map(|()| is_read = true)
        })?;
        match args.watch {
            Some(pause) if is_read => thread::sleep(pause),
            _ => break,
        }
    }
    Ok(())
}

fn find_only() -> Result<PathBuf, Failure> {
    match &folder::running()[..] {
        [] => Err(Failure::Fault(
            "this user has no `tagline switch`, `control` or `lab` running; \
             one that was started with `sudo` or `--socket` needs that here too"
                .into(),
        )),
        [only] => Ok(only.clone()),
        several => {
            let describe = |path: &PathBuf| {
                let answer = protocol::ask(path, &Question::new(Topic::Process), PATIENCE_IN_A_LIST);
                let process =
                    answer.map_or("does not answer".to_owned(), |answer| answer.process.to_string());
                format!("\n  --socket {}  # {process}", path.display())
            };
            let list: String = several.iter().map(describe).collect();
            Err(Failure::BadInput(format!("{} processes are running; pick one:{list}", several.len())))
        }
    }
}

fn has_ended(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, NotFound, UnexpectedEof};
    matches!(error.kind(), NotFound | ConnectionRefused | ConnectionReset | BrokenPipe | UnexpectedEof)
}

fn unanswered(path: &Path, error: &io::Error, timeout: Duration) -> Failure {
    let path = path.display();
    Failure::Fault(match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => {
            format!("no answer at {path} within {timeout:?}; `--timeout` allows more")
        }
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => format!("no process listens at {path}"),
        _ if has_ended(error) => format!("the process at {path} hung up without an answer"),
        _ => format!("cannot ask the process at {path}: {error}"),
    })
}
