//! Where in a service's own file new rules can go, and what has to change around them.

use super::control::Action;
use super::marks::Draft;
use super::role::Role;
use super::stack::{Rule, Stack, Tree};
use super::syntax::{self, Directive, Line};

/// A line of the service's own file, and the rules that it brings into the stack.
struct Entry<'a> {
    line: Line,
    directive: Directive,
    rules: Vec<&'a Rule>,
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

    /// How many rules a jump counts here, once an include that ends early has become a substack.
    fn new_width(&self) -> usize {
        if self.ends_early() { 1 } else { self.width() }
    }
}

pub(super) struct Layout<'a> {
    tree: &'a Tree,
    text: &'a [u8],
    entries: Vec<Entry<'a>>,
}

impl<'a> Layout<'a> {
    pub fn new(tree: &'a Tree, text: &'a [u8], stack: &'a Stack) -> Self {
        let entries = syntax::lines(text).into_iter().filter_map(|line| {
            let rules: Vec<_> = stack.rules.iter().filter(|r| r.origin == line.number).collect();
            let directive = line.auth().ok()?.filter(|_| !rules.is_empty())?;
            Some(Entry { line, directive, rules })
        });
        let entries = entries.collect();
        Self { tree, text, entries }
    }

    /// Returns the file with the module ahead of the password's rules, to take their place. They
    /// stay for the users who jump over the module.
    pub fn ahead_of_password(&self, rules: &[String]) -> Result<Vec<u8>, String> {
        // Only leading rules that never jump stay ahead, so that no count has to change.
        let stays_ahead = |entry: &&Entry<'_>| match &entry.directive {
            Directive::Call(call) => {
                Role::of(call) != Role::Password
                    && !(call.control.actions())
                        .any(|a| matches!(a, Action::Jump(_) | Action::Done))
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
                    (control != call.control).then(|| format!("{quiet}auth {control}"))
                }
                Directive::IncludeAll(name)
                    if entry.ends_early() && !self.tree.has_only_auth(name) =>
                {
                    return Err(stuck(
                        "includes a file that ends early and has other types of rule",
                    ));
                }
                _ => entry.ends_early().then(|| "auth substack".into()),
            };
            if let Some(head) = head {
                let changed = draft.change(&entry.line, &head);
                changed.ok_or(stuck("must change, but its control is split over lines"))?;
            }
        }
        let landing = landing.iter().filter(|_| lands).copied();
        for rule in landing.chain(rules.iter().map(String::as_str)) {
            draft.add(last.line.span.end, rule);
        }
        Ok(draft.finish())
    }
}

/// The count that lands where `count` did, once some of the `later` entries are substacks.
fn recount(mut count: usize, later: &[Entry<'_>]) -> Option<usize> {
    let mut new = 0;
    for entry in later {
        if count == 0 {
            break;
        }
        let Some(left) = count.checked_sub(entry.width()) else {
            return (!entry.ends_early()).then_some(new + count);
        };
        (count, new) = (left, new + entry.new_width());
    }
    (count == 0).then_some(new)
}
