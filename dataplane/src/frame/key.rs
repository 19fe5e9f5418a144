//! A packet's fields, packed into machine words. Where each field lies is declared once, here.

use std::ops::{Deref, Index, IndexMut};

use tagline_compiler::{Field, Headers, SwitchId};

use crate::batch::{PerPacket, Slot};

/// One word of a [`Key`]. Fields that tables tend to test together share a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub(crate) enum Word {
    Place,
    Kind,
    EthDst,
    EthSrc,
    Ip4,
    Transport,
    Ip6DstHigh,
    Ip6DstLow,
    Ip6SrcHigh,
    Ip6SrcLow,
}

impl Word {
    pub const ALL: [Self; 10] = {
        use Word::*;
        [Place, Kind, EthDst, EthSrc, Ip4, Transport, Ip6DstHigh, Ip6DstLow, Ip6SrcHigh, Ip6SrcLow]
    };
}

/// The low bits of [`Word::Kind`], which say what the frame has.
pub(crate) mod has {
    pub const ETHERNET: u64 = 1;
    /// IPv4's addresses, or ARP's.
    pub const IP4_ADDRESSES: u64 = 1 << 1;
    pub const IP: u64 = 1 << 2;
    pub const IP6: u64 = 1 << 3;
    pub const PROTOCOL: u64 = 1 << 4;
    pub const PORTS: u64 = 1 << 5;
    pub const TCP: u64 = 1 << 6;
    pub const ICMP: u64 = 1 << 7;
    /// An IPv6 routing header with addresses still to visit.
    pub const UNFINISHED_ROUTE: u64 = 1 << 8;
    /// Untagged IPv4 without options, in which every field has a fixed offset.
    pub const PLAIN_IP4: u64 = 1 << 9;
}

/// The values of a packet's fields. Those that it lacks, or that were not parsed, hold anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key([u64; Word::ALL.len()]);

impl Index<Word> for Key {
    type Output = u64;

    #[inline(always)]
    fn index(&self, word: Word) -> &u64 {
        &self.0[word as usize]
    }
}

impl IndexMut<Word> for Key {
    #[inline(always)]
    fn index_mut(&mut self, word: Word) -> &mut u64 {
        &mut self.0[word as usize]
    }
}

/// The keys of a batch, stored word by word so that one vector instruction reads several packets' worth.
#[derive(Debug, Default)]
pub(crate) struct Keys([PerPacket<u64>; Word::ALL.len()]);

impl Keys {
    #[inline(always)]
    pub fn column(&self, word: Word) -> &PerPacket<u64> {
        &self.0[word as usize]
    }

    #[inline(always)]
    pub fn key(&self, slot: Slot) -> KeyIn<&Self> {
        KeyIn { keys: self, slot }
    }

    #[inline(always)]
    pub fn key_mut(&mut self, slot: Slot) -> KeyIn<&mut Self> {
        KeyIn { keys: self, slot }
    }
}

/// One packet's key in a batch.
pub(crate) struct KeyIn<K> {
    keys: K,
    slot: Slot,
}

impl<K: Deref<Target = Keys>> Index<Word> for KeyIn<K> {
    type Output = u64;

    #[inline(always)]
    fn index(&self, word: Word) -> &u64 {
        &self.keys.0[word as usize][self.slot]
    }
}

impl IndexMut<Word> for KeyIn<&mut Keys> {
    #[inline(always)]
    fn index_mut(&mut self, word: Word) -> &mut u64 {
        &mut self.keys.0[word as usize][self.slot]
    }
}

/// A key, on its own or in a batch.
pub(crate) trait AnyKey: Index<Word, Output = u64> {
    /// Whether the frame has all of these parts.
    #[inline(always)]
    fn has(&self, parts: u64) -> bool {
        self[Word::Kind] & parts == parts
    }

    /// A field's value; of one in two pieces, the low piece.
    #[inline(always)]
    fn get(&self, field: Field) -> u64 {
        Site::of(field).low.read(self)
    }

    /// The whole value of a field other than `switch`, if the frame has it.
    #[inline(always)]
    fn value(&self, field: Field) -> Option<u128> {
        let Site { low, high, needs } = Site::of(field);
        let high = high.map_or(0, |high| u128::from(high.read(self)) << low.bits);
        self.has(needs).then(|| high | u128::from(low.read(self)))
    }

    /// Those of these fields that the frame has.
    #[inline(always)]
    fn headers(&self, fields: &[Field], switch: SwitchId) -> Headers {
        let mut headers = Headers::default();
        for &field in fields {
            if let Some(value) =
                if field == Field::Switch { Some(switch.0.into()) } else { self.value(field) }
            {
                headers.insert(field, value);
            }
        }
        headers
    }

    #[inline(always)]
    fn copy_to(&self, other: &mut impl KeyMut) {
        for word in Word::ALL {
            other[word] = self[word];
        }
    }
}

