//! Seeded random programs, as source text. Their values come from the same pools as random frames do.

mod stateful;

use std::fmt::Write;

use fastrand::Rng;
use tagline_compiler::{Field, Location};

use crate::{pick, pool, random_value};
pub use stateful::{random_of_any_shape, random_stateful};

/// Which parts of the language a random program may use.
#[derive(Clone, Debug)]
pub struct Grammar {
    /// The fields to test, and to assign where a switch can. Each program draws on a few of them.
    pub fields: Vec<Field>,
    /// Whether tests may have masks, prefixes and ranges.
    pub has_masks: bool,
    /// Whether there are local variables.
    pub has_locals: bool,
    /// Whether there are queries and pipes.
    pub has_sinks: bool,
    /// Whether there are temporal operators, `dup` and slices.
    pub has_past: bool,
    /// Whether there are packet variables, and blocks on links. Only networks have them.
    pub has_variables: bool,
    /// Whether there are `seen` and `latest`.
    pub has_history: bool,
    /// Whether those may be about deliveries.
    pub has_deliveries: bool,
    /// Whether their conditions keep to the fields of packets.
    pub is_first_order: bool,
    /// Whether there are switch and network variables, and `length`.
    pub has_shared: bool,
}

impl Grammar {
    /// All that a policy for one switch can use.
    pub fn stateless() -> Self {
        let fields = Field::ALL.iter().copied().filter(|field| field.is_optional()).collect();
        Self {
            fields,
            has_masks: true,
            has_locals: true,
            has_sinks: true,
            has_past: false,
            has_variables: false,
            has_history: false,
            has_deliveries: false,
            is_first_order: false,
            has_shared: false,
        }
    }

    /// All that a policy for one switch can use, and what a network remembers between packets.
    pub fn stateful() -> Self {
        Self { has_history: true, has_deliveries: true, has_shared: true, ..Self::stateless() }
    }

    /// The same, and what a packet knows of its past.
    pub fn temporal() -> Self {
        Self { has_past: true, ..Self::stateless() }
    }
}

/// A random program and the ports at which hosts can send to it.
#[derive(Clone, Debug)]
pub struct RandomProgram {
    /// The source text.
    pub text: String,
    /// Ports where no link ends.
    pub entries: Vec<Location>,
}

/// A policy for switch 1, which has the ports 1 to 4.
pub fn random_policy(rng: &mut Rng, grammar: &Grammar) -> RandomProgram {
    let mut writer = Writer::new(rng, grammar, 1);
    let policy = writer.policy(4);
    writer.at_one_switch(&policy)
}

/// Two to five switches with random links, and a policy that runs at each. Most packets get somewhere.
pub fn random_network(rng: &mut Rng, grammar: &Grammar) -> RandomProgram {
    let switches = rng.u64(2..=5);
    let mut writer = Writer::new(rng, grammar, switches);
    let topology = writer.topology();
    let forward = writer.forwarding();
    let policy = match writer.rng.u8(..6) {
        0 => writer.policy(3),
        1 => format!("{forward} + {}; {}", writer.condition(), writer.last_step()),
        2 => format!("{}; {forward}", writer.policy(2)),
        3 => format!("{forward}; (if {} then {} else id)", writer.condition(), writer.policy(1)),
        4 => format!("if {} then {} else {forward}", writer.condition(), writer.policy(2)),
        _ => {
            let rows: String =
                (0..3).map(|_| format!("{} -> {},\n", writer.condition(), writer.change())).collect();
            format!("first {{ {rows} true -> id }}; {forward}")
        }
    };
    RandomProgram { text: format!("{topology}policy {policy}"), entries: writer.entries() }
}

/// The same kind of network, with a policy that has links and so describes whole paths.
pub fn random_paths(rng: &mut Rng, grammar: &Grammar) -> RandomProgram {
    let switches = rng.u64(2..=4);
    let mut writer = Writer::new(rng, grammar, switches);
    let topology = writer.topology();
    let policy = if writer.rng.u8(..4) == 0 {
        let links: Vec<String> = writer.links.iter().map(|(from, to)| format!("{from} => {to}")).collect();
        let hop = format!("{}; {}", writer.change(), writer.forwarding());
        format!("({hop}; ({}))*; {hop}", links.join(" + "))
    } else {
        let start = writer.rng.u64(1..=switches);
        let paths: Vec<String> = (0..writer.rng.u8(1..=4)).map(|_| writer.path(start, 3)).collect();
        let link = writer.links[0];
        format!("{}\n+ {} => {}; port := 1", paths.join("\n+ "), link.0, link.1)
    };
    RandomProgram { text: format!("{topology}policy {policy}"), entries: writer.entries() }
}

