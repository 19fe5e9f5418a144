//! The manual and `--help` name the same commands and flags.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use super::assert_none;
use super::page::{Page, checkout, code_spans, links};

fn help(command: Option<&str>) -> String {
    let run = Command::new(env!("CARGO_BIN_EXE_tagline")).args(command).arg("-h").output().unwrap();
    String::from_utf8(run.stdout).unwrap()
}

fn flags(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '-');
    words.filter(|word| word.starts_with("--") && word.ends_with(char::is_alphanumeric))
}

/// Each command, with its flags.
fn commands() -> BTreeMap<String, BTreeSet<String>> {
    let overview = help(None);
    let list = overview.split_once("Commands:\n").unwrap().1.split("\n\n").next().unwrap();
    let names = list.lines().filter_map(|line| line.split_whitespace().next()).filter(|&name| name != "help");
    let with_flags = |name: &str| {
        let help = help(Some(name));
        let lines = help.lines().filter(|line| line.trim_start().starts_with('-'));
        let own: BTreeSet<_> = lines.filter_map(|line| flags(line).next()).map(str::to_owned).collect();
        assert!(own.contains("--verbose"), "no flags were found in:\n{help}");
        (name.to_owned(), own)
    };
    names.map(with_flags).collect()
}

/// A flag belongs in its command's section of commands.md, among the shared ones, or on a page that those link to.
#[test]
fn every_flag_is_documented() {
    let page = Page::read(checkout().join("docs/commands.md"));
    let section = |heading: &str| {
        let found = page.prose.split("\n## ").find(|section| section.lines().next() == Some(heading));
        let own = found.unwrap_or_else(|| panic!("commands.md has no section {heading}"));
        let linked = links(own).filter(|link| !link.starts_with('#'));
        linked.fold(own.to_owned(), |text, link| text + &Page::read(page.follow(link).0).prose)
    };
    let shared = section("Shared flags");
    assert_none(commands().into_iter().flat_map(|(name, own)| {
        let text = section(&format!("`tagline {name}`")) + &shared;
        let missing = own.into_iter().filter(move |flag| !flags(&text).any(|found| found == flag));
        missing.map(move |flag| format!("`tagline {name} {flag}` is not documented"))
    }));
}

/// This covers the commands that no test can run, such as those that need real interfaces.
#[test]
fn the_flags_that_are_shown_exist() {
    let (commands, mut problems) = (commands(), Vec::new());
    for page in Page::all() {
        let scripts = page.blocks.iter().filter(|block| block.language == "sh");
        let scripts = String::from_iter(scripts.map(|block| block.text.replace("\\\n", "")));
        let lines = scripts.lines().chain(code_spans(&page.prose));
        for call in lines.flat_map(|line| line.split("tagline ").skip(1)) {
            let mut words =
                call.split_whitespace().take_while(|word| !["--", "|", "&", "&&", "#"].contains(word));
            let Some(known) = words.next().and_then(|name| commands.get(name)) else { continue };
            let unknown = words.flat_map(flags).filter(|&flag| !known.contains(flag));
            problems.extend(unknown.map(|flag| format!("{}: no {flag} in `tagline {call}`", page.name())));
        }
    }
    assert_none(problems);
}