impl<K: Index<Word, Output = u64>> AnyKey for K {}

/// A key that can be written.
pub(crate) trait KeyMut: AnyKey + IndexMut<Word> {}

impl<K: AnyKey + IndexMut<Word>> KeyMut for K {}

/// A run of bits in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub word: Word,
    pub shift: u32,
    pub bits: u32,
}

impl Piece {
    /// The greatest value.
    #[inline(always)]
    pub const fn max(self) -> u64 {
        u64::MAX >> (64 - self.bits)
    }

    /// The piece's bits within its word.
    pub const fn mask(self) -> u64 {
        self.max() << self.shift
    }

    /// As much of `value` as fits, moved into place.
    #[inline(always)]
    pub const fn place(self, value: u64) -> u64 {
        (value & self.max()) << self.shift
    }

    #[inline(always)]
    pub fn read(self, key: &(impl AnyKey + ?Sized)) -> u64 {
        key[self.word] >> self.shift & self.max()
    }
}

/// Where a field lies in a key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Site {
    pub low: Piece,
    /// The bits above `low`, if they are in another word.
    pub high: Option<Piece>,
    /// The bit of [`has`] that says whether the frame has the field, or 0 if every frame does.
    pub needs: u64,
}

impl Site {
    /// The table is made at compile time, so a constant field's site folds away whatever else is inlined.
    #[inline(always)]
    pub const fn of(field: Field) -> Self {
        const SITES: [Site; Field::ALL.len()] = {
            let (mut sites, mut index) = ([Site::declare(Field::Tag); _], 0);
            while index < sites.len() {
                sites[Field::ALL[index] as usize] = Site::declare(Field::ALL[index]);
                index += 1;
            }
            sites
        };
        SITES[field as usize]
    }

    const fn declare(field: Field) -> Self {
        const fn piece(word: Word, shift: u32, bits: u32) -> Piece {
            Piece { word, shift, bits }
        }
        const fn split(high: Piece, low: Piece, needs: u64) -> Site {
            Site { low, high: Some(high), needs }
        }
        let (word, shift, needs) = match field {
            Field::Port => return split(piece(Word::Kind, 15, 1), piece(Word::Place, 0, 32), 0),
            Field::Ip6Dst => {
                return split(piece(Word::Ip6DstHigh, 0, 64), piece(Word::Ip6DstLow, 0, 64), has::IP6);
            }
            Field::Ip6Src => {
                return split(piece(Word::Ip6SrcHigh, 0, 64), piece(Word::Ip6SrcLow, 0, 64), has::IP6);
            }
            // Tables that mention `switch` are refused, so it needs no room of its own.
            Field::Switch | Field::Answer => (Word::Place, 0, 0),
            Field::Tag => (Word::Place, 32, 0),
            Field::EthTyp => (Word::Kind, 16, has::ETHERNET),
            Field::IpProto => (Word::Kind, 32, has::PROTOCOL),
            Field::IpDscp => (Word::Kind, 48, has::IP),
            Field::EthDst => (Word::EthDst, 0, has::ETHERNET),
            Field::VlanId => (Word::EthDst, 48, has::ETHERNET),
            Field::EthSrc => (Word::EthSrc, 0, has::ETHERNET),
            Field::VlanPcp => (Word::EthSrc, 48, has::ETHERNET),
            Field::Ip4Dst => (Word::Ip4, 0, has::IP4_ADDRESSES),
            Field::Ip4Src => (Word::Ip4, 32, has::IP4_ADDRESSES),
            Field::DstPort => (Word::Transport, 0, has::PORTS),
            Field::SrcPort => (Word::Transport, 16, has::PORTS),
            Field::TcpFlags => (Word::Transport, 32, has::TCP),
            Field::IcmpType => (Word::Transport, 48, has::ICMP),
        };
        Self { low: piece(word, shift, field.bits()), high: None, needs }
    }

    /// Each piece, with its share of `value`.
    pub fn split(self, value: u128) -> impl Iterator<Item = (Piece, u64)> {
        let high = self.high.map(|high| (high, (value >> self.low.bits) as u64 & high.max()));
        high.into_iter().chain([(self.low, value as u64 & self.low.max())])
    }

    /// Sets the bits of `value` in a key.
    pub fn write(self, key: &mut Key, value: u128) {
        for (piece, value) in self.split(value) {
            key[piece.word] |= piece.place(value);
        }
    }
}

/// A value of a field that lies in one piece, moved into place in its word.
#[inline(always)]
pub(crate) const fn place(field: Field, value: u64) -> u64 {
    Site::of(field).low.place(value)
}

/// The [`Word::Place`] of a packet at a port, with a tag.
#[inline(always)]
pub(crate) const fn port_and_tag(port: u32, tag: u32) -> u64 {
    place(Field::Port, port as u64) | place(Field::Tag, tag as u64)
}
