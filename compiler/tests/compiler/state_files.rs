//! States that users have saved keep opening, whole, and other policies get the parts that they share.

use tagline_compiler::Program;
use tagline_compiler::state::{FileError, Snapshot, State};
use tagline_compiler::tables::{Arrival, Destination, Network};
use tagline_testkit::{Grammar, RandomProgram, Rng, multiplies_in, pick, random_frame, random_of_any_shape};

use crate::Compiled;
use crate::agreement::{options_for, seeds};
use crate::stateful_tables::json_of;

/// Written once, by the release that introduced the version, after `HISTORY`. Never regenerate it.
const VERSION_1: &[u8] = include_bytes!("stored/state-1.bin");
pub const SOURCE: &str = include_str!("stored/tables-2.kat");

pub const HISTORY: [&str; 11] = [
    "port = 1, ip4Src = 10.0.0.1, ip4Dst = 10.0.0.2, dstPort = 22",
    "port = 1, ip4Src = 10.0.0.1, ip4Dst = 255.255.255.255, dstPort = 85",
    "port = 2, ip4Src = 10.0.0.2",
    "port = 3, ethSrc = 02:00:00:00:00:0a",
    "port = 4, ethSrc = ff:ff:ff:ff:ff:fe",
    "port = 5, ethSrc = 02:00:00:00:00:0a",
    "port = 6, ip6Src = ffff::1, srcPort = 53",
    "port = 6, ip6Src = ffff::2, srcPort = 53",
    "port = 6, ip6Src = ffff::2, srcPort = 54",
    "port = 9",
    "port = 10",
];

/// Packets in turn, and the ports by which they leave after `HISTORY`.
pub const PROBES: [(&str, &[u32]); 14] = [
    ("port = 2, ip4Src = 10.0.0.2", &[1]),
    ("port = 2, ip4Src = 255.255.255.255", &[1]),
    ("port = 2, ip4Src = 10.0.0.3", &[]),
    ("port = 4, ethDst = 02:00:00:00:00:0a", &[5]),
    ("port = 3, ethDst = ff:ff:ff:ff:ff:fe", &[4]),
    ("port = 6, ip6Dst = ffff::1, dstPort = 53", &[]),
    ("port = 6, ip6Dst = ffff::1, dstPort = 54", &[16]),
    ("port = 6, ip6Dst = ffff::2, dstPort = 53", &[16]),
    ("port = 7, ip4Src = 10.0.0.1", &[17]),
    ("port = 7, ip4Src = 10.0.0.2", &[]),
    ("port = 8", &[18]),
    ("port = 9", &[19]),
    ("port = 9", &[19]),
    ("port = 9", &[]),
];

impl Compiled {
    /// The ports by which the described packet leaves, in a state that it brings up to date.
    pub fn ports_in(&self, state: &mut State, description: &str) -> Vec<u32> {
        let (at, frame) = self.program.sample_frame(description).unwrap();
        let deliveries = self.network.follow_in(state, Arrival::new(at, frame, 0)).deliveries;
        let port = |to| if let Destination::Port(port) = to { Some(port.0) } else { None };
        deliveries.iter().filter_map(|delivery| port(delivery.to)).collect()
    }

    pub fn state_after(&self, history: &[&str]) -> State {
        let mut state = State::new(&self.network);
        history.iter().for_each(|packet| drop(self.ports_in(&mut state, packet)));
        state
    }

    pub fn assert_remembers_the_history(&self, mut state: State) {
        let variables =
            [("bytes@1", 60), ("turn", 15), ("idle", 3)].map(|(name, value)| (name.to_owned(), value));
        assert_eq!(state.variables(&self.network), variables);
        for (packet, ports) in PROBES {
            assert_eq!(self.ports_in(&mut state, packet), ports, "{packet}");
        }
    }
}

fn bytes_of(snapshot: &Snapshot) -> Vec<u8> {
    let mut bytes = Vec::new();
    snapshot.write(&mut bytes).unwrap();
    bytes
}

fn saved(state: &State) -> Vec<u8> {
    bytes_of(&state.freeze(None).encode())
}

