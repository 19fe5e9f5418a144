//! Builds the topology from its declaration, and completes it from the policy.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use super::value::{Scalar, Value};
use super::{Core, Elaborator, mistyped};
use crate::error::{ErrorKind, Problem, Result};
use crate::load::DeclaredTopology;
use crate::syntax::ast::{ExprId, ExprKind, TopologyItem};
use crate::term::{Pred, Term, TermId};
use crate::topology::added_by;
use crate::{Field, Options, SwitchId};

/// A test on a wider range of switches than this says "any of them" rather than naming them.
const MOST_TESTED_SWITCHES: u128 = 4096;

impl Elaborator<'_> {
    pub fn declare_topology(&mut self, declared: &DeclaredTopology) -> Result<()> {
        let items = match declared {
            DeclaredTopology::Inline(items) => items,
            DeclaredTopology::Read(graph, block) => {
                self.topology.clone_from(&graph.0);
                let Some(block) = *block else { return Ok(()) };
                for link in &graph.1 {
                    let (term, span) =
                        (self.link_block(block, Some(link.attributes.clone()))?, self.span(block));
                    link.ends.iter().try_for_each(|&from| self.topology.set_block(from, term, span))?;
                }
                return Ok(());
            }
        };
        let mut switches = 0;
        for item in items {
            match *item {
                TopologyItem::Switch { name, id, ports } => {
                    switches += 1;
                    self.declare_switch(name, id, ports, SwitchId(switches))?;
                }
                TopologyItem::Host { name, ip, mac } => {
                    let ip = ip.map(|ip| self.field_value(Field::Ip4Src, ip)).transpose()?;
                    let mac = mac.map(|mac| self.field_value(Field::EthSrc, mac)).transpose()?;
                    let (ip, mac) = (ip.map(|ip| Ipv4Addr::from_bits(ip as u32)), mac.map(|mac| mac as u64));
                    self.topology.declare_host(self.sources.text(name), ip, mac, name)?;
                }
                TopologyItem::Link { .. } => {}
            }
        }
        for item in items {
            if let TopologyItem::Link { from, to, is_two_way, block } = *item {
                self.declare_link(from, to, is_two_way, block)?;
            }
        }
        Ok(())
    }

    fn declare_switch(
        &mut self,
        name: ExprId,
        id: Option<ExprId>,
        ports: Option<ExprId>,
        place: SwitchId,
    ) -> Result<()> {
        let text = matches!(self.module.ast[name].kind, ExprKind::Name).then(|| self.text(name));
        let id = match (text, id) {
            (None, Some(id)) => {
                return Err(mistyped(self.span(id), "a switch that has a number needs no `id`"));
            }
            (None, None) => SwitchId(self.field_value(Field::Switch, name)? as u64),
            (Some(_), Some(id)) => SwitchId(self.field_value(Field::Switch, id)? as u64),
            (Some(_), None) => place,
        };
        let mut numbers = Vec::new();
        if let Some(ports) = ports {
            for member in self.members(ports)?.1 {
                let Value::Scalar(port) = member else {
                    return Err(member.mismatch("a port", self.span(ports)));
                };
                numbers.push(self.physical_port(port, self.span(ports))?);
            }
        }
        let span = self.span(name);
        self.topology.declare_switch(id, text, span)?.ports.extend(numbers);
        Ok(())
    }

    fn declare_link(
        &mut self,
        from: ExprId,
        to: ExprId,
        is_two_way: bool,
        block: Option<ExprId>,
    ) -> Result<()> {
        let (from_span, to_span) = (self.span(from), self.span(to));
        let span = from_span.to(to_span);
        match (self.evaluate(from)?, self.evaluate(to)?) {
            (Value::Location(a), Value::Location(b)) => {
                let place = block.map_or(span, |block| self.span(block));
                let term = block.map_or(Ok(TermId::ID), |block| self.link_block(block, None))?;
                if is_two_way {
                    self.topology.join((a, from_span), (b, to_span))?;
                    self.topology.set_block(b, term, place)?;
                } else {
                    self.topology.join_one_way(a, b, span)?;
                }
                self.topology.set_block(a, term, place)
            }
            (Value::Scalar(Scalar::Host(host)), Value::Location(at))
            | (Value::Location(at), Value::Scalar(Scalar::Host(host))) => {
                if !is_two_way {
                    return Err(mistyped(span, "a host's link goes both ways").help("write `--`"));
                }
                if let Some(block) = block {
                    return Err(mistyped(self.span(block), "only a link between switches can have a block"));
                }
                self.topology.attach(host, at, span)
            }
            (Value::Location(_) | Value::Scalar(Scalar::Host(_)), other) => {
                Err(other.mismatch("a switch's port, such as `1@2`", to_span))
            }
            (other, _) => Err(other.mismatch("a host, or a switch's port such as `1@2`", from_span)),
        }
    }
}

impl Core {
    /// Adds the policy's own links and, without a declared topology, the switches that it runs on. Then checks
    /// that a switch can run each term.
    pub(super) fn complete_topology(&mut self, is_declared: bool, options: &Options) -> Result<()> {
        let (terms, preds) = self.terms.reachable(self.policy);
        for &term in &terms {
            let refused =
                |kind, message: String| Problem::new(kind, message).at(self.provenance.terms[&term]);
            match self.terms[term] {
                Term::Link(from, to, _) => {
                    self.topology.join_one_way(from, to, self.provenance.terms[&term])?
                }
                Term::Assign(field, ..) if !field.is_assignable() => {
                    return Err(refused(ErrorKind::Type, format!("a switch cannot assign `{field}`")));
                }
                Term::Network(_) | Term::Ends(_) => {
                    return Err(refused(
                        ErrorKind::Type,
                        "only a check can use this; a switch cannot run it".into(),
                    ));
                }
                Term::Route(..) if self.topology.hosts.is_empty() => {
                    return Err(refused(ErrorKind::Topology, "`route` needs a topology with hosts".into()));
                }
                Term::Route(Some(counter), _) => {
                    let mut blocks = self.topology.blocks.values();
                    if let Some(&(_, span)) =
                        blocks.find(|(block, _)| added_by(*block, counter, &self.terms).is_none())
                    {
                        let message = "`route` needs each link to add a constant to this variable".to_owned();
                        return Err(refused(ErrorKind::Type, message).also(span, "this does something else"));
                    }
                }
                _ => {}
            }
        }
        if is_declared && !self.topology.switches.is_empty() {
            return Ok(());
        }
        let mut switches: BTreeSet<SwitchId> = self.topology.switches.keys().copied().collect();
        for pred in preds {
            if let Pred::Test(Field::Switch, pattern) = self.terms[pred]
                && let Some((low, high)) = pattern.as_range(Field::Switch)
                && high - low < MOST_TESTED_SWITCHES
            {
                switches.extend((low..=high).map(|id| SwitchId(id as u64)));
            }
        }
        self.topology.mentioned = Some(switches);
        self.topology.invite(&options.switches);
        Ok(())
    }
}
