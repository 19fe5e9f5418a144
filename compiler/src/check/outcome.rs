//! What a check finds.

use crate::Location;
use crate::tables::SourceLine;

/// The result of one check or question.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// The file that it is written in.
    pub file: String,
    /// The line on which it starts, from 1; 0 if it is written in no file.
    pub line: u32,
    /// What was asked, on one line.
    pub text: String,
    /// The answer.
    pub verdict: Verdict,
    /// What shows it: a counterexample, a witness, or the paths that give a value.
    pub evidence: Vec<Evidence>,
}

/// The answer to a check or question.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// It is proved.
    Holds,
    /// It is disproved.
    Fails,
    /// The answer to `minimum`, `maximum` or `maxflow`; `None` where there is no path.
    Value(Option<u64>),
    /// It was not decided, for this reason.
    Unknown(String),
}

/// One run of a network, from its first state.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Evidence {
    /// What it shows, such as "this packet is dropped".
    pub summary: String,
    /// The packets to send, in order. The last is the one that the summary speaks of.
    pub packets: Vec<Witness>,
}

/// A packet, and one copy's way through the network.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Witness {
    /// Where it enters.
    pub at: Location,
    /// Its bytes.
    pub frame: Vec<u8>,
    /// The fields that matter, as a policy would test them: `ip4Dst = 10.0.0.2, dstPort = 22`.
    pub description: String,
    /// Its way.
    pub path: Vec<Hop>,
}

/// A part of a packet's way, usually through one switch.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hop {
    /// Where the packet is as it starts.
    pub at: Location,
    /// What happens, with names for places: `edge@1 -> edge@2, vlanId := 7`.
    pub text: String,
    /// The source lines that decide it, ascending. [`Program::source_text`](crate::Program::source_text) reads them.
    pub lines: Vec<SourceLine>,
}

/// What a procedure has decided.
#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub verdict: Verdict,
    pub evidence: Vec<Evidence>,
}

/// Why a procedure has no answer.
#[derive(Clone, Debug)]
pub(crate) struct Undecided(pub String);

pub(crate) type Decision = Result<Finding, Undecided>;

impl Undecided {
    pub fn new(reason: impl Into<String>) -> Self {
        Self(reason.into())
    }
}

impl Finding {
    pub fn new(holds: bool, evidence: impl IntoIterator<Item = Evidence>) -> Self {
        let verdict = if holds { Verdict::Holds } else { Verdict::Fails };
        Self { verdict, evidence: evidence.into_iter().collect() }
    }

    /// The finding for `check not`. What showed the one shows the other.
    pub fn negated(self) -> Self {
        let verdict = match self.verdict {
            Verdict::Holds => Verdict::Fails,
            Verdict::Fails => Verdict::Holds,
            other => other,
        };
        Self { verdict, ..self }
    }
}

impl Outcome {
    pub(crate) fn new(file: String, line: u32, text: &str, decision: Decision) -> Self {
        let unknown = |Undecided(why)| Finding { verdict: Verdict::Unknown(why), evidence: Vec::new() };
        let Finding { verdict, evidence } = decision.unwrap_or_else(unknown);
        Self { file, line, text: Vec::from_iter(text.split_whitespace()).join(" "), verdict, evidence }
    }
}
