//! Tables as JSON. Users store these files, so every version that was ever written must stay readable.

mod check;
mod state;

use std::collections::BTreeMap;
use std::io::{self, Write};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize, Serializer};

use self::check::{Summary, is_destination};
use self::state::StateEntry;
use super::text::{ABSENT, PRESENT};
use super::{
    Action, Assignment, Condition, Destination, Host, Link, Network, Next, Recall, Rule, Schema, Sink,
    SinkId, SourceLine, Switch, Table, TableId, TagKind, ValueId, WriteId,
};
use crate::field::Notation;
use crate::syntax::Literal;
use crate::term::Interner;
use crate::{Field, Pattern, PortNo, SwitchId, encoding};

/// Version 2 adds state. Tables without any are still written as version 1, which more readers know.
const VERSION: u32 = 2;
const STATELESS_VERSION: u32 = 1;

/// Why JSON could not be read as tables.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JsonError {
    /// It is not JSON, or lacks a key.
    #[error("not Tagline's tables: {0}")]
    Malformed(String),
    /// A later release wrote it.
    #[error("these tables have format version {0}, but this release reads versions up to {VERSION}")]
    Version(u32),
    /// The state that the tables use, or a table's question, makes no sense.
    #[error("{0}")]
    State(String),
    /// A rule makes no sense.
    #[error("switch {switch}, table {table}, priority {priority}: {reason}")]
    Rule {
        /// The switch's name.
        switch: String,
        /// The rule's table.
        table: u32,
        /// The rule's priority.
        priority: u64,
        /// What is wrong.
        reason: String,
    },
}

/// `R` is a switch's rules: a list when reading, and made one by one when writing.
#[derive(Serialize, Deserialize)]
struct Document<R> {
    version: u32,
    rules: usize,
    tags: usize,
    tag_kind: TagKind,
    has_topology: bool,
    files: Vec<String>,
    sinks: Vec<Sink>,
    hosts: Vec<Host>,
    links: Vec<Link>,
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<StateEntry>,
    switches: Vec<SwitchEntry<R>>,
}

#[derive(Serialize, Deserialize)]
struct SwitchEntry<R> {
    name: String,
    id: SwitchId,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<String>,
    ports: Vec<PortNo>,
    tables: u32,
    /// The value that each table asks for, if it asks.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    questions: BTreeMap<u32, u32>,
    rules: R,
}

#[derive(Serialize, Deserialize)]
struct RuleEntry {
    table: u32,
    priority: u64,
    #[serde(rename = "match")]
    conditions: IndexMap<String, Value>,
    actions: Vec<ActionEntry>,
    #[serde(default)]
    lines: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct ActionEntry {
    set: IndexMap<String, Value>,
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    recall: IndexMap<String, u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    goto: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    write: Option<u32>,
}

/// Values are strings in the notation of policies, since most do not fit a JSON number.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Value {
    Text(String),
    Number(u64),
    Sink(Sink),
}

struct RulesOf<'a>(&'a Network, &'a Switch);

impl Serialize for RulesOf<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq((0..).zip(&self.1.tables).flat_map(|(id, table)| {
            let priorities = (1..=table.rules.len() as u64).rev();
            table
                .rules
                .iter()
                .zip(priorities)
                .map(move |(rule, priority)| self.0.rule_entry(id, priority, rule))
        }))
    }
}

impl Network {
    /// Writes the whole network as one JSON document.
    pub fn write_json(&self, out: &mut impl Write) -> io::Result<()> {
        let switches = self.switches.iter().map(|switch| SwitchEntry {
            name: switch.name.clone(),
            id: switch.id,
            label: switch.label.clone(),
            ports: switch.ports.clone(),
            tables: switch.tables.len() as u32,
            questions: (0..)
                .zip(&switch.tables)
                .filter_map(|(id, table)| Some((id, table.question?.0)))
                .collect(),
            rules: RulesOf(self, switch),
        });
        let state = (!self.schema.is_empty()).then(|| StateEntry::of(self));
        let document = Document {
            version: if state.is_some() { VERSION } else { STATELESS_VERSION },
            rules: self.rule_count(),
            tags: self.tag_count(),
            tag_kind: self.tag_kind,
            has_topology: self.has_topology,
            files: self.files.clone(),
            sinks: self.sinks.clone(),
            hosts: self.hosts.clone(),
            links: self.links.clone(),
            state,
            switches: switches.collect(),
        };
        serde_json::to_writer(&mut *out, &document)?;
        writeln!(out)
    }

