//! Reads a program's files: the one that was named, its imports, and its graph file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashSet;

use crate::Limits;
use crate::error::{ErrorKind, Problem, Result};
use crate::options::{Limit, descend};
use crate::source::{SourceFile, Sources, Span};
use crate::syntax::ast::{Ast, Check, Declaration, Definition, ExprId, TopologyItem, TopologySource};
use crate::syntax::parse_file;
use crate::topology::{GraphLink, Topology};

/// The declarations of all files, with each import replaced by what it holds.
#[derive(Default)]
pub(crate) struct Module {
    pub ast: Ast,
    pub definitions: Vec<Definition>,
    pub topology: Option<Placed<DeclaredTopology>>,
    pub policy: Option<Placed<ExprId>>,
    pub checks: Vec<Placed<Check>>,
}

/// A declaration, and how many definitions come before it.
pub(crate) struct Placed<T> {
    pub item: T,
    pub visible: usize,
    span: Span,
}

pub(crate) enum DeclaredTopology {
    Inline(Vec<TopologyItem>),
    /// What a graph file holds, and the block for each of its links.
    Read(Box<(Topology, Vec<GraphLink>)>, Option<ExprId>),
}

pub(crate) fn load(
    main: &Arc<SourceFile>,
    path: &Path,
    sources: &mut Sources,
    limits: &Limits,
) -> Result<Module> {
    let mut loader = Loader { sources, limits, module: Module::default(), read: FxHashSet::default() };
    loader.is_first_visit(path);
    loader.include(main, path, 0)?;
    Ok(loader.module)
}

struct Loader<'a> {
    sources: &'a mut Sources,
    limits: &'a Limits,
    module: Module,
    read: FxHashSet<PathBuf>,
}

impl Loader<'_> {
    fn is_first_visit(&mut self, path: &Path) -> bool {
        self.read.insert(path.canonicalize().unwrap_or_else(|_| path.to_owned()))
    }

    fn include(&mut self, file: &SourceFile, path: &Path, depth: usize) -> Result<()> {
        let beside = |name: &str| path.parent().unwrap_or(Path::new("")).join(name);
        for declaration in parse_file(file, &mut self.module.ast, self.limits)? {
            let visible = self.module.definitions.len();
            match declaration {
                Declaration::Import { path, span } => self.import(&beside(&path), span, depth + 1)?,
                Declaration::Let(definition) => self.module.definitions.push(definition),
                Declaration::Check(item) => {
                    self.module.checks.push(Placed { span: item.span, item, visible })
                }
                Declaration::Policy(item) => {
                    let span = self.module.ast[item].span;
                    declare_once(&mut self.module.policy, Placed { item, visible, span }, "policy")?;
                }
                Declaration::Topology { source, span } => {
                    let item = match source {
                        TopologySource::Inline(items) => DeclaredTopology::Inline(items),
                        TopologySource::File(name, block) => {
                            let file = self.sources.read(&beside(&name), Some(span))?;
                            DeclaredTopology::Read(
                                Topology::from_graph_file(&file).map_err(|e| e.at(span))?.into(),
                                block,
                            )
                        }
                    };
                    declare_once(&mut self.module.topology, Placed { item, visible, span }, "topology")?;
                }
            }
        }
        Ok(())
    }

    fn import(&mut self, path: &Path, span: Span, depth: usize) -> Result<()> {
        if depth > self.limits.nesting {
            return Err(self.limits.exceeded(Limit::Nesting).at(span));
        }
        if !self.is_first_visit(path) {
            return Ok(());
        }
        let file = self.sources.read(path, Some(span))?;
        descend(|| self.include(&file, path, depth))
    }
}

fn declare_once<T>(slot: &mut Option<Placed<T>>, declaration: Placed<T>, what: &str) -> Result<()> {
    let span = declaration.span;
    slot.replace(declaration).map_or(Ok(()), |first| {
        let problem = Problem::new(ErrorKind::Syntax, format!("a program has only one `{what}`"));
        Err(problem.at(span).also(first.span, "the first is here"))
    })
}