/// The state, and what it had no place for.
fn opened(network: &Network, bytes: &[u8]) -> Result<(State, Vec<String>), FileError> {
    let (snapshot, mut state) = (Snapshot::read(bytes)?, State::new(network));
    state.restore(&snapshot)?;
    let unused = snapshot.missing_from(&state.freeze(None).encode());
    Ok((state, unused))
}

/// This also fails if the compiler comes to keep other relations for the same formulas, which would orphan them.
#[test]
fn version_1_opens_whole() {
    let compiled = Compiled::new(SOURCE);
    let (state, unused) = opened(&compiled.network, VERSION_1).unwrap();
    assert_eq!(unused, [""; 0]);
    compiled.assert_remembers_the_history(state);
}

#[test]
fn what_is_saved_comes_back() {
    let compiled = Compiled::new(SOURCE);
    let bytes = saved(&compiled.state_after(&HISTORY));
    let (state, _) = opened(&compiled.network, &bytes).unwrap();
    assert_eq!(saved(&state), bytes);
    compiled.assert_remembers_the_history(state);
}

#[test]
fn another_policy_gets_the_parts_that_it_shares() {
    let other = Compiled::new(
        "network var turn = 8  switch var first = 0  switch var bytes = 0
         policy port = 3 and seen(y: y.port = 3 and y.ip4Dst = ip4Src); port := 30
              + port = 4 and seen(earlier: ip4Dst = earlier.ip4Dst and earlier.port = 1); port := 40",
    );
    let (mut state, unused) = opened(&other.network, VERSION_1).unwrap();
    let values: Vec<_> = state.variables(&other.network).into_iter().map(|(_, value)| value).collect();
    assert_eq!(values, [8, 0, 60]);
    assert_eq!(other.ports_in(&mut state, "port = 4, ip4Dst = 10.0.0.2"), [40]);
    assert_eq!(other.ports_in(&mut state, "port = 3, ip4Src = 10.0.0.2"), [0; 0]);
    let unused = unused.join("\n");
    assert!(
        unused.contains("`network var turn = 7`") && unused.contains("2 facts of `latest arrivals"),
        "{unused}"
    );
    assert!(!unused.contains("bytes") && !unused.contains("idle"), "{unused}");
}

#[test]
fn the_rows_of_a_key_keep_their_order() {
    let compiled =
        Compiled::new("port = 1 and latest(y: y.port = 2 and y.srcPort != srcPort, y.ipDscp = 1); port := 3");
    let history =
        ["port = 2, srcPort = 9, ipDscp = 1", "port = 2, srcPort = 1", "port = 2, srcPort = 5, ipDscp = 1"];
    let (mut state, _) = opened(&compiled.network, &saved(&compiled.state_after(&history))).unwrap();
    assert_eq!(compiled.ports_in(&mut state, "port = 1, srcPort = 7"), [3]);
    assert_eq!(compiled.ports_in(&mut state, "port = 1, srcPort = 5"), [0; 0]);
}

#[test]
fn a_snapshot_that_builds_on_the_last_misses_no_change() {
    let compiled = Compiled::new(SOURCE);
    let mut state = State::new(&compiled.network);
    let mut last = state.freeze(None).encode();
    for packet in HISTORY {
        let (frozen, before) = (state.freeze(None), saved(&state));
        compiled.ports_in(&mut state, packet);
        assert_eq!(bytes_of(&frozen.encode()), before, "{packet} changed a frozen state");
        last = state.freeze(Some(&last)).encode();
        assert_eq!(bytes_of(&last), saved(&state), "{packet}");
    }
}

