//! The links between the pages of the manual.

use std::fs;
use std::path::{Path, PathBuf};

use tfa_tests::product;

const TOP_PAGES: [&str; 4] = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "SECURITY.md"];

/// The lines of a Markdown file that are outside its code blocks.
fn prose(page: &Path) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap();
    let outside = text.split("\n```").step_by(2);
    outside.flat_map(str::lines).map(String::from).collect()
}

/// The anchor that GitHub gives each heading of a page.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &String| {
        let mut title = heading.trim_start_matches(['#', ' ']).to_lowercase();
        title.retain(|c| c.is_alphanumeric() || " -_".contains(c));
        title.replace(' ', "-")
    };
    let lines = prose(page);
    let headings = lines.iter().filter(|line| line.starts_with('#'));
    headings.map(anchor).collect()
}

/// The targets of a page's links, apart from those to the web.
fn links(page: &Path) -> Vec<String> {
    let text = prose(page).join("\n");
    let starts = text.split("](").skip(1);
    starts
        .filter_map(|rest| Some(rest.split_once(')')?.0.to_owned()))
        .filter(|target| !target.starts_with("https://"))
        .collect()
}

/// Every Markdown file under `docs/`, by its path from the top of the source.
fn pages() -> Vec<PathBuf> {
    let mut pages = Vec::new();
    for dir in ["docs", "docs/man"] {
        let entries = fs::read_dir(product::source(dir)).unwrap();
        pages.extend(entries.map(|entry| Path::new(dir).join(entry.unwrap().file_name())));
    }
    pages.retain(|path| path.extension().is_some_and(|it| it == "md"));
    pages
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_that_exist() {
    let mut broken = Vec::new();
    for name in pages().into_iter().chain(TOP_PAGES.map(PathBuf::from)) {
        let page = product::source("").join(&name);
        for link in links(&page) {
            let (file, anchor) = link.split_once('#').unwrap_or((&link, ""));
            let target = match file {
                "" => page.clone(),
                file => page.with_file_name(file),
            };
            let has_anchor = || anchor.is_empty() || anchors(&target).iter().any(|it| it == anchor);
            if !(target.exists() && has_anchor()) {
                broken.push(format!("{}: {link}", name.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_links_to_every_page() {
    let linked = links(&product::source("README.md"));
    let mut unlinked = pages();
    assert!(!unlinked.is_empty());
    unlinked.retain(|page| !linked.iter().any(|link| page == Path::new(link)));
    assert!(unlinked.is_empty(), "{unlinked:?}");
}
