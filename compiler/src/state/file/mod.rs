//! A [`State`] as bytes. Users store these files, so every version that was ever written must stay readable.
//!
//! ```text
//! tagline state 1
//! {"variables":[..],"relations":[..]}
//! each relation's rows, in the order of that list
//! the CRC-32C of all that, in four bytes, least significant first
//! ```
//!
//! Nothing in a file refers to the tables that it was saved under. A variable goes by its declaration, and a
//! relation by a [name](name) that spells out which rows it holds. So other tables find the parts that they share
//! with those, wherever they are in the policy.

mod name;
mod rows;

use std::collections::BTreeMap;
use std::io::{self, BufRead, Read, Write};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Facts, State};
use crate::SwitchId;
use crate::tables::{Relation, Scope, Variable};

const MAGIC: &str = "tagline state ";
const VERSION: u32 = 1;

/// Why bytes could not be read as a state.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// It does not start as a state file does.
    #[error("it is not a state file of Tagline's")]
    Foreign,
    /// A later release wrote it.
    #[error("it has format version {0}, but this release reads versions up to {VERSION}")]
    Version(u32),
    /// It is not as it was written.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// Reading failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn damaged(how: impl ToString) -> FileError {
    FileError::Damaged(how.to_string())
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Contents {
    variables: Vec<VariableEntry>,
    relations: Vec<RelationEntry>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct VariableEntry {
    name: String,
    /// A network variable's value, if it was written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    value: Option<u64>,
    /// A switch variable's written values, by switch number.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    values: BTreeMap<u64, u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct RelationEntry {
    name: String,
    facts: usize,
    bytes: usize,
}

/// A state at one moment, encoded. It takes a few bytes a fact.
#[derive(Clone, Debug)]
pub struct Snapshot {
    contents: Contents,
    rows: Arc<Vec<u8>>,
    /// If it came from a state, its count of changes and of facts then.
    lessons: Option<(u64, usize)>,
}

/// A state at one moment, which shares its facts' memory with that state until they change.
#[derive(Debug)]
pub struct Frozen {
    snapshot: Snapshot,
    unencoded: Vec<(Relation, Facts)>,
}

impl Frozen {
    /// Equal states give equal bytes, in whatever order their keys were learned.
    pub fn encode(self) -> Snapshot {
        let Self { mut snapshot, unencoded } = self;
        for (relation, facts) in unencoded {
            let (name, count, all) =
                (name::of_relation(&relation), facts.len(), Arc::make_mut(&mut snapshot.rows));
            let start = all.len();
            rows::encode_all(facts, all);
            snapshot.contents.relations.push(RelationEntry { name, facts: count, bytes: all.len() - start });
        }
        snapshot
    }
}

impl PartialEq for Snapshot {
    fn eq(&self, other: &Self) -> bool {
        self.contents == other.contents && self.rows == other.rows
    }
}

impl Snapshot {
    /// Writes it in the newest version of the format.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let head = format!("{MAGIC}{VERSION}\n{}\n", serde_json::to_string(&self.contents)?);
        let checksum = crc32c::crc32c_append(crc32c::crc32c(head.as_bytes()), &self.rows);
        [head.as_bytes(), &self.rows, &checksum.to_le_bytes()].iter().try_for_each(|part| out.write_all(part))
    }

    /// Reads what [`Snapshot::write`] wrote, in this release or an earlier one.
    pub fn read(mut input: impl BufRead) -> Result<Self, FileError> {
        let mut head = Vec::new();
        input.by_ref().take(64).read_until(b'\n', &mut head)?;
        check_first_line(&head)?;
        let first_line = head.len();
        input.read_until(b'\n', &mut head)?;
        let mut rows = Vec::new();
        input.read_to_end(&mut rows)?;
        let &checksum = rows.last_chunk().ok_or_else(|| damaged("it ends early"))?;
        rows.truncate(rows.len() - checksum.len());

        let contents: Contents = serde_json::from_slice(&head[first_line..]).map_err(damaged)?;
        let length = contents.relations.iter().fold(0, |sum, entry| entry.bytes.saturating_add(sum));
        if rows.len() < length {
            return Err(damaged("it ends early"));
        }
        let is_intact = crc32c::crc32c_append(crc32c::crc32c(&head), &rows) == u32::from_le_bytes(checksum);
        if !is_intact || rows.len() > length {
            return Err(damaged("its checksum is wrong"));
        }
        Ok(Self { contents, rows: Arc::new(rows), lessons: None })
    }

    /// What this one holds that `other` has no place for, in words.
    pub fn missing_from(&self, other: &Self) -> Vec<String> {
        let (own, other) = (&self.contents, &other.contents);
        let variables = own.variables.iter().filter(|entry| {
            (entry.value.is_some() || !entry.values.is_empty())
                && other.variables.iter().all(|other| other.name != entry.name)
        });
        let relations = own
            .relations
            .iter()
            .filter(|entry| entry.facts > 0 && other.relations.iter().all(|other| other.name != entry.name));
        let facts = |entry: &RelationEntry| {
            format!(
                "{} fact{} of `{:.200}`",
                entry.facts,
                if entry.facts == 1 { "" } else { "s" },
                entry.name
            )
        };
        variables.map(|entry| format!("`{}`", entry.name)).chain(relations.map(facts)).collect()
    }
}

