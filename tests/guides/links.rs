//! Links in the manual, and the paths of its pages in other files.

use std::fs;
use std::path::{Path, PathBuf};

use super::markdown::{Document, PROJECT};

/// The files that are the project's own, and not built.
fn files() -> impl Iterator<Item = PathBuf> {
    let walk = ignore::WalkBuilder::new(PROJECT).require_git(false).build();
    let paths = walk.map(|entry| entry.unwrap().into_path());
    paths.filter(|path| path.is_file())
}

fn is_markdown(path: &Path) -> bool {
    path.extension().is_some_and(|it| it == "md")
}

fn resolves(from: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = match file {
        "" => from.to_owned(),
        _ => from.with_file_name(file),
    };
    let has_anchor = || Document::read(&target).anchors.contains(&anchor.into());
    target.exists() && (anchor.is_empty() || has_anchor())
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut links = Vec::new();
    for path in files().filter(|path| is_markdown(path)) {
        let all = Document::read(&path).links.into_iter();
        let relative = all.filter(|link| !link.contains("://"));
        links.extend(relative.map(|link| (path.clone(), link)));
    }
    assert!(!links.is_empty());
    links.retain(|(path, link)| !resolves(path, link));
    assert!(links.is_empty(), "these lead nowhere: {links:#?}");
}

#[test]
fn every_page_that_a_file_names_exists() {
    let mut named = Vec::new();
    for path in files() {
        let text = fs::read_to_string(&path).unwrap_or_default();
        let words = text.split(|it: char| !it.is_alphanumeric() && !"/-_.*{".contains(it));
        let pages = words
            .map(|word| word.trim_matches(['.', '/']))
            .filter(|word| word.starts_with("docs/") && !word.contains(['*', '{']))
            .filter(|word| is_markdown(word.as_ref()));
        named.extend(pages.map(|page| (path.clone(), page.to_owned())));
    }
    assert!(!named.is_empty());
    named.retain(|(_, page)| !Path::new(PROJECT).join(page).exists());
    assert!(named.is_empty(), "these are missing: {named:#?}");
}

#[test]
fn the_readme_links_to_every_page() {
    let links = Document::read(&Path::new(PROJECT).join("README.md")).links;
    for path in files().filter(|path| is_markdown(path)) {
        let page = path.strip_prefix(PROJECT).unwrap().to_str().unwrap();
        let is_linked = links.iter().any(|link| link == page);
        assert!(is_linked || !page.starts_with("docs/"), "{page}");
    }
}
