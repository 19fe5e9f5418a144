//! Keeps a policy whose own checks fail off the network.

use std::time::Duration;

use tagline_compiler::check::{Budget, Verdict};
use tagline_compiler::tables::Network;
use tagline_compiler::{Location, Program, SwitchId};

use super::budget::Spinner;
use super::report;
use crate::failure::Failure;
use crate::output;
use crate::policy::{self, PolicyArgs};
use crate::replay::parse_seconds;

#[derive(clap::Args, Clone, Copy, Debug)]
pub struct Gate {
    /// Run the policy even if its checks fail
    #[arg(long)]
    no_check: bool,

    /// How long the policy's checks may take, at the start and at each reload. What is undecided by then only warns
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = parse_seconds)]
    check_timeout: Duration,
}

impl Gate {
    /// Reads, compiles and checks a policy.
    pub fn compile(
        self,
        args: &PolicyArgs,
        switches: &[SwitchId],
        live_ports: &[Location],
    ) -> Result<Network, Failure> {
        let program = args.load(switches, live_ports)?;
        let network = policy::compile(&program)?;
        self.admit(&program).map(|()| network)
    }

    /// Shows each check that fails or is undecided, and refuses the program if any fails.
    pub fn admit(self, program: &Program) -> Result<(), Failure> {
        if self.no_check {
            return Ok(());
        }
        let (spinner, mut failures) = (Spinner::new(), 0);
        let budget =
            Budget::default().with_timeout(self.check_timeout).with_progress(|doing| spinner.show(doing));
        for outcome in program.check_claims(&budget) {
            spinner.clear();
            let text = report::to_text(&outcome, Some(program), &[]);
            match outcome.verdict {
                Verdict::Holds => {}
                Verdict::Fails => {
                    failures += 1;
                    output::note(text.trim_end());
                }
                _ => output::note(format_args!(
                    "warning: {}",
                    text.trim_end().replace("`--timeout`", "`--check-timeout`")
                )),
            }
        }
        let refusal =
            |what: &str| Err(Failure::Fault(format!("{what}; `--no-check` runs the policy all the same")));
        match failures {
            0 => Ok(()),
            1 => refusal("a check fails"),
            _ => refusal(&format!("{failures} checks fail")),
        }
    }
}
