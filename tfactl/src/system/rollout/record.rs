//! The record of the services that `protect` has protected.
//!
//! The marks in a PAM file go when a package update replaces that file. This record stays, so that
//! the loss can be noticed.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::{Lock, STATE_DIR, make_private_directory, patch};
use crate::error::Result;
use crate::system::pam::marks;
use crate::system::pam::stack::{self, Tree};
use crate::system::sshd::{self, dropin};

/// One service's name on each line.
const FILE: &str = "/var/lib/tfactl/protected";

pub fn load() -> Result<BTreeSet<String>> {
    let text = patch::read(Path::new(FILE))?.unwrap_or_default();
    Ok(String::from_utf8_lossy(&text).split_whitespace().map(String::from).collect())
}

/// The services whose files bear the marks of `protect`. The record lacks those that an older
/// release protected, and those whose files were copied from another host.
pub fn marked(tree: &Tree) -> Result<BTreeSet<String>> {
    let mut services = tree.services()?;
    services.retain(|service| {
        let text = tree.read(&tree.own_file(service)).unwrap_or_default();
        !marks::marked_lines(&text).is_empty()
            && !stack::is_shared(service)
            && tree.stack(service).is_ok_and(|stack| stack.has_module())
    });
    if fs::read(dropin::PATH).is_ok_and(|text| dropin::without_settings(&text) != text) {
        services.insert(sshd::SERVICE.into());
    }
    Ok(services)
}

/// Adds `services`, and every [`marked`] one, to the record. No trial may be open, since its marks
/// may yet be undone.
pub fn add(_: &Lock, services: &[String]) -> Result<()> {
    let marked = marked(&Tree::system())?;
    change(|record| record.extend(marked.into_iter().chain(services.iter().cloned())))
}

pub fn forget(_: &Lock, is_over: impl Fn(&String) -> bool) -> Result<()> {
    change(|record| record.retain(|service| !is_over(service)))
}

fn change(edit: impl FnOnce(&mut BTreeSet<String>)) -> Result<()> {
    let before = load()?;
    let mut after = before.clone();
    edit(&mut after);
    if after == before {
        return Ok(());
    }
    if after.is_empty() {
        patch::write(Path::new(FILE), None)?;
        // It stays if it holds anything else.
        let _ = fs::remove_dir(STATE_DIR);
        return Ok(());
    }
    make_private_directory(Path::new(STATE_DIR))?;
    let text: String = after.into_iter().map(|service| service + "\n").collect();
    patch::write(Path::new(FILE), Some(text.as_bytes()))
}
