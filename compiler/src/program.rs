//! A program that has been read and checked, and what can be done with it.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::check::{Budget, Context, Outcome};
use crate::elaborate::{self, CheckKind, Core};
use crate::error::{ErrorKind, Problem};
use crate::load::{self, Module};
use crate::source::{SourceFile, Sources};
use crate::tables::{Host, Network, SourceLine};
use crate::{Error, Field, Interpreter, Location, Options, Warning, certify, compile, lint, sample, syntax};

/// A policy and its topology, free of errors in syntax, names and values.
#[derive(Clone, Debug)]
pub struct Program {
    sources: Sources,
    core: Core,
    /// The same with its checks, if it has any.
    checked: Option<Core>,
    options: Options,
}

impl Program {
    /// Reads a `.kat` file, and the files that it names.
    pub fn load(path: impl AsRef<Path>, options: &Options) -> Result<Self, Error> {
        let mut sources = Sources::default();
        let file = sources.read(path.as_ref(), None).map_err(|problem| problem.into_error(&sources))?;
        Self::from_file(sources, &file, path.as_ref(), options)
    }

    /// Reads a program from text. `path` names it in messages, and its imports are found beside that path.
    pub fn parse(path: impl AsRef<Path>, text: &str, options: &Options) -> Result<Self, Error> {
        let mut sources = Sources::default();
        let name = path.as_ref().display().to_string();
        let file =
            sources.add(name, text.to_owned(), false).map_err(|problem| problem.into_error(&sources))?;
        Self::from_file(sources, &file, path.as_ref(), options)
    }

    fn from_file(
        mut sources: Sources,
        file: &Arc<SourceFile>,
        path: &Path,
        options: &Options,
    ) -> Result<Self, Error> {
        let core = load::load(file, path, &mut sources, &options.limits)
            .and_then(|module| elaborate::elaborate(&module, &sources, options));
        match core {
            Ok((core, checked)) => Ok(Self { sources, core, checked, options: options.clone() }),
            Err(problem) => Err(problem.into_error(&sources)),
        }
    }

    /// Makes the tables of every switch. The same source and options always give the same tables.
    pub fn compile(&self) -> Result<Network, Error> {
        if self.core.lacks_policy {
            return Err(elaborate::no_policy(&self.sources).into_error(&self.sources));
        }
        compile::compile(&self.core, &self.options, self.sources.names(), None)
            .map_err(|problem| problem.into_error(&self.sources))
    }

    /// The error or the warnings that a compile would give, for a caller that needs no tables. So a limit that
    /// the tables would pass is only a warning, and so is running out of `patience`.
    pub fn diagnose(&self, patience: Duration) -> Result<Vec<Warning>, Error> {
        let deadline = Instant::now().checked_add(patience);
        let compile = || compile::compile(&self.core, &self.options, self.sources.names(), deadline);
        let obstacle = match (!self.core.lacks_policy).then(compile) {
            None => None,
            Some(Ok(network)) => return Ok(self.warnings(&network)),
            Some(Err(_)) if deadline.is_some_and(|deadline| Instant::now() >= deadline) => {
                let message = "the tables take long to make, so errors that only `compile` finds may remain";
                Some(Problem::new(ErrorKind::Limit, message))
            }
            Some(Err(problem)) if problem.is_limit() => {
                Some(problem.within("this policy cannot be compiled"))
            }
            Some(Err(problem)) => return Err(problem.into_error(&self.sources)),
        };
        let problems = lint::misspellings(&self.core).chain(obstacle);
        Ok(problems.map(|problem| problem.into_warning(&self.sources)).collect())
    }

