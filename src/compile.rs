//! `tagline compile`: prints a policy's tables.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::PathBuf;

use tagline_compiler::Program;
use tagline_compiler::tables::{Network, Switch};
use tagline_ctrl::lower::{self, Lowered};
use tagline_ctrl::profile::Profile;

use crate::failure::Failure;
use crate::output;
use crate::place::SwitchName;
use crate::policy::{self, PolicyArgs};

#[derive(clap::Args)]
pub struct Args {
    /// How to print the tables
    #[arg(long, default_value = "table")]
    format: Format,
    /// Print only this switch's tables
    #[arg(long, value_name = "SWITCH")]
    switch: Option<SwitchName>,
    /// Compile for OpenFlow switches of this kind, and print the frames on which they are not exact: ovs, of13,
    /// of10 or a file [default with `--format ovs`: ovs]
    #[arg(long, value_name = "NAME|FILE")]
    profile: Option<PathBuf>,
    #[command(flatten)]
    policy: PolicyArgs,
}

#[derive(clap::ValueEnum, Clone, Copy, PartialEq, Eq)]
enum Format {
    /// Rules by falling priority, with their source lines
    Table,
    /// The same, for programs
    Json,
    /// OpenFlow flows, as input for `ovs-ofctl -O OpenFlow13 bundle`
    Ovs,
    /// A drawing for Graphviz: the topology with each link's tags, or one switch's tables
    Dot,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let profile = match &args.profile {
        Some(name) => Some(Profile::load(name).map_err(|error| Failure::BadInput(error.to_string()))?),
        None => (args.format == Format::Ovs).then(Profile::ovs),
    };
    let named = args.switch.as_ref().and_then(SwitchName::number);
    let options = match profile {
        Some(_) => args.policy.openflow_options(named.as_slice(), &[]),
        None => args.policy.options(named.as_slice(), &[]),
    };
    let program = Program::load(&args.policy.path, &options)?;
    let mut network = policy::compile(&program)?;
    if !network.is_relevance_exact() {
        output::note(
            "note: more packets than the relevant ones may go to the control thread, since this policy mixes \
             earlier packets with deliveries, variables, lengths or state tags",
        );
    }
    if let Some(switch) = &args.switch {
        let id = switch.resolve(&network)?.id;
        network.switches.retain(|switch| switch.id == id);
        network.links.retain(|link| link.from.switch == id || link.to.iter().any(|end| end.switch == id));
    }
    let lowered = match &profile {
        Some(profile) => lower_all(&program, &network, profile)?,
        None => Vec::new(),
    };
    if args.format == Format::Ovs && lowered.len() > 1 {
        output::note("warning: each switch needs a bundle of its own; `--switch` prints one");
    }
    output::write(|out| match args.format {
        Format::Table => network.write_table(out),
        Format::Json => network.write_json(out),
        Format::Dot => network.write_dot(out),
        Format::Ovs => network.switches.iter().zip(&lowered).try_for_each(|(switch, flows)| {
            writeln!(out, "# Switch {}, with datapath id {}.", switch.name, switch.id)?;
            flows.write_bundle(&network, out)
        }),
    })
}

/// Lowers each switch's tables, and prints the exceptions that touch any of them.
fn lower_all(program: &Program, network: &Network, profile: &Profile) -> Result<Vec<Lowered>, Failure> {
    let lower_one = |switch: &Switch| {
        lower::lower(network, switch.id, profile)
            .map_err(|error| Failure::BadInput(error.report(network, |line| program.source_text(line))))
    };
    let lowered = network.switches.iter().map(lower_one).collect::<Result<Vec<_>, _>>()?;
    let exceptions: BTreeSet<_> = lowered.iter().flat_map(|flows| &flows.exceptions).collect();
    let but = if exceptions.is_empty() { "" } else { ", except that:" };
    output::note(format_args!("note: the profile {} is exact for this policy{but}", profile.name));
    exceptions.iter().for_each(|exception| output::note(format_args!("  - {exception}")));
    let settings: BTreeSet<_> = lowered.iter().flat_map(|flows| &flows.settings).collect();
    settings.iter().for_each(|setting| output::note(format_args!("note: {setting}")));
    Ok(lowered)
}
