//! Lists the example policies and their captures, for `tagline examples` to embed.

use std::path::PathBuf;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let mut paths = Vec::new();
    for (folder, extension) in [("examples", ".kat"), ("pcaps", ".pcap")] {
        println!("cargo::rerun-if-changed={folder}");
        for entry in fs::read_dir(folder)? {
            let name = entry?.file_name().into_string().ok().filter(|name| name.ends_with(extension));
            paths.extend(name.map(|name| format!("{folder}/{name}")));
        }
    }
    paths.sort();
    let item =
        |path| format!(r#"({path:?}, include_bytes!(concat!(env!("CARGO_MANIFEST_DIR"), "/", {path:?}))),"#);
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets it"));
    fs::write(out.join("examples.rs"), format!("&[{}]", String::from_iter(paths.iter().map(item))))
}
