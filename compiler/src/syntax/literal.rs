//! Numbers and addresses, as people write them.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::field::Notation;

/// A number or an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Literal {
    pub notation: Notation,
    pub value: u128,
}

impl Literal {
    /// The literal that is the whole of `text`.
    pub fn parse(text: &str) -> Option<Self> {
        scan(text).ok()?.filter(|&(_, length)| length == text.len()).map(|(literal, _)| literal)
    }

    /// Whether it was written like `0800`, which is decimal here and would be another number in hexadecimal.
    pub fn may_mean_another_base(self, text: &str) -> bool {
        self.notation == Notation::Decimal
            && self.value > 9
            && matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..])
    }
}

/// Reads the literal at the start of `text`, and gives its length. `Ok(None)` means that something else,
/// such as a name, starts there. An error comes with the length of the faulty text.
pub(super) fn scan(text: &str) -> Result<Option<(Literal, usize)>, (String, usize)> {
    let dashed = word(text, true);
    if dashed.contains('-')
        && let Some(value) = mac(dashed)
        && (dashed.split('-').count() == 6 || !could_be_arithmetic(dashed))
    {
        return Ok(Some((Literal { notation: Notation::Mac, value }, dashed.len())));
    }
    let word = word(text, false);
    let found = |notation, value| Ok(Some((Literal { notation, value }, word.len())));
    let starts_with_digit = word.starts_with(|c: char| c.is_ascii_digit());
    if !word.contains([':', '.']) {
        return match starts_with_digit.then(|| number(word)) {
            None => Ok(None),
            Some(Ok(value)) if word.contains(['x', 'X']) => found(Notation::Hex, value),
            Some(Ok(value)) => found(Notation::Decimal, value),
            Some(Err(why)) => Err((why, word.len())),
        };
    }
    if let Ok(address) = word.parse::<Ipv4Addr>() {
        found(Notation::Ip4, address.to_bits().into())
    } else if let Some(value) = mac(word) {
        found(Notation::Mac, value)
    } else if let Ok(address) = word.parse::<Ipv6Addr>() {
        found(Notation::Ip6, address.to_bits())
    } else if starts_with_digit || word.matches(':').count() > 1 {
        Err((bad_address(word), word.len()))
    } else {
        Ok(None)
    }
}

/// The longest start of `text` that could be one literal.
fn word(text: &str, with_dashes: bool) -> &str {
    let bytes = text.as_bytes();
    let ends_at = |at: usize| match bytes[at..] {
        [b'.', b'.', ..] | [b':', b'=', ..] => true,
        [b'-', next, ..] => !with_dashes || !next.is_ascii_hexdigit(),
        [byte, ..] => !(byte.is_ascii_alphanumeric() || b"_:.".contains(&byte)),
        [] => true,
    };
    // Nothing longer is a literal, and a long chain of names and dashes must not be scanned again and again.
    &text[..(0..80).find(|&at| ends_at(at)).unwrap_or(80)]
}

fn number(word: &str) -> Result<u128, String> {
    let digits = if word.contains('_') { &word.replace('_', "") } else { word };
    let parsed = match digits.get(..2) {
        Some("0x" | "0X") => u128::from_str_radix(&digits[2..], 16),
        Some("0b" | "0B") => u128::from_str_radix(&digits[2..], 2),
        _ => digits.parse(),
    };
    parsed.map_err(|error| match error.kind() {
        std::num::IntErrorKind::PosOverflow => format!("`{word}` does not fit in 128 bits"),
        _ => format!("`{word}` is not a number"),
    })
}

/// Whether the parts between the dashes are all names or plain numbers, as in `9000-1000-2000`.
fn could_be_arithmetic(dashed: &str) -> bool {
    let is_name = |part: &str| part.starts_with(|c: char| c.is_ascii_alphabetic());
    let is_number = |part: &str| !part.starts_with('0') && part.bytes().all(|byte| byte.is_ascii_digit());
    dashed.split('-').all(|part| is_name(part) || is_number(part))
}

/// `02:00:00:00:00:01`, the same with dashes or dots, `0200.0000.0001`, `0200-0000-0001` or `020000-000001`.
fn mac(word: &str) -> Option<u128> {
    let forms = [
        (':', 6, 1..=2),
        ('-', 6, 2..=2),
        ('.', 6, 2..=2),
        ('.', 3, 4..=4),
        ('-', 3, 4..=4),
        ('-', 2, 6..=6),
    ];
    forms.into_iter().find_map(|(separator, groups, digits)| {
        (word.split(separator).count() == groups).then_some(())?;
        word.split(separator).try_fold(0, |value, group| {
            let bits = u128::from_str_radix(group, 16).ok().filter(|_| digits.contains(&group.len()))?;
            Some(value << (48 / groups) | bits)
        })
    })
}

fn bad_address(word: &str) -> String {
    if word.contains(':') {
        format!("`{word}` is neither a MAC address nor an IPv6 address")
    } else if word.split('.').any(|part| part.len() > 1 && part.starts_with('0')) {
        format!("`{word}` has a leading zero, which some programs read as octal; leave it out")
    } else {
        format!("`{word}` is not an IPv4 address, which is four numbers from 0 to 255")
    }
}