fn check_first_line(line: &[u8]) -> Result<(), FileError> {
    if format!("{MAGIC}{VERSION}").as_bytes().starts_with(line) {
        return Err(damaged(if line.is_empty() { "it is empty" } else { "it ends early" }));
    }
    let version = || str::from_utf8(line).ok()?.strip_prefix(MAGIC)?.strip_suffix('\n')?.parse().ok();
    match version() {
        Some(VERSION) => Ok(()),
        Some(later) if later > VERSION => Err(FileError::Version(later)),
        _ => Err(FileError::Foreign),
    }
}

impl State {
    /// The state as it is now. This is quick, so that the state can move on while the result is encoded.
    ///
    /// `earlier` must be of this same state, or have been read. If no fact has changed since, its rows are reused.
    pub fn freeze(&self, earlier: Option<&Snapshot>) -> Frozen {
        let variables = self.schema.variables.iter().zip(&self.written).map(|(variable, written)| {
            let values = written.iter().filter_map(|(&switch, &value)| Some((switch?.0, value))).collect();
            VariableEntry { name: name::of_variable(variable), value: written.get(&None).copied(), values }
        });
        let mut snapshot = Snapshot {
            contents: Contents { variables: variables.collect(), relations: Vec::new() },
            rows: Arc::default(),
            lessons: Some((self.lessons, self.fact_count())),
        };
        let Some(earlier) = earlier.filter(|earlier| earlier.lessons == snapshot.lessons) else {
            let relations = self.schema.relations.iter().cloned().zip(self.facts.iter().cloned());
            return Frozen { snapshot, unencoded: relations.collect() };
        };
        snapshot.contents.relations.clone_from(&earlier.contents.relations);
        snapshot.rows = Arc::clone(&earlier.rows);
        Frozen { snapshot, unencoded: Vec::new() }
    }

    /// Takes in the variables and facts that it has a place for. The limit on facts does not hold them back.
    pub fn restore(&mut self, snapshot: &Snapshot) -> Result<(), FileError> {
        for (variable, written) in self.schema.variables.iter().zip(&mut self.written) {
            let name = name::of_variable(variable);
            if let Some(entry) = snapshot.contents.variables.iter().find(|entry| entry.name == name) {
                written.extend(entry.written(variable)?);
            }
        }
        self.lessons += 1;
        for (relation, facts) in self.schema.relations.iter().zip(&mut self.facts) {
            let (name, mut rest) = (name::of_relation(relation), &snapshot.rows[..]);
            for entry in &snapshot.contents.relations {
                let mut bytes;
                (bytes, rest) = rest.split_at(entry.bytes);
                if entry.name != name {
                    continue;
                }
                let unreadable = || damaged(format_args!("the facts of `{name:.200}` make no sense"));
                // A row with no fields takes no bytes, and there is at most one.
                if entry.facts > entry.bytes.max(1) {
                    return Err(unreadable());
                }
                for _ in 0..entry.facts {
                    facts.insert(rows::decode(relation, &mut bytes).ok_or_else(unreadable)?);
                }
                if !bytes.is_empty() {
                    return Err(unreadable());
                }
            }
        }
        Ok(())
    }
}

impl VariableEntry {
    fn written(&self, variable: &Variable) -> Result<Vec<(Option<SwitchId>, u64)>, FileError> {
        match variable.scope {
            Scope::Network if self.values.is_empty() => {
                Ok(Vec::from_iter(self.value.map(|value| (None, value))))
            }
            Scope::Switch if self.value.is_none() => {
                Ok(self.values.iter().map(|(&switch, &value)| (Some(SwitchId(switch)), value)).collect())
            }
            _ => Err(damaged(format_args!("the values of `{}` make no sense", self.name))),
        }
    }
}
