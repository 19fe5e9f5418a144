//! From syntax to the core language: resolves names, expands calls and `for`, and checks that values fit.
//!
//! It is an evaluator whose results are values, predicates and policies. It simplifies nothing, so that the
//! interpreter runs what was written.

mod builtin;
mod checks;
mod counters;
mod earlier;
mod expression;
mod loops;
mod names;
mod topology;
mod value;
mod variables;

use rustc_hash::FxHashMap;

use crate::error::{ErrorKind, Problem, Result};
use crate::load::Module;
use crate::options::{Limit, descend};
use crate::source::{Sources, Span};
use crate::syntax::ast::ExprId;
use crate::tables::{Past, Sink, SourceLine, Variable};
use crate::term::{Interner, Line, LocalId, PastId, Pred, PredId, Term, TermId, Terms};
use crate::topology::Topology;
use crate::{Field, Limits, Options};
pub(crate) use checks::{Check, CheckKind, Measure, Property, Relation};
use names::Scope;
use value::{Scalar, Value};

/// A whole program in the core language.
#[derive(Clone, Debug)]
pub(crate) struct Core {
    pub terms: Terms,
    pub policy: TermId,
    /// A term with the policy and every link's block as its parts.
    pub everything: TermId,
    pub topology: Topology,
    pub sinks: Vec<Sink>,
    pub variables: Vec<Variable>,
    pub provenance: Provenance,
    /// The checks, in order. The core that is compiled has none, nor their terms and sinks.
    pub checks: Vec<Check>,
    /// Whether the program has no policy, so that `policy` only stands in for one.
    pub lacks_policy: bool,
    /// The `let`s that stand for single values, oldest first.
    constants: Vec<(Span, Scalar)>,
}

/// Where things were written, for messages.
#[derive(Clone, Debug, Default)]
pub(crate) struct Provenance {
    /// Each test on a field, with each line that it is on.
    pub tests: Vec<(PredId, SourceLine)>,
    /// The first place of each term that can be refused once the whole policy is known.
    pub terms: FxHashMap<TermId, Span>,
    /// The first place of each temporal operator.
    pub temporal: FxHashMap<PredId, Span>,
    /// The place of each local variable, and of the first slice.
    pub locals: FxHashMap<LocalId, Span>,
    /// For each earlier packet, its kind and its name.
    pub pasts: Vec<(Past, Span)>,
    /// The place of each site's write.
    pub writes: Vec<Span>,
    /// The first number written like `0800`.
    pub padded_number: Option<Span>,
    /// The first prefix written like `10/8`.
    pub short_prefix: Option<Span>,
}

/// The program to compile and, if it has checks, the same program with them.
///
/// The two are kept apart so that no check can change the tables. The ids of the first are valid in the second.
pub(crate) fn elaborate(
    module: &Module,
    sources: &Sources,
    options: &Options,
) -> Result<(Core, Option<Core>)> {
    let mut elaborator = Elaborator::new(module, sources, options);
    // Hosts and switches are visible everywhere, also in an import that comes before the topology.
    if let Some(topology) = &module.topology {
        elaborator.scope.visible = topology.visible;
        elaborator.declare_topology(&topology.item)?;
    }
    for index in 0..module.definitions.len() {
        elaborator.check_definition(index)?;
    }
    let policy = match &module.policy {
        Some(policy) => {
            elaborator.scope.visible = policy.visible;
            let term = elaborator.policy(policy.item)?;
            elaborator.number_writes(term, elaborator.span(policy.item))?
        }
        None if module.checks.is_empty() => return Err(no_policy(sources)),
        None => TermId::DROP,
    };
    let blocks = elaborator.topology.blocks.values().map(|&(block, _)| block);
    let everything = elaborator.terms.union(blocks.chain([policy]));
    let mut core = Core {
        terms: std::mem::replace(&mut elaborator.terms, Terms::new(0)),
        policy,
        everything,
        topology: std::mem::take(&mut elaborator.topology),
        sinks: elaborator.sinks.iter().cloned().collect(),
        variables: elaborator.variables.iter().map(|(variable, _)| variable.clone()).collect(),
        provenance: std::mem::take(&mut elaborator.provenance),
        checks: Vec::new(),
        lacks_policy: module.policy.is_none(),
        constants: elaborator.scope.scalar_constants(module),
    };
    core.complete_topology(module.topology.is_some(), options)?;
    let checked = (!module.checks.is_empty()).then(|| elaborator.add_checks(core.clone())).transpose()?;
    Ok((core, checked))
}

pub(crate) fn no_policy(sources: &Sources) -> Problem {
    let problem = Problem::new(ErrorKind::Syntax, format!("{} has no policy", sources.file(0).name));
    problem.help("write `policy` and then the policy; `policy drop` forwards nothing")
}

