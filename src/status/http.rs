//! As much of HTTP/1.1 as a scrape takes: one request on each connection, and no body in it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::desk::{Desk, Freshness, PATIENCE, Wish};
use super::exposition::CONTENT_TYPE;

const LONGEST_REQUEST: u64 = 16 << 10;
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

/// Answers one client. The metrics have so many of the busiest rules.
pub fn attend(desk: &Desk, mut stream: &TcpStream, rules: usize) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE)))?;
    let request = read_request(stream)?.unwrap_or_default();
    let words = Vec::from_iter(request.split_ascii_whitespace());
    let (status, kind, body) = match words[..] {
        ["GET" | "HEAD", target, "HTTP/1.0" | "HTTP/1.1"] if target.split('?').next() == Some("/metrics") => {
            match desk.fetch(Wish { rules, facts: 0, freshness: Freshness::Recent }, stream) {
                Some(Ok(summary)) => ("200 OK", CONTENT_TYPE, summary.to_metrics(&desk.process)),
                Some(Err(why)) => ("500 Internal Server Error", PLAIN_TEXT, why + "\n"),
                None => return Ok(()),
            }
        }
        ["GET" | "HEAD", _, "HTTP/1.0" | "HTTP/1.1"] => {
            ("404 Not Found", PLAIN_TEXT, "Tagline's metrics are at /metrics\n".into())
        }
        [_, _, "HTTP/1.0" | "HTTP/1.1"] => ("405 Method Not Allowed", PLAIN_TEXT, "use GET\n".into()),
        _ => ("400 Bad Request", PLAIN_TEXT, "expected a short HTTP/1 request\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all((head + if words.first() == Some(&"HEAD") { "" } else { &body }).as_bytes())
}

/// The first line, if the headers after it come to an end.
fn read_request(stream: &TcpStream) -> io::Result<Option<String>> {
    let mut lines = BufReader::new(stream.take(LONGEST_REQUEST)).split(b'\n');
    let first = lines.next().transpose()?.unwrap_or_default();
    for line in lines {
        if line?.trim_ascii().is_empty() {
            return Ok(String::from_utf8(first).ok());
        }
    }
    Ok(None)
}
