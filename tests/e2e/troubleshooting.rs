//! Whoever is locked out searches the troubleshooting page for the words that they see.

use std::fs;

use tfa_tests::product;
use tfad_api::audit::Reason;

/// A file's text on one line, without the backquotes that Markdown and messages both use.
fn flattened(path: &str) -> String {
    let text = fs::read_to_string(product::source(path)).unwrap();
    let text = text.replace("\\\n", "").replace('`', "");
    Vec::from_iter(text.split_whitespace()).join(" ")
}

#[test]
fn the_page_has_every_reason_of_the_log() {
    let page = fs::read_to_string(product::source("docs/troubleshooting.md")).unwrap();
    let is_missing = |word: &&&str| !page.contains(&format!("`{word}`"));
    let missing = Vec::from_iter(Reason::WORDS.iter().filter(is_missing));
    assert!(missing.is_empty(), "the page lacks {missing:?}");
}

/// The daemon can say nothing but a `Message`, and the module has its own in a file too.
#[test]
fn the_page_has_every_trouble_with_a_key() {
    let (page, source) = (flattened("docs/troubleshooting.md"), flattened("tfad/api/src/key.rs"));
    let texts = source.split("#[error(\"").skip(1).filter_map(|it| it.split(['"', '{']).next());
    let (found, missing): (Vec<_>, Vec<_>) = texts.partition(|text| page.contains(text));
    assert!(!found.is_empty() && missing.is_empty(), "the page lacks {missing:#?}");
}

#[test]
fn the_page_has_every_message_of_a_login() {
    let page = flattened("docs/troubleshooting.md");
    for file in ["tfad/src/verifier/message.rs", "pam_tfa/src/message.rs"] {
        let source = flattened(file);
        let literals = source.split('"').skip(1).step_by(2);
        let around_placeholders = literals.flat_map(|it| it.split(['{', '}']).step_by(2));
        let texts = Vec::from_iter(around_placeholders.map(str::trim).filter(|it| it.len() > 1));
        assert!(!texts.is_empty(), "{file} has no messages");
        let missing = Vec::from_iter(texts.iter().filter(|text| !page.contains(**text)));
        assert!(missing.is_empty(), "the page lacks {missing:#?}");
    }
}
