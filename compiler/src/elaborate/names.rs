//! What names stand for: parameters, then `let`s, then the topology's names, then the built-in ones.

use rustc_hash::FxHashMap;

use super::builtin::{CONSTANTS, FUNCTIONS};
use super::value::{Scalar, Value};
use super::{Elaborator, mistyped};
use crate::Field;
use crate::error::{ErrorKind, Problem, Result};
use crate::load::Module;
use crate::source::{Sources, Span};
use crate::syntax::ast::{DefinitionKind, ExprId, ExprKind};
use crate::topology::{Attributes, Named};

pub(super) struct Scope<'a> {
    /// Parameters, loop variables and local variables, innermost last.
    pub bindings: Vec<(&'a str, Value)>,
    /// How many of the definitions can be seen.
    pub visible: usize,
    /// For each name, the indexes of its definitions, ascending.
    definitions: FxHashMap<&'a str, Vec<usize>>,
    constants: Vec<Option<Value>>,
    /// In the block after a graph file, the link that it is being read for.
    pub attributes: Option<Attributes>,
}

impl<'a> Scope<'a> {
    pub fn new(module: &Module, sources: &'a Sources) -> Self {
        let mut definitions = FxHashMap::<_, Vec<_>>::default();
        for (index, definition) in module.definitions.iter().enumerate() {
            definitions.entry(sources.text(definition.name)).or_default().push(index);
        }
        Self {
            bindings: Vec::new(),
            visible: 0,
            attributes: None,
            definitions,
            constants: vec![None; module.definitions.len()],
        }
    }

    pub fn scalar_constants(&self, module: &Module) -> Vec<(Span, Scalar)> {
        let each =
            module.definitions.iter().zip(&self.constants).filter_map(|(definition, value)| match value {
                Some(Value::Scalar(scalar)) => Some((definition.name, *scalar)),
                _ => None,
            });
        each.collect()
    }

    pub fn binding(&self, name: &str) -> Option<&Value> {
        self.bindings.iter().rev().find(|(bound, _)| *bound == name).map(|(_, value)| value)
    }

    fn definition(&self, name: &str) -> Option<usize> {
        let indexes = self.definitions.get(name)?;
        indexes[..indexes.partition_point(|&index| index < self.visible)].last().copied()
    }
}

/// The field that a policy means by this name. `tag` belongs to the compiler.
pub(super) fn field_named(name: &str) -> Option<Field> {
    Field::from_name(name).filter(|&field| field != Field::Tag)
}

impl<'a> Elaborator<'a> {
    pub fn with_binding<T>(&mut self, name: ExprId, value: Value, body: impl FnOnce(&mut Self) -> T) -> T {
        self.scope.bindings.push((self.text(name), value));
        let result = body(self);
        self.scope.bindings.pop();
        result
    }

    pub fn check_definition(&mut self, index: usize) -> Result<()> {
        let Some(parameters) = &self.module.definitions[index].parameters else {
            return self.constant(index).map(drop);
        };
        let mut seen = FxHashMap::default();
        for &parameter in parameters {
            if seen.insert(self.sources.text(parameter), ()).is_some() {
                return Err(Problem::new(ErrorKind::Name, "two parameters have this name").at(parameter));
            }
        }
        Ok(())
    }

    pub fn name(&mut self, span: Span) -> Result<Value> {
        self.attribute(span).unwrap_or_else(|| self.declared_name(span))
    }

    fn declared_name(&mut self, span: Span) -> Result<Value> {
        let name = self.sources.text(span);
        if let Some(value) = self.scope.binding(name) {
            return Ok(value.clone());
        }
        if let Some(index) = self.scope.definition(name) {
            return match &self.module.definitions[index].parameters {
                None => self.constant(index),
                Some(parameters) => Err(Problem::wrong_count(name, parameters.len(), 0, span)),
            };
        }
        match self.topology.names.get(name) {
            Some(Named::Switch(id)) => return Ok(Value::Scalar(Scalar::Switch(*id))),
            Some(Named::Host(id)) => return Ok(Value::Scalar(Scalar::Host(*id))),
            None => {}
        }
        self.builtin_constant(name, span)
            .or(field_named(name).map(Value::Field))
            .ok_or_else(|| self.unknown(span))
    }

