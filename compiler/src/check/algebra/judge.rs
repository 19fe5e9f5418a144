//! Runs packets through both sides of a claim with the interpreter.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::claim::Suspect;
use super::survey::Side;
use super::trials::{Sending, Trial, trials};
use super::wording::Wording;
use crate::History;
use crate::check::Evidence;
use crate::interpret::{Interpreter, Snapshot, Stretch, Walk};
use crate::netkat::{Op, Result};

/// Without a trace to follow, the interpreter gives up once it holds this many copies.
pub(super) const MOST_COPIES: usize = 4096;

/// Whether to go on with a copy that has these records.
type Guide<'a> = &'a dyn Fn(&[Snapshot]) -> bool;

pub(super) type Histories = BTreeMap<Vec<Snapshot>, Vec<Stretch>>;

impl Side<'_> {
    /// Whether running it changes what it asks about. [`Side::histories`] does not follow that.
    pub fn changes_answers(&self) -> bool {
        self.state.reads_writes() || self.travels && (self.state.has_history || self.state.lengths.is_some())
    }
    /// What it does to the last of `packets`, which has this length, after a history. `None` if that takes more
    /// than `most` copies. Without a guide, only the ends are kept.
    pub fn histories(
        &self,
        interpreter: &Interpreter<'_>,
        (history, length): (&History, u64),
        packets: &[Snapshot],
        guide: Option<Guide<'_>>,
        most: usize,
    ) -> Result<Option<Histories>> {
        let status = RefCell::new(Ok(true));
        let may_go_on = &|copies: usize| {
            let mut status = status.borrow_mut();
            if matches!(*status, Ok(true)) {
                let bytes = copies.saturating_mul(8 * size_of::<Stretch>());
                *status = self.cx.budget.poll(bytes, || "running a packet".into()).map(|()| copies <= most);
            }
            matches!(*status, Ok(true))
        };
        let (follows, is_wanted) =
            (&|counter| self.counters.contains_key(&counter), guide.unwrap_or(&|_| true));
        let walk = Walk { interpreter, history, links: &self.links, length, follows, is_wanted, may_go_on };
        let histories = walk.histories(&self.subject, packets, guide.is_some());
        Ok(status.into_inner()?.then_some(histories))
    }
}

pub(super) struct Judge<'a> {
    pub sides: &'a [Side<'a>; 2],
    pub interpreter: &'a Interpreter<'a>,
    pub op: Op,
    pub names: [&'static str; 2],
}

impl Judge<'_> {
    /// The evidence, if just one side gives the suspect's history.
    pub fn confirm(&self, suspect: &Suspect) -> Result<Option<Evidence>> {
        let Some(last) = suspect.packets.last().and_then(|input| Sending::new(input.clone(), None)) else {
            return Ok(None);
        };
        let trial = Trial { earlier: Vec::new(), last };
        self.run(&trial, suspect, true)
    }

    /// The evidence of the first trial in which the sides differ.
    pub fn try_out(&self, suspects: &[Suspect]) -> Result<Option<Evidence>> {
        if self.sides.iter().any(Side::changes_answers) {
            return Ok(None);
        }
        for (suspect, trial) in trials(self.sides, suspects) {
            if let Some(evidence) = self.run(&trial, suspect, false)? {
                return Ok(Some(evidence));
            }
        }
        Ok(None)
    }

    fn run(&self, trial: &Trial, suspect: &Suspect, is_guided: bool) -> Result<Option<Evidence>> {
        let history = History::of_arrivals(trial.earlier.iter().map(|sent| &sent.arrival));
        let past = &suspect.packets[..suspect.packets.len() - 1];
        let packets = [past, std::slice::from_ref(&trial.last.packet)].concat();
        let is_wanted = |records: &[Snapshot]| {
            records.len() < suspect.history.len()
                && (!is_guided || records.last() == suspect.history.get(records.len() - 1))
        };
        let [left, right] = self.sides.each_ref().map(|side| {
            let (state, most) =
                ((&history, trial.last.arrival.length), if is_guided { usize::MAX } else { MOST_COPIES });
            side.histories(self.interpreter, state, &packets, Some(&is_wanted), most)
        });
        let (Some(left), Some(right)) = (left?, right?) else { return Ok(None) };
        let sides =
            [(0, &left, &right), (1, &right, &left)].into_iter().take(if self.op == Op::Xor { 2 } else { 1 });
        let lone = sides.flat_map(|(index, own, other)| {
            own.iter()
                .filter(|(history, _)| !other.contains_key(*history))
                .map(move |(history, way)| (index, history, way))
        });
        let lone = lone.filter(|(_, history, _)| !is_guided || **history == suspect.history);
        Ok(lone.min_by_key(|(_, history, _)| history.len()).map(|(index, _, way)| {
            let summary = match (self.names[index], self.names[1 - index]) {
                (own, "") => format!("this packet gets through {own}"),
                (own, other) => format!("{own} takes this packet this way, and {other} does not"),
            };
            let wording = Wording::new(self.sides, 0);
            let mut packets =
                Vec::from_iter(trial.earlier.iter().map(|sent| wording.witness(sent, Vec::new())));
            packets.push(wording.witness(&trial.last, [wording.past(past), wording.way(way)].concat()));
            Evidence { summary, packets }
        }))
    }
}
