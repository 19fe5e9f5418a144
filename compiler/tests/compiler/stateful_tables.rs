//! Tables with state, as text and as JSON.

use serde_json::{Value, json};
use tagline_compiler::state::State;
use tagline_compiler::tables::{Arrival, JsonError, Network};

use crate::Compiled;
use crate::state_files::{HISTORY, SOURCE};

/// Written once, by the release that introduced the version. Never regenerate it.
const VERSION_2: &str = include_str!("stored/tables-2.json");

pub fn json_of(network: &Network) -> String {
    let mut text = Vec::new();
    network.write_json(&mut text).unwrap();
    String::from_utf8(text).unwrap()
}

#[test]
fn version_2_opens_and_means_what_its_source_does() {
    let stored = Compiled { network: Network::from_json(VERSION_2).unwrap(), ..Compiled::new(SOURCE) };
    stored.assert_remembers_the_history(stored.state_after(&HISTORY));
}

#[test]
fn only_tables_with_state_need_version_2() {
    for (source, version) in [("port := 1", 1), ("packet var n = 0 policy n += 1", 1), (SOURCE, 2)] {
        let network = Compiled::new(source).network;
        let text = json_of(&network);
        assert!(text.starts_with(&format!("{{\"version\":{version},")), "{text}");
        assert_eq!(Network::from_json(&text).unwrap(), network);
    }
}

#[test]
fn text_reads_like_the_policy() {
    let text = Compiled::new(SOURCE).tables();
    for phrase in [
        "switch var bytes = 0",
        "write 0: bytes += length  # test.kat:13",
        ": y.ip4Dst of each arrival y where y.port = 1\n",
        "asks seen(y: y.port = 1 and y.ip4Dst = ip4Src)\n",
        "port := latest(y: y.port in 3..5 and y.switch = switch and y.ethSrc = ethDst).port",
        "latest(delivered y: ",
        " and seen(z: ",
        "write 0 (bytes += length)",
        "asks (bytes after write 0)\n",
        "  answer in ",
    ] {
        assert!(text.contains(phrase), "no `{phrase}` in:\n{text}");
    }
}

/// One switch that asks for the last of `values`, about a relation of all arrivals.
fn asking(searches: Vec<Value>, values: Vec<Value>) -> Value {
    let relation = json!({"past": "arrivals", "filter": [{"all": 0}], "key": [], "tested": [], "ordered": false, "recalled": []});
    let mut document: Value = serde_json::from_str(&json_of(&Compiled::new("port := 2").network)).unwrap();
    document["version"] = 2.into();
    document["switches"][0]["questions"] = json!({"0": values.len() - 1});
    document["state"] = json!({"variables": [], "relations": [relation], "searches": searches, "values": values, "writes": []});
    document
}

/// Does all that can be done with tables, none of which may panic or hang.
fn exercise(network: &Network, packets: &[Arrival]) {
    let mut state = State::new(network);
    for packet in packets {
        network.explain_in(&mut state, packet.clone());
    }
    network.write_table(&mut std::io::sink()).and_then(|()| network.write_dot(&mut std::io::sink())).unwrap();
    assert_eq!(&Network::from_json(&json_of(network)).unwrap(), network);
}

fn arrivals(descriptions: &[&str]) -> Vec<Arrival> {
    let program = Compiled::new("drop").program;
    let frames = descriptions.iter().map(|description| program.sample_frame(description).unwrap());
    frames.map(|(at, frame)| Arrival::new(at, frame, 0)).collect()
}

#[test]
fn deep_and_vast_formulas_run_or_are_refused() {
    let seen = |search: usize| vec![json!({"seen": {"search": search, "arguments": []}})];
    let search = |test: Vec<Value>| json!({"relation": 0, "key": [], "test": test});
    let negations =
        |depth| asking(vec![search([vec![json!({"all": 0})], vec![json!("not"); depth]].concat())], seen(0));
    let nested = |depth: usize, width: usize| {
        let around =
            |inner| search([vec![json!({"seen": inner}); width], vec![json!({"all": width})]].concat());
        asking(
            [search(vec![json!({"all": 0})])].into_iter().chain((0..depth).map(around)).collect(),
            seen(depth),
        )
    };
    let sums = |depth: usize, is_doubled: bool| {
        let sum = |part| json!({"apply": ["add", part, if is_doubled { part } else { 0 }]});
        asking(Vec::new(), [json!("length")].into_iter().chain((0..depth).map(sum)).collect())
    };
    for document in [negations(250), nested(80, 1), sums(20_000, false), sums(12, true)] {
        exercise(&Network::from_json(&document.to_string()).unwrap(), &arrivals(&["port = 1"; 2]));
    }
    for (document, reason) in [
        (negations(100_000), "nested more than"),
        (nested(5_000, 1), "nested more than"),
        (nested(70, 2), "too many terms"),
        (sums(200, true), "too many terms"),
    ] {
        let error = Network::from_json(&document.to_string()).unwrap_err();
        assert!(matches!(&error, JsonError::State(text) if text.contains(reason)), "{error}");
    }
}