    /// The left side of a test or assignment. There a field's name always means the field, so that a
    /// parameter can be called `port`.
    pub fn subject(&mut self, expr: ExprId) -> Result<Value> {
        let is_name = matches!(self.module.ast[expr].kind, ExprKind::Name);
        match is_name.then(|| field_named(self.text(expr))).flatten() {
            Some(field) => Ok(Value::Field(field)),
            // In `latency += latency`, the first is the variable and the second a link's attribute.
            None if is_name && self.scope.definition(self.text(expr)).is_some() => {
                self.declared_name(self.span(expr))
            }
            None => self.evaluate(expr),
        }
    }

    pub fn call(&mut self, function: ExprId, arguments: &[ExprId], span: Span) -> Result<Value> {
        let name = self.text(function);
        let defined =
            self.scope.definition(name).map(|index| (index, &self.module.definitions[index].parameters));
        let Some((index, Some(parameters))) = defined else {
            if let Some(value) = self.builtin_call(name, arguments, span)? {
                return Ok(value);
            }
            self.name(self.span(function))?;
            return Err(mistyped(span, format!("`{name}` takes no arguments")));
        };
        if parameters.len() != arguments.len() {
            return Err(Problem::wrong_count(name, parameters.len(), arguments.len(), span));
        }
        let mut bindings = Vec::with_capacity(arguments.len());
        for (&parameter, &argument) in parameters.iter().zip(arguments) {
            bindings.push((self.sources.text(parameter), self.evaluate(argument)?));
        }
        self.definition_body(index, bindings).map_err(|problem| problem.also(span, "in this call"))
    }

    fn constant(&mut self, index: usize) -> Result<Value> {
        if let Some(value) = &self.scope.constants[index] {
            return Ok(value.clone());
        }
        let (mut value, definition) =
            (self.definition_body(index, Vec::new())?, &self.module.definitions[index]);
        if !matches!(definition.kind, DefinitionKind::Let) {
            let initial = self.first_value(&value, self.span(definition.body))?;
            value = match definition.kind {
                DefinitionKind::Variable(scope) => self.declare_variable(definition.name, scope, initial)?,
                _ => self.declare_counter(definition.name, initial),
            };
        }
        Ok(self.scope.constants[index].insert(value).clone())
    }

    fn definition_body(&mut self, index: usize, bindings: Vec<(&'a str, Value)>) -> Result<Value> {
        let outer_bindings = std::mem::replace(&mut self.scope.bindings, bindings);
        let outer_visible = std::mem::replace(&mut self.scope.visible, index);
        let outer_attributes = self.scope.attributes.take();
        let value = self.evaluate(self.module.definitions[index].body);
        self.scope.attributes = outer_attributes;
        (self.scope.bindings, self.scope.visible) = (outer_bindings, outer_visible);
        value
    }

    fn unknown(&self, span: Span) -> Problem {
        let name = self.sources.text(span);
        if FUNCTIONS.contains(&name) {
            return mistyped(span, format!("`{name}` needs its arguments, in brackets"));
        }
        let problem = Problem::new(ErrorKind::Name, format!("unknown name `{name}`")).at(span);
        if matches!(name, "seen" | "latest") {
            return problem.help(format!("it names an earlier packet, as in `{name}(y: y.ip4Dst = ip4Src)`"));
        }
        if let Some(later) = self.scope.definitions.get(name) {
            let problem = problem.also(self.module.definitions[later[0]].name, "declared here");
            return problem.help("a `let` is visible only after its declaration, and cannot use itself");
        }
        let bound = self.scope.bindings.iter().map(|(name, _)| *name);
        let defined =
            self.scope.definitions.keys().copied().filter(|name| self.scope.definition(name).is_some());
        let attributes = self.scope.attributes.iter().flat_map(|link| link.names.iter()).map(|name| &**name);
        let declared = self.topology.names.keys().map(String::as_str).chain(attributes);
        let fields = Field::ALL.iter().filter(|&&field| field != Field::Tag).map(|field| field.name());
        let builtin = fields.chain(CONSTANTS).chain(FUNCTIONS).chain(["tcpSrcPort", "tcpDstPort"]);
        problem
            .suggest(name, bound.chain(defined).chain(declared).chain(builtin.map(|name| -> &str { name })))
    }
}
