//! A state file with the right checksum is refused, or gives a state that can be used and saved again.

#![no_main]

use std::sync::LazyLock;

use tagline_compiler::state::{Snapshot, State};
use tagline_compiler::tables::Network;
use tagline_fuzz::{exercise, networks, sow};

static NETWORKS: LazyLock<Vec<Network>> =
    LazyLock::new(|| networks().into_iter().filter(|network| !network.schema.is_empty()).collect());

fn save(state: &State) -> Vec<u8> {
    let mut file = Vec::new();
    state.freeze(None).encode().write(&mut file).unwrap();
    file
}

/// An input is the index of a network, and then a file without its checksum.
fn seeds() -> impl Iterator<Item = Vec<u8>> {
    NETWORKS.iter().zip(0..).map(|(network, index)| {
        let mut state = State::new(network);
        exercise(network, &mut state);
        let file = save(&state);
        [&[index], &file[..file.len() - size_of::<u32>()]].concat()
    })
}

libfuzzer_sys::fuzz_target!(init: sow("state", seeds()), |bytes: &[u8]| {
    let [index, content @ ..] = bytes else { return };
    let network = &NETWORKS[usize::from(*index) % NETWORKS.len()];
    let file = [content, &crc32c::crc32c(content).to_le_bytes()].concat();
    let mut state = State::new(network);
    if Snapshot::read(&file[..]).and_then(|snapshot| state.restore(&snapshot)).is_ok() {
        exercise(network, &mut state);
        State::new(network).restore(&Snapshot::read(&save(&state)[..]).unwrap()).unwrap();
    }
});
