//! Turns one switch's tables into OpenFlow flows with the same meaning.
//!
//! The compiler's tables are looser than OpenFlow's. A test on a field that the frame lacks is false, and an
//! assignment to it does nothing; a rule makes any number of copies, each with its own changes and its own next
//! table; and `port` and the VLAN fields can be assigned and then tested long before the frame leaves. The
//! steps here each take away one such freedom:
//!
//! 1. `holes` rewrites the tests that no match can say: absence, and "all but a few" without masks.
//! 2. `inline` opens the jumps that the switch cannot make. For a single table, that is all of them.
//! 3. `matches` spells each row's tests as matches, one per kind of frame that has the fields.
//! 4. `copies` works out each copy's bytes and port. Where those depend on something that the match leaves
//!    open (is there a VLAN tag to pop? is this the arrival port?), it asks, and the `case` is split in two. So
//!    a rule takes only as many flows as its actions need.
//! 5. `sequence` orders the copies so that no change leaks, and `layers` gives the flows priorities.
//!
//! With several tables, assignments to the port, the tag and the VLAN fields wait in the metadata (`register`).
//! An entry table pops the state tag into it, and an exit table sends off the copies whose port or tags were
//! chosen in an earlier table. Only the metadata that can reach a table gets flows there.
//!
//! Tables that ask about state are first made plain, by `freeze`.
//!
//! Each row is lowered by itself, so a change to one row leaves the other rows' matches and actions alone.
//!
//! ```
//! use tagline_compiler::{Options, Program, SwitchId};
//! use tagline_ctrl::{lower, profile::Profile};
//!
//! let mut options = Options::default();
//! lower::prepare(&mut options);
//! let network = Program::parse("p.kat", "port = 1; ip4Dst = 10.0.0.2; port := 2", &options)?.compile()?;
//! let lowered = lower::lower(&network, SwitchId(1), &Profile::of13())?;
//! assert_eq!(
//!     lowered.flows[1].to_string(),
//!     "table=0,priority=1,in_port=1,eth_type=0x0806,arp_tpa=10.0.0.2,actions=output:2"
//! );
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod carrier;
mod case;
mod copies;
mod error;
mod exceptions;
pub(crate) mod freeze;
mod holes;
mod inline;
mod layers;
mod matches;
mod packet_in;
mod pipeline;
mod register;
mod rewrite;
mod row;
mod sequence;
mod target;
mod text;

use std::collections::BTreeSet;

use error::Shortfall;
pub use error::{Feature, LowerError};
pub use exceptions::Setting;
#[doc(hidden)]
pub use freeze::{Frozen, Moment};
#[doc(hidden)]
pub use packet_in::read_packet_in;
pub(crate) use packet_in::{names_pipe, read_arrival, read_pipes};
pub(crate) use pipeline::Outline;
use tagline_compiler::tables::{Network, TagKind};
use tagline_compiler::{Options, SwitchId};
use target::Target;

use crate::flow::{Flow, Group};
use crate::profile::{Exception, Profile};

/// All that one switch must hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lowered {
    /// The flows, by table and then by falling priority. Each table ends with a drop for every frame.
    pub flows: Vec<Flow>,
    /// The groups that they use, by id.
    pub groups: Vec<Group>,
    /// The frames that the switch may treat otherwise than these tables do.
    pub exceptions: BTreeSet<Exception>,
    /// The settings without which there are more such frames.
    pub settings: BTreeSet<Setting>,
}

/// Sets the options that tables must be compiled with if they are to be lowered.
pub fn prepare(options: &mut Options) {
    options.tag_kind = TagKind::Vlan;
    options.distinct_copies = true;
}

/// The flows and groups for one switch of a network that was compiled as [`prepare`] asks. A network with state
/// has flows only at a [`Moment`].
pub fn lower(network: &Network, switch: SwitchId, profile: &Profile) -> Result<Lowered, LowerError> {
    lower_from(network, switch, profile, None).map(|(lowered, _)| lowered)
}

/// Whether every packet-in for a pipe goes through an exit table, which names the pipe.
fn names_pipes(profile: &Profile) -> bool {
    profile.tables > 2 && profile.metadata_bits >= u64::BITS
}

/// With a seed, the flows allow for all that it does, and their outline is given if they have one.
pub(crate) fn lower_from(
    network: &Network,
    switch: SwitchId,
    profile: &Profile,
    seed: Option<&Outline>,
) -> Result<(Lowered, Option<Outline>), LowerError> {
    let no_lines = row::Lines::default();
    let error =
        |shortfall: Shortfall, name: String| LowerError::new(&shortfall, network, name, profile.name.clone());
    let switch =
        network.switch(switch).ok_or_else(|| error(Feature::Switch.at(&no_lines), switch.to_string()))?;
    if !network.schema.is_empty() {
        return Err(error(Feature::State.at(&no_lines), switch.name.clone()));
    }
    let with_tables = |tables: u8| {
        let mut target =
            Target::new(network, switch, profile, tables).map_err(|feature| feature.at(&no_lines))?;
        target.reparses |= target.layout.first > 0 && seed.is_some_and(|seed| seed.reparses);
        pipeline::lower(&target, seed)
    };
    let lowered = match with_tables(if profile.metadata_bits == 0 { 1 } else { profile.tables.max(1) }) {
        // A single table has no use for metadata.
        Err(shortfall) if shortfall.feature == Feature::Metadata => with_tables(1).or(Err(shortfall)),
        lowered => lowered,
    };
    lowered.map_err(|shortfall| error(shortfall, switch.name.clone()))
}
