//! Runs statements. A term is worked out when a statement first needs it.

use super::syntax::{Action, Node, NodeId, Statement, decode, encode};
use super::{Event, Script};
use crate::check::{Budget, Decision, Evidence, Finding, Outcome, Undecided};
use crate::netkat::{Engine, Expr, Op, Rel, Result, Trace};
use crate::options::descend;

/// A statement is shown up to this many bytes. Generated ones can fill a megabyte.
const LONGEST_TEXT: usize = 200;

pub(super) struct Runner<'a> {
    pub script: &'a Script,
    budget: &'a Budget<'a>,
    pub engine: Engine<'a>,
    values: Vec<Option<Expr>>,
}

impl<'a> Runner<'a> {
    pub fn new(script: &'a Script, budget: &'a Budget<'a>) -> Self {
        Self { script, budget, engine: Engine::new(budget), values: vec![None; script.syntax.size()] }
    }

    pub fn run(&mut self, statement: &Statement) -> Option<Event> {
        let sources = &self.script.sources;
        let place = sources.line(statement.span);
        let (file, line) = (&sources.file(place.file).name, place.line);
        let event = match statement.action {
            Action::Check(left, are_equal, right) => {
                let decision = self.with_room(|this| this.compare(left, right));
                let decision = if are_equal { decision } else { decision.map(Finding::negated) };
                Ok(Event::Checked(Outcome::new(file.clone(), line, &self.text(statement), decision)))
            }
            Action::PrintInteger(integer) => Ok(Event::Printed(integer.to_string())),
            Action::Print(term) => self.with_room(|this| this.show(term)).map(Event::Printed),
            Action::Draw(..) if !self.script.draws => return None,
            Action::Draw(name, term) => {
                let name = sources.text(name).to_owned();
                self.with_room(|this| this.draw(&name, term)).map(|dot| Event::Drawn { name, dot })
            }
        };
        Some(
            event
                .unwrap_or_else(|Undecided(why)| Event::Skipped(format!("{file}:{line} was skipped: {why}"))),
        )
    }

    /// Statements share an engine, but none runs out of memory because of what earlier ones left in it.
    fn with_room<T>(&mut self, work: impl Fn(&mut Self) -> Result<T>) -> Result<T> {
        self.budget.poll(0, || "the next statement".into())?;
        let was_used = self.engine.bytes() > 0;
        work(self).or_else(|undecided| {
            *self = Self::new(self.script, self.budget);
            if was_used { self.with_room(work) } else { Err(undecided) }
        })
    }

    /// The statement as written, and the values of the loops around it.
    fn text(&self, statement: &Statement) -> String {
        let Script { sources, syntax, .. } = self.script;
        let whole = sources.text(statement.span);
        let shown = &whole[..whole.floor_char_boundary(LONGEST_TEXT)];
        let lines = shown.lines().map(|line| line.split_once("--").map_or(line, |(code, _)| code));
        let mut text = Vec::from_iter(lines).join(" ") + if shown.len() < whole.len() { " ..." } else { "" };
        let rounds = std::iter::successors(statement.round, |round| syntax.rounds[round.0].2);
        let each = rounds
            .map(|round| syntax.rounds[round.0])
            .map(|(name, value, _)| format!("{} = {value}", sources.text(name)));
        let mut bindings: Vec<String> = each.collect();
        bindings.reverse();
        if !bindings.is_empty() {
            text += &format!(" ({})", bindings.join(", "));
        }
        text
    }

    fn compare(&mut self, left: NodeId, right: NodeId) -> Decision {
        let (left, right) = (self.value(left)?, self.value(right)?);
        let difference = self.engine.combine(Op::Xor, left, right)?;
        let zeros = vec![encode(0); self.script.syntax.fields.len()];
        let Some(trace) = self.engine.shortest(difference, Rel::ID, &[], &zeros)? else {
            return Ok(Finding::new(true, []));
        };
        let side = if self.engine.accepts(left, &trace)? { "left" } else { "right" };
        let summary = format!("only the {side} side has this trace: {}", self.show_trace(&trace));
        Ok(Finding::new(false, [Evidence { summary, packets: Vec::new() }]))
    }

    /// The trace as a term that has no other: tests for the input, and then what changes.
    fn show_trace(&self, trace: &Trace) -> String {
        let fields = &self.script.syntax.fields;
        let tests =
            fields.iter().zip(&trace.input).map(|(name, &value)| format!("@{name}={}", decode(value)));
        let (mut parts, mut before) = (Vec::from_iter(tests), &trace.input);
        for packet in trace.records.iter().map(|(packet, _)| packet).chain([&trace.output]) {
            let changed = fields.iter().zip(packet.iter().zip(before)).filter(|(_, (new, old))| new != old);
            parts.extend(changed.map(|(name, (&value, _))| format!("@{name}←{}", decode(value))));
            parts.push("δ".into());
            before = packet;
        }
        parts.pop();
        if parts.is_empty() { "⊤".into() } else { parts.join("⋅") }
    }

    pub fn value(&mut self, id: NodeId) -> Result<Expr> {
        if let Some(known) = self.values[id.0 as usize] {
            return Ok(known);
        }
        let value = descend(|| self.work_out(id))?;
        Ok(*self.values[id.0 as usize].insert(value))
    }

    fn work_out(&mut self, id: NodeId) -> Result<Expr> {
        let rel = match self.script.syntax[id] {
            Node::Drop => Rel::EMPTY,
            Node::Id => Rel::ID,
            Node::Dup => return Ok(Expr::DUP),
            Node::Between(field, low, high) => self.engine.between(field, low, high)?,
            Node::Assign(field, value) => self.engine.assign(field, value)?,
            Node::Seq(ref parts) => return self.values(parts).and_then(|parts| self.engine.sequence(&parts)),
            Node::Union(ref parts) => return self.values(parts).and_then(|parts| self.engine.sum(parts)),
            Node::Star(body) => return self.value(body).and_then(|body| self.engine.star(body)),
            Node::Join(op, a, b) => {
                let (a, b) = (self.value(a)?, self.value(b)?);
                return self.engine.combine(op, a, b);
            }
            Node::Not(inner) => self.outputs(inner).and_then(|set| self.engine.not(set))?,
            Node::Forward(inner) => self.outputs(inner)?,
            Node::Backward(inner) => self.value(inner).and_then(|inner| self.engine.backward(inner))?,
            Node::Exists(field, inner) => {
                self.outputs(inner).and_then(|set| self.engine.exists(field, set))?
            }
            Node::Forall(field, inner) => {
                self.outputs(inner).and_then(|set| self.engine.forall(field, set))?
            }
        };
        self.engine.leaf(rel)
    }

    fn values(&mut self, parts: &[NodeId]) -> Result<Vec<Expr>> {
        parts.iter().map(|&part| self.value(part)).collect()
    }

    fn outputs(&mut self, id: NodeId) -> Result<Rel> {
        let value = self.value(id)?;
        match self.engine.as_leaf(value) {
            Some(set) if self.script.syntax.is_test(id) => Ok(set),
            _ => self.engine.forward(value),
        }
    }
}
