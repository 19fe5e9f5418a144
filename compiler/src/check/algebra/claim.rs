//! The two sides of a claim, in the engine.

use super::layout::{Layout, MARK};
use super::shapes::Shaper;
use super::survey::Side;
use super::translate::{ARRIVED, PAST, Shown, Style, Translator, Values, Workshop, discover, jumps};
use crate::check::{Evidence, Finding};
use crate::interpret::{Snapshot, Subject};
use crate::netkat::{Engine, Expr, Op, Rel, Result, Trace};
use crate::term::{Interner, TermId};

/// A trace that only one side has, without its events.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Suspect {
    /// The earlier records, and then the input.
    pub packets: Vec<Snapshot>,
    /// The records, and then the output.
    pub history: Vec<Snapshot>,
}

/// Two sides, on their way through the engine.
pub(super) struct Claim<'s, 'a> {
    sides: &'s [Side<'a>; 2],
    op: Op,
    pub shop: Workshop<'a>,
    values: Option<[Values; 2]>,
}

impl<'s, 'a> Claim<'s, 'a> {
    pub fn new(sides: &'s [Side<'a>; 2], op: Op, shows_counters: bool) -> Self {
        let shop = Workshop {
            engine: Engine::new(sides[0].cx.budget),
            layout: Layout::new(sides, shows_counters),
            shapes: Interner::default(),
            sinks: sides[0].cx.core.sinks.iter().cloned().collect(),
            asked_fields: sides.iter().flat_map(|side| side.state.fields.iter().copied()).collect(),
            has_past: sides.iter().any(Side::reads_past),
        };
        Self { sides, op, shop, values: None }
    }

    /// The finding when there is no difference. It says so if frames with a third VLAN tag might show one.
    pub fn proved(&self) -> Finding {
        let summary = "for frames with up to two VLAN tags; those with more were not tried".to_owned();
        Finding::new(true, self.shop.layout.pops_tags().then_some(Evidence { summary, packets: Vec::new() }))
    }

    pub fn has_questions(&self) -> bool {
        self.sides.iter().any(|side| side.state.has_questions)
    }

    /// Whether a packet's own hops can change the answers at its later ones.
    fn hops_teach(&self) -> bool {
        self.sides.iter().any(|side| side.state.has_history && side.travels)
    }

    fn is_emptiness(&self) -> bool {
        matches!(self.sides[1].subject, Subject::Term(TermId::DROP))
    }

    /// Why having the same traces would not prove the claim.
    pub fn obstacle(&self) -> Option<&'static str> {
        let [left, right] = self.sides;
        let written = Vec::from_iter(self.sides.iter().flat_map(|side| {
            side.state.written.iter().map(|id| &side.cx.core.variables[id.0 as usize].name)
        }));
        let mut read = self
            .sides
            .iter()
            .flat_map(|side| side.state.read.iter().map(|id| &side.cx.core.variables[id.0 as usize].name));
        if left.state.is_tangled || right.state.is_tangled {
            Some("what the packet remembers is mixed with the network's state or its length")
        } else if read.any(|name| written.contains(&name)) {
            Some("it reads a switch or network variable that it also writes")
        } else if self.hops_teach() && !self.is_emptiness() {
            // Equal traces must make equal histories: the same copies, as often, and in the same order.
            let is_split = matches!(&right.subject, Subject::Networks(all) if all.len() > 1);
            let may_differ = self.op != Op::Xor || is_split || left.remembers() || right.remembers();
            (may_differ || left.links != right.links)
                .then_some("copies in flight may change what `seen` and `latest` find")
        } else {
            None
        }
    }

    /// Whether the sides, and the blocks of their links, differ only in layout and names.
    pub fn is_written_alike(&mut self) -> bool {
        let [left, right] = self.sides.each_ref().map(|side| {
            let mut shaper = Shaper::new(side.cx.core, &mut self.shop.shapes);
            let is_worth_it =
                side.state.has_questions || !side.state.written.is_empty() || !side.counters.is_empty();
            is_worth_it.then(|| Vec::from_iter(side.roots.iter().map(|&root| shaper.term(root))))
        });
        left.is_some() && left == right
    }

    pub fn translate(&mut self, style: Style) -> Result<[Expr; 2]> {
        let [left, right] = self.sides;
        let values = match self.values.take() {
            Some(known) => known,
            None => [discover(&mut self.shop, left)?, discover(&mut self.shop, right)?],
        };
        let values = self.values.insert(values);
        let [left, right] = [0, 1]
            .map(|index| Translator::new(&mut self.shop, &self.sides[index], &values[index], style).side());
        Ok([left?, right?])
    }

    /// A shortest trace in the difference, on a real frame that is in `inputs`.
    pub fn difference(&mut self, style: Style, inputs: Rel) -> Result<Option<Suspect>> {
        // A copy that is dropped later has still joined the history, and one that never leaves is part of a fate.
        let is_fate = style.shown == Shown::Links;
        let counts_arrivals = style.has_events && (is_fate || self.hops_teach() && !self.is_emptiness());
        let (sides, engine) = (self.translate(style)?, &mut self.shop.engine);
        let [left, right] = sides.map(|side| {
            let side = engine.hide(side)?;

            if counts_arrivals {
                engine.equals(MARK, ARRIVED).and_then(|stops| engine.prefixes(side, stops))
            } else {
                Ok(side)
            }
        });
        let difference = engine.combine(self.op, left?, right?)?;
        self.search(difference, inputs)
    }

    pub fn search(&mut self, expr: Expr, inputs: Rel) -> Result<Option<Suspect>> {
        let Workshop { engine, layout, .. } = &mut self.shop;
        let inputs = layout.real(engine).and_then(|real| engine.and(real, inputs))?;
        let trace =
            jumps(engine, layout).and_then(|jumps| engine.shortest(expr, inputs, &jumps, &layout.liked()))?;
        Ok(trace.map(|Trace { input, records, output }| {
            let marked = |mark| {
                records
                    .iter()
                    .filter(move |(record, _)| record[MARK.0 as usize] == mark)
                    .map(|(_, next)| next)
            };
            Suspect {
                packets: [&input]
                    .into_iter()
                    .chain(marked(PAST))
                    .map(|packet| layout.decode(packet))
                    .collect(),
                history: marked(0).chain([&output]).map(|packet| layout.decode(packet)).collect(),
            }
        }))
    }

    /// Packets on which the sides differ if every answer is no, if every one is yes, or for some other answers.
    pub fn suspects(&mut self, shown: Shown, known: Option<Suspect>) -> Result<Vec<Suspect>> {
        let mut suspects = Vec::new();
        for (low, high) in [(0, 0), (1, 1), (0, 1)] {
            let Workshop { engine, layout, .. } = &mut self.shop;
            let answers = layout.questions().into_iter().map(|var| engine.between(var, low, high));
            let answers = answers.collect::<Result<Vec<_>>>()?;
            let inputs = engine.compose_all(&answers)?;
            suspects.extend(self.difference(Style { shown, has_events: false }, inputs)?);
        }
        suspects.extend(known);
        // Sides that differ only in their writes have no trace to suggest, so any packet that gets through is tried.
        for side in self.translate(Style { shown: Shown::Links, has_events: false })? {
            let side = self.shop.engine.hide(side)?;
            suspects.extend(self.search(side, Rel::ID)?);
        }
        suspects.dedup();
        Ok(suspects)
    }
}
