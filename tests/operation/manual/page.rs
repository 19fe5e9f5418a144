//! The manual's pages, split into prose and fenced blocks.

use std::fs;
use std::path::{Path, PathBuf};

pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

pub struct Page {
    pub path: PathBuf,
    /// The lines outside blocks.
    pub prose: String,
    pub blocks: Vec<Block>,
}

pub struct Block {
    /// The page and line, for messages.
    pub place: String,
    pub language: String,
    /// The words that follow the language.
    pub marks: Vec<String>,
    pub text: String,
}

impl Page {
    /// The README, and all of `docs/`.
    pub fn all() -> Vec<Self> {
        let docs = checkout().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
        let mut paths = Vec::from_iter(docs.filter(|path| path.extension().is_some_and(|it| it == "md")));
        paths.push(checkout().join("README.md"));
        paths.sort();
        paths.into_iter().map(Self::read).collect()
    }

    pub fn read(path: PathBuf) -> Self {
        let text = fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        let mut page = Self { path, prose: String::new(), blocks: Vec::new() };
        let mut open: Option<Block> = None;
        for (number, line) in (1..).zip(text.lines()) {
            match (line.strip_prefix("```"), &mut open) {
                (Some(label), None) => {
                    let mut words = label.split_whitespace().map(str::to_owned);
                    let (place, language) = (format!("{}:{number}", page.name()), words.next());
                    let language = language.unwrap_or_default();
                    open = Some(Block { place, language, marks: words.collect(), text: String::new() });
                }
                (Some(_), Some(_)) => page.blocks.extend(open.take()),
                (None, Some(block)) => block.text.extend([line, "\n"]),
                (None, None) => page.prose.extend([line, "\n"]),
            }
        }
        assert!(open.is_none(), "{} ends within a block", page.name());
        page
    }

    pub fn name(&self) -> String {
        self.path.strip_prefix(checkout()).unwrap().display().to_string()
    }

    /// The file that a link on this page leads to, and the heading in it.
    pub fn follow<'a>(&self, link: &'a str) -> (PathBuf, Option<&'a str>) {
        let (file, anchor) = link.split_once('#').map_or((link, None), |(file, anchor)| (file, Some(anchor)));
        (if file.is_empty() { self.path.clone() } else { self.path.parent().unwrap().join(file) }, anchor)
    }
}

impl Block {
    pub fn is_marked(&self, mark: &str) -> bool {
        self.marks.iter().any(|found| found == mark)
    }
}

/// The targets of the links in some prose, apart from those to the web.
pub fn links(prose: &str) -> impl Iterator<Item = &str> {
    let targets = prose.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
    targets.filter(|target| !target.contains("://"))
}

/// What stands between backquotes in some prose.
pub fn code_spans(prose: &str) -> impl Iterator<Item = &str> {
    prose.lines().flat_map(|line| line.split('`').skip(1).step_by(2))
}