#[test]
fn every_cut_and_every_flipped_bit_is_noticed() {
    for length in 0..VERSION_1.len() {
        assert!(matches!(Snapshot::read(&VERSION_1[..length]), Err(FileError::Damaged(_))), "{length} bytes");
    }
    for bit in 0..VERSION_1.len() * 8 {
        let mut bytes = VERSION_1.to_vec();
        bytes[bit / 8] ^= 1 << (bit % 8);
        assert!(Snapshot::read(&bytes[..]).is_err(), "bit {bit}");
    }
    assert!(matches!(Snapshot::read(&[VERSION_1, b"\n"].concat()[..]), Err(FileError::Damaged(_))));
    assert!(matches!(Snapshot::read(&b"tagline state 2\nanything"[..]), Err(FileError::Version(2))));
    assert!(matches!(Snapshot::read(SOURCE.as_bytes()), Err(FileError::Foreign)));
}

#[test]
fn rows_that_no_packet_makes_are_refused_under_a_right_checksum() {
    let network = Compiled::new("seen(y: y.ip4Dst = ip4Src); port := 1").network;
    let open = |facts: u64, rows: &[u8]| {
        let relation = format!(r#"{{"name":"arrivals; key ip4Dst","facts":{facts},"bytes":{}}}"#, rows.len());
        let head = format!("tagline state 1\n{{\"variables\":[],\"relations\":[{relation}]}}\n");
        let mut bytes = [head.as_bytes(), rows].concat();
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        opened(&network, &bytes).map(|(state, _)| state.fact_count())
    };
    assert_eq!(open(2, &[1, 0xff, 0xff, 0xff, 0xff, 0x0f]).unwrap(), 2);
    let too_wide = [0xff, 0xff, 0xff, 0xff, 0x1f];
    for (facts, rows) in
        [(1, &too_wide[..]), (1, &[0xff; 40]), (1, &[1, 2]), (2, &[0x81, 1]), (u64::MAX, &[])]
    {
        assert!(matches!(open(facts, rows), Err(FileError::Damaged(_))), "{facts} in {rows:?}");
    }
}

#[test]
fn a_fact_without_a_port_is_refused() {
    let compiled = Compiled::new("if latest(y: true) then port := y.port else drop");
    let (mut state, (at, frame)) =
        (State::new(&compiled.network), compiled.program.sample_frame("port = 7").unwrap());
    compiled.network.follow_in(&mut state, Arrival::new(at, frame, 0));
    let whole = saved(&state);
    let head = whole[..whole.len() - 4].strip_suffix(&[1, 7]).unwrap();
    let mut bytes = (str::from_utf8(head).unwrap().replace("\"bytes\":2", "\"bytes\":1") + "\0").into_bytes();
    bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
    assert!(
        opened(&compiled.network, &bytes).is_err_and(|error| error.to_string().contains("make no sense"))
    );
}

#[test]
fn random_networks_go_on_alike_from_their_stored_tables_and_state() {
    let mut facts = 0;
    for seed in seeds(80) {
        let (mut rng, mut options) = (Rng::with_seed(seed), options_for(seed));
        // Large programs only take longer.
        options.limits.diagram_size = 10_000;
        let RandomProgram { text, entries } = random_of_any_shape(&mut rng, &Grammar::stateful());
        let Ok(network) = Program::parse("test.kat", &text, &options).unwrap().compile() else {
            continue;
        };
        let stored = Network::from_json(&json_of(&network))
            .unwrap_or_else(|error| panic!("seed {seed}: {error}\n{text}"));
        assert!(stored == network, "seed {seed}\n{text}");
        let frames: Vec<_> = (0..6).map(|_| random_frame(&mut rng)).collect();
        let (mut state, mut bytes) = (State::new(&network), saved(&State::new(&stored)));
        for _ in 0..10 {
            let arrival = Arrival::new(pick(&mut rng, &entries), rng.choice(&frames).unwrap().clone(), 0);
            if !multiplies_in(&network, &state, &arrival, 12) {
                let (mut restarted, _) = opened(&stored, &bytes).unwrap();
                restarted.judge_briefly();
                state.judge_briefly();
                let (journey, _) = stored.explain_in(&mut restarted, arrival.clone());
                assert!(journey.steps == network.follow_in(&mut state, arrival).steps, "seed {seed}\n{text}");
                bytes = saved(&restarted);
            }
        }
        facts += state.fact_count();
    }
    assert!(facts > 0);
}
