//! What the software switches run at each point of an update. It stands in for the cookies that they lack.

use std::sync::Arc;

use tagline_compiler::tables::Network;

use super::retag;

/// A tagged overlay's tables, and its VLAN ids.
#[derive(Clone, Debug)]
pub struct Detour {
    pub network: Arc<Network>,
    pub tags: Vec<u32>,
}

#[derive(Clone, Debug)]
pub struct Stage {
    /// What they are given to run.
    pub tables: Arc<Network>,
    /// The policy's own part of that.
    pub base: Arc<Network>,
    pub detour: Option<Detour>,
    /// Whether the other switches' bases may be half replaced.
    pub is_committed: bool,
}

impl Stage {
    pub fn plain(network: &Arc<Network>) -> Self {
        Self { tables: network.clone(), base: network.clone(), detour: None, is_committed: false }
    }
}

/// The stage that the software switches move to in each phase.
#[derive(Default)]
pub struct Stages {
    pub prepare: Option<Stage>,
    pub enter: Option<Stage>,
    pub replace: Option<Stage>,
    pub leave: Option<Stage>,
    pub clear: Option<Stage>,
}

impl Stages {
    /// From one policy to another by way of an overlay. To roll back, both are the same.
    pub fn through(detour: &Detour, old: &Arc<Network>, new: &Arc<Network>) -> Self {
        let beside = |base: &Arc<Network>, is_entered, is_committed| {
            let tables = retag::side_by_side(base, &detour.network, is_entered, &detour.tags).into();
            Some(Stage { tables, base: base.clone(), detour: Some(detour.clone()), is_committed })
        };
        Self {
            prepare: beside(old, false, false),
            enter: beside(old, true, false),
            replace: beside(new, true, true),
            leave: beside(new, false, false),
            clear: Some(Stage::plain(new)),
        }
    }
}
