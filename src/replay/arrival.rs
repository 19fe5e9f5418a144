//! A capture on the command line: `[[SWITCH@]PORT=]CAPTURE`.

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use tagline_dataplane::capture::Capture;
use tagline_dataplane::replay::{Options, ReplayError};

use crate::failure::Failure;
use crate::place::Place;

/// The limit of each command that reads captures.
#[derive(clap::Args, Clone, Copy)]
pub struct FrameLimit {
    /// Refuse a captured frame that is longer than this
    #[arg(long, value_name = "BYTES", help_heading = "Limits", default_value_t = Options::default().max_frame as u32)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1 << 28))]
    max_frame: u32,
}

impl FrameLimit {
    pub fn bytes(self) -> usize {
        self.max_frame as usize
    }
}

#[derive(Clone)]
pub struct Arrival {
    pub place: Place,
    path: PathBuf,
}

impl Arrival {
    /// What precedes the first `=` is a place, unless it cannot be one and the whole argument can be a path.
    pub fn parse(argument: OsString) -> Result<Self, String> {
        let bytes = argument.as_bytes();
        if let Some(equals) = bytes.iter().position(|&byte| byte == b'=')
            && !bytes[..equals].contains(&b'/')
        {
            let path = PathBuf::from(OsStr::from_bytes(&bytes[equals + 1..]));
            match String::from_utf8_lossy(&bytes[..equals]).parse() {
                Ok(_) if path.as_os_str().is_empty() => return Err("expected a capture after `=`".into()),
                Ok(place) => return Ok(Self { place, path }),
                Err(error) if !Path::new(&argument).exists() => return Err(error),
                Err(_) => {}
            }
        }
        Ok(Self { place: "1@1".parse()?, path: argument.into() })
    }

    pub fn open_all(arrivals: &[Self]) -> Result<Vec<Capture>, Failure> {
        match arrivals.iter().filter(|arrival| arrival.is_stdin()).count() {
            2.. => Err(Failure::BadInput("standard input (`-`) can be read only once".into())),
            1 if io::stdin().is_terminal() => {
                Err(Failure::BadInput("standard input (`-`) is a terminal; pipe a capture in".into()))
            }
            _ => arrivals.iter().map(Self::open).collect(),
        }
    }

    fn open(&self) -> Result<Capture, Failure> {
        let capture = if self.is_stdin() { Capture::stdin() } else { Capture::open(&self.path) };
        Ok(capture.map_err(ReplayError::from)?)
    }

    /// Tells a capture from a packet's description, where a command takes either.
    pub fn looks_like_a_file(&self) -> bool {
        let is_named_so =
            |ending: &OsStr| ["pcap", "pcapng", "cap", "gz"].iter().any(|known| ending == *known);
        self.is_stdin() || self.path.exists() || self.path.extension().is_some_and(is_named_so)
    }

    pub fn name(&self) -> String {
        self.file().map_or("standard input".into(), |path| path.display().to_string())
    }

    /// Its file, unless it is standard input.
    pub fn file(&self) -> Option<&Path> {
        (!self.is_stdin()).then_some(&self.path)
    }

    fn is_stdin(&self) -> bool {
        self.path.as_os_str() == "-"
    }
}
