//! The parts of random programs that remember earlier packets, or use switch and network variables.

use fastrand::Rng;
use tagline_compiler::{Field, Location, Options, Program};

use super::{Grammar, RandomProgram, Writer, random_network, random_paths, random_policy};
use crate::pick;

/// A program of any shape that uses what `grammar` allows, has state, and compiles quickly.
pub fn random_stateful(rng: &mut Rng, grammar: &Grammar) -> RandomProgram {
    let mut options = Options::default();
    (options.distinct_copies, options.limits.diagram_size) = (true, 15_000);
    loop {
        let program = random_of_any_shape(rng, grammar);
        let network = Program::parse("random.kat", &program.text, &options).and_then(|it| it.compile());
        if network.is_ok_and(|network| !network.schema.values.is_empty()) {
            return program;
        }
    }
}

/// A policy for one switch, for a network, or with links. The compiler may refuse it if its writes clash.
pub fn random_of_any_shape(rng: &mut Rng, grammar: &Grammar) -> RandomProgram {
    let local = Grammar { has_variables: false, ..grammar.clone() };
    match rng.u8(..8) {
        0..=1 => random_policy(rng, &local),
        2 | 5 | 6 => random_decision(rng, &local),
        3 => random_network(rng, grammar),
        _ => random_paths(rng, grammar),
    }
}

/// A policy for one switch whose output plainly depends on its state.
fn random_decision(rng: &mut Rng, grammar: &Grammar) -> RandomProgram {
    let mut writer = Writer::new(rng, grammar, 1);
    let mut some = |part: fn(&mut Writer<'_>) -> Option<String>| {
        (0..20).find_map(|_| part(&mut writer)).unwrap_or("true".into())
    };
    let (test, first, second) =
        (some(|it| it.stateful_test()), some(|it| it.stateful_change()), some(|it| it.stateful_change()));
    let (joined, guard, last) = (pick(writer.rng, &[";", ";", "+"]), writer.predicate(1), writer.policy(1));
    let policy = format!(
        "({first} {joined} (if {guard} then {second} else id));\nif {test} then port := 2 else (port := 3; {last})"
    );
    writer.at_one_switch(&policy)
}

/// The field that holds the same kind of value, going the other way.
fn opposite(field: Field) -> Field {
    use Field::*;
    let pairs = [(EthSrc, EthDst), (Ip4Src, Ip4Dst), (Ip6Src, Ip6Dst), (SrcPort, DstPort)];
    pairs
        .into_iter()
        .flat_map(|(a, b)| [(a, b), (b, a)])
        .find(|pair| pair.0 == field)
        .map_or(field, |pair| pair.1)
}

