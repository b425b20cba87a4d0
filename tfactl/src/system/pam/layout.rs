//! Where in a service's own file new rules can go, and what has to change around them.

use super::control::Action;
use super::marks::Draft;
use super::role::Role;
use super::stack::{self, Rule, Stack, Tree};
use super::syntax::{self, Directive, Line};

/// A line of the service's own file, and the rules that it brings into the stack.
struct Entry<'a> {
    line: Line,
    directive: Directive,
    rules: Vec<&'a Rule>,
    /// Whether the line is an include that becomes a substack.
    enclosed: bool,
}

impl Entry<'_> {
    /// How many rules a jump counts here.
    fn width(&self) -> usize {
        self.rules.iter().filter(|rule| rule.level == 0).count()
    }

    /// Whether a success here can end the whole stack, ahead of anything that is added after it.
    fn ends_early(&self) -> bool {
        let outermost = self.rules.iter().filter(|rule| rule.level == 0);
        outermost.filter_map(|rule| rule.call.as_ref()).any(|call| {
            Role::of(call) != Role::Privilege && call.control.actions().any(|a| a == Action::Done)
        })
    }

    /// How many rules a jump counts here after the edit.
    fn new_width(&self) -> usize {
        if self.enclosed { 1 } else { self.width() }
    }

    fn is_include(&self) -> bool {
        matches!(self.directive, Directive::Include(_) | Directive::IncludeAll(_))
    }

    /// Whether root's way past the password leads through here. In a substack it would lead on to
    /// the module.
    fn has_privilege(&self) -> bool {
        self.rules.iter().any(|rule| rule.level == 0 && rule.role() == Some(Role::Privilege))
    }
}

/// Which includes become substacks.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Enclose {
    /// Also those that do no harm yet, so that no later change to their files can skip the module.
    All,
    /// Only those that skip it now. This is for a stack with jumps into or out of an include.
    EndingEarly,
}

pub(super) struct Layout<'a> {
    tree: &'a Tree,
    text: &'a [u8],
    entries: Vec<Entry<'a>>,
}

impl<'a> Layout<'a> {
    pub fn new(tree: &'a Tree, text: &'a [u8], stack: &'a Stack, enclose: Enclose) -> Self {
        let entries = syntax::lines(text).into_iter().filter_map(|line| {
            let rules: Vec<_> = stack.rules.iter().filter(|r| r.origin == line.number).collect();
            // A file that is included for its auth rules may get some later.
            let for_auth =
                |it: &Directive| !rules.is_empty() || matches!(it, Directive::Include(_));
            let directive = line.auth().ok()?.filter(for_auth)?;
            let mut entry = Entry { line, directive, rules, enclosed: false };
            entry.enclosed = entry.is_include()
                && (entry.ends_early() || enclose == Enclose::All && !entry.has_privilege());
            Some(entry)
        });
        let entries = entries.collect();
        Self { tree, text, entries }
    }

    /// Returns the file with the shared file that checks the password included directly, in place of
    /// a service that has the module, or of `login`, which may get it.
    pub fn without_borrowed_stacks(&self) -> Vec<u8> {
        let mut draft = Draft::new(self.text);
        for entry in &self.entries {
            let (Directive::Include(name)
            | Directive::IncludeAll(name)
            | Directive::Substack(name)) = &entry.directive
            else {
                continue;
            };
            let brought = |role| entry.rules.iter().find(|rule| rule.role() == Some(role));
            let borrows = name == "login" || brought(Role::Factor).is_some();
            let shared = brought(Role::Password).and_then(|it| it.place.file.file_name()?.to_str());
            if let Some(shared) = shared.filter(|it| borrows && stack::is_shared(it))
                && draft.replace(&entry.line, &format!("auth substack {shared}")).is_some()
            {
                self.keep_other_types(&mut draft, entry);
            }
        }
        draft.finish()
    }

    /// Adds the includes that bring in what an `@include` did besides auth rules.
    fn keep_other_types(&self, draft: &mut Draft<'_>, entry: &Entry<'_>) {
        if let Directive::IncludeAll(name) = &entry.directive {
            for kind in self.tree.other_types(name) {
                draft.add(entry.line.span.end, &format!("{kind} include {name}"));
            }
        }
    }

