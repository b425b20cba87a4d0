//! Working out what `unprotect` has to change, and what it cannot.

use std::path::Path;

use super::patch::{self, Patch};
use super::record;
use crate::error::{Error, Kind, Result};
use crate::system::pam::evaluate::Analysis;
use crate::system::pam::role::Role;
use crate::system::pam::stack::Tree;
use crate::system::pam::{MODULE, Place, edit, marks, programs, wrapper};
use crate::system::sshd::{self, dropin};

pub struct Removal {
    pub patches: Vec<Patch>,
    /// Lines that still bring the module in afterwards.
    pub left: Vec<Place>,
    /// Why the module cannot be removed, for the first service that has to keep it.
    refusal: Option<Error>,
}

impl Removal {
    /// Fails if the patches would leave the module in a stack.
    pub fn complete(self, tree: &Tree) -> Result<()> {
        if let Some(refusal) = self.refusal {
            return Err(refusal);
        }
        if self.left.is_empty() {
            return Ok(());
        }
        let places = Vec::from_iter(self.left.iter().map(ToString::to_string));
        let advice = Vec::from_iter(self.left.iter().map(|it| edit::how_to_take_out(tree, it)));
        let cause = format!("{MODULE} is still named at {}", places.join(", "));
        Err(Error::new(Kind::Exists, cause).hint(advice.join("\n")))
    }
}

/// Works out how to remove the module from the `named` services, or from all if that is `None`.
pub fn plan(original: &Tree, named: Option<&[String]>) -> Result<Removal> {
    let services = match named {
        Some(named) => named.iter().cloned().collect(),
        None => original.services()?,
    };
    let (mut tree, mut patches, mut refusal) = (original.clone(), Vec::new(), None);
    for service in &services {
        let file = tree.own_file(service);
        // A service whose file has gone with its program can still be taken off the record.
        if original.find(service).is_none() && !record::load()?.contains(service) {
            return Err(original.no_such_service(service));
        }
        if file.is_symlink() || !file.exists() {
            continue;
        }
        let text = original.read(&file)?;
        let Some(patch) = Patch::to(&file, edit::unprotect(original, &file, &text))? else {
            continue;
        };
        // A copy that goes is, as far as its rules go, the distro's file.
        let without = tree.with(&file, patch.after.clone().unwrap_or_else(|| marks::undo(&text)));
        if let Err(error) = refuse_open_door(original, &without, service) {
            refusal.get_or_insert(error);
            continue;
        }
        tree = without;
        patches.push(patch);
    }

    let factors = |service: &str| -> Vec<Place> {
        let stack = tree.stack(service).unwrap_or_default();
        stack.calls(Role::Factor).map(|(place, _)| place.clone()).collect()
    };
    let mut left = tree.mentions()?;
    if let Some(named) = named {
        named.iter().try_for_each(|service| refuse_second_prompt(original, &tree, service))?;
        left.retain(|place| {
            named
                .iter()
                .any(|name| tree.own_file(name) == place.file || factors(name).contains(place))
        });
    }
    // While the module is in its stack, sshd has to be able to ask for a code.
    let covers_sshd = named.is_none() || services.contains(sshd::SERVICE);
    if covers_sshd && factors(sshd::SERVICE).is_empty() {
        for path in [dropin::PATH, dropin::MAIN].map(Path::new) {
            if let Some(text) = patch::read(path)? {
                patches.extend(Patch::to(path, dropin::undo(path, &text))?);
            }
        }
    }
    for (file, _) in wrapper::files(&tree).iter().rev() {
        if !wrapper::is_needed(&tree, file) {
            patches.extend(Patch::to(file, None)?);
        }
    }
    Ok(Removal { patches, left, refusal })
}

/// Fails if a program that asks once would go back to including a stack with two prompts.
fn refuse_second_prompt(before: &Tree, after: &Tree, service: &str) -> Result<()> {
    let [old, new] = [before, after].map(|tree| tree.stack(service).unwrap_or_default());
    let shut = programs::cannot_ask(service, &new) && !programs::cannot_ask(service, &old);
    let Some((place, _)) = new.calls(Role::Factor).next().filter(|_| shut) else {
        return Ok(());
    };
    let cause = format!("{service} can ask only once, and would get a second prompt from {place}");
    Err(Error::new(Kind::Invalid, cause).hint(edit::how_to_take_out(after, place)))
}

/// Fails if the service would let anyone in without the module. The admin may have removed the
/// password's rule since `protect` ran.
fn refuse_open_door(before: &Tree, after: &Tree, service: &str) -> Result<()> {
    let open_door = |tree: &Tree| {
        let stack = tree.stack(service).ok()?;
        let analysis = Analysis::of(&stack);
        let pass = analysis.find(|facts| {
            facts.password.is_none()
                && facts.asked == 0
                && !facts.privileged
                && facts.unknown.is_none()
        });
        pass.map(|pass| pass.trace())
    };
    match (open_door(before), open_door(after)) {
        (None, Some(trace)) => Err(Error::new(
            Kind::Invalid,
            format!(
                "without the module, {service} would let anyone in ({trace})\n\
                 Put a check of the password back into {} first.",
                before.own_file(service).display()
            ),
        )),
        _ => Ok(()),
    }
}