impl Writer<'_> {
    pub(super) fn at_one_switch(&self, policy: &str) -> RandomProgram {
        let text = format!("{}topology {{ switch 1 ports 1..4 }}\npolicy {policy}", self.declarations());
        RandomProgram { text, entries: (1..=4).map(|port| Location::new(1, port)).collect() }
    }

    pub(super) fn declarations(&self) -> &'static str {
        if self.grammar.has_shared {
            "switch var count = 0\nnetwork var total = 2\nswitch var phase = 1\n"
        } else {
            ""
        }
    }

    /// Often a test of the network's state, if the grammar has any.
    pub(super) fn stateful_test(&mut self) -> Option<String> {
        match (self.grammar.has_history || self.grammar.has_shared).then(|| self.rng.u8(..8))? {
            0..=2 if !self.found.is_empty() => Some(self.about(&self.found.clone())),
            0..=2 if self.grammar.has_history => self.formula(),
            3..=5 if self.grammar.has_shared => Some(self.variable_test()),
            _ => None,
        }
    }

    /// Often a change that depends on the network's state, or is to it.
    pub(super) fn stateful_change(&mut self) -> Option<String> {
        match (self.grammar.has_history || self.grammar.has_shared).then(|| self.rng.u8(..8))? {
            0..=3 if !self.found.is_empty() => Some(self.recall()),
            0..=2 if self.grammar.has_history => self.choice(0),
            4..=6 if self.grammar.has_shared => Some(self.write()),
            _ => None,
        }
    }

    /// `if latest(..) then .. else ..`
    pub(super) fn choice(&mut self, depth: u8) -> Option<String> {
        let name = self.new_name()?;
        let (kind, condition) = (self.kind(), self.search_condition(name, &self.found.clone()));
        self.found.push(name);
        let then = if self.rng.bool() {
            self.recall()
        } else {
            format!("{}; {}", self.policy(depth), self.recall())
        };
        self.found.pop();
        Some(format!("(if latest({kind}y{name}: {condition}) then {then} else {})", self.policy(depth)))
    }

    fn new_name(&mut self) -> Option<u8> {
        self.searches_left = self.searches_left.checked_sub(1)?;
        Some(self.searches_left)
    }

    fn kind(&mut self) -> &'static str {
        if self.grammar.has_deliveries && self.rng.u8(..4) == 0 { "delivered " } else { "" }
    }

    fn any_field(&mut self) -> Field {
        match self.rng.u8(..8) {
            0..=1 => Field::Port,
            2 if self.switches > 1 => Field::Switch,
            _ => pick(self.rng, &self.fields),
        }
    }

    fn recall(&mut self) -> String {
        let (name, field) = (pick(self.rng, &self.found), self.any_field());
        let field = if field.is_assignable() { field } else { Field::Port };
        format!("{field} := y{name}.{}", pick(self.rng, &[field, opposite(field)]))
    }

    fn formula(&mut self) -> Option<String> {
        let (name, kind) = (self.new_name()?, self.kind());
        let mut outer = self.found.clone();
        Some(match self.rng.u8(..6) {
            0..=1 => format!("seen({kind}y{name}: {})", self.search_condition(name, &outer)),
            2 if let Some(second) = self.new_name() => {
                let first = self.search_condition(name, &outer);
                outer.push(name);
                let joined = pick(self.rng, &["and", "and", "or"]);
                format!(
                    "seen({kind}y{name}, y{second}: {first} {joined} {})",
                    self.search_condition(second, &outer)
                )
            }
            3 => format!("latest({kind}y{name}: {})", self.search_condition(name, &outer)),
            _ => {
                let condition = self.search_condition(name, &outer);
                self.found.push(name);
                let nested = if self.rng.bool() { self.formula() } else { None };
                let then = nested.unwrap_or_else(|| self.about(&[name]));
                self.found.pop();
                format!("latest({kind}y{name}: {condition}, {}{then})", pick(self.rng, &["", "", "not "]))
            }
        })
    }

    /// A condition on the packet `name`, which may also mention the `outer` ones.
    fn search_condition(&mut self, name: u8, outer: &[u8]) -> String {
        let mut condition = self.relating(name, outer);
        for _ in 0..self.rng.u8(..3) {
            let more = match self.rng.u8(..6) {
                0 if !self.grammar.is_first_order => {
                    // What stands here may be temporal, and so cannot mention an earlier packet.
                    let found = std::mem::take(&mut self.found);
                    let predicate = self.predicate(1);
                    self.found = found;
                    predicate
                }
                1 => format!("not {}", self.relating(name, outer)),
                _ => self.relating(name, outer),
            };
            condition = format!("({condition} {} {more})", pick(self.rng, &["and", "and", "and", "or"]));
        }
        condition
    }

    fn about(&mut self, names: &[u8]) -> String {
        let name = pick(self.rng, names);
        self.relating(name, names)
    }

    fn relating(&mut self, name: u8, outer: &[u8]) -> String {
        let (field, operator) = (self.any_field(), pick(self.rng, &["=", "=", "=", "!="]));
        let other = pick(self.rng, &[field, opposite(field)]);
        match self.rng.u8(..6) {
            0..=1 => format!("y{name}.{field} {operator} {}", self.pattern(field)),
            2..=3 if !outer.is_empty() => {
                format!("y{name}.{field} {operator} y{}.{other}", pick(self.rng, outer))
            }
            _ => format!("y{name}.{field} {operator} {other}"),
        }
    }

    fn variable_test(&mut self) -> String {
        let operator = pick(self.rng, &["=", "!=", "<", "<", "<=", ">", ">="]);
        match self.rng.u8(..12) {
            0 => format!("length {operator} {}", self.rng.u8(50..100)),
            1 => format!("phase {operator} min(count / 2, total)"),
            2 if self.grammar.has_variables => format!("phase {operator} left"),
            3..=5 => format!("total {operator} {}", self.rng.u16(..900)),
            6..=8 => format!("count {operator} {}", self.rng.u8(..12)),
            _ => format!("phase {operator} {}", self.rng.u8(..3)),
        }
    }

    fn write(&mut self) -> String {
        let mixed = ["count += left", "left := min(phase, 3)", "rate := count"];
        let plain = [
            "count += 1",
            "count += 1",
            "count += 2",
            "count -= 3",
            "total += length",
            "total += length",
            "total -= 70",
            "phase := (2 - phase)",
            "phase := min(count / 3, 2)",
            "phase += 1",
            "total := (total / 2 + count)",
        ];
        let is_mixed = self.grammar.has_variables && self.rng.u8(..4) == 0;
        pick(self.rng, if is_mixed { &mixed[..] } else { &plain }).to_owned()
    }
}
