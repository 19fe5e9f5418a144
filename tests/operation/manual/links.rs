//! What the pages point to exists.

use super::assert_none;
use super::page::{Page, checkout, code_spans, links};

/// Each heading's anchor, as GitHub and GitLab make it.
fn anchors(page: &Page) -> impl Iterator<Item = String> {
    let headings = page.prose.lines().filter(|line| line.starts_with('#'));
    headings.map(|line| {
        let words = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.chars().filter(|&it| it.is_alphanumeric() || "-_".contains(it)).collect()
    })
}

#[test]
fn links_lead_somewhere() {
    let is_sound = |page: &Page, link: &str| {
        let (path, anchor) = page.follow(link);
        path.exists() && anchor.is_none_or(|anchor| anchors(&Page::read(path)).any(|found| found == anchor))
    };
    assert_none(Page::all().iter().flat_map(|page| {
        let broken = links(&page.prose).filter(|link| !is_sound(page, link));
        broken.map(|link| format!("{}: nothing is at {link}", page.name()))
    }));
}

#[test]
fn the_readme_lists_every_page() {
    let readme = Page::read(checkout().join("README.md"));
    let is_listed = |page: &Page| links(&readme.prose).any(|link| readme.follow(link).0 == page.path);
    let pages = Page::all().into_iter().filter(|page| page.path != readme.path && !is_listed(page));
    assert_none(pages.map(|page| format!("README.md has no link to {}", page.name())));
}

/// A module may be named without its `.rs`.
#[test]
fn the_source_files_that_are_named_exist() {
    const FOLDERS: &str = "compiler ctrl dataplane docs examples packaging pcaps scripts src testkit tests";
    let is_path = |word: &&str| {
        word.split_once('/').is_some_and(|(first, _)| FOLDERS.split(' ').any(|folder| folder == first))
    };
    let exists = |path: &str| ["", ".rs"].iter().any(|end| checkout().join(format!("{path}{end}")).exists());
    assert_none(Page::all().iter().flat_map(|page| {
        let paths = code_spans(&page.prose).flat_map(str::split_whitespace).filter(is_path);
        let missing = paths.filter(|path| !path.contains('*') && !exists(path));
        missing.map(|path| format!("{}: there is no {path}", page.name()))
    }));
}
