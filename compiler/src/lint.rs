//! Warnings: what a program may do that its author probably did not mean.

use rustc_hash::FxHashMap;

use crate::Field;
use crate::elaborate::Core;
use crate::error::{ErrorKind, Problem};
use crate::source::Sources;
use crate::tables::{Destination, Network, Next, SourceLine, Switch};
use crate::term::{Line, LocalId, Pred, PredId, Term, TermId};

pub(crate) fn lint(core: &Core, network: &Network, sources: &Sources) -> Vec<Problem> {
    let warning = |line: Line, message: &str| {
        Problem::new(ErrorKind::Type, message).at(line.map(|line| sources.span_of(line)))
    };
    let unassigned = network.switches.iter().find_map(unassigned_port).map(|line| {
        warning(
            line,
            "the policy can leave `port` unassigned, which sends the packet back where it came from",
        )
        .help("assign `port`, or `drop` the packet")
    });
    let leak = slice_leak(core).map(|line| {
        warning(line, "this term is outside all slices, but can forward a packet that is inside one")
            .help("put `not inslice;` before it")
    });
    misspellings(core).chain(unassigned).chain(leak).collect()
}

/// Values that are read otherwise than network equipment reads them.
pub(crate) fn misspellings(core: &Core) -> impl Iterator<Item = Problem> {
    let cases = [
        (
            core.provenance.padded_number,
            "this number is read as decimal, despite its leading zero",
            "leave the zero out, or write `0x` before a hexadecimal number, as in `0x0800`",
        ),
        (
            core.provenance.short_prefix,
            "a plain number is the last part of an address, so this prefix starts at 0.0.0.0",
            "write all four parts, as in `10.0.0.0/8`",
        ),
    ];
    cases
        .into_iter()
        .filter_map(|(span, message, help)| Some(Problem::new(ErrorKind::Type, message).at(span?).help(help)))
}

/// Whether some copy gets through the tables with its arrival port, and the last line on its way.
fn unassigned_port(switch: &Switch) -> Option<Line> {
    let mut reached: Vec<Option<Line>> = vec![None; switch.tables.len()];
    reached[0] = Some(None);
    for (index, table) in switch.tables.iter().enumerate() {
        let Some(earlier) = reached[index] else { continue };
        for rule in &table.rules {
            let line: Option<SourceLine> = rule.lines.last().copied().or(earlier);
            let keeps_port = |action: &&crate::tables::Action| {
                action.assignments.iter().all(|set| set.field != Field::Port)
                    && action.recalls.iter().all(|set| set.field != Field::Port)
            };
            for action in rule.actions.iter().filter(keeps_port) {
                match action.next {
                    Next::Write(_) => {}
                    Next::Output => return Some(line),
                    Next::Table(next) => reached[next.0 as usize] = Some(line),
                }
            }
        }
    }
    None
}

/// What a term can do to a packet that is inside a slice, on the ways that enter no `slice`.
#[derive(Clone, Copy, Default)]
struct Outside {
    passes: bool,
    /// Whether one of those ways chooses a port, and where.
    forwards: Option<Line>,
}

/// Whether the policy can forward a packet that is in a slice without asking the slice, and where.
fn slice_leak(core: &Core) -> Option<Line> {
    core.provenance.locals.get(&LocalId::SLICE)?;
    let (terms, preds) = core.terms.reachable(core.policy);
    terms.iter().find(|&&term| matches!(core.terms[term], Term::Slice(_)))?;
    // Whether each predicate holds of a packet in a slice, where that is certain.
    let mut truths: FxHashMap<PredId, Option<bool>> = FxHashMap::default();
    for pred in preds {
        let decided_by = |parts: &[PredId], decisive: bool| match parts
            .iter()
            .any(|part| truths[part] == Some(decisive))
        {
            true => Some(decisive),
            false => parts.iter().all(|part| truths[part].is_some()).then_some(!decisive),
        };
        let truth = match &core.terms[pred] {
            Pred::Constant(truth) => Some(*truth),
            Pred::Local(LocalId::SLICE, 0, u128::MAX) => Some(true),
            Pred::Not(inner) => truths[inner].map(|truth| !truth),
            Pred::And(parts) => decided_by(parts, false),
            Pred::Or(parts) => decided_by(parts, true),
            _ => None,
        };
        truths.insert(pred, truth);
    }
    let either =
        |a: Outside, b: Outside| Outside { passes: a.passes | b.passes, forwards: a.forwards.or(b.forwards) };
    let passing = Outside { passes: true, forwards: None };
    let mut known: FxHashMap<TermId, Outside> = FxHashMap::default();
    for term in terms {
        let outside = match core.terms[term] {
            Term::Slice(_) => Outside::default(),
            Term::Filter(pred, _) => Outside { passes: truths[&pred] != Some(false), forwards: None },
            Term::Assign(Field::Port, value, _)
                if matches!(Destination::from_value(value), Destination::Sink(_)) =>
            {
                passing
            }
            Term::Assign(Field::Port, _, line)
            | Term::AssignFrom(Field::Port, .., line)
            | Term::Flood(line)
            | Term::Route(_, line) => Outside { passes: true, forwards: Some(line) },
            Term::Union(ref parts) => parts.iter().map(|part| known[part]).fold(Outside::default(), either),
            Term::Seq(ref parts) if parts.iter().all(|part| known[part].passes) => {
                parts.iter().map(|part| known[part]).fold(passing, either)
            }
            Term::Seq(_) => Outside::default(),
            Term::Recall(.., body) => known[&body],
            Term::Star(body) => either(passing, known[&body]),
            Term::First(ref rows) => {
                let reached = rows
                    .iter()
                    .position(|row| truths[&row.guard] == Some(true))
                    .map_or(rows.len(), |last| last + 1);
                let taken = rows[..reached].iter().filter(|row| truths[&row.guard] != Some(false));
                let each = taken.map(|row| (known[&row.body], row.line));
                each.map(|(body, line)| Outside { forwards: body.forwards.map(|own| own.or(line)), ..body })
                    .fold(Outside::default(), either)
            }
            _ => passing,
        };
        known.insert(term, outside);
    }
    known[&core.policy].forwards
}
