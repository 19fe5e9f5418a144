//! Each page's policies and shell sessions, run in order in a folder that starts with only the examples.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use tagline_testkit::netns::{self, Namespace, PATIENCE};

use super::assert_none;
use super::page::{Block, Page};
use crate::sandbox::Sandbox;

const PROMPTS: [&str; 2] = ["$ ", "lab# "];
/// Stands on both sides of a command's exit status in a transcript.
const SEPARATOR: char = '\x1e';

#[test]
fn the_examples_do_what_the_pages_show() {
    let (mut problems, mut tried) = (Vec::new(), 0);
    for page in Page::all() {
        let sandbox = Sandbox::new("");
        sandbox.expect(0, "rm p.kat; mkdir .run; \"$TAGLINE\" examples .");
        for block in &page.blocks {
            let outcome = match block.language.as_str() {
                "kat" | "nkpl" => try_policy(&sandbox, block),
                "console" if block.is_marked("root") && !netns::available() => continue,
                "console" => try_session(&sandbox, block),
                "json" | "sh" | "text" | "toml" | "yaml" | "ini" => continue,
                _ => Err("the block needs one of the labels in docs/scripts.md".into()),
            };
            tried += 1;
            problems.extend(outcome.err().map(|problem| format!("{}: {problem}", block.place)));
        }
    }
    assert_none(problems);
    assert!(tried > 20, "only {tried} blocks were found");
}

/// A named file is kept for the sessions. Its checks may be meant to fail, which they then show.
fn try_policy(sandbox: &Sandbox, block: &Block) -> Result<(), String> {
    let name = block.marks.first().cloned().unwrap_or(format!("unnamed.{}", block.language));
    sandbox.write(&name, &block.text);
    let has = |keyword| block.text.lines().any(|line| line.starts_with(keyword));
    let compiles = block.language == "kat" && (has("policy") || !has("check") && !has("let"));
    let checks = block.marks.is_empty() && (has("check") || !compiles);
    for (command, _) in [("compile", compiles), ("check", checks)].into_iter().filter(|(_, is_due)| *is_due) {
        let run = sandbox.command(&format!("\"$TAGLINE\" {command} {name}")).output().unwrap();
        if !run.status.success() {
            return Err(String::from_utf8_lossy(&[run.stdout, run.stderr].concat()).into_owned());
        }
    }
    Ok(())
}

fn try_session(sandbox: &Sandbox, block: &Block) -> Result<(), String> {
    let steps = steps(&block.text);
    let script = steps.iter().map(|step| format!("{}\nprintf '{SEPARATOR}%s{SEPARATOR}' $?\n", step.command));
    let transcript = run_shell(sandbox, &String::from_iter(script), block.is_marked("root"));
    let mut parts = transcript.split(SEPARATOR);
    for (number, Step { command, shown }) in (1..).zip(&steps) {
        let (printed, status) = (parts.next().unwrap_or_default(), parts.next());
        let should_fail = block.is_marked("fails") && number == steps.len();
        if status.is_none_or(|status| (status != "0") != should_fail) || !agrees(shown, printed) {
            return Err(format!(
                "`{command}` ended with {}, and printed:\n{printed}",
                status.unwrap_or("no status")
            ));
        }
    }
    Ok(())
}

struct Step {
    command: String,
    shown: String,
}

fn steps(session: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for line in session.replace("\\\n", "").lines() {
        match PROMPTS.iter().find_map(|prompt| line.strip_prefix(prompt)) {
            Some(command) => steps.push(Step { command: command.into(), shown: String::new() }),
            None => steps.last_mut().expect("a session starts with a prompt").shown.extend([line, "\n"]),
        }
    }
    steps
}

/// The script comes through a pipe, so the shell that `tagline lab` starts reads on from there until `exit`.
fn run_shell(sandbox: &Sandbox, script: &str, is_isolated: bool) -> String {
    sandbox.write(".script", script);
    let transcript = File::create(sandbox.path(".transcript")).unwrap();
    let programs = Path::new(env!("CARGO_BIN_EXE_tagline")).parent().unwrap();
    let path = format!("{}:{}:/usr/sbin", programs.display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("timeout");
    shell
        .args([&PATIENCE.as_secs().to_string(), "bash", "-c", "cat .script | bash"])
        .current_dir(sandbox.path("."));
    shell.envs([("PATH", path.as_str()), ("SHELL", "bash"), ("LC_ALL", "C.UTF-8"), ("TZ", "UTC")]);
    shell.env("XDG_RUNTIME_DIR", sandbox.path(".run"));
    shell.stdout(transcript.try_clone().unwrap()).stderr(transcript);
    if is_isolated { Namespace::new().enter(|| shell.status()) } else { shell.status() }.unwrap();
    fs::read_to_string(sandbox.path(".transcript")).unwrap()
}

/// A line of `...` stands for any lines, or none. Elsewhere it stands for any part of one line.
fn agrees(shown: &str, printed: &str) -> bool {
    fn lines_agree(shown: &[&str], printed: &[&str]) -> bool {
        match (shown, printed) {
            ([first, rest @ ..], _) if first.trim() == "..." => {
                (0..=printed.len()).any(|skipped| lines_agree(rest, &printed[skipped..]))
            }
            ([first, rest @ ..], [line, later @ ..]) => line_agrees(first, line) && lines_agree(rest, later),
            _ => shown.is_empty() && printed.is_empty(),
        }
    }
    fn line_agrees(shown: &str, line: &str) -> bool {
        let Some((start, rest)) = shown.split_once("...") else { return shown == line };
        line.strip_prefix(start).is_some_and(|line| {
            (0..=line.len()).filter_map(|at| line.get(at..)).any(|end| line_agrees(rest, end))
        })
    }
    let [shown, printed] =
        [shown, printed].map(|text| Vec::from_iter(text.trim_end().lines().map(str::trim_end)));
    lines_agree(&shown, &printed)
}

#[test]
fn a_session_that_shows_something_else_is_caught() {
    let sandbox = Sandbox::new("");
    let passes = |marks: &[&str], text: &str| {
        let marks = marks.iter().map(|&mark| mark.into()).collect();
        let block = Block { place: String::new(), language: "console".into(), marks, text: text.into() };
        try_session(&sandbox, &block).is_ok()
    };
    assert!(passes(&[], "$ seq 9 12\n9\n...\n1...\n$ true\n"));
    assert!(passes(&["fails"], "$ true\n$ false\n"));
    for wrong in ["$ seq 2\n1\n", "$ seq 2\n1...2\n", "$ seq 2\n...\n3\n", "$ false\n", "$ exit\n$ true\n"] {
        assert!(!passes(&[], wrong), "{wrong}");
    }
    assert!(!passes(&["fails"], "$ true\n"));
}
