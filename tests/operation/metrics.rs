//! `--metrics` on loopback, from controllers that have no switches.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Stdio;

use tagline_testkit::metrics::{exchange, scrape};

use crate::assert_has;
use crate::sandbox::Sandbox;
use crate::status::{CONTROL, Running};

/// A controller, and the address of its metrics.
fn start(sandbox: &Sandbox) -> (Running, String) {
    let control = CONTROL.replace("p.kat", "$'p\\n.kat'");
    let mut command = sandbox.command(&format!("cp p.kat $'p\\n.kat'; {control} --metrics 0"));
    let mut running = Running(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    let mut log = BufReader::new(running.0.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    let address = log.find_map(|line| Some(line.split_once("http://")?.1.replace("/metrics", ""))).unwrap();
    assert!(address.starts_with("127.0.0.1:"), "{address}");
    (running, address)
}

#[test]
fn users_names_stay_text() {
    let sandbox = Sandbox::new(
        r#"topology { switch edge } network var phase = 4 switch var bytes = 7
        policy phase = 4; bytes = 7; (port := query("a\"} 1\\ é") + port := pipe("{b=\"c\"}"))"#,
    );
    let (_running, address) = start(&sandbox);
    let metrics = scrape(&address);
    assert_eq!(metrics[r#"query_packets_total{query="a\"} 1\\ é"}"#], 0.0);
    assert_eq!(metrics[r#"pipe_bytes_total{pipe="{b=\"c\"}"}"#], 0.0);
    assert!(metrics.keys().any(|series| series.ends_with(r#"command="control",policy="p\n.kat"}"#)));
    assert_eq!(metrics[r#"variable{variable="phase"}"#], 4.0);
    assert_eq!(metrics[r#"variable{variable="bytes",switch="edge"}"#], 7.0);
    assert_eq!(metrics[r#"switch_connected{switch="edge"}"#], 0.0);
}

#[test]
fn slow_and_confused_clients_keep_nobody_out() {
    let sandbox = Sandbox::new("port := 2");
    let (_running, address) = start(&sandbox);
    let begin = |words: &str| {
        TcpStream::connect(&address).and_then(|mut to| to.write_all(words.as_bytes()).map(|()| to))
    };
    let words = ["", "GET /metrics HTTP/1.1\r\nHo", "GET /metrics HTTP/1.1\r\n\r\n"];
    let _slow = Vec::from_iter(words.iter().cycle().take(100).map(|words| begin(words).unwrap()));
    for (request, status, has_body) in [
        ("GET /metrics?x=1 HTTP/1.0\n\n", "200", true),
        ("HEAD /metrics HTTP/1.1\r\n\r\n", "200", false),
        ("GET / HTTP/1.1\r\n\r\n", "404", true),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405", true),
        ("hello\n\n", "400", true),
        (&"x".repeat(16 << 10), "400", true),
    ] {
        let (head, body) = exchange(&address, request);
        assert!(head.starts_with(&format!("HTTP/1.1 {status} ")) && body.is_empty() != has_body, "{head}");
    }
    assert_has(
        &sandbox.expect(1, &format!("{CONTROL} --metrics {address}")).1,
        &["cannot serve metrics", "in use"],
    );
}

#[test]
fn bad_arguments_are_named() {
    let sandbox = Sandbox::new("port := 2");
    sandbox.refuses(&format!("{CONTROL} --metrics 127.0.0.1"), "expected a port or HOST:PORT");
    sandbox.refuses(&format!("{CONTROL} --metrics-rules 5"), "--metrics <");
    sandbox.refuses("$TAGLINE status --rules 100001", "100000");
}
