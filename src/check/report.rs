//! Outcomes as text and as JSON.

use std::fmt::Write;

use serde_json::{Value, json};
use tagline_compiler::Program;
use tagline_compiler::check::{Evidence, Hop, Outcome, Verdict, Witness};

/// A hop of a large table may be decided by many lines.
const MOST_LINES: usize = 6;

/// `replays` has a command for each piece of evidence, or is empty.
pub fn to_text(outcome: &Outcome, program: Option<&Program>, replays: &[Option<String>]) -> String {
    let (word, detail) = match &outcome.verdict {
        Verdict::Holds => ("holds", String::new()),
        Verdict::Fails => ("FAILS", String::new()),
        Verdict::Value(Some(value)) => ("value", format!(" = {value}")),
        Verdict::Value(None) => ("value", ": there is no path".to_owned()),
        Verdict::Unknown(reason) => ("UNKNOWN", format!("\n  {reason}")),
        _ => ("UNKNOWN", String::new()),
    };
    let line = if outcome.line == 0 { String::new() } else { format!(":{}", outcome.line) };
    let mut text = format!("{}{line}: {word}: {}{detail}\n", outcome.file, outcome.text);
    for (index, evidence) in outcome.evidence.iter().enumerate() {
        let _ = writeln!(text, "  {}", evidence.summary);
        for (number, packet) in (1..).zip(&evidence.packets) {
            let number = if evidence.packets.len() > 1 { format!(" {number}") } else { String::new() };
            let _ = writeln!(text, "    packet{number}: {}", packet.description);
            packet.path.iter().for_each(|hop| write_hop(&mut text, hop, program));
        }
        if let Some(Some(command)) = replays.get(index) {
            let _ = writeln!(text, "    replay: {command}");
        }
    }
    text
}

fn write_hop(text: &mut String, hop: &Hop, program: Option<&Program>) {
    let _ = writeln!(text, "      {}", hop.text);
    for (file, line, source) in sources(hop, program).take(MOST_LINES) {
        let shown = &source[..source.floor_char_boundary(100)];
        let more = if shown.len() < source.len() { " ..." } else { "" };
        let _ = writeln!(text, "          {file}:{line}: {shown}{more}");
    }
    if hop.lines.len() > MOST_LINES {
        let _ = writeln!(text, "          and {} more lines", hop.lines.len() - MOST_LINES);
    }
}

fn sources<'a>(hop: &'a Hop, program: Option<&'a Program>) -> impl Iterator<Item = (&'a str, u32, &'a str)> {
    hop.lines
        .iter()
        .filter_map(move |&line| Some((program?.source_name(line)?, line.line, program?.source_text(line)?)))
}

pub fn to_json(outcome: &Outcome, program: Option<&Program>, replays: &[Option<String>]) -> Value {
    let mut entry = json!({ "file": outcome.file, "line": outcome.line, "check": outcome.text });
    match &outcome.verdict {
        Verdict::Holds | Verdict::Fails => entry["holds"] = (outcome.verdict == Verdict::Holds).into(),
        Verdict::Value(value) => entry["value"] = (*value).into(),
        other => {
            entry["holds"] = Value::Null;
            if let Verdict::Unknown(reason) = other {
                entry["reason"] = reason.as_str().into();
            }
        }
    }
    let hop = |hop: &Hop| {
        let lines = sources(hop, program).map(|(file, line, _)| json!({ "file": file, "line": line }));
        json!({ "at": hop.at.to_string(), "text": hop.text, "lines": Value::from_iter(lines) })
    };
    let packet = |packet: &Witness| {
        json!({
            "at": packet.at.to_string(),
            "description": packet.description,
            "frame": String::from_iter(packet.frame.iter().map(|byte| format!("{byte:02x}"))),
            "path": Value::from_iter(packet.path.iter().map(hop)),
        })
    };
    let evidence = |(index, evidence): (usize, &Evidence)| {
        json!({
            "summary": evidence.summary,
            "packets": Value::from_iter(evidence.packets.iter().map(packet)),
            "replay": replays.get(index),
        })
    };
    entry["evidence"] = outcome.evidence.iter().enumerate().map(evidence).collect();
    entry
}

pub fn totals(verdicts: &[Verdict]) -> String {
    let count =
        |is_counted: fn(&Verdict) -> bool| verdicts.iter().filter(|verdict| is_counted(verdict)).count();
    let counts = [
        (count(|verdict| *verdict == Verdict::Holds), "held"),
        (count(|verdict| matches!(verdict, Verdict::Value(_))), "answered"),
        (count(|verdict| *verdict == Verdict::Fails), "failed"),
        (count(|verdict| matches!(verdict, Verdict::Unknown(_))), "unknown"),
    ];
    let each = counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}"));
    Vec::from_iter(each).join(", ")
}
