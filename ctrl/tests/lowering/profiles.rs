//! Profiles as files, and as switches narrow them.

use tagline_ctrl::flow::MatchField;
use tagline_ctrl::profile::{Exception, Masks, Profile, Report, Version};

use crate::custom;

const OF13: &str = include_str!("../../profiles/of13.toml");

#[test]
fn a_shipped_profile_reads_the_same_as_a_users_file() {
    for name in ["ovs", "of13", "of10"] {
        let path = format!("{}/profiles/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        let mut from_file = Profile::load(path).unwrap();
        from_file.name = name.into();
        assert_eq!(from_file, Profile::load(name).unwrap());
    }
}

#[test]
fn a_file_may_be_saved_in_many_ways() {
    let text = format!("# Caf\u{e9}\n{OF13}");
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        mark.encode_utf16().chain(text.encode_utf16()).flat_map(bytes).collect()
    };
    let forms: [Vec<u8>; 8] = [
        text.replacen('"', "\u{201c}", 1).replacen('"', "\u{201d}", 1).replace(" = ", "\u{a0}= ").into(),
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.chars().map(|letter| letter as u8).collect(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
    ];
    for bytes in forms {
        assert_eq!(Profile::parse("of13", &bytes).unwrap(), Profile::of13());
    }
}

#[test]
fn a_wrong_file_is_explained() {
    for (text, explanation) in [
        ("", "must start with `version = 1`"),
        ("version = 2\nlater = true", "`version` is 2"),
        ("version = 1\ntables = 1", "`openflow` is missing"),
        ("version = 1\nbase = 'of14'", "`of14`, which is not one of"),
        ("version = 1\nbase = 'of13'\ntabels = 2", "unknown field `tabels`"),
        ("version = 1\nbase = 'of13'\ntables = 0", "line 3"),
        ("version = 1\nbase = 'of13'\ntables = 300", "line 3"),
        ("version = 1\nbase = 'of13'\nset = ['ip4Dst']", "`ipv4_dst`"),
        ("version = 1\nbase = 'of13'\nmetadata_bits = 65", "metadata has 64"),
        ("version = 1\nbase = 'of13'\n[match]\neth_type = 'any'", "no masks on `eth_type`"),
        ("version = 1\nbase = 'of10'\ngroups = 5", "`groups` asks for more than OpenFlow 1.0 has"),
    ] {
        let message = Profile::parse("mine.toml", text.as_bytes()).unwrap_err().to_string();
        assert!(message.contains("mine.toml") && message.contains(explanation), "{message}");
    }
    assert!(Profile::load("of14").unwrap_err().to_string().contains("ovs, of13 or of10"));
}

#[test]
fn a_report_only_takes_away() {
    let mut report = Report::default();
    assert_eq!(Profile::ovs().narrowed(&report), Profile::ovs());
    report.tables = Some(200);
    report.rules = Some(500);
    report.matches = Some(
        [
            (MatchField::EthDst, Masks::Exact),
            (MatchField::TcpDst, Masks::Any),
            (MatchField::TcpFlags, Masks::Any),
        ]
        .into(),
    );
    let narrowed = Profile::of13().narrowed(&report);
    assert_eq!((narrowed.tables, narrowed.rules), (1, 500));
    assert_eq!(
        narrowed.matches,
        [(MatchField::EthDst, Masks::Exact), (MatchField::TcpDst, Masks::Exact)].into()
    );
    assert!(Profile::ovs().narrowed(&report).inexact.contains(&Exception::Fragments));
}

#[test]
fn openflow_1_0_cuts_any_profile_down() {
    let mut report = Report::default();
    report.openflow = Some(Version::V1_0);
    let (narrowed, of10) = (custom("base = 'ovs'").narrowed(&report), Profile::of10());
    assert_eq!((narrowed.tables, narrowed.groups, narrowed.ovs_actions, narrowed.ipv6), (1, 0, false, false));
    assert_eq!((narrowed.matches, narrowed.sets), (of10.matches, of10.sets));
}