    fn rule_entry(&self, table: u32, priority: u64, rule: &Rule) -> RuleEntry {
        let entry = |field: Field, value: Option<u128>, text: String| {
            let sink = value.and_then(|value| self.sink_of(field, value));
            (field.name().to_owned(), sink.map_or(Value::Text(text), |sink| Value::Sink(sink.clone())))
        };
        let conditions = rule
            .conditions
            .iter()
            .map(|test| entry(test.field, test.only_value(), test.show_pattern().to_string()));
        let actions = rule.actions.iter().map(|action| ActionEntry {
            set: action
                .assignments
                .iter()
                .map(|set| entry(set.field, Some(set.value), set.field.show(set.value).to_string()))
                .collect(),
            recall: action.recalls.iter().map(|recall| (recall.field.to_string(), recall.value.0)).collect(),
            goto: if let Next::Table(next) = action.next { Some(next.0) } else { None },
            write: if let Next::Write(write) = action.next { Some(write.0) } else { None },
        });
        let lines = rule.lines.iter().map(|&line| self.show_line(line)).collect();
        RuleEntry { table, priority, conditions: conditions.collect(), actions: actions.collect(), lines }
    }

    /// Reads what [`Network::write_json`] wrote, in this release or an earlier one. It may have been saved
    /// as UTF-8 or UTF-16.
    pub fn from_json(json: &(impl AsRef<[u8]> + ?Sized)) -> Result<Self, JsonError> {
        match encoding::decode(json.as_ref()) {
            (text, false) => Self::from_json_text(&text),
            (_, true) => Err(JsonError::Malformed("the file is in neither UTF-8 nor UTF-16".into())),
        }
    }

    fn from_json_text(text: &str) -> Result<Self, JsonError> {
        #[derive(Deserialize)]
        struct Header {
            version: u32,
        }
        let malformed = |error: serde_json::Error| JsonError::Malformed(error.to_string());
        let Header { version } = serde_json::from_str(text).map_err(malformed)?;
        if !(STATELESS_VERSION..=VERSION).contains(&version) {
            return Err(JsonError::Version(version));
        }
        let Document::<Vec<RuleEntry>> {
            tag_kind,
            has_topology,
            files,
            sinks,
            hosts,
            mut links,
            state,
            switches,
            ..
        } = serde_json::from_str(text).map_err(malformed)?;
        if version == STATELESS_VERSION && state.is_some() {
            return Err(JsonError::State(format!("tables of version {version} have no state")));
        }
        let schema =
            state.map_or(Ok(Schema::default()), |state| state.read(&files)).map_err(JsonError::State)?;
        let values = check::check(&schema, sinks.len()).map_err(JsonError::State)?;
        let reader = Reader {
            sinks: sinks.iter().cloned().collect(),
            files: &files,
            values,
            writes: schema.writes.len(),
        };
        let mut switches =
            switches.into_iter().map(|switch| reader.switch(switch)).collect::<Result<Vec<_>, _>>()?;
        switches.sort_by_key(|switch| switch.id);
        links.sort_by_key(|link| link.from);
        Ok(Self { switches, has_topology, links, hosts, sinks, tag_kind, files, schema })
    }
}

struct Reader<'a> {
    sinks: Interner<Sink>,
    files: &'a [String],
    values: Vec<Summary>,
    writes: usize,
}