    /// Decides the program's checks and questions in order, each as it is asked for.
    pub fn check<'a>(&'a self, budget: &'a Budget<'_>) -> impl Iterator<Item = Outcome> + 'a {
        let context = self.context(budget);
        context.core.checks.iter().map(move |check| context.run(check))
    }

    /// The same without `minimum`, `maximum` and `maxflow`, which cannot fail.
    pub fn check_claims<'a>(&'a self, budget: &'a Budget<'_>) -> impl Iterator<Item = Outcome> + 'a {
        let context = self.context(budget);
        let claims =
            context.core.checks.iter().filter(|check| !matches!(check.kind, CheckKind::Weighted(..)));
        claims.map(move |check| context.run(check))
    }

    /// Decides whether every packet has the same fate under this program as under `old`.
    pub fn same_as(&self, old: &Self, budget: &Budget<'_>) -> Outcome {
        self.context(budget).same_as(old.context(budget))
    }

    /// Decides whether these tables mean what this program means, for all packets in any order.
    pub fn certify(&self, network: &Network, budget: &Budget<'_>) -> Outcome {
        let decision =
            certify::certify(certify::Task { core: &self.core, options: &self.options, network, budget });
        Outcome::new(self.sources.file(0).name.clone(), 0, "the tables mean what the policy means", decision)
    }

    pub(crate) fn context<'a>(&'a self, budget: &'a Budget<'_>) -> Context<'a> {
        let core = self.checked.as_ref().unwrap_or(&self.core);
        Context { core, options: &self.options, sources: &self.sources, budget }
    }

    /// The likely mistakes in this program, which compiled to `network`.
    pub fn warnings(&self, network: &Network) -> Vec<Warning> {
        let problems = lint::lint(&self.core, network, &self.sources);
        problems.into_iter().map(|problem| problem.into_warning(&self.sources)).collect()
    }

    /// The same program with other [`Options::switches`] and [`Options::live_ports`]. No file is read again.
    pub fn on(&self, switches: &[crate::SwitchId], live_ports: &[Location]) -> Self {
        let mut program = self.clone();
        (program.options.switches, program.options.live_ports) = (switches.to_vec(), live_ports.to_vec());
        program.core.topology.invite(switches);
        program.checked.iter_mut().for_each(|core| core.topology.invite(switches));
        program
    }

    /// The switches that the policy runs on, ascending.
    pub fn switches(&self) -> impl Iterator<Item = crate::SwitchId> {
        self.core.topology.switches.keys().copied()
    }

    /// The plain interpreter, which defines what this program means.
    pub fn interpreter(&self) -> Interpreter<'_> {
        Interpreter::new(&self.core, &self.options)
    }

    /// The text of a line that one of this program's rules names, without the white space around it.
    pub fn source_text(&self, line: SourceLine) -> Option<&str> {
        self.sources.has(line).then(|| self.sources.text(self.sources.span_of(line)))
    }

    /// The name of the file that a line is in.
    pub fn source_name(&self, line: SourceLine) -> Option<&str> {
        self.sources.has(line).then(|| self.sources.file(line.file).name.as_str())
    }

    /// A frame that fits a description such as `port = 1, ip4Dst = 10.0.0.2`, and where it arrives.
    ///
    /// The description may use the program's names for hosts, switches and single values. Unless it says otherwise, the frame is UDP over IPv4, and
    /// arrives at port 1 of the first switch. From or to a declared host, it has that host's addresses.
    pub fn sample_frame(&self, description: &str) -> Result<(Location, Vec<u8>), Error> {
        let (mut sources, mut module) = (Sources::default(), Module::default());
        let described = sources.add("packet".into(), description.to_owned(), false).and_then(|file| {
            let tests = syntax::parse_expression(&file, &mut module.ast, &self.options.limits)?;
            let values = elaborate::field_values(&tests, &module, &sources, (&self.core, &self.sources))?;
            let value_of =
                |wanted| values.iter().find(|(field, _)| *field == wanted).map(|&(_, value)| value);
            let first_switch = self.core.topology.switches.keys().next().map_or(1, |id| id.0);
            let port = u32::try_from(value_of(Field::Port).unwrap_or(1))
                .map_err(|_| Problem::new(ErrorKind::Type, "a packet arrives at a port with a number"))?;
            let at = Location::new(value_of(Field::Switch).map_or(first_switch, |id| id as u64), port);
            let impossible = || {
                Problem::new(ErrorKind::Type, "no frame has all of these fields")
                    .at(file.span(0..file.text.len()))
            };
            let hosts = &self.core.topology.hosts;
            let address = |host: &Host| host.ip.map(|ip| u128::from(ip.to_bits()));
            let sender = hosts.iter().find(|host| host.at == Some(at));
            let receiver =
                hosts.iter().find(|host| address(host).is_some_and(|ip| Some(ip) == value_of(Field::Ip4Dst)));
            let defaults = [
                sender.and_then(address).map(|ip| (Field::Ip4Src, ip)),
                sender.map(|host| (Field::EthSrc, host.mac.into())),
                receiver.map(|host| (Field::EthDst, host.mac.into())),
            ];
            Ok((
                at,
                sample::frame_with(&values, &defaults.into_iter().flatten().collect::<Vec<_>>())
                    .ok_or_else(impossible)?,
            ))
        });
        described.map_err(|problem| problem.into_error(&sources))
    }
}
