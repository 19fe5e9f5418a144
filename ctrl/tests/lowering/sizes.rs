//! How many flows rules take, and how few of them a change touches.

use std::collections::HashSet;
use std::fmt::Write;

use tagline_ctrl::flow::Flow;
use tagline_ctrl::profile::Profile;

use crate::{Compiled, custom};

const ROWS: u32 = 10_000;

fn flows(policy: &str, profile: &Profile) -> Vec<Flow> {
    Compiled::new(policy).lower(profile).unwrap().remove(0).flows
}

pub fn table(rows: u32, row: impl Fn(u32) -> String) -> String {
    (1..=rows).fold("first {\n".to_owned(), |mut text, index| {
        writeln!(text, "{},", row(index)).unwrap();
        text
    }) + "}"
}

#[test]
fn a_row_takes_one_flow_and_a_change_touches_only_that() {
    let macs = |moved| {
        table(ROWS, |row| format!("ethDst = {row} -> port := {}", 1 + (row + u32::from(row == moved)) % 8))
    };
    let [old, new] = [0, 777].map(|moved| Compiled::new(&macs(moved)));
    let several_tables = custom("base = 'of13'\ntables = 4\nmetadata_bits = 64");
    // A single table without extensions needs another flow for the frames that go back where they came from.
    for (profile, per_row) in [(Profile::ovs(), 1), (several_tables, 1), (Profile::of13(), 2)] {
        let [old, new] = [&old, &new].map(|compiled| {
            let flows = compiled.lower(&profile).unwrap().remove(0).flows;
            flows
                .into_iter()
                .map(|flow| (flow.table, flow.matches, flow.instructions))
                .collect::<HashSet<_>>()
        });
        assert!((0..20).contains(&(old.len() - per_row * ROWS as usize)), "{}", old.len());
        assert_eq!(new.difference(&old).count(), per_row);
        assert_eq!(old.difference(&new).count(), per_row);
    }
}

#[test]
fn prefixes_of_one_length_share_a_priority() {
    let routes = table(3000, |row| {
        format!("ip4Dst = 10.{}.{}.0/{} -> port := 2", row % 250, row / 250, 27 - row / 1000)
    });
    let flows = flows(&routes, &Profile::ovs());
    assert_eq!(flows.len(), 2 * 3000 + 1);
    assert!(flows[0].priority <= 4, "{}", flows[0].priority);
}

#[test]
fn a_negation_takes_a_few_flows() {
    let filler = |row| format!("ethSrc = {row} and ethTyp = 0x800 and ipProto = 1 -> port := 3");
    for negation in
        ["ethTyp != 0x86dd", "not dstPort = 40000", "port != 7 and vlanId != 2000", "ipProto != 6"]
    {
        let policy =
            table(20, |row| if row == 20 { format!("{negation} -> port := 2") } else { filler(row) });
        for profile in [Profile::ovs(), Profile::of13(), Profile::of10()] {
            let count = flows(&policy, &profile).len();
            assert!(count < 70, "{negation} takes {count} flows on {}", profile.name);
        }
    }
}

#[test]
fn a_negation_above_many_rows_does_not_copy_them() {
    let policy = table(1000, |row| match row % 200 {
        1 => format!("ethSrc = {row} and not dstPort = 22 -> port := 2"),
        _ => format!("ethDst = {row} -> port := 3"),
    });
    let count = flows(&policy, &Profile::ovs()).len();
    assert!(count < 1050, "{count}");
}

#[test]
fn a_range_without_masks_lists_its_smaller_side() {
    let policy = "port = 1 and ethTyp = 0x800 and ipProto = 6 and dstPort in 1024..65535; port := 2";
    assert!(flows(policy, &Profile::ovs()).len() <= 7);
    assert_eq!(flows(policy, &Profile::of13()).len(), 1024 + 2);
}
