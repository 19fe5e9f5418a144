//! The busiest rules, and the rules and source lines that no packet used.

use std::collections::BTreeMap;
use std::fmt::{self, Formatter};

use tagline_compiler::Program;
use tagline_compiler::tables::SourceLine;
use tagline_dataplane::RuleHits;

use super::markup::{Cell, counted, write_table};
use crate::measures::{Ranking, RuleRow, shortened};

const BUSIEST: usize = 20;
const MOST_UNUSED: usize = 500;
/// How many of a rule's lines are quoted.
const QUOTED: usize = 8;
const LONGEST_TEXT: usize = 300;

pub fn write(f: &mut Formatter<'_>, program: &Program, hits: &RuleHits) -> fmt::Result {
    let mut ranking = Ranking::new(BUSIEST);
    ranking.add_rules(hits);
    let summary = ranking.finish();
    let most = summary.busiest.first().map_or(0, |row| row.hits);
    let busiest = summary.busiest.into_iter().filter(|row| row.hits > 0).map(|row| {
        let hits = Cell::Bar(row.hits, most);
        let [switch, table, rule, source] = cells(program, row);
        [hits, switch, table, rule, source]
    });
    writeln!(f, "<section id=\"busiest\"><h2>Busiest rules</h2>")?;
    write_table(f, ["Hits", "Switch", "Table", "Rule", "Source"], &Vec::from_iter(busiest), 0)?;

    writeln!(f, "</section><section id=\"unused\"><h2>Unused rules</h2>")?;
    let (unused, total) =
        (counted(summary.unused as u64, "rule"), indicatif::HumanCount(summary.total as u64));
    if summary.unused == 0 {
        return writeln!(f, "<p class=\"note\">Every rule matched a packet.</p></section>");
    }
    writeln!(f, "<p class=\"note\">{unused} out of {total} matched no packet.</p>")?;
    let unused = hits.tables().flat_map(|table| {
        let places = (0..table.rules.len()).filter(move |&index| table.rules[index] == 0);
        places.map(move |index| cells(program, RuleRow::new(hits.network(), &table, index)))
    });
    let rows = Vec::from_iter(unused.take(MOST_UNUSED));
    write_table(f, ["Switch", "Table", "Rule", "Source"], &rows, summary.unused)?;
    let lines = unused_lines(hits);
    if !lines.is_empty() {
        writeln!(f, "<h3>Source lines that only unused rules name</h3>")?;
        let rows = lines.iter().take(MOST_UNUSED).map(|&(line, rules)| {
            [
                Cell::Text(hits.network().show_line(line)),
                Cell::Code(quote(program, line)),
                Cell::Number(rules),
            ]
        });
        write_table(f, ["Line", "Text", "Rules"], &Vec::from_iter(rows), lines.len())?;
    }
    writeln!(f, "</section>")
}

fn cells(program: &Program, row: RuleRow) -> [Cell; 4] {
    let quoted = row.lines.iter().take(QUOTED).map(|&line| quote(program, line)).collect();
    let source = Cell::Source(shortened(&row.source, LONGEST_TEXT), quoted);
    [
        Cell::Text(row.switch),
        Cell::Number(row.table.into()),
        Cell::Code(shortened(&row.rule, LONGEST_TEXT)),
        source,
    ]
}

fn quote(program: &Program, line: SourceLine) -> String {
    shortened(program.source_text(line).unwrap_or_default(), LONGEST_TEXT)
}

/// Each line whose rules all have no hits, with how many they are.
fn unused_lines(hits: &RuleHits) -> Vec<(SourceLine, u64)> {
    let mut lines = BTreeMap::<SourceLine, Option<u64>>::new();
    for table in hits.tables() {
        for (rule, &count) in table.switch.tables[table.table.0 as usize].rules.iter().zip(table.rules) {
            for &line in &rule.lines {
                let unused = lines.entry(line).or_insert(Some(0));
                *unused = unused.filter(|_| count == 0).map(|rules| rules + 1);
            }
        }
    }
    lines.into_iter().filter_map(|(line, rules)| Some((line, rules?))).collect()
}
