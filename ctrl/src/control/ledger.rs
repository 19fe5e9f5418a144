//! Query counts, kept across updates and reconnections.
//!
//! A total is what the flows that are still there have counted, plus the last counts of those that are gone. A
//! switch reports those as it deletes a flow. If it restarts instead, the latest reading stands in.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use tagline_compiler::SwitchId;

use super::update::cookie::{self, Tallies, Tally};
use super::wire::{Count, Entry};
use crate::lower::freeze::HIDDEN;
use crate::profile::Exception;

impl Count {
    pub(super) fn add(&mut self, more: Self) {
        self.packets = self.packets.saturating_add(more.packets);
        self.bytes = self.bytes.saturating_add(more.bytes);
    }

    fn without_tags(self, tally: &Tally) -> Self {
        self.less(Self { packets: 0, bytes: self.packets.saturating_mul(tally.tag_bytes.into()) })
    }

    fn less(self, other: Self) -> Self {
        Self {
            packets: self.packets.saturating_sub(other.packets),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }
}

/// Counts by tally.
type Counts = FxHashMap<u64, Count>;

#[derive(Default)]
struct Account {
    present: Counts,
    gone: Counts,
    /// How much of each total the state has had, or an earlier controller may have given it.
    settled: Counts,
    /// How many deleted flows have yet to be reported.
    awaited: usize,
}

#[derive(Default)]
pub struct Ledger {
    pub tallies: Tallies,
    accounts: BTreeMap<SwitchId, Account>,
}

impl Ledger {
    /// Takes in a reading of a switch's flows. After a reconnection, whatever is missing has gone unreported.
    pub fn read(&mut self, switch: SwitchId, flows: &[Entry], is_reconnection: bool) {
        let mut present = Counts::default();
        for flow in flows {
            cookie::tally(flow.cookie)
                .into_iter()
                .for_each(|tally| present.entry(tally).or_default().add(flow.count));
        }
        let account = self
            .accounts
            .entry(switch)
            .or_insert_with(|| Account { settled: present.clone(), ..Account::default() });
        for (&tally, before) in account.present.iter().filter(|_| is_reconnection) {
            account
                .gone
                .entry(tally)
                .or_default()
                .add(before.less(present.get(&tally).copied().unwrap_or_default()));
        }
        account.present = present;
    }

    pub fn await_removals(&mut self, switch: SwitchId, flows: usize) {
        self.accounts.entry(switch).or_default().awaited += flows;
    }

    pub fn is_awaiting_removals(&self) -> bool {
        self.accounts.values().any(|account| account.awaited > 0)
    }

    pub fn give_up_on_removals(&mut self) {
        self.accounts.values_mut().for_each(|account| account.awaited = 0);
    }

    pub fn removed(&mut self, switch: SwitchId, cookie: u64, count: Count) {
        let (Some(tally), Some(account)) = (cookie::tally(cookie), self.accounts.get_mut(&switch)) else {
            return;
        };
        account.awaited = account.awaited.saturating_sub(1);
        if self.tallies.contains_key(&tally) {
            account.gone.entry(tally).or_default().add(count);
            account.present.entry(tally).and_modify(|present| *present = present.less(count));
        } else {
            account.settled.entry(tally).and_modify(|settled| *settled = settled.less(count));
        }
    }

    /// What each hidden query has counted on each switch since the last call.
    pub fn take_hidden(&mut self) -> Vec<(SwitchId, String, Count)> {
        let mut news = Vec::new();
        for (&switch, account) in &mut self.accounts {
            let mut totals = account.gone.clone();
            account.present.iter().for_each(|(&id, &count)| totals.entry(id).or_default().add(count));
            for (id, total) in totals {
                let Some(tally) = self.tallies.get(&id) else { continue };
                let settled = account.settled.entry(id).or_default();
                let more = total.less(*settled);
                settled.add(more);
                let hidden = tally.queries.iter().filter(|name| name.starts_with(HIDDEN) && more.packets > 0);
                news.extend(hidden.map(|name| (switch, name.clone(), more.without_tags(tally))));
            }
        }
        news
    }

    /// Adds each query's total, and that of the frames dropped for each exception.
    pub fn add_up(&self, queries: &mut BTreeMap<String, Count>, refused: &mut BTreeMap<Exception, Count>) {
        for (id, &count) in
            self.accounts.values().flat_map(|account| account.present.iter().chain(&account.gone))
        {
            let Some(tally) = self.tallies.get(id) else { continue };
            let count = count.without_tags(tally);
            tally
                .queries
                .iter()
                .filter(|name| !name.starts_with(HIDDEN))
                .for_each(|name| queries.entry(name.clone()).or_default().add(count));
            tally.refused.into_iter().for_each(|exception| refused.entry(exception).or_default().add(count));
        }
    }
}