/// The JSON pointer of every number, string, list and truth value.
fn pointers(value: &Value, at: String, all: &mut Vec<String>) {
    match value {
        Value::Object(map) => {
            return map.iter().for_each(|(key, part)| pointers(part, format!("{at}/{key}"), all));
        }
        Value::Array(list) => {
            list.iter().enumerate().for_each(|(index, part)| pointers(part, format!("{at}/{index}"), all))
        }
        _ => {}
    }
    all.push(at);
}

#[test]
fn tables_with_one_part_changed_run_or_are_refused() {
    let (original, mut all): (Value, _) = (serde_json::from_str(VERSION_2).unwrap(), Vec::new());
    pointers(&original, String::new(), &mut all);
    all.retain(|at| ["/state/", "/questions/", "/recall/", "/write"].iter().any(|key| at.contains(key)));
    let packets = arrivals(&[&HISTORY[..], &["port = 7, ip4Src = 10.0.0.1", "port = 8"]].concat());
    let (mut accepted, mut refused) = (0, 0);
    for at in all {
        let replacements = match original.pointer(&at).unwrap() {
            Value::Number(number) => vec![json!(0), json!(number.as_u64().unwrap() + 1), json!(u32::MAX)],
            Value::String(_) => vec![json!("ip6Dst"), json!("not")],
            Value::Array(list) => vec![json!([]), json!([&list[..], list].concat())],
            other => vec![json!(other != true)],
        };
        for replacement in replacements {
            let mut document = original.clone();
            *document.pointer_mut(&at).unwrap() = replacement;
            match Network::from_json(&document.to_string()) {
                Ok(_) if document == original => {}
                Ok(network) => {
                    exercise(&network, &packets);
                    accepted += 1;
                }
                Err(_) => refused += 1,
            }
        }
    }
    assert!(accepted > 20 && refused > 100, "{accepted} accepted, {refused} refused");
}

#[test]
fn each_broken_promise_is_named() {
    let valid = asking(
        vec![
            json!({"relation": 0, "key": [], "test": [{"all": 0}]}),
            json!({"relation": 0, "key": [], "test": [{"seen": 0}]}),
        ],
        vec![json!({"constant": "4294967296"}), json!({"seen": {"search": 1, "arguments": []}})],
    );
    Network::from_json(&valid.to_string()).unwrap();
    let (test, action) = ("/state/searches/1/test", "/switches/0/rules/0/actions/0");
    for (at, replacement, reason) in [
        ("/version", json!(1), "version 1 have no state"),
        (test, json!([{"seen": 1}]), "search 1: there is no search 1"),
        (test, json!([{"seen": 0}, "not"]), "under `not`"),
        (test, json!([{"seen": 0}, {"seen": 0}]), "does not come to one test"),
        (test, json!([{"matches": [{"argument": 0}, "1"]}]), "needs more arguments"),
        (test, json!([{"matches": [{"earlier": [0, "port"]}, "1"]}]), "a row that lacks it"),
        ("/state/relations/0/ordered", json!(true), "a search of an ordered relation"),
        ("/state/relations/0/key", json!(["port"]), "one operand for each field"),
        ("/state/relations/0/recalled", json!([{"field": "port"}]), "only an ordered relation"),
        ("/state/relations/0/tested", json!([{"field": "port", "ranges": ["1"]}]), "ascend from 0"),
        ("/state/relations/0/filter", json!([{"matches": [{"argument": 0}, "1"]}]), "only its own packet"),
        ("/state/values/0", json!({"equal": [1, 1]}), "value 0: there is no value 1"),
        ("/switches/0/questions", json!({"1": 0}), "there is no table 1"),
        ("/switches/0/rules/0/match", json!({"port": "1"}), "tests only `answer`"),
        (action, json!({"set": {}, "write": 0}), "there is no write 0"),
        (action, json!({"set": {}, "recall": {"port": 0}}), "`port` cannot be recalled"),
        (action, json!({"set": {}, "recall": {"ipProto": 0}}), "`ipProto` cannot be recalled"),
        (action, json!({"set": {"port": "4294967296"}}), "`port` cannot be set"),
    ] {
        let mut document = valid.clone();
        *document.pointer_mut(at).unwrap() = replacement;
        let error = Network::from_json(&document.to_string()).unwrap_err().to_string();
        assert!(error.contains(reason), "{at}: {error}");
    }
}
