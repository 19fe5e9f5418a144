//! Lowered flows on a real Open vSwitch, and the profiles that they are lowered for.

mod agreement;
mod bench;
mod corners;
mod errors;
mod exactness;
mod packet_ins;
mod profiles;
mod sizes;

use tagline_compiler::tables::Network;
use tagline_compiler::{Options, Program};
use tagline_ctrl::lower::{self, LowerError, Lowered};
use tagline_ctrl::profile::Profile;

struct Compiled {
    program: Program,
    network: Network,
}

impl Compiled {
    fn new(text: &str) -> Self {
        Self::with(text, Options::default())
    }

    fn with(text: &str, mut options: Options) -> Self {
        lower::prepare(&mut options);
        let program = Program::parse("p.kat", text, &options).unwrap_or_else(|error| panic!("{error}"));
        let network = program.compile().unwrap_or_else(|error| panic!("{error}"));
        Self { program, network }
    }

    /// The flows of each switch, in order.
    fn lower(&self, profile: &Profile) -> Result<Vec<Lowered>, LowerError> {
        self.network.switches.iter().map(|switch| lower::lower(&self.network, switch.id, profile)).collect()
    }

    fn bundle(&self, lowered: &Lowered) -> String {
        let mut text = Vec::new();
        lowered.write_bundle(&self.network, &mut text).unwrap();
        String::from_utf8(text).unwrap()
    }
}

/// A user's profile, from the lines after its version.
fn custom(keys: &str) -> Profile {
    Profile::parse("custom", format!("version = 1\n{keys}").as_bytes()).unwrap()
}
