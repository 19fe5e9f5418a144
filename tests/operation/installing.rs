//! What an installed binary needs: that Cargo can find it, and that it carries the examples.

use std::fs;
use std::path::{Path, PathBuf};

use crate::assert_has;
use crate::sandbox::Sandbox;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_binary_carries_every_example() {
    let sandbox = Sandbox::new("");
    sandbox.expect(0, "\"$TAGLINE\" examples new/demo");
    for folder in ["examples", "pcaps"] {
        let original = sandbox.files(&format!("{CHECKOUT}/{folder}"));
        assert!(sandbox.files(&format!("new/demo/{folder}")) == original, "{folder} differs");
    }
}

#[test]
fn examples_replace_no_file() {
    let sandbox = Sandbox::new("");
    sandbox.expect(0, "\"$TAGLINE\" examples .; rm pcaps/quota.pcap; ln -sf ../elsewhere examples/quota.kat");
    sandbox.write("examples/office.kat", "drop");
    let (_, log) = sandbox.expect(0, "\"$TAGLINE\" examples .");
    assert_has(&log, &["office.kat differs", "quota.kat differs"]);
    assert_eq!(log.matches("warning").count(), 2);
    assert_eq!(fs::read(sandbox.path("examples/office.kat")).unwrap(), b"drop");
    assert!(sandbox.path("pcaps/quota.pcap").exists() && !sandbox.path("elsewhere").exists());
    sandbox.refuses("\"$TAGLINE\" examples p.kat", "cannot write p.kat/examples");
}

/// `cargo install --git` refuses to choose among several, whether or not they are in the workspace.
#[test]
fn only_one_package_has_a_binary() {
    fn with_binaries(folder: &Path) -> Vec<PathBuf> {
        let has_binary = fs::read_to_string(folder.join("Cargo.toml")).is_ok_and(|manifest| {
            manifest.contains("[[bin]]")
                || ["src/main.rs", "src/bin"].iter().any(|it| folder.join(it).exists())
        });
        let entries = folder.read_dir().unwrap().map(Result::unwrap);
        let searched = entries.filter(|entry| {
            let name = entry.file_name();
            entry.file_type().unwrap().is_dir()
                && name != "target"
                && !name.as_encoded_bytes().starts_with(b".")
        });
        searched
            .flat_map(|entry| with_binaries(&entry.path()))
            .chain(has_binary.then(|| folder.into()))
            .collect()
    }
    assert_eq!(with_binaries(Path::new(CHECKOUT)), [Path::new(CHECKOUT)]);
}
