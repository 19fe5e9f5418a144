//! The page of `--report`: one HTML file, with no script, that fetches nothing.

mod chart;
pub mod file;
mod graph;
mod layout;
mod markup;
mod rules;
mod topology;

use std::fmt::{self, Display, Formatter};

use indicatif::HumanCount;
use tagline_compiler::Program;
use tagline_dataplane::replay::{Report, Survey};

use self::graph::{Graph, Names};
use self::markup::{Cell, Text, brief, brief_time, counted, write_table};
use self::topology::Map;
use super::report::Summary;

const STYLE: &str = include_str!("page/style.css");
/// Every link of the largest Topology Zoo network fits.
const MOST_ROWS: usize = 5000;

pub struct Page<'a> {
    pub program: &'a Program,
    /// The captures, as the user named them.
    pub captures: &'a [String],
    pub report: &'a Report,
    pub survey: &'a Survey,
    pub summary: &'a Summary,
}

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let policy = Text(self.survey.hits.network().files.first().map_or("", String::as_str));
        writeln!(
            f,
            "{}<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>Replay of {policy}</title>\n<style>\n{STYLE}</style></head><body>\n<h1>Replay of {policy}</h1>",
            file::OPENING
        )?;
        self.write_totals(f)?;
        self.write_topology(f)?;
        rules::write(f, self.program, &self.survey.hits)?;
        self.write_latency(f)?;
        self.write_counts(f)?;
        writeln!(f, "<footer>Tagline {}</footer></body></html>", env!("CARGO_PKG_VERSION"))
    }
}

impl Page<'_> {
    fn write_totals(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (Report { counters, loops, warnings, is_stopped, .. }, summary) = (self.report, self.summary);
        let loops = if *loops > 1 { format!(", {} times", HumanCount(*loops)) } else { String::new() };
        let captures = match self.captures {
            [first, second, more @ ..] if more.len() > 2 => {
                format!("{first}, {second} and {} more captures", more.len())
            }
            few => few.join(", "),
        };
        writeln!(f, "<p class=\"note\">{}{loops}</p>", Text(&captures))?;
        let stop = is_stopped.then(|| "interrupted; the results cover the packets read so far".to_owned());
        for warning in warnings.iter().map(ToString::to_string).chain(stop) {
            writeln!(f, "<p class=\"warning\">Warning: {}</p>", Text(&warning))?;
        }
        let figures = [
            ("Packets in", HumanCount(counters.packets).to_string()),
            ("Bytes in", HumanCount(counters.bytes).to_string()),
            ("Copies out", HumanCount(summary.outputs.values().sum()).to_string()),
            ("Dropped", HumanCount(counters.dropped()).to_string()),
            ("Packets a second", brief((summary.mpps * 1e6) as u64)),
        ];
        f.write_str("<dl>")?;
        figures
            .iter()
            .try_for_each(|(name, figure)| write!(f, "<div><dt>{name}</dt><dd>{figure}</dd></div>"))?;
        writeln!(f, "</dl>")
    }

    fn write_topology(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let network = self.survey.hits.network();
        let (names, hops) = (Names::new(network), graph::hops(network, &self.report.counters, self.survey));
        let graph = Graph::new(&names, &hops);
        writeln!(f, "<section id=\"topology\"><h2>Traffic on each link</h2>\n{}", Map::new(&graph))?;
        if graph.omitted_switches > 0 {
            let omitted = HumanCount(graph.omitted_switches as u64);
            writeln!(
                f,
                "<p class=\"note\">Switches left out of the drawing, as the least busy: {omitted}.</p>"
            )?;
        }
        let most = hops.first().map_or(0, |hop| hop.traffic.packets);
        let rows = hops.iter().take(MOST_ROWS).map(|hop| {
            let [from, to] = [hop.from, hop.to].map(|end| Cell::Text(names.of(end)));
            [Cell::Bar(hop.traffic.packets, most), from, to, Cell::Number(hop.traffic.bytes)]
        });
        write_table(f, ["Packets", "From", "To", "Bytes"], &Vec::from_iter(rows), hops.len())?;
        writeln!(f, "</section>")
    }

    fn write_latency(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let histogram = &self.summary.latency_ns;
        writeln!(f, "<section id=\"latency\"><h2>Latency</h2>")?;
        if histogram.frames() > 0 {
            let quantiles = histogram.quantiles().map(|(name, time)| format!("{name} {}", brief_time(time)));
            let (packets, quantiles) =
                (counted(histogram.frames(), "packet"), Vec::from_iter(quantiles).join(", "));
            writeln!(
                f,
                "<p class=\"note\">{packets} by the time that their batch spent in the engine: {quantiles}.</p>"
            )?;
        }
        chart::write(f, histogram)?;
        writeln!(f, "</section>")
    }

    fn write_counts(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Summary { drops, queries, pipes, state, .. } = self.summary;
        let drops = drops.iter().map(|(reason, &packets)| ("Packets dropped", *reason, packets));
        let queries =
            queries.iter().map(|(name, count)| ("Packets counted by query", &name[..], count.packets));
        let pipes = pipes.iter().map(|(name, count)| ("Packets sent to pipe", &name[..], count.packets));
        let variables = state.variables.iter().map(|(name, &value)| ("Variable", &name[..], value));
        let facts = [("Facts", "held", state.facts as u64), ("Facts", "refused", state.facts_refused)];
        let all = drops
            .chain(queries)
            .chain(pipes)
            .chain(facts.into_iter().filter(|fact| fact.2 > 0))
            .chain(variables);
        let total = all.clone().count();
        if total == 0 {
            return Ok(());
        }
        let row = |(kind, name, value): (&str, &str, u64)| {
            [Cell::Text(kind.into()), Cell::Code(name.into()), Cell::Number(value)]
        };
        writeln!(f, "<section id=\"counts\"><h2>Drops, queries and state</h2>")?;
        write_table(f, ["What", "Name", "Value"], &Vec::from_iter(all.take(MOST_ROWS).map(row)), total)?;
        writeln!(f, "</section>")
    }
}