/// The field values that a list of tests, such as `at(h1), ip4Dst = h2`, asks for. It may use the names in `core`.
pub(crate) fn field_values(
    tests: &[ExprId],
    module: &Module,
    sources: &Sources,
    (core, core_sources): (&Core, &Sources),
) -> Result<Vec<(Field, u128)>> {
    let options = Options::default();
    let mut elaborator = Elaborator::new(module, sources, &options);
    elaborator.topology = core.topology.clone();
    elaborator
        .scope
        .bindings
        .extend(core.constants.iter().map(|&(name, value)| (core_sources.text(name), Value::Scalar(value))));
    let mut values: Vec<(Field, u128)> = Vec::new();
    for &test in tests {
        let wrong = |message: String| mistyped(module.ast[test].span, message);
        let mut pending = vec![elaborator.predicate(test)?];
        while let Some(pred) = pending.pop() {
            let exact = match &elaborator.terms[pred] {
                Pred::And(parts) => {
                    pending.extend(parts.iter());
                    continue;
                }
                Pred::Test(field, pattern) => {
                    pattern.as_range(*field).filter(|(a, b)| a == b).map(|(a, _)| (*field, a))
                }
                _ => None,
            };
            let (field, value) =
                exact.ok_or_else(|| wrong("a packet is described by `field = value`".into()))?;
            if values.iter().any(|&(other, known)| other == field && known != value) {
                return Err(wrong(format!("`{field}` is given two values")));
            }
            values.push((field, value));
        }
    }
    Ok(values)
}

struct Elaborator<'a> {
    module: &'a Module,
    sources: &'a Sources,
    limits: Limits,
    scope: Scope<'a>,
    terms: Terms,
    topology: Topology,
    sinks: Interner<Sink>,
    slices: Interner<std::rc::Rc<str>>,
    variables: Vec<(Variable, Span)>,
    /// For each `latest`, its candidate and condition when it was last elaborated.
    latest: FxHashMap<ExprId, (PastId, PredId)>,
    provenance: Provenance,
    next_local: LocalId,
    /// The line of the row that is being elaborated.
    row_line: Line,
    depth: usize,
    steps: usize,
    /// How many loops so far had values that may depend on a parameter or on an outer loop.
    varying_loops: usize,
}

impl<'a> Elaborator<'a> {
    fn new(module: &'a Module, sources: &'a Sources, options: &Options) -> Self {
        Self {
            module,
            sources,
            limits: options.limits,
            scope: Scope::new(module, sources),
            terms: Terms::new(options.tuning().few_rows),
            topology: Topology::default(),
            sinks: Interner::default(),
            slices: Interner::default(),
            variables: Vec::new(),
            latest: FxHashMap::default(),
            provenance: Provenance { padded_number: module.ast.padded_number, ..Provenance::default() },
            next_local: LocalId::FIRST_FREE,
            row_line: None,
            depth: 0,
            steps: 0,
            varying_loops: 0,
        }
    }

    fn span(&self, expr: ExprId) -> Span {
        self.module.ast[expr].span
    }

    fn text(&self, expr: ExprId) -> &'a str {
        self.sources.text(self.span(expr))
    }

    fn line(&self, span: Span) -> Line {
        Some(self.sources.line(span)).filter(|&line| Some(line) != self.row_line)
    }

    fn evaluate(&mut self, expr: ExprId) -> Result<Value> {
        self.spend(1, self.span(expr))?;
        // One level of brackets holds a few levels of operators.
        if self.depth > self.limits.nesting.saturating_mul(8) {
            return Err(self.limits.exceeded(Limit::Nesting).at(self.span(expr)));
        }
        self.depth += 1;
        let value = descend(|| self.expression(expr));
        self.depth -= 1;
        value
    }

    fn spend(&mut self, steps: usize, span: Span) -> Result<()> {
        self.afford(steps, span).map(|()| self.steps = self.steps.saturating_add(steps))
    }

    fn afford(&self, steps: usize, span: Span) -> Result<()> {
        let is_within = self.steps.saturating_add(steps) <= self.limits.terms;
        if is_within { Ok(()) } else { Err(self.limits.exceeded(Limit::Terms).at(span)) }
    }

    fn policy(&mut self, expr: ExprId) -> Result<TermId> {
        let value = self.evaluate(expr)?;
        self.policy_of(value, self.span(expr))
    }

    fn policy_of(&mut self, value: Value, span: Span) -> Result<TermId> {
        match value {
            Value::Policy(term) => Ok(term),
            Value::Pred(pred) => Ok(self.terms.term(Term::Filter(pred, self.line(span)))),
            other => Err(other.mismatch("a policy", span)),
        }
    }

    fn predicate(&mut self, expr: ExprId) -> Result<PredId> {
        match self.evaluate(expr)? {
            Value::Pred(pred) => Ok(pred),
            Value::Policy(TermId::ID) => Ok(PredId::TRUE),
            Value::Policy(TermId::DROP) => Ok(PredId::FALSE),
            other => Err(other.mismatch("a predicate", self.span(expr))),
        }
    }

    fn new_local(&mut self, name: Span) -> LocalId {
        let id = self.next_local;
        self.next_local = LocalId(id.0 + 1);
        self.provenance.locals.insert(id, name);
        id
    }

    /// Makes a test, and notes the line that it is on.
    fn noted_test(&mut self, test: Pred, expr: ExprId) -> PredId {
        let test = self.terms.pred(test);
        self.provenance.tests.push((test, self.sources.line(self.span(expr))));
        test
    }

    /// Makes a term whose place may be needed for a message later.
    fn placed(&mut self, term: Term, span: Span) -> Value {
        let term = self.terms.term(term);
        self.provenance.terms.entry(term).or_insert(span);
        Value::Policy(term)
    }
}

fn mistyped(span: Span, message: impl Into<String>) -> Problem {
    Problem::new(ErrorKind::Type, message).at(span)
}
