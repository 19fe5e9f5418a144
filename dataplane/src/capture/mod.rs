//! Reading and writing captures.
//!
//! A capture is known by its content, never by its name. A plain file is mapped, and its Ethernet frames are
//! handed out in place. Gzip data and pipes pass through a window of bounded size instead, or are first
//! unpacked into a temporary file if they are to be read more than once.
//!
//! The two formats are decoded here rather than by a library because the walk from record to record is part
//! of the hot path, with a few cycles to spend on each, and because one decoder has to serve both kinds of
//! source. So a decoder does no I/O: given the bytes at hand, it says what lies at their start or how many
//! more it needs (a `Step`). Nothing is indexed, so memory does not grow with the capture.

mod error;
mod interleave;
mod link;
mod map;
mod pcap;
mod pcapng;
mod reader;
mod record;
#[cfg(test)]
mod tests;
mod window;
mod writer;

use std::fs::{File, Metadata};
use std::io::{self, Cursor, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;

pub use error::{CaptureError, Flaw, Warning};
use flate2::read::MultiGzDecoder;
pub(crate) use interleave::{MAX_CURSORS, interleave};
pub use link::LinkType;
use memmap2::Mmap;
pub(crate) use reader::{Reader, Taken};
pub(crate) use record::{Stamp, Time};
use window::{Impatient, Window};
pub(crate) use writer::{Origin, Writer};
pub use writer::{is_unrenamed_output, write_frames};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// An open pcap or pcapng capture, perhaps compressed with gzip.
pub struct Capture {
    name: String,
    file: FileId,
    content: Content,
}

enum Content {
    Mapped(Mmap),
    Stream(Box<dyn Read + Send>),
}

/// Tells whether two paths lead to one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    pub fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

impl Capture {
    /// Opens a file or a named pipe.
    pub fn open(path: &Path) -> Result<Self, CaptureError> {
        Self::new(path.display().to_string(), File::open(path))
    }

    /// Opens standard input.
    pub fn stdin() -> Result<Self, CaptureError> {
        Self::new("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
    }

    fn new(name: String, file: io::Result<File>) -> Result<Self, CaptureError> {
        match file.and_then(load) {
            Ok((file, content)) => Ok(Self { name, file, content }),
            Err(error) => Err(CaptureError { name, flaw: error.into() }),
        }
    }

    pub(crate) fn file(&self) -> FileId {
        self.file
    }

    /// Lets the capture be read again and again, by unpacking it into a temporary file if it is a stream.
    pub(crate) fn make_repeatable(&mut self, stop: &AtomicBool) -> Result<(), CaptureError> {
        let Content::Stream(stream) = &mut self.content else { return Ok(()) };
        let unpacked = unpack(Window::stream(stream, stop))
            .map_err(|flaw| CaptureError { name: self.name.clone(), flaw });
        self.content = Content::Mapped(unpacked?);
        Ok(())
    }

    /// Reads up to the first frame. A frame of more than `max_frame` bytes will be an error.
    pub(crate) fn reader<'a>(
        &'a mut self,
        max_frame: usize,
        stop: &'a AtomicBool,
    ) -> Result<Reader<'a>, CaptureError> {
        let window = match &mut self.content {
            Content::Mapped(bytes) => Window::mapped(bytes),
            Content::Stream(stream) => Window::stream(stream, stop),
        };
        Reader::new(&self.name, window, max_frame)
    }
}

fn load(mut file: File) -> io::Result<(FileId, Content)> {
    let metadata = file.metadata()?;
    let mut magic = Vec::new();
    (&mut file).take(GZIP_MAGIC.len() as u64).read_to_end(&mut magic)?;
    let content = if magic == GZIP_MAGIC {
        Content::Stream(Box::new(MultiGzDecoder::new(Cursor::new(magic).chain(Impatient(file)))))
    } else if metadata.is_file()
        && let Ok(bytes) = map::map(&file)
    {
        Content::Mapped(bytes)
    } else {
        Content::Stream(Box::new(Cursor::new(magic).chain(Impatient(file))))
    };
    Ok((FileId::of(&metadata), content))
}

fn unpack(mut window: Window) -> Result<Mmap, Flaw> {
    let mut file = tempfile::tempfile().map_err(Flaw::Unpack)?;
    // An endless stream of something else must not fill the disk.
    reader::Format::recognize(&mut window, usize::MAX)?;
    while window.fill(1)? {
        io::Write::write_all(&mut file, window.bytes()).map_err(Flaw::Unpack)?;
        window.consume(window.bytes().len());
    }
    map::map(&file).map_err(Flaw::Unpack)
}
