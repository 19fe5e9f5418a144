//! `tagline compile`: prints a policy's tables.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use tagline_compiler::Program;
use tagline_compiler::check::Verdict;
use tagline_compiler::tables::{Network, Switch};
use tagline_ctrl::lower::{self, Lowered, Moment};
use tagline_ctrl::profile::Profile;

use crate::check::{self, BudgetArgs, Spinner};
use crate::failure::Failure;
use crate::output;
use crate::place::SwitchName;
use crate::policy::{self, PolicyArgs};
use crate::state::StateArgs;

#[derive(clap::Args)]
#[command(mut_arg("state_file", |arg| arg.help("Make the OpenFlow flows for the variables and facts in FILE")))]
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
    /// Prove that the tables mean what the policy means, and print nothing unless they do
    #[arg(long)]
    certify: bool,
    #[command(flatten)]
    policy: PolicyArgs,
    #[command(flatten)]
    budget: BudgetArgs,
    #[command(flatten)]
    state: StateArgs,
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
    let only = args.switch.as_ref().map(|name| name.resolve(&network).map(|switch| switch.id)).transpose()?;
    let state = args.state.read(&network)?;
    if args.certify {
        certify(&args, &program, &network)?;
    }
    let needs_state = profile.is_some() && !network.schema.is_empty();
    let moment = needs_state.then(|| Moment::new(network.clone().into(), &state));
    if let Some(id) = only {
        network.switches.retain(|switch| switch.id == id);
        network.links.retain(|link| link.from.switch == id || link.to.iter().any(|end| end.switch == id));
    }
    let lowered = match &profile {
        Some(profile) => lower_all(&program, &network, moment.as_ref(), profile)?,
        None => Vec::new(),
    };
    if args.format == Format::Ovs && lowered.len() > 1 {
        output::note("warning: each switch needs a bundle of its own; `--switch` prints one");
    }
    output::write(|out| match args.format {
        Format::Table => network.write_table(out),
        Format::Json => network.write_json(out),
        Format::Dot => network.write_dot(out),
        Format::Ovs => network.switches.iter().zip(&lowered).try_for_each(|(switch, (flows, frozen))| {
            writeln!(out, "# Switch {}, with datapath id {}.", switch.name, switch.id)?;
            flows.write_bundle(frozen.as_deref().unwrap_or(&network), out)
        }),
    })
}

/// Proves the whole network's tables, and says how much of what is printed that covers.
fn certify(args: &Args, program: &Program, network: &Network) -> Result<(), Failure> {
    let reread = (args.format == Format::Json).then(|| through_json(network)).transpose();
    let reread = reread.map_err(|error| Failure::Fault(format!("the JSON cannot be read back: {error}")))?;
    let spinner = Spinner::new();
    let outcome = program.certify(reread.as_ref().unwrap_or(network), &args.budget.start(&spinner));
    spinner.clear();
    if outcome.verdict != Verdict::Holds {
        let report = check::report::to_text(&outcome, Some(program), &[]);
        return Err(Failure::Fault(format!("the tables are not certified\n{}", report.trim_end())));
    }
    output::note("certified: the tables mean what the policy means");
    if args.switch.is_some() {
        output::note("note: the proof is of all the switches together, of which one is printed");
    }
    if args.format == Format::Ovs || args.profile.is_some() {
        output::note("note: the proof is of the tables; it does not cover their lowering to OpenFlow flows");
    }
    Ok(())
}

fn through_json(network: &Network) -> Result<Network, Box<dyn std::error::Error>> {
    let mut json = Vec::new();
    network.write_json(&mut json)?;
    Ok(Network::from_json(&json)?)
}

/// A switch's flows and, if the policy has state, the plain tables that they stand for.
type Flows = (Lowered, Option<Arc<Network>>);

/// Lowers each switch's tables, and prints the exceptions that touch any of them.
fn lower_all(
    program: &Program,
    network: &Network,
    moment: Option<&Moment>,
    profile: &Profile,
) -> Result<Vec<Flows>, Failure> {
    let lower_one = |switch: &Switch| {
        let flows = match moment {
            Some(moment) => moment.lower(switch.id, profile).map(|it| (it.lowered, Some(it.network))),
            None => lower::lower(network, switch.id, profile).map(|lowered| (lowered, None)),
        };
        flows.map_err(|error| Failure::BadInput(error.report(network, |line| program.source_text(line))))
    };
    let lowered = network.switches.iter().map(lower_one).collect::<Result<Vec<_>, _>>()?;
    let exceptions: BTreeSet<_> = lowered.iter().flat_map(|(flows, _)| &flows.exceptions).collect();
    let but = if exceptions.is_empty() { "" } else { ", except that:" };
    output::note(format_args!("note: the profile {} is exact for this policy{but}", profile.name));
    exceptions.iter().for_each(|exception| output::note(format_args!("  - {exception}")));
    let settings: BTreeSet<_> = lowered.iter().flat_map(|(flows, _)| &flows.settings).collect();
    settings.iter().for_each(|setting| output::note(format_args!("note: {setting}")));
    if moment.is_some() {
        output::note("note: the flows are for one state; only `tagline control` can keep them up to date");
    }
    Ok(lowered)
}