struct Writer<'a> {
    rng: &'a mut Rng,
    grammar: &'a Grammar,
    fields: Vec<Field>,
    switches: u64,
    links: Vec<(Location, Location)>,
    /// The local variables in scope: the field whose values each holds, and whether it can be assigned.
    locals: Vec<(Field, bool)>,
    /// How many more temporal operators there may be. Each can double the number of states.
    operators_left: u8,
    /// How many more earlier packets may be named.
    searches_left: u8,
    /// The earlier packets in scope.
    found: Vec<u8>,
}

impl<'a> Writer<'a> {
    fn new(rng: &'a mut Rng, grammar: &'a Grammar, switches: u64) -> Self {
        // With few fields, tests and assignments meet each other often.
        let mut fields: Vec<Field> = (0..rng.u8(1..=4)).map(|_| pick(rng, &grammar.fields)).collect();
        if fields.contains(&Field::VlanPcp) && grammar.fields.contains(&Field::VlanId) {
            fields.push(Field::VlanId);
        }
        Self {
            rng,
            grammar,
            fields,
            switches,
            links: Vec::new(),
            locals: Vec::new(),
            operators_left: 6,
            searches_left: 4,
            found: Vec::new(),
        }
    }

    fn topology(&mut self) -> String {
        let variables = if self.grammar.has_variables {
            "packet var cost = 0\npacket var rate = max\npacket var left = 3\n"
        } else {
            ""
        };
        let mut text = format!("{variables}{}topology {{\n", self.declarations());
        for (switch, address) in (1..=self.switches).zip(pool(Field::Ip4Dst)) {
            let address = Field::Ip4Dst.show(*address);
            let _ = writeln!(text, "  host h{switch} ip {address}\n  link h{switch} -- {switch}@1");
        }
        let mut next_port = vec![2; self.switches as usize + 1];
        let mut new_port = |switch: u64| {
            next_port[switch as usize] += 1;
            Location::new(switch, next_port[switch as usize] - 1)
        };
        for switch in 2..=self.switches + self.rng.u64(..2) {
            let near = new_port(switch.min(self.switches));
            let far = new_port(self.rng.u64(1..switch));
            if self.rng.u8(..6) > 0 {
                let _ = writeln!(text, "  link {near} -- {far}{}", self.block());
                self.links.extend([(near, far), (far, near)]);
                continue;
            }
            let third = new_port(self.rng.u64(1..=self.switches));
            for (from, to) in [(near, far), (far, near), (near, third), (third, far)] {
                let _ = writeln!(text, "  link {from} -> {to}");
                self.links.push((from, to));
            }
        }
        text + "}\n"
    }

    fn block(&mut self) -> String {
        if !self.grammar.has_variables {
            return String::new();
        }
        let more = match self.rng.u8(..4) {
            0 if self.grammar.has_shared
                && let Some(test) = self.stateful_test() =>
            {
                test
            }
            0 => self.comparison(),
            1 => "left -= 1".to_owned(),
            _ => format!("rate := min(rate, {})", self.rng.u8(..6)),
        };
        format!(" {{ cost += {}; {more} }}", self.rng.u8(..4))
    }

    /// Only `left` is ever subtracted from or compared with another, and it stays small, so states are few.
    fn comparison(&mut self) -> String {
        let (variable, operator) = (
            pick(self.rng, &["cost", "cost", "rate", "left"]),
            pick(self.rng, &["=", "!=", "<", "<=", ">", ">="]),
        );
        match variable {
            "left" if self.rng.bool() => format!("left {operator} (4 - left)"),
            _ => format!("{variable} {operator} {}", self.rng.u8(..7)),
        }
    }

    /// None of these can go on making new values under a `*`.
    fn computation(&mut self) -> String {
        let choices = [
            "left -= 1",
            "left := min(cost / 2, 3)",
            "rate := max(left, 1)",
            "cost := (left * 2 + 1)",
            "left := (3 - min(rate, 9))",
        ];
        pick(self.rng, &choices).to_owned()
    }

    fn entries(&self) -> Vec<Location> {
        (1..=self.switches).flat_map(|switch| [1, 1, 9].map(|port| Location::new(switch, port))).collect()
    }

