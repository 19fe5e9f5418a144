//! What a packet knows of its own past, and slices.

use crate::{Compiled, LINE};

/// The switches of the line at which a formula holds, for a packet from one end to the other.
fn holds_at(formula: &str) -> String {
    let text =
        format!("{LINE}policy route + {formula}; for s in {{a, b, c}} do (switch = s; port := query(s))");
    let seen = Compiled::new(&text).send("at(ha), ip4Dst = hc");
    ["a", "b", "c"].into_iter().filter(|name| seen.contains(&format!("\"{name}\""))).collect()
}

#[test]
fn each_operator_reads_the_records() {
    let cases = [
        ("start", "a"),
        ("last(true)", "bc"),
        ("last(switch = a)", "b"),
        ("last(at(a@2))", "b"),
        ("last(last(at(ha)))", "b"),
        ("weaklast(switch = b)", "ac"),
        ("ever(switch = b)", "bc"),
        ("ever(start and at(ha))", "abc"),
        ("always(switch != c)", "ab"),
        ("since(switch != c, switch = b)", "b"),
        ("since(false, switch = c)", "c"),
        ("backto(switch = a, switch = c)", "ac"),
        ("ever(switch = c and last(switch = b and ever(switch = a)))", "c"),
    ];
    for (formula, expected) in cases {
        assert_eq!(holds_at(formula), expected, "{formula}");
    }
}

#[test]
fn changes_are_unseen_until_they_are_recorded() {
    assert_eq!(Compiled::new("ipDscp := 9; ever(ipDscp = 9); port := 2").send("ipDscp = 0"), "");
    assert_eq!(Compiled::new("ipDscp := 9; dup; ever(ipDscp = 9); port := 2").send("ipDscp = 0"), "1@2");
    assert_eq!(Compiled::new("dup; start; port := 2").send("port = 1"), "");
    assert_eq!(Compiled::new("dup*; last(last(start)); port := 2").send("port = 1"), "1@2");
}

#[test]
fn the_first_source_address_survives_translation() {
    let policy = "ip4Src := 192.0.2.1; (switch != c or ever(start and ip4Src = ha)); route";
    let compiled = Compiled::new(&format!("{LINE}policy {policy}"));
    assert_eq!(compiled.send("at(ha), ip4Src = ha, ip4Dst = hc"), "c@1");
    assert_eq!(compiled.send("at(ha), ip4Src = hb, ip4Dst = hc"), "");
}

const SLICES: &str = "let red = slice(\"red\", at(ha), route, port = 1)
let blue = slice(\"blue\", at(hb), ipDscp := 9; route, port = 1)
";

#[test]
fn no_slice_sees_the_packets_of_another() {
    let compiled =
        Compiled::new(&format!("{LINE}{SLICES}policy red + blue + inslice(\"red\"); port := query(\"red\")"));
    let red = "at(ha), ip4Dst = hc";
    assert_eq!(compiled.send(red), "query(\"red\") c@1 query(\"red\")");
    assert_eq!(compiled.field_after(red, tagline_compiler::Field::IpDscp), ["0", "0", "0"]);
    assert_eq!(compiled.field_after("at(hb), ip4Dst = hc", tagline_compiler::Field::IpDscp), ["9"]);
    assert_eq!(compiled.send("at(hc), ip4Dst = ha"), "");
    assert_eq!(compiled.warnings(), "");
}

#[test]
fn forwarding_a_sliced_packet_from_outside_gets_a_warning() {
    let warnings = |policy: &str| Compiled::new(&format!("{LINE}{SLICES}policy {policy}")).warnings();
    assert!(
        warnings("red\n+ route").contains("outside all slices")
            && warnings("red\n+ route").contains("test.kat:10")
    );
    assert_eq!(warnings("red + not inslice; route"), "");
    assert_eq!(warnings("if inslice or at(ha) then red else route"), "");
}
