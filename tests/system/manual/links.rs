//! The manual's pages lead to each other.

use std::fs;
use std::path::{Path, PathBuf};

use super::page::{Section, sections};
use crate::support::Lab;

const INDEX: &str = "docs/README.md";

/// The pages that the index must list, from the root of the repository.
fn pages() -> Vec<String> {
    let mut pages = Vec::new();
    for folder in ["docs/guide", "docs/reference", "docs/internals"] {
        for entry in fs::read_dir(Lab::repository(folder)).unwrap() {
            pages.push(format!("{folder}/{}", entry.unwrap().file_name().display()));
        }
    }
    pages
}

/// The targets of a page's links and images, other than URLs.
fn links(page: &str) -> Vec<String> {
    let lines = sections(page).into_iter().flat_map(|section| section.prose);
    let text = lines.collect::<Vec<_>>().join("\n");
    let targets = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
    targets.filter(|target| !target.contains("://")).map(String::from).collect()
}

/// The anchor that GitHub gives a heading.
fn anchor(section: &Section) -> String {
    let kept = |c: &char| c.is_alphanumeric() || "-_ ".contains(*c);
    section.heading.to_lowercase().chars().filter(kept).collect::<String>().replace(' ', "-")
}

fn resolves(page: &str, link: &str) -> bool {
    let (file, fragment) = link.split_once('#').unwrap_or((link, ""));
    let target = match file {
        "" => PathBuf::from(page),
        _ => Path::new(page).with_file_name(file),
    };
    let target = target.to_str().unwrap();
    Lab::repository(target).exists()
        && (fragment.is_empty() || sections(target).iter().any(|it| anchor(it) == fragment))
}

#[test]
fn every_link_and_anchor_resolves() {
    let mut broken = Vec::new();
    for page in pages().iter().map(String::as_str).chain(["README.md", INDEX]) {
        let links = links(page).into_iter().filter(|link| !resolves(page, link));
        broken.extend(links.map(|link| format!("{page}: {link}")));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_index_lists_every_page() {
    let listed: Vec<String> = links(INDEX).iter().map(|link| format!("docs/{link}")).collect();
    let missing: Vec<String> = pages().into_iter().filter(|page| !listed.contains(page)).collect();
    assert!(missing.is_empty(), "{INDEX} lacks {missing:?}");
}
