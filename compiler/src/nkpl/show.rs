//! Terms as text, for `print`, and as graphs, for `graphviz`.

use std::fmt::Write;

use super::run::Runner;
use super::syntax::{Node, NodeId, decode};
use crate::netkat::{Branch, Op, Rel, Result};
use crate::options::descend;
use crate::term::Interner;

/// Text can be exponentially longer than the term that it spells out, so it ends after this many bytes.
const LONGEST_PRINT: usize = 1 << 20;

impl Runner<'_> {
    /// The term as NKPL, with each part that has no `δ` in its normal form.
    pub fn show(&mut self, term: NodeId) -> Result<String> {
        let mut text = String::new();
        self.write_term(term, false, &mut text)?;
        if text.len() > LONGEST_PRINT {
            text.replace_range(text.floor_char_boundary(LONGEST_PRINT).., " ...");
        }
        Ok(text)
    }

    fn write_term(&mut self, term: NodeId, is_operand: bool, text: &mut String) -> Result<()> {
        let value = self.value(term)?;
        if let Some(rel) = self.engine.as_leaf(value) {
            return self.write_rel(rel, is_operand, text);
        }
        let (parts, between, after) = match &self.script.syntax[term] {
            Node::Seq(parts) => (&parts[..], "⋅", ""),
            Node::Union(parts) => (&parts[..], " ∪ ", ""),
            Node::Join(Op::And, a, b) => (&[*a, *b][..], " ∩ ", ""),
            Node::Join(Op::Minus, a, b) => (&[*a, *b][..], " ∖ ", ""),
            Node::Join(_, a, b) => (&[*a, *b][..], " ⊕ ", ""),
            Node::Star(body) => (&[*body][..], "", "⋆"),
            _ => (&[][..], "", "δ"),
        };
        let is_bracketed = is_operand && after.is_empty();
        text.extend(is_bracketed.then_some('('));
        for (place, &part) in parts.iter().enumerate() {
            if text.len() <= LONGEST_PRINT {
                text.extend((place > 0).then_some(between));
                descend(|| self.write_term(part, true, text))?;
            }
        }
        text.extend([after].into_iter().chain(is_bracketed.then_some(")")));
        Ok(())
    }

    fn write_rel(&mut self, rel: Rel, is_operand: bool, text: &mut String) -> Result<()> {
        let ways = self.ways(rel)?;
        if ways.is_empty() {
            text.push(if rel.is_empty() { '⊥' } else { '⊤' });
            return Ok(());
        }
        let is_simple = matches!(&ways[..], [(way, Rel::ID)] if !way.contains('⋅'));
        let is_bracketed = is_operand && !is_simple;
        text.extend(is_bracketed.then_some('('));
        for (place, (way, rest)) in ways.into_iter().enumerate() {
            if text.len() > LONGEST_PRINT {
                break;
            }
            text.extend((place > 0).then_some(" ∪ ").into_iter().chain([way.as_str()]));
            if rest != Rel::ID {
                text.push('⋅');
                descend(|| self.write_rel(rest, true, text))?;
            }
        }
        text.extend(is_bracketed.then_some(')'));
        Ok(())
    }

    /// Each thing that a relation does with its first field, as NKPL, and the relation that follows.
    fn ways(&mut self, rel: Rel) -> Result<Vec<(String, Rel)>> {
        let Some((var, branches)) = self.engine.branches(rel) else { return Ok(Vec::new()) };
        let name = self.script.syntax.field_name(var);
        // The first interval and the last hold the values that the script never names, so they act alike.
        let usual = &branches[0];
        let is_usual = |branch: &Branch| {
            let own = usual.moves.iter().find(|&&(value, _)| (value, value) == (branch.low, branch.high));
            match own {
                None => (branch.keep, &branch.moves) == (usual.keep, &usual.moves),
                Some(own) => {
                    usual.keep.is_empty()
                        && branch.keep == own.1
                        && usual.moves.iter().filter(|&other| other != own).eq(branch.moves.iter())
                }
            }
        };
        let test = |branch: &Branch, is_wanted| match (decode(branch.low), decode(branch.high)) {
            (low, high) if low == high => format!("@{name}{}{low}", if is_wanted { '=' } else { '≠' }),
            (low, high) => format!("{}(rangesum @{name} {low}..{high})", if is_wanted { "" } else { "¬" }),
        };
        let special = Vec::from_iter(branches.iter().filter(|branch| !is_usual(branch)));
        let others = Vec::from_iter(special.iter().map(|branch| test(branch, false))).join("⋅");
        let mut ways = Vec::new();
        for (test, branch) in
            special.iter().map(|&branch| (test(branch, true), branch)).chain([(others, usual)])
        {
            let then = if test.is_empty() { "" } else { "⋅" };
            let kept = if test.is_empty() { "⊤" } else { &test };
            ways.extend((!branch.keep.is_empty()).then(|| (kept.to_owned(), branch.keep)));
            for &(value, rest) in branch.moves.iter() {
                self.engine.hold(test.len())?;
                ways.push((format!("{test}{then}@{name}←{}", decode(value)), rest));
            }
        }
        Ok(ways)
    }

    /// The term's automaton, and beside it the diagrams of its transitions and outputs.
    pub fn draw(&mut self, name: &str, term: NodeId) -> Result<String> {
        let value = self.value(term)?;
        let (states, mut rels) = (self.engine.states(value)?, Interner::default());
        let title = name.replace('\\', r"\\").replace(char::is_control, " ");
        let mut dot = format!("digraph nkpl {{\n  label=\"{title}\"\n  subgraph cluster_automaton {{\n");
        dot += "    label=\"automaton\"\n    start [shape=point]\n    start -> q0\n";
        for (index, &state) in states.iter().enumerate() {
            let _ = match self.engine.output(state)? {
                Rel::EMPTY => writeln!(dot, "    q{index} [shape=circle]"),
                output => {
                    let (number, _) = rels.insert_full(output);
                    writeln!(dot, "    q{index} [shape=doublecircle, xlabel=\"r{number}\"]")
                }
            };
            for &(next, rel) in self.engine.transitions(state)?.iter() {
                let (next, (number, _)) = (states.get_index_of(&next).unwrap_or(0), rels.insert_full(rel));
                let _ = writeln!(dot, "    q{index} -> q{next} [label=\"r{number}\"]");
            }
        }
        dot += "  }\n  subgraph cluster_relations {\n    label=\"relations\"\n";
        let mut done = 0;
        while let Some(&rel) = rels.get_index(done) {
            let _ = writeln!(
                dot,
                "    r{done} [shape=box{}]",
                if rel == Rel::ID { format!(", label=\"r{done} = ⊤\"") } else { String::new() }
            );
            for (way, rest) in self.ways(rel)? {
                let _ = writeln!(dot, "    r{done} -> r{} [label=\"{way}\"]", rels.insert_full(rest).0);
            }
            done += 1;
        }
        Ok(dot + "  }\n}\n")
    }
}
