//! Builds pcapng files, one section at a time. A file is its sections, joined.

/// A section's blocks.
#[derive(Clone, Debug)]
#[must_use]
pub struct Section {
    is_big_endian: bool,
    bytes: Vec<u8>,
}

impl Section {
    /// A section of no interfaces, with its least significant bytes first.
    pub fn little_endian() -> Self {
        Self::new(false)
    }

    /// A section of no interfaces, with its most significant bytes first.
    pub fn big_endian() -> Self {
        Self::new(true)
    }

    fn new(is_big_endian: bool) -> Self {
        let section = Self { is_big_endian, bytes: Vec::new() };
        let body = section.numbers(&[(0x1a2b_3c4d, 4), (1, 2), (0, 2), (u64::MAX, 8)]);
        section.block(0x0a0d_0d0a, &body)
    }

    /// Describes the next interface, which counts microseconds.
    pub fn interface(self, link_type: u16) -> Self {
        let body = self.numbers(&[(link_type.into(), 2), (0, 2), (0, 4)]);
        self.block(1, &body)
    }

    /// Describes the next interface, with `if_tsresol` and `if_tsoffset`.
    pub fn interface_with(self, link_type: u16, resolution: u8, offset_in_seconds: i64) -> Self {
        let fixed = [(link_type.into(), 2), (0, 2), (0, 4)];
        let resolution = [(9, 2), (1, 2), (resolution.into(), 1), (0, 3)];
        let offset = [(14, 2), (8, 2), (offset_in_seconds as u64, 8), (0, 4)];
        let body = self.numbers(&[&fixed[..], &resolution, &offset].concat());
        self.block(1, &body)
    }

    /// Adds an enhanced packet block.
    pub fn packet(self, interface: u32, ticks: u64, frame: &[u8]) -> Self {
        let length = frame.len() as u64;
        let header =
            self.numbers(&[interface.into(), ticks >> 32, ticks, length, length].map(|word| (word, 4)));
        self.block(6, &[&header, frame].concat())
    }

    /// Adds a simple packet block, which has no timestamp.
    pub fn simple_packet(self, frame: &[u8]) -> Self {
        let header = self.numbers(&[(frame.len() as u64, 4)]);
        self.block(3, &[&header, frame].concat())
    }

    /// Adds any block.
    pub fn block(mut self, kind: u32, body: &[u8]) -> Self {
        let padding = vec![0; body.len().next_multiple_of(4) - body.len()];
        let length = self.numbers(&[((body.len() + padding.len() + 12) as u64, 4)]);
        self.bytes.extend([&self.numbers(&[(kind.into(), 4)]), &length, body, &padding, &length].concat());
        self
    }

    /// The section's bytes.
    #[must_use]
    pub fn build(self) -> Vec<u8> {
        self.bytes
    }

    /// Encodes each number in so many bytes.
    fn numbers(&self, numbers: &[(u64, usize)]) -> Vec<u8> {
        let encode = |&(number, width): &(u64, usize)| match self.is_big_endian {
            true => number.to_be_bytes()[8 - width..].to_vec(),
            false => number.to_le_bytes()[..width].to_vec(),
        };
        numbers.iter().flat_map(encode).collect()
    }
}