impl Reader<'_> {
    fn switch(&self, mut entry: SwitchEntry<Vec<RuleEntry>>) -> Result<Switch, JsonError> {
        // Each table but the first needs a jump to it, so a greater count is only a way to exhaust memory.
        let jumps: usize = entry.rules.iter().map(|rule| rule.actions.len()).sum();
        let mut tables = vec![Table::default(); (entry.tables as usize).clamp(1, jumps + (1 << 16))];
        for (&id, &value) in &entry.questions {
            let table = tables.get_mut(id as usize).filter(|_| (value as usize) < self.values.len());
            let refused = || {
                format!("switch {}: there is no table {id}, or no value {value} for it to ask", entry.name)
            };
            table.ok_or_else(|| JsonError::State(refused()))?.question = Some(ValueId(value));
        }
        entry.rules.sort_by_key(|rule| std::cmp::Reverse(rule.priority));
        for rule in &entry.rules {
            let RuleEntry { table, priority, .. } = *rule;
            let refused = |reason| JsonError::Rule { switch: entry.name.clone(), table, priority, reason };
            let rule = self.rule(rule, &tables).map_err(refused)?;
            tables[table as usize].rules.push(rule);
        }
        Ok(Switch { id: entry.id, name: entry.name, label: entry.label, ports: entry.ports, tables })
    }

    fn rule(&self, entry: &RuleEntry, tables: &[Table]) -> Result<Rule, String> {
        let count = tables.len() as u32;
        let goes_forward =
            |action: &ActionEntry| action.goto.is_none_or(|next| entry.table < next && next < count);
        if entry.table >= count || !entry.actions.iter().all(goes_forward) {
            return Err(format!("the switch has {count} tables, and a rule may only go to a later one"));
        }
        let conditions = self.conditions(&entry.conditions)?;
        let asks = tables[entry.table as usize].question.is_some();
        if conditions.iter().any(|test| (test.field == Field::Answer) != asks) {
            return Err("a table that asks a question tests only `answer`, and no other table does".into());
        }
        Ok(Rule {
            conditions: conditions.into(),
            actions: entry.actions.iter().map(|action| self.action(action)).collect::<Result<_, _>>()?,
            lines: entry.lines.iter().filter_map(|text| parse_line(self.files, text)).collect(),
        })
    }

    fn action(&self, entry: &ActionEntry) -> Result<Action, String> {
        if let Some(write) = entry.write {
            if write as usize >= self.writes {
                return Err(format!("there is no write {write}"));
            }
            if !entry.set.is_empty() || !entry.recall.is_empty() || entry.goto.is_some() {
                return Err("an action that writes does nothing else".into());
            }
            return Ok(Action::new(Vec::new(), Next::Write(WriteId(write))));
        }
        let fits =
            |field: Field, is_destination| field.is_assignable() && (field != Field::Port || is_destination);
        let assignments = self.conditions(&entry.set)?.into_iter().map(|set| match set.only_value() {
            Some(value) if fits(set.field, is_destination(value, self.sinks.len())) => {
                Ok(Assignment { field: set.field, value })
            }
            _ => Err(format!("`{}` cannot be set to {}", set.field, set.show_pattern())),
        });
        let recalls = entry.recall.iter().map(|(name, &value)| {
            match (parse_field(name), self.values.get(value as usize)) {
                (Some(field), Some(known))
                    if fits(field, known.is_destination) && !entry.set.contains_key(name) =>
                {
                    Ok(Recall { field, value: ValueId(value) })
                }
                _ => Err(format!("`{name}` cannot be recalled from value {value}")),
            }
        });
        let mut recalls = recalls.collect::<Result<Vec<_>, _>>()?;
        recalls.sort_unstable();
        let next = entry.goto.map_or(Next::Output, |next| Next::Table(TableId(next)));
        Ok(Action { assignments: assignments.collect::<Result<_, _>>()?, recalls, next })
    }

    fn conditions(&self, entries: &IndexMap<String, Value>) -> Result<Vec<Condition>, String> {
        let each = entries.iter().map(|(name, value)| {
            let field = parse_field(name).filter(|&field| field != Field::Switch);
            let field = field.or((name == Field::Answer.name()).then_some(Field::Answer));
            let field = field.ok_or_else(|| format!("tables have no field `{name}`"))?;
            let pattern = match value {
                Value::Text(text) => parse_pattern(field, text),
                Value::Number(number) => parse_pattern(field, &number.to_string()),
                Value::Sink(sink) => self
                    .sinks
                    .get_index_of(sink)
                    .filter(|_| field == Field::Port)
                    .map(|index| Pattern::exact(field, Destination::Sink(SinkId(index as u32)).value())),
            };
            Ok(Condition {
                field,
                pattern: pattern.ok_or_else(|| format!("`{name}` has a value that does not fit it"))?,
            })
        });
        let mut conditions = each.collect::<Result<Vec<_>, String>>()?;
        conditions.sort_unstable();
        Ok(conditions)
    }
}

/// Tables know each field by one name only.
fn parse_field(name: &str) -> Option<Field> {
    Field::from_name(name).filter(|field| field.name() == name)
}

fn parse_line(files: &[String], text: &str) -> Option<SourceLine> {
    let (file, line) = text.rsplit_once(':')?;
    Some(SourceLine { file: files.iter().position(|known| known == file)? as u32, line: line.parse().ok()? })
}

fn parse_value(field: Field, text: &str) -> Option<u128> {
    match text {
        "none" if field == Field::VlanId => Some(Field::NO_VLAN),
        _ => Literal::parse(text).map(|literal| literal.value).filter(|&value| value <= field.all_ones()),
    }
}

fn parse_pattern(field: Field, text: &str) -> Option<Pattern> {
    let value = |text| parse_value(field, text);
    if let Some((low, high)) = text.split_once("..") {
        let (low, high) = (value(low)?, value(high)?);
        return (low <= high).then(|| Pattern::range(field, low, high));
    }
    let Some((bits, mask)) = text.split_once('/') else {
        return match text {
            PRESENT => Some(Pattern::PRESENT),
            ABSENT => Some(Pattern::Absent),
            _ => value(text).map(|value| Pattern::exact(field, value)),
        };
    };
    let mask = match (field.notation(), mask.parse::<u32>()) {
        (Notation::Ip4 | Notation::Ip6, Ok(length)) => {
            (length <= field.bits()).then(|| !field.all_ones().unbounded_shr(length))?
        }
        _ => value(mask)?,
    };
    Some(Pattern::masked(field, value(bits)?, mask))
}
