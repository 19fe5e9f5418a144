//! Big-endian numbers, and structures that carry their own length.

/// A message breaks the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a malformed message: {0}")]
pub struct Malformed(pub &'static str);

pub type Result<T> = std::result::Result<T, Malformed>;

/// The bytes that are still to be read.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or(Malformed("it is cut short"))
    }

    pub fn skip(&mut self, length: usize) -> Result<&mut Self> {
        self.take(length)?;
        Ok(self)
    }

    /// A number of up to 16 bytes.
    pub fn number(&mut self, length: usize) -> Result<u128> {
        Ok(self.take(length)?.iter().fold(0, |number, &byte| number << 8 | u128::from(byte)))
    }

    pub fn u8(&mut self) -> Result<u8> {
        Ok(self.number(1)? as u8)
    }

    pub fn u16(&mut self) -> Result<u16> {
        Ok(self.number(2)? as u16)
    }

    pub fn u32(&mut self) -> Result<u32> {
        Ok(self.number(4)? as u32)
    }

    pub fn u64(&mut self) -> Result<u64> {
        Ok(self.number(8)? as u64)
    }

    /// What follows the length of a structure that starts with it.
    pub fn record(&mut self) -> Result<Self> {
        self.rest_of_structure(2)
    }

    /// The type of a structure that starts with its type and length, and what follows those.
    pub fn typed(&mut self) -> Result<(u16, Self)> {
        Ok((self.u16()?, self.rest_of_structure(4)?))
    }

    /// The same, where padding to eight bytes follows that the length leaves out.
    pub fn typed_and_padded(&mut self) -> Result<(u16, Self)> {
        let (kind, body) = self.typed()?;
        let length = body.0.len() + 4;
        self.skip((length.next_multiple_of(8) - length).min(self.0.len()))?;
        Ok((kind, body))
    }

    fn rest_of_structure(&mut self, head: usize) -> Result<Self> {
        let length = usize::from(self.u16()?).checked_sub(head).ok_or(Malformed("a length is too small"))?;
        self.take(length).map(Self)
    }

    /// Reads items until no bytes are left. `item` must read at least one.
    pub fn each<T>(mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        std::iter::from_fn(|| (!self.is_empty()).then(|| item(&mut self))).collect()
    }
}

pub trait Writer {
    fn number(&mut self, length: usize, value: impl Into<u128>) -> &mut Self;
    fn zeros(&mut self, length: usize) -> &mut Self;
    /// Writes a type, a length, the body, and padding to eight bytes, which the length includes.
    fn typed(&mut self, kind: u16, body: impl FnOnce(&mut Self));
    /// Puts the number of bytes since `start` into the two at `at`. One too great shows in the whole message's.
    fn set_length(&mut self, at: usize, start: usize);
    fn pad(&mut self, start: usize);
}

impl Writer for Vec<u8> {
    fn number(&mut self, length: usize, value: impl Into<u128>) -> &mut Self {
        self.extend_from_slice(&value.into().to_be_bytes()[16 - length..]);
        self
    }

    fn zeros(&mut self, length: usize) -> &mut Self {
        self.resize(self.len() + length, 0);
        self
    }

    fn typed(&mut self, kind: u16, body: impl FnOnce(&mut Self)) {
        let start = self.len();
        body(self.number(2, kind).zeros(2));
        self.pad(start);
        self.set_length(start + 2, start);
    }

    fn set_length(&mut self, at: usize, start: usize) {
        let length = (self.len() - start) as u16;
        self[at..at + 2].copy_from_slice(&length.to_be_bytes());
    }

    fn pad(&mut self, start: usize) {
        self.resize(start + (self.len() - start).next_multiple_of(8), 0);
    }
}
