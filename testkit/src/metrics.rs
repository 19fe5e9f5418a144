//! A client for `--metrics`, whose answers go through Prometheus's own `promtool`.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

/// Sends a request, and gives the head and the body of the answer.
pub fn exchange(address: &str, request: &str) -> (String, String) {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").expect("an answer");
    (head.into(), body.into())
}

/// Each series' value, by its name and labels as they are written, without the prefix `tagline_`.
///
/// # Panics
/// If a series comes twice, or `promtool` finds fault.
pub fn scrape(address: &str) -> BTreeMap<String, f64> {
    let (head, body) = exchange(address, "GET /metrics HTTP/1.1\r\nHost: tagline\r\n\r\n");
    assert!(
        head.starts_with("HTTP/1.1 200 ") && head.contains(&format!("Length: {}\r", body.len())),
        "{head}"
    );
    lint(&body);
    let mut samples = BTreeMap::new();
    for line in body.lines().filter(|line| !line.starts_with('#')) {
        let (series, value) =
            line.strip_prefix("tagline_").and_then(|rest| rest.rsplit_once(' ')).expect(line);
        assert_eq!(samples.insert(series.into(), value.parse().unwrap()), None, "{series} comes twice");
    }
    samples
}

fn lint(metrics: &str) {
    let mut command = Command::new("promtool");
    let Ok(mut promtool) =
        command.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn()
    else {
        return crate::skip("there is no `promtool` to check the metrics with; scripts/test gets it");
    };
    promtool.stdin.take().unwrap().write_all(metrics.as_bytes()).unwrap();
    let verdict = promtool.wait_with_output().unwrap();
    assert!(verdict.status.success(), "{}\n{metrics}", String::from_utf8_lossy(&verdict.stderr));
}
