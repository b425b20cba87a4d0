//! Putting the module into a service's own file, and taking it out again.
//!
//! An edit is drafted by `layout` and then put to `proof`. What cannot be proven is not offered.

use std::path::Path;

use super::control::Status;
use super::layout::Layout;
use super::marks::{self, LANDING};
use super::proof::{compare, prove};
use super::role::Role;
use super::stack::{Rule, Stack, Tree};
use super::{MODULE, Place, REQUIRE_SSH_KEY};
use crate::error::{Error, Kind, Result};

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// An SSH key stands in for the password.
    pub with_key: bool,
    /// Groups whose members log in as they did before.
    pub except_groups: Vec<String>,
}

impl Options {
    /// The rules that bring the module in.
    pub fn rules(&self) -> Vec<String> {
        let mut rules = if self.with_key {
            // Without pam_permit an exempt login would fail, since no rule would have succeeded.
            vec![
                format!("auth requisite {MODULE} {REQUIRE_SSH_KEY}"),
                "auth sufficient pam_permit.so".into(),
            ]
        } else {
            vec![format!("auth required {MODULE}")]
        };
        for group in self.except_groups.iter().rev() {
            let group = if group.contains(' ') { format!("[{group}]") } else { group.clone() };
            let control = format!("[success={} default=ignore]", rules.len());
            rules.insert(0, format!("auth {control} pam_succeed_if.so quiet user ingroup {group}"));
        }
        rules
    }
}

/// What the service's own file should hold, or `None` if it is right as it is.
pub fn protect(tree: &Tree, service: &str, options: &Options) -> Result<Option<Vec<u8>>> {
    let current = tree.stack(service)?;
    let own = tree.own_file(service);
    let text = match current.files.first() {
        Some(file) if *file != own => marks::copy_of(&tree.read(file)?),
        _ => tree.read(&own)?,
    };
    let in_the_way = |place: &Place, how: &str| {
        let cause = format!("{service} is left alone: {place} names the module already, {how}");
        Error::new(Kind::Exists, cause).hint(how_to_take_out(tree, place))
    };
    if let Some((place, _)) = current.calls(Role::Factor).next()
        && follows(&current, options)
    {
        return prove(&current)
            .map(|()| None)
            .map_err(|cause| in_the_way(place, &format!("but {cause}")));
    }
    if let Some(jump) = foreign_jump(tree, &own, &text) {
        return Err(invalid(format!("the jump at {} counts rules that would change", jump.place)));
    }
    let text = marks::undo(&text);
    let (original, tree) = (tree, tree.with(&own, text.clone()));
    let before = tree.stack(service)?;
    if let Some((place, _)) = before.calls(Role::Factor).next() {
        // The line's number is that in the file as it is, with any lines that `protect` wrote.
        let mut places = current.calls(Role::Factor).map(|(place, _)| place);
        let place = places.find(|it| it.file != own || !is_marked(original, it)).unwrap_or(place);
        return Err(in_the_way(place, "with other options"));
    }

    let (layout, rules) = (Layout::new(&tree, &text, &before), options.rules());
    let drafts = if options.with_key {
        vec![layout.ahead_of_password(&rules)]
    } else {
        (0..=LANDING.len()).rev().map(|n| layout.at_end(&rules, &LANDING[2 - n..])).collect()
    };
    let mut cause = String::new();
    for draft in drafts {
        let proven = draft.and_then(|draft| {
            let after = tree.with(&own, draft.clone()).stack(service);
            let after = after.map_err(|error| error.message)?;
            prove(&after).and_then(|()| compare(&before, &after))?;
            Ok(draft)
        });
        match proven {
            Ok(draft) => return Ok(Some(draft)),
            Err(failure) => cause = failure,
        }
    }
    Err(invalid(cause))
}

/// Returns what `file`, which holds `text`, should hold without the module. `None` means that the
/// file can be deleted.
pub fn unprotect(tree: &Tree, file: &Path, text: &[u8]) -> Option<Vec<u8>> {
    marks::without_copy_mark(&match foreign_jump(tree, file, text) {
        Some(_) => marks::neutralize(text),
        None => marks::undo(text),
    })
}

/// What to do about a line that names the module, and is in the way of a command.
pub fn how_to_take_out(tree: &Tree, place: &Place) -> String {
    let name = place.file.file_name().unwrap_or_default().display();
    let delete = format!("the line at {place}, minding any jump over it,");
    if is_marked(tree, place) {
        format!("Run tfactl unprotect {name}, and run this again.")
    } else if place.file.ends_with("common-auth") {
        format!("Run pam-auth-update --disable tfa, or delete {delete} and run this again.")
    } else {
        format!("Delete {delete} and run this again.")
    }
}

fn is_marked(tree: &Tree, place: &Place) -> bool {
    let text = tree.read(&place.file).unwrap_or_default();
    marks::marked_lines(&text).contains(&place.line)
}

fn invalid(cause: String) -> Error {
    Error::new(Kind::Invalid, cause)
}

/// Whether the stack has the module, and in the way that `options` asks for.
fn follows(stack: &Stack, options: &Options) -> bool {
    let Some((_, module)) = stack.calls(Role::Factor).next() else {
        return false;
    };
    let groups = stack.rules.iter().enumerate().filter_map(|(index, rule)| {
        let call = rule.call.as_ref()?;
        let [quiet, _, test, group] = call.arguments.as_slice() else {
            return None;
        };
        let skips = stack.skips_module(index, call.control.action(Status::SUCCESS));
        (skips && quiet == "quiet" && test == "ingroup").then_some(group)
    });
    module.has(REQUIRE_SSH_KEY) == options.with_key && groups.eq(&options.except_groups)
}

/// Finds a jump that `protect` did not write, over a line that it did write.
fn foreign_jump(tree: &Tree, file: &Path, text: &[u8]) -> Option<Rule> {
    let stack = tree.with(file, text.into()).stack(file.to_str()?).ok()?;
    let marked = marks::marked_lines(text);
    let ours = |rule: &Rule| rule.place.file == file && marked.contains(&rule.place.line);
    // A rule whose control was changed counts as one, before and after.
    let counts =
        |rule: &Rule| ours(rule) && (rule.call.is_none() || marks::is_added(text, rule.place.line));
    let crosses = |index, action| stack.skipped(index, action).iter().any(counts);
    let mut rules = stack.rules.iter().enumerate();
    let found = rules.find(|(index, rule)| {
        let mut actions = rule.call.iter().flat_map(|call| call.control.actions());
        !ours(rule) && actions.any(|action| crosses(*index, action))
    });
    found.map(|(_, rule)| rule.clone())
}
