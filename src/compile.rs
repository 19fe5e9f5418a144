//! `tagline compile`: prints a policy's tables.

use crate::failure::Failure;
use crate::output;
use crate::place::SwitchName;
use crate::policy::PolicyArgs;

#[derive(clap::Args)]
pub struct Args {
    /// How to print the tables
    #[arg(long, default_value = "table")]
    format: Format,
    /// Print only this switch's tables
    #[arg(long, value_name = "SWITCH")]
    switch: Option<SwitchName>,
    #[command(flatten)]
    policy: PolicyArgs,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum Format {
    /// Rules by falling priority, with their source lines
    Table,
    /// The same, for programs
    Json,
    /// A drawing for Graphviz: the topology with each link's tags, or one switch's tables
    Dot,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let named = args.switch.as_ref().and_then(SwitchName::number);
    let mut network = args.policy.compile(named.as_slice(), &[])?;
    if let Some(switch) = &args.switch {
        let id = switch.resolve(&network)?.id;
        network.switches.retain(|switch| switch.id == id);
        network.links.retain(|link| link.from.switch == id || link.to.iter().any(|end| end.switch == id));
    }
    output::write(|out| match args.format {
        Format::Table => network.write_table(out),
        Format::Json => network.write_json(out),
        Format::Dot => network.write_dot(out),
    })
}
