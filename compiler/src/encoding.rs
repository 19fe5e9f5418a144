//! From the bytes of a file that someone saved to its text.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Offsets into the source have 32 bits.
const MOST_BYTES: u64 = u32::MAX as u64;

/// The files that get named by mistake, by their first four bytes.
fn other_kind(start: &[u8]) -> Option<&'static str> {
    Some(match start {
        [0xd4 | 0x4d, 0xc3 | 0x3c, 0xb2, 0xa1] | [0xa1, 0xb2, 0xc3 | 0x3c, 0xd4 | 0x4d] => "a capture",
        [0x1f, 0x8b, ..] => "compressed with gzip",
        b"PK\x03\x04" => "a ZIP archive or a word processor's document; save it as plain text",
        b"{\\rt" => "in Rich Text Format; save it as plain text",
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => "in UTF-32; save it as UTF-8",
        [0, 0, ..] => "not text",
        _ => return None,
    })
}

/// Reads a file, unless its start or its size shows that it cannot be a source file.
pub(crate) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    (&file).take(12).read_to_end(&mut bytes)?;
    // The first four bytes of pcapng are line breaks, so it goes by its byte-order mark.
    let is_pcapng = matches!(bytes.get(8..), Some(b"\x1a\x2b\x3c\x4d" | b"\x4d\x3c\x2b\x1a"));
    if let Some(kind) = other_kind(&bytes[..bytes.len().min(4)]).or(is_pcapng.then_some("a capture")) {
        return Err(io::Error::other(format!("it is {kind}")));
    }
    let size = file.metadata()?.len();
    if size < MOST_BYTES {
        bytes.reserve(size as usize);
        if (file.take(MOST_BYTES).read_to_end(&mut bytes)? as u64) < MOST_BYTES {
            return Ok(bytes);
        }
    }
    Err(io::Error::other("it is longer than 4 GiB"))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and says whether it had to guess.
///
/// A byte that is no UTF-8 is read as Windows-1252. The rest stays UTF-8, as it is in a file where someone has
/// pasted a comment from another.
pub(crate) fn decode(bytes: &[u8]) -> (Cow<'_, str>, bool) {
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let bytes = &bytes[mark_length..];
    let (text, is_damaged) = encoding.decode_without_bom_handling(bytes);
    if encoding != UTF_8 || !is_damaged {
        return (text, is_damaged);
    }
    let pieces = bytes.utf8_chunks().flat_map(|chunk| {
        [chunk.valid().into(), WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0]
    });
    (String::from_iter(pieces).into(), true)
}

/// The double quotes of keyboards and of word processors.
pub(crate) const QUOTES: [char; 4] = ['"', '\u{201c}', '\u{201d}', '\u{201e}'];

/// White space, the invisible characters that come with pasted text, and the end-of-file mark of DOS.
pub(crate) fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{2060}' | '\u{1a}')
}

/// Whether a character ends the string that `opening` began. Between straight quotes, curly ones are text.
pub(crate) fn closes(opening: char, character: char) -> bool {
    character == '"' || (opening != '"' && QUOTES.contains(&character))
}
