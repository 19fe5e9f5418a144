//! Tables that users have stored as JSON keep opening, whole.

use tagline_compiler::tables::{JsonError, Network};

use crate::Compiled;

/// Written once, by the release that introduced the version. Never regenerate these.
const VERSION_1: &str = include_str!("stored/tables-1.json");
const VERSION_1_SOURCE: &str = include_str!("stored/tables-1.kat");

#[test]
fn version_1_opens_and_means_what_its_source_does() {
    let stored =
        Compiled { network: Network::from_json(VERSION_1).unwrap(), ..Compiled::new(VERSION_1_SOURCE) };
    assert_eq!((stored.network.tag_count(), stored.network.hosts.len()), (2, 2));
    assert_eq!(stored.send("at(inside), ip4Dst = outside, dstPort = 80"), "gate@1 query(\"web\")");
    assert_eq!(stored.send("at(inside), ip4Dst = outside, dstPort = 2000"), "gate@1");
    assert_eq!(stored.send("at(inside), ip4Dst = outside, tcpFlags = 3"), "pipe(\"odd\")");
    assert_eq!(stored.send("at(outside), ip4Dst = inside, icmpType = 8"), "edge@1");
}

#[test]
fn damaged_tables_are_refused() {
    let read = |from: &str, to: &str| {
        assert!(VERSION_1.contains(from), "{from}");
        Network::from_json(&VERSION_1.replacen(from, to, 1))
    };
    assert!(matches!(read("\"version\":1", "\"version\":99"), Err(JsonError::Version(99))));
    assert!(matches!(read("\"switches\"", "\"others\""), Err(JsonError::Malformed(_))));
    assert!(matches!(read("\"goto\":1", "\"goto\":0"), Err(JsonError::Rule { .. })));
    assert!(matches!(read("\"ethDst\"", "\"ipDscp\""), Err(JsonError::Rule { .. })));
}
