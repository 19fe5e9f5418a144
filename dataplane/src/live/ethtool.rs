//! What a driver says through the ethtool interface. The layouts are those of `<linux/ethtool.h>`.

#![allow(unsafe_code)]

use std::io;

use super::sys::Device;

const GET_DRIVER_INFO: u32 = 0x03;
const GET_LINK: u32 = 0x0a;
const GET_STRINGS: u32 = 0x1b;
const GET_STRING_SET_INFO: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
const WORDS_PER_STRING: usize = 8;

/// Where an interface's frames come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A wire, so they are finished.
    Card,
    /// The other end of a veth pair, which stops leaving segmentation undone while XDP is attached.
    Veth,
    /// Other software, with whatever offloads it uses.
    Virtual,
}

/// How many queues an interface uses now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queues {
    pub receive: u32,
    pub transmit: u32,
}

/// One of the offloads that `ethtool -k` lists.
#[derive(Clone, Copy, Debug)]
pub struct Feature {
    block: usize,
    blocks: usize,
    mask: u32,
}

pub struct FeatureState {
    pub can_change: bool,
    pub is_on: bool,
}

impl Device {
    /// A driver that does not say is taken to be a virtual one.
    #[cfg_attr(not(feature = "afxdp"), expect(dead_code))]
    pub fn kind(&self) -> Kind {
        let mut info = [0; 49];
        info[0] = GET_DRIVER_INFO;
        // SAFETY: `ethtool_drvinfo` is 196 bytes.
        let _ = unsafe { self.ethtool(&mut info) };
        let [driver, bus] =
            [0, 3].map(|string| text(&info[1 + string * WORDS_PER_STRING..][..WORDS_PER_STRING]));
        match (&driver[..], &bus[..]) {
            ("veth", _) => Kind::Veth,
            ("tun", _) | (_, "" | "N/A") => Kind::Virtual,
            _ => Kind::Card,
        }
    }

    /// Whether a frame sent now can leave. A driver that cannot sense its carrier is taken to have one.
    pub fn has_link(&self) -> io::Result<bool> {
        let mut value = [GET_LINK, 0];
        // SAFETY: `ethtool_value` is two words.
        let has_carrier = unsafe { self.ethtool(&mut value) }.is_err() || value[1] != 0;
        Ok(self.is_enabled()? && has_carrier)
    }

    /// A driver that does not say has one queue each way.
    pub fn queues(&self) -> Queues {
        let mut channels = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        // SAFETY: `ethtool_channels` is nine words.
        let _ = unsafe { self.ethtool(&mut channels) };
        let [.., receive, transmit, _other, combined] = channels;
        Queues { receive: (receive + combined).max(1), transmit: (transmit + combined).max(1) }
    }

    /// The feature with the kernel's `name`, if this kernel has it.
    pub fn feature(&self, name: &str) -> io::Result<Option<Feature>> {
        let [low, high] =
            if cfg!(target_endian = "little") { [1 << FEATURE_NAMES, 0] } else { [0, 1 << FEATURE_NAMES] };
        let mut info = [GET_STRING_SET_INFO, 0, low, high, 0];
        // SAFETY: `ethtool_sset_info` is four words, and one more for each set that is asked about.
        unsafe { self.ethtool(&mut info) }?;
        let count = info[4] as usize;
        let mut strings = vec![GET_STRINGS, FEATURE_NAMES, info[4]];
        strings.resize(3 + count * WORDS_PER_STRING, 0);
        // SAFETY: `ethtool_gstrings` is three words and the strings, whose number is a constant of the kernel.
        unsafe { self.ethtool(&mut strings) }?;
        let bit = strings[3..].chunks(WORDS_PER_STRING).position(|words| text(words) == name);
        Ok(bit.map(|bit| Feature { block: bit / 32, blocks: count.div_ceil(32), mask: 1 << (bit % 32) }))
    }

    pub fn state(&self, feature: Feature) -> io::Result<FeatureState> {
        let mut words = vec![GET_FEATURES, feature.blocks as u32];
        words.resize(2 + 4 * feature.blocks, 0);
        // SAFETY: `ethtool_gfeatures` is two words, and four for each block that the second one counts.
        unsafe { self.ethtool(&mut words) }?;
        let has = |word: usize| words[2 + 4 * feature.block + word] & feature.mask != 0;
        Ok(FeatureState { can_change: has(0), is_on: has(2) })
    }

    /// Asks for a change, which a driver may ignore.
    pub fn turn(&self, feature: Feature, on: bool) -> io::Result<()> {
        let mut words = vec![SET_FEATURES, feature.blocks as u32];
        words.resize(2 + 2 * feature.blocks, 0);
        words[2 + 2 * feature.block..][..2]
            .copy_from_slice(&[feature.mask, if on { feature.mask } else { 0 }]);
        // SAFETY: `ethtool_sfeatures` is two words, and two for each block that the second one counts.
        unsafe { self.ethtool(&mut words) }
    }
}

fn text(words: &[u32]) -> String {
    words.iter().flat_map(|word| word.to_ne_bytes()).take_while(|&byte| byte != 0).map(char::from).collect()
}