    /// Something that mostly takes packets to hosts.
    fn forwarding(&mut self) -> String {
        let otherwise = self.rng.u64(1..=self.switches);
        let known: Vec<String> = (1..=self.switches).map(|host| format!("h{host}")).collect();
        let routed = format!(
            "(if ip4Dst in {{{}}} then route else (ip4Dst := h{otherwise}; route))",
            known.join(", ")
        );
        let routed = if self.grammar.has_variables && self.rng.bool() {
            routed.replace("route", "route(cost)")
        } else {
            routed
        };
        match self.rng.u8(..8) {
            0 => "flood".to_owned(),
            1 | 2 if self.grammar.has_past => {
                let (entry, other) = (self.predicate(1), self.change());
                let red = format!("slice(\"red\", {entry}, {routed}, port = 1)");
                format!("({red} + slice(\"blue\", not ({entry}), {other}; {routed}, port = 1))")
            }
            3 => {
                let rows = (1..=self.switches)
                    .map(|switch| format!("switch = {switch}; port := {}", self.rng.u8(1..=3)));
                format!("({})", rows.collect::<Vec<_>>().join(" + "))
            }
            _ => routed,
        }
    }

    /// A policy with links that starts at this switch.
    fn path(&mut self, switch: u64, depth: u8) -> String {
        let ways: Vec<_> = self.links.iter().copied().filter(|(from, _)| from.switch.0 == switch).collect();
        match self.rng.u8(..8) {
            _ if depth == 0 || ways.is_empty() => self.last_step(),
            0 => format!("({} + {})", self.path(switch, depth - 1), self.path(switch, depth - 1)),
            1 => format!(
                "(if {} then {} else ({}))",
                self.condition(),
                self.path(switch, depth - 1),
                self.path(switch, depth - 1)
            ),
            2 if self.grammar.has_locals => self.bind(|this| this.path(switch, depth)),
            3 => format!("{}; {}", self.policy(1), self.path(switch, depth)),
            4 => format!("{}; {}", self.change(), self.path(switch, depth)),
            _ => {
                let (from, to) = pick(self.rng, &ways);
                format!("port := {}; {from} => {to}; {}", from.port, self.path(to.switch.0, depth - 1))
            }
        }
    }

    fn last_step(&mut self) -> String {
        match self.rng.u8(..4) {
            0 if self.grammar.has_sinks => self.sink(),
            1 => format!("{}; port := 1", self.change()),
            _ => format!("port := {}", pick(self.rng, &[1, 1, 9])),
        }
    }

    fn sink(&mut self) -> String {
        format!(
            "port := {}(\"{}\")",
            pick(self.rng, &["query", "query", "pipe"]),
            pick(self.rng, &["a", "b"])
        )
    }

    fn change(&mut self) -> String {
        if let Some(change) = self.stateful_change() {
            return change;
        }
        if self.grammar.has_variables && self.rng.bool() {
            return self.computation();
        }
        let field = pick(self.rng, &self.fields);
        if field.is_assignable() { format!("{field} := {}", self.value(field)) } else { "id".to_owned() }
    }

    fn policy(&mut self, depth: u8) -> String {
        let Some(depth) = depth.checked_sub(1) else { return self.step() };
        match self.rng.u8(..20) {
            0..=4 => format!("({}\n+ {})", self.policy(depth), self.policy(depth)),
            5..=9 => format!("({};\n{})", self.policy(depth), self.policy(depth)),
            10..=12 => {
                format!("(if {} then {} else {})", self.predicate(2), self.policy(depth), self.policy(depth))
            }
            13..=14 => {
                let rows = (0..self.rng.u8(..6))
                    .map(|_| format!("{} -> {},\n", self.predicate(1), self.policy(depth / 2)));
                format!("first {{ {} }}", rows.collect::<String>())
            }
            19 if self.grammar.has_history
                && let Some(choice) = self.choice(depth) =>
            {
                choice
            }
            15 => format!("({})*", self.policy(depth.min(2))),
            16 => format!("(while {} do ({}))", self.predicate(1), self.policy(depth.min(1))),
            17 if self.grammar.has_locals => self.bind(|this| this.policy(depth + 1)),
            18 => format!("(for p in 2..3 do (port := p; {}))", self.policy(depth)),
            _ => self.step(),
        }
    }

    fn bind(&mut self, body: impl FnOnce(&mut Self) -> String) -> String {
        let field = if self.rng.bool() { Field::Port } else { pick(self.rng, &self.fields) };
        let source = if self.rng.bool() { field.to_string() } else { self.value(field) };
        let (name, is_mutable) = (self.locals.len(), self.rng.bool());
        self.locals.push((field, is_mutable));
        let body = body(self);
        self.locals.pop();
        format!("({} `m{name} := {source} in {body})", if is_mutable { "var" } else { "let" })
    }

