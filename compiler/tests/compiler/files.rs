//! Programs in files: imports, and the ways in which editors save text.

use std::fs;

use tagline_compiler::{Options, Program};

use crate::Compiled;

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
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{clean}");
    let typed = clean.replace("\"web\"", "\u{201c}web\u{201d}").replace("; ", ";\u{a0}").replace("+ ", "+\t");
    let windows_1252 = |c: char| {
        if c == '\u{201c}' {
            0x93
        } else if c == '\u{201d}' {
            0x94
        } else {
            c as u8
        }
    };
    let variants = [
        clean.into(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        clean.trim_end().into(),
        typed.chars().map(windows_1252).collect(),
        typed.into_bytes(),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    let expected = Compiled::of(Program::parse(file.path(), clean, &Options::default()).unwrap()).network;
    assert_eq!(expected.rule_count(), 2);
    for bytes in variants {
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
