//! The arguments that every command shares: the policy, and how to compile it.

use std::path::PathBuf;

use tagline_compiler::tables::{Network, TagKind};
use tagline_compiler::{Limits, Location, Options, Program, SwitchId};

use crate::failure::Failure;
use crate::output;
use crate::place::PortList;

#[derive(clap::Args, Clone, Debug)]
pub struct PolicyArgs {
    /// The policy, a .kat file
    #[arg(value_name = "POLICY")]
    pub path: PathBuf,
    /// The ports that `flood` uses on a switch with no declared or linked ports, such as 1..8
    #[arg(id = "flood_ports", long = "ports", value_name = "LIST")]
    ports: Option<PortList>,
    /// How state tags are written on links [default: mpls, or vlan with OpenFlow]
    #[arg(long, value_name = "KIND")]
    pub tags: Option<Tags>,
    #[command(flatten)]
    limits: LimitArgs,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tags {
    Mpls,
    Vlan,
}

#[derive(clap::Args, Clone, Debug)]
struct LimitArgs {
    /// How deep brackets, calls and imports may nest
    #[arg(long, value_name = "N", help_heading = "Limits", default_value_t = Limits::default().nesting)]
    max_nesting: usize,
    /// How many terms the policy may have, once calls and `for` are expanded
    #[arg(long, value_name = "N", help_heading = "Limits", default_value_t = Limits::default().terms)]
    max_terms: usize,
    /// How many entries the decision diagrams may have
    #[arg(long, value_name = "N", help_heading = "Limits", default_value_t = Limits::default().diagram_size)]
    max_diagram_size: usize,
    /// How many pairs of a table and a packet state there may be
    #[arg(long, value_name = "N", help_heading = "Limits", default_value_t = Limits::default().states)]
    max_states: usize,
    /// How many rules all the tables may have
    #[arg(long, value_name = "N", help_heading = "Limits", default_value_t = Limits::default().rules)]
    max_rules: usize,
}

impl PolicyArgs {
    /// `switches` are those that the command line names by number, and `live_ports` the ports known to exist.
    pub fn options(&self, switches: &[SwitchId], live_ports: &[Location]) -> Options {
        let mut options = Options::default();
        options.tag_kind = if self.tags == Some(Tags::Vlan) { TagKind::Vlan } else { TagKind::Mpls };
        options.switches = switches.to_vec();
        options.flood_ports = self.ports.clone().unwrap_or_default().0;
        options.live_ports = live_ports.to_vec();
        options.limits.nesting = self.limits.max_nesting;
        options.limits.terms = self.limits.max_terms;
        options.limits.diagram_size = self.limits.max_diagram_size;
        options.limits.states = self.limits.max_states;
        options.limits.rules = self.limits.max_rules;
        options
    }

    /// The arguments that give another command the same policy, with the same meaning.
    pub fn as_arguments(&self) -> Vec<String> {
        let path = self.path.display().to_string();
        let mut words = vec![if path.starts_with('-') { format!("./{path}") } else { path }];
        if let Some(PortList(ports)) = &self.ports {
            words.extend([
                "--ports".to_owned(),
                Vec::from_iter(ports.iter().map(|port| port.to_string())).join(","),
            ]);
        }
        let (own, usual) = (self.options(&[], &[]).limits, Limits::default());
        let limits = [
            ("nesting", own.nesting, usual.nesting),
            ("terms", own.terms, usual.terms),
            ("diagram-size", own.diagram_size, usual.diagram_size),
            ("states", own.states, usual.states),
            ("rules", own.rules, usual.rules),
        ];
        let raised = limits.into_iter().filter(|(_, own, usual)| own > usual);
        words.extend(raised.map(|(name, own, _)| format!("--max-{name}={own}")));
        words
    }

    /// The options for tables that will be lowered to OpenFlow.
    pub fn openflow_options(&self, switches: &[SwitchId], live_ports: &[Location]) -> Options {
        let mut options = self.options(switches, live_ports);
        tagline_ctrl::lower::prepare(&mut options);
        if self.tags == Some(Tags::Mpls) {
            options.tag_kind = TagKind::Mpls;
        }
        options
    }

    /// Reads the policy.
    pub fn load(&self, switches: &[SwitchId], live_ports: &[Location]) -> Result<Program, Failure> {
        Ok(Program::load(&self.path, &self.options(switches, live_ports))?)
    }
}

/// Compiles a program, and prints its warnings.
pub fn compile(program: &Program) -> Result<Network, Failure> {
    let network = program.compile()?;
    program.warnings(&network).into_iter().for_each(output::note);
    Ok(network)
}
