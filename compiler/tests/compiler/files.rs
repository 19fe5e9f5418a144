//! Programs in files: imports, and the ways in which editors save text.

use std::fs;

use tagline_compiler::check::{Budget, Verdict};
use tagline_compiler::nkpl::{Event, Script};
use tagline_compiler::tables::Network;
use tagline_compiler::{Limits, Options, Program};

use crate::{Compiled, refusal};

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

/// A text as editors save it and as word processors mangle it. Its only `é` must be in a comment.
fn as_saved(clean: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{clean}");
    let mut quotes = ['\u{201c}', '\u{201d}'].into_iter().cycle();
    let curl = |c: char| if c == '"' { quotes.next().unwrap() } else { c };
    let typed = String::from_iter(clean.chars().map(curl)).replace(" 1", "\u{a0}1").replace('\n', "\n\t");
    let windows_1252 = |c: char| match c {
        '\u{201c}' => vec![0x93],
        '\u{201d}' => vec![0x94],
        _ => u8::try_from(c).map_or(c.to_string().into(), |byte| vec![byte]),
    };
    vec![
        clean.into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.trim_end().into(),
        format!("{clean}\u{1a}").into(),
        typed.chars().flat_map(windows_1252).collect(),
        Vec::from_iter(typed.split('é').map(str::as_bytes)).join(&0xe9),
        typed.into(),
    ]
}

#[test]
fn an_import_is_relative_to_its_file_and_read_once() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("lib")).unwrap();
    let files = [
        (
            "main.kat",
            "import \"lib/a.kat\"\nlet out = 3\nimport \"lib/b.kat\"\ntopology { host h ip 10.0.0.1 }\npolicy to_h; port := out",
        ),
        ("lib/a.kat", "import \"b.kat\"\nimport \"../main.kat\"\nlet to_h = ip4Dst = h"),
        ("lib/b.kat", "let out = 2"),
    ];
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    assert_eq!(Compiled::load(&folder.path().join("main.kat")).send("ip4Dst = h"), "1@3");
}

#[test]
fn every_way_of_saving_gives_the_same_tables() {
    let clean = "# caf\u{e9}\nport = 1; port := query(\"web\")\n+ port = 2; port := 1\n";
    let file = tempfile::NamedTempFile::new().unwrap();
    let expected = Compiled::of(Program::parse(file.path(), clean, &Options::default()).unwrap()).network;
    assert_eq!(expected.rule_count(), 2);
    for bytes in as_saved(clean) {
        fs::write(file.path(), &bytes).unwrap();
        assert_eq!(Compiled::load(file.path()).network, expected, "{bytes:02x?}");
    }
}

#[test]
fn a_name_in_an_unknown_encoding_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(file.path(), b"port := query(\"caf\xe9\")").unwrap();
    assert!(
        Program::load(file.path(), &Options::default())
            .unwrap_err()
            .to_string()
            .contains("save the file as UTF-8")
    );
}

#[test]
fn every_way_of_saving_a_graph_gives_the_same_network() {
    let clean = "# café\ngraph [\nnode [ id 1 label \"New York\" ]\nnode [ label \"Los Angeles\" id 2 ]\nedge [ source 1 target 2 ]\n]\n";
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in as_saved(clean) {
        fs::write(file.path(), &bytes).unwrap();
        let network = Compiled::new(&format!("topology {:?} policy route", file.path())).network;
        let labels = Vec::from_iter(network.switches.iter().filter_map(|switch| switch.label.as_deref()));
        assert_eq!((labels, network.links.len()), (vec!["New York", "Los Angeles"], 2), "{bytes:02x?}");
    }
    for (node, cause) in
        [("<node id=\u{201c}a\u{201d}/>", "curly quotes"), ("<node\u{a0}id='a'/>", "no-break space")]
    {
        fs::write(file.path(), format!("<graphml>{node}</graphml>")).unwrap();
        let report = refusal(&format!("topology {:?} policy route", file.path()), &Options::default());
        assert!(report.contains(cause), "{report}");
    }
}

#[test]
fn every_way_of_saving_a_script_gives_the_same_results() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in as_saved("-- café\ngraphviz \"two words\" δ\ncheck @a←1⋅@a= 1 ≡ @a←1\n") {
        fs::write(file.path(), &bytes).unwrap();
        let script = Script::load(file.path(), &Limits::default()).unwrap().with_drawings();
        let events = Vec::from_iter(script.run(&Budget::default()));
        let [Event::Drawn { name, .. }, Event::Checked(outcome)] = &events[..] else { panic!("{events:?}") };
        assert_eq!((&**name, outcome.line, &outcome.verdict), ("two words", 3, &Verdict::Holds));
    }
}

#[test]
fn tables_that_a_shell_saved_as_utf16_open() {
    let (network, mut json) =
        (Compiled::new("port := query(\"café\")").network, "\u{feff}".as_bytes().to_vec());
    network.write_json(&mut json).unwrap();
    for bytes in [utf16(str::from_utf8(&json).unwrap(), u16::to_le_bytes), json] {
        assert_eq!(Network::from_json(&bytes).unwrap(), network);
    }
}

#[test]
fn a_file_of_another_kind_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (bytes, kind) in [
        (tagline_testkit::pcap::encode(&[]), "it is a capture"),
        (tagline_testkit::pcapng::Section::big_endian().build(), "it is a capture"),
        (b"\xff\xfe\0\0i\0\0\0d\0\0\0".into(), "UTF-32"),
        (b"{\\rtf1\\ansi drop}".into(), "Rich Text"),
    ] {
        fs::write(file.path(), bytes).unwrap();
        assert!(Program::load(file.path(), &Options::default()).unwrap_err().to_string().contains(kind));
    }
    assert!(refusal("import \"/dev/zero\"", &Options::default()).contains("it is not text"));
}

#[test]
fn addresses_as_equipment_prints_them_give_the_same_tables() {
    let tables = |test: &str| Compiled::new(&format!("{test}; port := 2")).network;
    for mac in [
        "00:1B:21:AA:0C:01",
        "00-1b-21-aa-0c-01",
        "00.1B.21.AA.0C.01",
        "001b.21aa.0c01",
        "001b-21aa-0c01",
        "001b21-aa0c01",
        "0:1b:21:aa:c:1",
    ] {
        assert_eq!(tables(&format!("ethDst = {mac}")), tables("ethDst = 0x001b21aa0c01"), "{mac}");
    }
    for prefix in ["10.1.2.3/8", "10.0.0.0/255.0.0.0"] {
        assert_eq!(tables(&format!("ip4Dst = {prefix}")), tables("ip4Dst = 10.0.0.0/8"), "{prefix}");
    }
    assert_eq!(tables("ip6Dst = 2001:DB8::1/32"), tables("ip6Dst = 2001:db8::/32"));
    assert_eq!(tables("dstPort = (9000-1000-2000)"), tables("dstPort = 6000"));
}

#[test]
fn a_value_that_equipment_reads_otherwise_gets_a_warning() {
    let warnings = |test: &str| Compiled::new(&format!("{test}; port := 2")).warnings();
    for (test, cause) in [
        ("ethTyp = 0800", "leading zero"),
        ("ethDst = 001122334455", "leading zero"),
        ("ip4Dst in {10/8}", "all four parts"),
    ] {
        assert!(warnings(test).contains(cause), "{test}");
    }
    assert_eq!(
        warnings("port = 01; ethTyp = 0x0800; tcpFlags = 2/18; ip4Dst = 0/0; ip4Src = 167772160/8"),
        ""
    );
}
