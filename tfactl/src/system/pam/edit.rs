//! Putting the module into a service's own file, and taking it out again.
//!
//! An edit is drafted by `layout` and then put to `proof`. What cannot be proven is not offered.

use std::path::Path;

use super::evaluate::Analysis;
use super::layout::{Enclose, Layout};
use super::marks::{self, LANDINGS};
pub use super::options::Options;
use super::proof::{compare, prove};
use super::role::Role;
use super::stack::{Rule, Stack, Tree};
use super::{MODULE, Place, programs, syntax, wrapper};
use crate::error::{Error, Kind, Result};

/// What the service's own file should hold, or `None` if it is right as it is. The result may need
/// the files of the [`wrapper`].
pub fn protect(tree: &Tree, service: &str, options: &Options) -> Result<Option<Vec<u8>>> {
    let tree = &wrapper::added_to(tree);
    let current = tree.stack(service)?;
    let Some((place, call)) = current.calls(Role::Factor).next() else {
        return rewrite(tree, service, options, options.rules()).map(Some);
    };
    let ours = place.file == tree.own_file(service) && is_marked(tree, place);
    let has = Options::of(&current);
    let prompts_suit = if options.one_prompt {
        programs::takes_one_prompt(call)
    } else {
        !(ours && has.one_prompt) || programs::asks_once(service)
    };
    if !prompts_suit
        || has.with_key != options.with_key
        || has.except_groups != options.except_groups
    {
        return rewrite(tree, service, options, options.rules()).map(Some);
    }

    let proven = prove(&current);
    if ours && (proven.is_err() || lacks_wrapper(&current)) {
        // The admin may have given the module more arguments.
        let written = rule_at(tree, place)?;
        let keep = |rule: String| if rule.contains(MODULE) { written.clone() } else { rule };
        let rules = has.rules().into_iter().map(keep).collect();
        if let Ok(text) = rewrite(tree, service, &has, rules) {
            return Ok(Some(text));
        }
    }
    proven.map(|()| None).map_err(|cause| match Analysis::of(&current).blocker() {
        Some((blocker, _)) => Error::new(Kind::Exists, format!("{service} is left alone: {cause}"))
            .hint(format!("Delete the line at {blocker}, minding any jump over it.")),
        None => in_the_way(tree, service, place, &format!("but {cause}")),
    })
}

/// Whether the module comes after the password, with nothing to tell it of a wrong one.
pub fn lacks_wrapper(stack: &Stack) -> bool {
    !Options::of(stack).module_goes_first() && stack.calls(Role::Marker).next().is_none()
}

/// Returns the service's own file with `rules`, in place of whatever `protect` wrote before.
fn rewrite(tree: &Tree, service: &str, options: &Options, rules: Vec<String>) -> Result<Vec<u8>> {
    let own = tree.own_file(service);
    let text = match tree.find(service) {
        Some(file) if file != own => marks::copy_of(&tree.read(&file)?),
        _ => tree.read(&own)?,
    };
    if let Some(jump) = foreign_jump(tree, &own, &text) {
        return Err(invalid(format!("the jump at {} counts rules that would change", jump.place)));
    }
    let stack_with = |text: &[u8]| tree.with(&own, text.into()).stack(service);
    let mut text = marks::undo(&text);
    let mut before = stack_with(&text)?;
    if options.one_prompt {
        text = Layout::new(tree, &text, &before, Enclose::All).without_borrowed_stacks();
        before = stack_with(&text)?;
    }
    if let Some((place, _)) = before.calls(Role::Factor).next() {
        // The line's number is that in the file as it is, with any lines that `protect` wrote.
        let current = tree.stack(service)?;
        let mut places = current.calls(Role::Factor).map(|(place, _)| place);
        let place = places.find(|it| it.file != own || !is_marked(tree, it)).unwrap_or(place);
        return Err(in_the_way(tree, service, place, "with other options"));
    }

    let layout = |enclose| Layout::new(tree, &text, &before, enclose);
    let drafts = if options.module_goes_first() {
        vec![layout(Enclose::All).ahead_of_password(&rules)]
    } else {
        let at_end = |enclose| LANDINGS.map(|landing| layout(enclose).at_end(&rules, landing));
        [Enclose::All, Enclose::EndingEarly].into_iter().flat_map(at_end).collect()
    };
    let mut cause = String::new();
    for draft in drafts {
        let proven = draft.and_then(|draft| {
            let after = stack_with(&draft).map_err(|error| error.message)?;
            prove(&after).and_then(|()| compare(&before, &after))?;
            Ok(draft)
        });
        match proven {
            Ok(draft) => return Ok(draft),
            Err(failure) => cause = failure,
        }
    }
    Err(invalid(cause))
}

/// The rule at `place` as it is written, without its comment.
fn rule_at(tree: &Tree, place: &Place) -> Result<String> {
    let text = tree.read(&place.file)?;
    let line = syntax::lines(&text).into_iter().find(|line| line.number == place.line);
    let rule = line.map_or(&[][..], |line| &text[line.span.start..line.comment().start]);
    Ok(String::from_utf8_lossy(rule).trim().into())
}

fn in_the_way(tree: &Tree, service: &str, place: &Place, how: &str) -> Error {
    let cause = format!("{service} is left alone: {place} names the module already, {how}");
    Error::new(Kind::Exists, cause).hint(how_to_take_out(tree, place))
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

/// Whether `protect` added or changed the line at `place`.
pub fn is_marked(tree: &Tree, place: &Place) -> bool {
    let text = tree.read(&place.file).unwrap_or_default();
    marks::marked_lines(&text).contains(&place.line)
}

fn invalid(cause: String) -> Error {
    Error::new(Kind::Invalid, cause)
}

/// Finds a jump that `protect` did not write, over a line that it did write.
fn foreign_jump(tree: &Tree, file: &Path, text: &[u8]) -> Option<Rule> {
    let stack = wrapper::added_to(tree).with(file, text.into()).stack(file.to_str()?).ok()?;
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
