//! A policy file, compiled again as switches connect.

use std::sync::{Arc, Once};

use tagline_compiler::tables::Network;
use tagline_compiler::{ErrorKind, Location, PortNo, Program, SwitchId};
use tagline_ctrl::control::{Compiled, Policy};

use crate::check::Gate;
use crate::failure::Failure;
use crate::output;
use crate::policy::{PolicyArgs, Tags};

#[derive(Clone)]
pub struct Source {
    args: PolicyArgs,
    gate: Gate,
    /// The switches and ports of this process.
    switches: Vec<SwitchId>,
    ports: Vec<Location>,
    check: Check,
}

type Check = Arc<dyn Fn(&Network) -> Result<(), Failure> + Send + Sync>;

/// The program as it was when it was read, so that an edit counts only once it is reloaded.
struct Snapshot {
    source: Source,
    program: Program,
    warned: Once,
}

impl Source {
    pub fn new(
        args: PolicyArgs,
        gate: Gate,
        switches: Vec<SwitchId>,
        ports: Vec<Location>,
    ) -> Result<Self, Failure> {
        if args.tags == Some(Tags::Mpls) {
            return Err(Failure::BadInput(
                "with OpenFlow, state tags are VLAN tags; leave out `--tags mpls`".into(),
            ));
        }
        Ok(Self { args, gate, switches, ports, check: Arc::new(|_| Ok(())) })
    }

    /// From now on, tables that fail this check count as a policy with an error.
    pub fn with_check(self, check: impl Fn(&Network) -> Result<(), Failure> + Send + Sync + 'static) -> Self {
        Self { check: Arc::new(check), ..self }
    }

    /// Reads the file, and compiles it for no switch in particular.
    pub fn load(&self) -> Result<(Policy, Compiled), Failure> {
        let snapshot = self.snapshot()?;
        let compiled = snapshot.compile(&[], &[])?;
        Ok((snapshot.into_policy()?, compiled))
    }

    pub fn read(&self) -> Result<Policy, Failure> {
        self.snapshot()?.into_policy()
    }

    fn snapshot(&self) -> Result<Snapshot, Failure> {
        let program =
            Program::load(&self.args.path, &self.args.openflow_options(&self.switches, &self.ports))?;
        Ok(Snapshot { source: self.clone(), program, warned: Once::new() })
    }
}

impl Snapshot {
    fn into_policy(self) -> Result<Policy, Failure> {
        self.source.gate.admit(&self.program)?;
        Ok(Arc::new(move |switches, ports| {
            self.compile(switches, ports).map_err(|failure| failure.to_string())
        }))
    }

    fn compile(&self, switches: &[SwitchId], ports: &[Location]) -> Result<Compiled, Failure> {
        let Source { switches: own_switches, ports: own_ports, check, .. } = &self.source;
        let switches = [own_switches, switches].concat();
        let mut program = self.program.on(&switches, own_ports);
        let (network, uses_ports) = match program.compile() {
            // `flood` lacks a switch's ports. Until the switch says, any will do.
            Err(error) if error.kind() == ErrorKind::Topology => {
                let mut ports = [own_ports, ports].concat();
                let unknown = program.switches().filter(|&switch| ports.iter().all(|at| at.switch != switch));
                ports.extend(Vec::from_iter(unknown.map(|switch| Location { switch, port: PortNo(1) })));
                program = program.on(&switches, &ports);
                (program.compile()?, true)
            }
            network => (network?, false),
        };
        check(&network)?;
        self.warned.call_once(|| program.warnings(&network).into_iter().for_each(output::note));
        Ok(Compiled::new(network, uses_ports))
    }
}
