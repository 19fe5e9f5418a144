//! A socket, with or without TLS, that one thread reads while another writes.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Mutex;

use super::Fault;
use crate::control::lock;
use crate::control::wire::{HEADER_LEN, Header};

pub struct Stream {
    pub socket: TcpStream,
    /// Never held while waiting for the socket.
    pub tls: Option<Mutex<rustls::Connection>>,
}

impl Stream {
    pub fn write(&self, bytes: &[u8]) -> io::Result<()> {
        let Some(tls) = &self.tls else { return (&self.socket).write_all(bytes) };
        let (mut tls, mut sealed) = (lock(tls), Vec::new());
        tls.writer().write_all(bytes)?;
        while tls.wants_write() {
            tls.write_tls(&mut sealed)?;
        }
        drop(tls);
        (&self.socket).write_all(&sealed)
    }

    /// Waits for bytes, and appends what they say.
    fn read(&self, plain: &mut Vec<u8>) -> io::Result<()> {
        let mut buffer = [0; 1 << 14];
        let length = (&self.socket).read(&mut buffer)?;
        let mut arrived = &buffer[..length];
        match &self.tls {
            _ if arrived.is_empty() => return Err(io::ErrorKind::UnexpectedEof.into()),
            None => plain.extend_from_slice(arrived),
            Some(tls) => {
                let mut tls = lock(tls);
                while !arrived.is_empty() && tls.read_tls(&mut arrived)? > 0 {
                    take_plaintext(&mut tls, plain)?;
                }
            }
        }
        Ok(())
    }

    pub fn shut_down(&self) {
        // It fails only if the peer has gone already.
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

fn take_plaintext(tls: &mut rustls::Connection, plain: &mut Vec<u8>) -> io::Result<()> {
    let length = tls.process_new_packets().map_err(io::Error::other)?.plaintext_bytes_to_read();
    tls.reader().take(length as u64).read_to_end(plain).map(drop)
}

/// Cuts a stream into messages. It holds at most one message and one read.
#[derive(Default)]
pub struct Framer {
    buffer: Vec<u8>,
    used: usize,
}

impl Framer {
    /// Starts with whatever arrived along with the end of the TLS handshake.
    pub fn new(stream: &Stream) -> io::Result<Self> {
        let mut framer = Self::default();
        stream.tls.iter().try_for_each(|tls| take_plaintext(&mut lock(tls), &mut framer.buffer))?;
        Ok(framer)
    }

    /// The next message's header, if that much has arrived.
    pub fn peek(&self) -> Result<Option<Header>, Fault> {
        Ok(self.buffer[self.used..].get(..HEADER_LEN).map(Header::read).transpose()?)
    }

    /// The next message. If it is not all there, this reads once, or waits out the socket's timeout, instead.
    pub fn next(&mut self, stream: &Stream) -> Result<Option<(Header, &[u8])>, Fault> {
        if let Some(header) = self.peek()?
            && let Some(message) = self.buffer[self.used..].get(..header.length).map(<[u8]>::len)
        {
            self.used += message;
            return Ok(Some((header, &self.buffer[self.used - message + HEADER_LEN..self.used])));
        }
        self.buffer.drain(..std::mem::take(&mut self.used));
        use io::ErrorKind::{Interrupted, TimedOut, WouldBlock};
        match stream.read(&mut self.buffer) {
            Err(error) if !matches!(error.kind(), Interrupted | TimedOut | WouldBlock) => Err(error.into()),
            _ => Ok(None),
        }
    }
}
