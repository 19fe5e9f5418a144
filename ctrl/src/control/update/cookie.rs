//! What Tagline writes in a flow's cookie: all that a restarted controller needs to know of the flow.
//!
//! From the top: 16 bits that say it is Tagline's, 3 for its [`Role`], one that says whether it counts, and 44
//! that name its [`Tally`] if it does, or else the version that an overlay is bringing in.

use std::hash::{Hash, Hasher};

use rustc_hash::FxHashMap;
use tagline_compiler::tables::{Network, Sink};

use crate::flow::Counts;
use crate::profile::Exception;

const MARK: u64 = 0x7a61 << 48;
const ROLE_SHIFT: u32 = 45;
const COUNTS: u64 = 1 << 44;
const NAME: u64 = COUNTS - 1;

/// The bits that the cookie of every counting flow has.
pub const COUNTING: u64 = MARK | COUNTS;

/// What a flow is there for. All but `Base` belong to an update in progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The policy.
    Base,
    /// Drops a host's frame whose VLAN id would be taken for the overlay's tag.
    Guard,
    /// Carries traffic that has entered the overlay.
    Interior,
    /// Lets traffic into the overlay.
    Entrance,
    /// Says that every entrance in the network is open, so the base may be half replaced. No frame hits it.
    Commit,
}

pub fn new(role: Role, version: u64, tally: Option<&Tally>) -> u64 {
    MARK | (role as u64) << ROLE_SHIFT | tally.map_or(version & NAME, Tally::id)
}

pub fn recast(cookie: u64, role: Role) -> u64 {
    cookie & !(7 << ROLE_SHIFT) | (role as u64) << ROLE_SHIFT
}

/// `None` if the flow is not Tagline's.
pub fn role(cookie: u64) -> Option<Role> {
    let roles = [Role::Base, Role::Guard, Role::Interior, Role::Entrance, Role::Commit];
    let role = roles.get((cookie >> ROLE_SHIFT & 7) as usize);
    role.copied().filter(|_| cookie >> 48 == MARK >> 48)
}

/// The id of the flow's tally, if it has one.
pub fn tally(cookie: u64) -> Option<u64> {
    role(cookie).filter(|_| cookie & COUNTS != 0).map(|_| cookie & (COUNTS | NAME))
}

/// What a flow's counters add to. Queries go by name, since their numbers change with the policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tally {
    pub queries: Vec<String>,
    pub tag_bytes: u8,
    pub refused: Option<Exception>,
}

/// Tallies by id.
pub type Tallies = FxHashMap<u64, Tally>;

impl Tally {
    pub fn of(counts: &Counts, network: &Network) -> Option<Self> {
        let name = |id: usize| match network.sinks.get(id) {
            Some(Sink::Query(name)) => Some(name.clone()),
            _ => None,
        };
        let mut queries: Vec<_> = counts.queries.iter().filter_map(|id| name(id.0 as usize)).collect();
        queries.sort();
        let Counts { tag_bytes, refused, .. } = *counts;
        (!queries.is_empty() || refused.is_some()).then_some(Self { queries, tag_bytes, refused })
    }

    pub fn id(&self) -> u64 {
        COUNTS | digest((&self.queries, self.tag_bytes, self.refused))
    }
}

/// A name for a value that is the same in every run: FNV-1a, folded to fit.
pub fn digest(value: impl Hash) -> u64 {
    struct Fnv(u64);
    impl Hasher for Fnv {
        fn write(&mut self, bytes: &[u8]) {
            self.0 =
                bytes.iter().fold(self.0, |sum, &byte| (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
        }

        fn finish(&self) -> u64 {
            (self.0 ^ self.0 >> 44) & NAME
        }
    }
    let mut hasher = Fnv(0xcbf2_9ce4_8422_2325);
    value.hash(&mut hasher);
    hasher.finish()
}