    /// Returns the file with the module ahead of the password's rules.
    pub fn ahead_of_password(&self, rules: &[String]) -> Result<Vec<u8>, String> {
        // Only leading rules that never jump stay ahead, so that no count has to change.
        let stays_ahead = |entry: &&Entry<'_>| match &entry.directive {
            Directive::Call(call) => {
                let role = Role::of(call);
                let leaves = |action| match action {
                    Action::Done => role != Role::Privilege,
                    other => matches!(other, Action::Jump(_)),
                };
                role != Role::Password && !call.control.actions().any(leaves)
            }
            _ => false,
        };
        let first = self.entries.iter().find(|entry| !stays_ahead(entry));
        let first = first.ok_or("no auth rule of its own checks a password")?;
        let mut draft = Draft::new(self.text);
        for rule in rules {
            draft.add(first.line.span.start, rule);
        }
        Ok(draft.finish())
    }

    /// Returns the file with the module after the last rule. Whatever would end the stack sooner
    /// now leads there: an include becomes a substack, and a `sufficient` rule jumps to the last
    /// rule of `landing`.
    pub fn at_end(&self, rules: &[String], landing: &[&str]) -> Result<Vec<u8>, String> {
        let last = self.entries.last().ok_or("it has no auth rules of its own")?;
        let mut draft = Draft::new(self.text);
        let mut lands = false;
        for (index, entry) in self.entries.iter().enumerate() {
            let stuck = |why: &str| format!("line {} {why}", entry.line.number);
            let later = &self.entries[index + 1..];
            let head = match &entry.directive {
                Directive::Call(call) => {
                    lands |= entry.ends_early();
                    let to_end = later.iter().map(Entry::new_width).sum::<usize>();
                    let control = call.control.try_map(|action| match action {
                        Action::Done if entry.ends_early() => {
                            Some(match to_end + landing.len().saturating_sub(1) {
                                0 => Action::Ok,
                                count => Action::Jump(count),
                            })
                        }
                        Action::Jump(count) => recount(count, later).map(Action::Jump),
                        other => Some(other),
                    });
                    let control = control.ok_or(stuck("jumps to a place that cannot be kept"))?;
                    let start = entry.line.head().map_or(0, |head| head.start);
                    let quiet = if self.text[start] == b'-' { "-" } else { "" };
                    // Without a mark, `unprotect` would take such a jump for a later edit.
                    let crosses = call.control.actions().any(|it| crosses_enclosed(it, later));
                    (control != call.control || crosses).then(|| format!("{quiet}auth {control}"))
                }
                _ => entry.enclosed.then(|| "auth substack".into()),
            };
            if let Some(head) = head {
                let changed = draft.change(&entry.line, &head);
                changed.ok_or(stuck("must change, but its control is split over lines"))?;
                self.keep_other_types(&mut draft, entry);
            }
        }
        let landing = landing.iter().filter(|_| lands).copied();
        for rule in landing.chain(rules.iter().map(String::as_str)) {
            draft.add(last.line.span.end, rule);
        }
        Ok(draft.finish())
    }
}

/// Whether `action` jumps over one of the `later` entries that becomes a substack.
fn crosses_enclosed(action: Action, later: &[Entry<'_>]) -> bool {
    let Action::Jump(count) = action else {
        return false;
    };
    let ahead = later.iter().take_while(|entry| !entry.enclosed);
    later.iter().any(|entry| entry.enclosed) && count > ahead.map(Entry::width).sum()
}

/// The count that lands where `count` did, once some of the `later` entries are substacks.
fn recount(mut count: usize, later: &[Entry<'_>]) -> Option<usize> {
    let mut new = 0;
    for entry in later {
        if count == 0 {
            break;
        }
        let Some(left) = count.checked_sub(entry.width()) else {
            return (!entry.enclosed).then_some(new + count);
        };
        (count, new) = (left, new + entry.new_width());
    }
    (count == 0).then_some(new)
}
