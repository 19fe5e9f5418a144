//! Every reader behind one function, for `fuzz/` and the tests.

use super::bytes::Writer;
use super::{Command, HEADER_LEN, Header, Message, Request, actions, oxm, replies, v1_0, version_byte};
use crate::flow::{Action, FieldMatch, Instructions, Match, MatchField, MetadataWrite};
use crate::profile::Version;

const VERSIONS: [Version; 2] = [Version::V1_0, Version::V1_3];

/// Reads bytes as a message, and as each kind of list. Panics if a flow of OpenFlow 1.3 that was read whole
/// would be another once written.
pub fn read_as_everything(bytes: &[u8]) {
    let _ = (replies::description(bytes), replies::tables(bytes), replies::groups(bytes));
    let _ = (replies::table_capacity(bytes), replies::group_capacity(bytes));
    for version in VERSIONS {
        if let Ok(header) = Header::read(bytes) {
            super::negotiate(header, &bytes[HEADER_LEN..]);
            if let Ok(Message::Error(refusal)) = Message::read(version, header, &bytes[HEADER_LEN..]) {
                assert!(!refusal.to_string().is_empty());
            }
        }
        let _ = (replies::ports(version, bytes), replies::port_counts(version, bytes));
        for entry in &replies::flows(version, bytes).unwrap_or_default() {
            let shown = entry.to_string();
            let add =
                Request::Flow { command: Command::Add, entry, reports_removal: false, is_bundled: false };
            let fits = add.write(version, 0, &mut Vec::new()).is_ok();
            if fits && version == Version::V1_3 && !entry.is_strange() {
                let again = replies::flows(version, &listed(version, &entry.matches, &entry.instructions));
                let again = again.map(|all| (all[0].matches.clone(), all[0].instructions.clone()));
                assert_eq!(again, Ok((entry.matches.clone(), entry.instructions.clone())), "{shown}");
            }
        }
    }
}

/// A message of each type, and lists of flows with each field and action.
pub fn samples() -> Vec<Vec<u8>> {
    let apply = vec![
        Action::SetField(MatchField::EthDst, 1),
        Action::Output(1),
        Action::OutputController,
        Action::PopVlan,
        Action::Clone(vec![Action::PushVlan, Action::Reparse, Action::ClearInPort, Action::Resubmit(2)]),
        Action::LoadMetadata { offset: 3, bits: 4, value: 5 },
        Action::Group(6),
    ];
    let plain = Instructions { apply: apply[..4].to_vec(), ..Instructions::default() };
    let rich =
        Instructions { apply, write_metadata: Some(MetadataWrite { value: 1, mask: 3 }), goto: Some(1) };
    let matches =
        MatchField::ALL.iter().filter_map(|&field| Match::default().and(FieldMatch::exact(field, 1)));
    let flows = matches.map(|matches| listed(Version::V1_3, &matches, &rich));
    let messages = VERSIONS.into_iter().flat_map(|version| {
        (0..22).map(move |kind| [&[version_byte(version), kind, 0, 96][..], &[0; 92]].concat())
    });
    flows.chain([listed(Version::V1_0, &Match::default(), &plain)]).chain(messages).collect()
}

/// A flow as a switch lists it.
fn listed(version: Version, matches: &Match, instructions: &Instructions) -> Vec<u8> {
    let mut out = Vec::new();
    if version == Version::V1_0 {
        v1_0::write_match(out.zeros(4), matches);
        v1_0::write_actions(out.zeros(44), instructions);
    } else {
        oxm::write_match(out.zeros(48), matches);
        actions::write_instructions(&mut out, instructions);
    }
    out.set_length(0, 0);
    out
}