    fn step(&mut self) -> String {
        let local = self.rng.usize(..self.locals.len().max(1));
        match (self.rng.u8(..20), self.locals.get(local).copied()) {
            (0..=4, _) => format!("port := {}", self.rng.u8(1..=4)),
            (5..=7, _) => format!("filter {}", self.predicate(1)),
            (8, _) if self.grammar.has_sinks => self.sink(),
            (9, _) => pick(self.rng, &["id", "drop", "flood"]).to_owned(),
            (10..=11, _) if self.grammar.has_past => "dup".to_owned(),
            (12..=14, Some((field, true))) => format!("`m{local} := {}", self.value(field)),
            _ => self.change(),
        }
    }

    /// A predicate that is about the past, if the grammar has one.
    fn condition(&mut self) -> String {
        if self.grammar.has_past { self.temporal(2) } else { self.predicate(2) }
    }

    fn temporal(&mut self, depth: u8) -> String {
        let Some(left) = self.operators_left.checked_sub(1) else { return self.test() };
        self.operators_left = left;
        let operator = pick(self.rng, &["last", "weaklast", "ever", "ever", "always", "since", "backto"]);
        let found = std::mem::take(&mut self.found);
        let formula = match operator {
            "since" | "backto" => format!("{operator}({}, {})", self.predicate(depth), self.predicate(depth)),
            _ => format!("{operator}({})", self.predicate(depth)),
        };
        self.found = found;
        formula
    }

    fn predicate(&mut self, depth: u8) -> String {
        let Some(depth) = depth.checked_sub(1) else { return self.test() };
        match self.rng.u8(..10) {
            0..=1 => format!("({} and {})", self.predicate(depth), self.predicate(depth)),
            2..=3 => format!("({} or {})", self.predicate(depth), self.predicate(depth)),
            4..=5 => format!("not {}", self.predicate(depth)),
            6..=7 if self.grammar.has_past => self.temporal(depth),
            _ => self.test(),
        }
    }

    fn test(&mut self) -> String {
        if let Some(test) = self.stateful_test() {
            return test;
        }
        if self.grammar.has_variables && self.rng.bool() {
            return self.comparison();
        }
        let operator = pick(self.rng, &["=", "=", "!="]);
        let local = self.rng.usize(..self.locals.len().max(1));
        match (self.rng.u8(..12), self.locals.get(local).copied()) {
            (0..=1, _) => format!("port {operator} {}", self.rng.u8(1..=4)),
            (2..=4, _) if self.switches > 1 => {
                format!("switch {operator} {}", self.rng.u64(1..=self.switches))
            }
            (5, _) if self.grammar.has_past => {
                pick(self.rng, &["start", "start", "inslice", "inslice(\"red\")"]).to_owned()
            }
            (6..=9, Some((field, _))) => format!("`m{local} {operator} {}", self.value(field)),
            _ => {
                let field = pick(self.rng, &self.fields);
                format!("{field} {operator} {}", self.pattern(field))
            }
        }
    }

    fn value(&mut self, field: Field) -> String {
        field.show(self.number(field)).to_string()
    }

    fn number(&mut self, field: Field) -> u128 {
        if matches!(field, Field::Port | Field::Switch) {
            self.rng.u128(1..=4)
        } else {
            random_value(self.rng, field)
        }
    }

    fn pattern(&mut self, field: Field) -> String {
        let (a, b) = (self.number(field), self.number(field));
        match (self.rng.u8(..8), field) {
            (0, _) => format!("{{{}, {}}}", field.show(a), field.show(b)),
            _ if !self.grammar.has_masks => self.value(field),
            (1, _) => format!("{}..{}", field.show(a.min(b)), field.show(a.max(b))),
            (2..=4, Field::Ip4Src | Field::Ip4Dst | Field::Ip6Src | Field::Ip6Dst) => {
                format!("{}/{}", field.show(a), self.rng.u32(..=field.bits()))
            }
            (2..=4, Field::EthSrc | Field::EthDst | Field::TcpFlags) => {
                let any = self.rng.u128(..);
                let mask = pick(self.rng, &[1, 2, 0x12, 1 << 40, 0xffff_ff00_0000, any]) & field.all_ones();
                format!("{}/{}", field.show(a), field.show(mask))
            }
            _ => self.value(field),
        }
    }
}
