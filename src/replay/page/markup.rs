//! Text, numbers and tables as HTML.

use std::fmt::{self, Display, Formatter, Write};
use std::time::Duration;

use indicatif::HumanCount;

/// Text that stays text, in an element or a quoted attribute.
pub struct Text<'a>(pub &'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\n' | '\t' => f.write_char(character),
            _ if character.is_control() => f.write_char(char::REPLACEMENT_CHARACTER),
            _ => f.write_char(character),
        })
    }
}

/// Like `1 rule` or `1,200 rules`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

/// Like `950` or `12.3k`.
pub fn brief(count: u64) -> String {
    scaled(count, &["", "k", "M", "G", "T", "P", "E"])
}

pub fn brief_time(time: Duration) -> String {
    scaled(time.as_nanos() as u64, &[" ns", " µs", " ms", " s"])
}

/// About three digits, in the first unit that is large enough. Each is a thousand of the one before.
fn scaled(count: u64, units: &[&str]) -> String {
    let (mut value, mut unit) = (count as f64, 0);
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let precision = if value < 99.95 { 10.0 } else { 1.0 };
    format!("{}{}", (value * precision).round() / precision, units[unit])
}

/// One cell of a table.
pub enum Cell {
    Text(String),
    Number(u64),
    /// A number over a bar, which is full at the second.
    Bar(u64, u64),
    Code(String),
    /// Source lines, and the text of some of them.
    Source(String, Vec<String>),
}

impl Cell {
    fn class(&self) -> &'static str {
        if matches!(self, Self::Number(_) | Self::Bar(..)) { " class=\"number\"" } else { "" }
    }
}

impl Display for Cell {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "<td{}>", self.class())?;
        match self {
            Self::Text(text) => Text(text).fmt(f),
            Self::Number(count) => HumanCount(*count).fmt(f),
            Self::Bar(count, full) => {
                let percent = *count as f64 * 100.0 / (*full).max(1) as f64;
                write!(f, "<div class=\"bar\" style=\"--share:{percent:.1}%\">{}</div>", HumanCount(*count))
            }
            Self::Code(code) => write!(f, "<code>{}</code>", Text(code)),
            Self::Source(_, lines) if lines.is_empty() => Ok(()),
            Self::Source(place, lines) => {
                let open = if lines.len() == 1 { " open" } else { "" };
                write!(f, "<details{open}><summary class=\"place\">{}</summary>", Text(place))?;
                lines.iter().try_for_each(|line| write!(f, "<code class=\"quote\">{}</code>", Text(line)))?;
                f.write_str("</details>")
            }
        }?;
        f.write_str("</td>")
    }
}

/// Writes some rows out of `total`, and says how many are left out.
pub fn write_table<const N: usize>(
    f: &mut Formatter<'_>,
    headings: [&str; N],
    rows: &[[Cell; N]],
    total: usize,
) -> fmt::Result {
    let Some(first) = rows.first() else { return writeln!(f, "<p class=\"note\">None.</p>") };
    f.write_str("<div class=\"rows\"><table><thead><tr>")?;
    headings
        .iter()
        .zip(first)
        .try_for_each(|(heading, cell)| write!(f, "<th{}>{heading}</th>", cell.class()))?;
    writeln!(f, "</tr></thead><tbody>")?;
    for row in rows {
        f.write_str("<tr>")?;
        row.iter().try_for_each(|cell| cell.fmt(f))?;
        writeln!(f, "</tr>")?;
    }
    writeln!(f, "</tbody></table></div>")?;
    if total > rows.len() {
        writeln!(
            f,
            "<p class=\"note\">The first {} of {}.</p>",
            HumanCount(rows.len() as u64),
            HumanCount(total as u64)
        )?;
    }
    Ok(())
}
