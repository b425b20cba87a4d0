//! Every way in which a stack can end in success.
//!
//! Each module is tried with each status that it may return, and libpam's rules say where the
//! stack goes from there. Paths that meet in the same state are followed once.

use std::collections::HashSet;

use super::control::{Action, Status};
use super::role::{self, Role};
use super::stack::{Rule, Stack};
use super::syntax::Call;
use super::{Place, REQUIRE_SSH_KEY};

/// What libpam would return if the stack ended here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Impression {
    #[default]
    Undecided,
    Success,
    /// A failure that was taken as `ok`. It cannot become a success, but `done` still ends on it.
    Spoiled,
    Failure,
}

/// What has happened on one path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Facts {
    /// The first password module that succeeded, counted among those of the stack.
    pub password: Option<usize>,
    /// The module saw that sshd had accepted a key.
    pub key: bool,
    /// How often the module ran, up to two.
    pub asked: u8,
    pub proven: bool,
    pub exempt: bool,
    /// The module ran before any password was proven.
    pub early: bool,
    /// The rule of a [`Role::Condition`] that jumped over the module.
    pub excused_by: Option<usize>,
    pub privileged: bool,
    /// The first rule of a [`Role::Unknown`] that did not fail.
    pub unknown: Option<usize>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct State {
    next: usize,
    impression: Impression,
    /// The impression at the start of each open substack, which `reset` goes back to.
    entered: Vec<Impression>,
    /// A [`Role::Marker`] has left its note, on which the module refuses without asking.
    password_failed: bool,
    facts: Facts,
}

/// One path through the stack that ends in success.
pub struct Pass<'a> {
    pub facts: Facts,
    steps: Vec<(&'a Place, &'a Call, Status)>,
}

impl Pass<'_> {
    /// The last rule that ran.
    pub fn place(&self) -> Option<&Place> {
        self.steps.last().map(|(place, ..)| *place)
    }

    /// Describes the path, as in `pam_unix.so auth_err, pam_permit.so success`.
    pub fn trace(&self) -> String {
        let step =
            |(_, call, status): &(_, &Call, Status)| format!("{} {}", call.module, status.name());
        self.steps.iter().map(step).collect::<Vec<_>>().join(", ")
    }
}

pub struct Analysis<'a> {
    stack: &'a Stack,
    pub passes: Vec<Pass<'a>>,
    /// Whether the module can be asked although no password was right.
    pub asks_strangers: bool,
}

impl<'a> Analysis<'a> {
    pub fn of(stack: &'a Stack) -> Self {
        let mut analysis = Self { stack, passes: Vec::new(), asks_strangers: false };
        analysis.explore(State::default(), &mut Vec::new(), &mut HashSet::new());
        analysis
    }

    /// Finds the pass that satisfies `wanted` and depends least on unknown modules.
    pub fn find(&self, wanted: impl Fn(&Facts) -> bool) -> Option<&Pass<'a>> {
        let passes = self.passes.iter().filter(|pass| wanted(&pass.facts));
        passes.min_by_key(|pass| (pass.facts.unknown.is_some(), pass.steps.len()))
    }

    pub fn without_password(&self) -> Option<&Pass<'a>> {
        self.find(|facts| !facts.privileged && facts.password.is_none() && !facts.key)
    }

    /// A pass for which the module refused or never ran, other than by a condition on the user.
    pub fn without_factor(&self) -> Option<&Pass<'a>> {
        self.find(|facts| {
            !facts.privileged && !facts.proven && !facts.exempt && facts.excused_by.is_none()
        })
    }

    pub fn with_both(&self) -> Option<&Pass<'a>> {
        self.find(|facts| facts.proven && (facts.password.is_some() || facts.key))
    }

    pub fn asking_twice(&self) -> Option<&Pass<'a>> {
        self.find(|facts| facts.asked > 1)
    }

    /// The conditions that let a login past the module, and not just on to another rule with it.
    pub fn excuses(&self) -> Vec<&'a Rule> {
        let excuses = |index: &usize| {
            self.find(|f| f.excused_by == Some(*index) && !f.proven && !f.exempt).is_some()
        };
        let indices = (0..self.stack.rules.len()).filter(excuses);
        indices.map(|index| &self.stack.rules[index]).collect()
    }

    /// Finds the rule that always fails, such as a leftover `pam_deny`, and without which a login
    /// could pass with both factors. `None` if one can pass as it is.
    pub fn blocker(&self) -> Option<(&'a Place, &'a Call)> {
        if self.with_both().is_some() {
            return None;
        }
        self.stack.rules.iter().enumerate().find_map(|(index, rule)| {
            let call = rule.call.as_ref().filter(|it| matches!(Role::of(it), Role::Fixed(_)))?;
            let mut without = self.stack.clone();
            let control = call.control.try_map(|_| Some(Action::Ignore))?;
            without.rules[index].call = Some(Call { control, ..call.clone() });
            let fails = role::statuses(call) != [Status::SUCCESS];
            (fails && Analysis::of(&without).with_both().is_some()).then_some((&rule.place, call))
        })
    }

    fn explore(
        &mut self,
        mut state: State,
        steps: &mut Vec<(&'a Place, &'a Call, Status)>,
        seen: &mut HashSet<State>,
    ) {
        let stack = self.stack;
        let next = state.advance(stack);
        if !seen.insert(state.clone()) {
            return;
        }
        let Some((rule, call)) = next else {
            if state.impression == Impression::Success {
                let (facts, steps) = (state.facts, steps.clone());
                self.passes.push(Pass { facts, steps });
            }
            return;
        };
        let refuses = state.password_failed && Role::of(call) == Role::Factor;
        for status in if refuses { vec![Status::AUTH_ERR] } else { role::statuses(call) } {
            if status == Status::INCOMPLETE {
                continue;
            }
            let mut after = state.clone();
            after.note(stack, call, status);
            after.obey(stack, call.control.action(status), status);
            self.asks_strangers |= after.facts.early;
            steps.push((&rule.place, call, status));
            self.explore(after, steps, seen);
            steps.pop();
        }
    }
}

impl State {
    /// Moves on to the next module, into and out of substacks.
    fn advance<'a>(&mut self, stack: &'a Stack) -> Option<(&'a Rule, &'a Call)> {
        while let Some(rule) = stack.rules.get(self.next) {
            self.entered.truncate(rule.level);
            if let Some(call) = &rule.call {
                return Some((rule, call));
            }
            self.entered.push(self.impression);
            self.next += 1;
        }
        self.entered.clear();
        None
    }

    fn note(&mut self, stack: &Stack, call: &Call, status: Status) {
        let (facts, index) = (&mut self.facts, self.next);
        let succeeded = status == Status::SUCCESS;
        match Role::of(call) {
            Role::Password if succeeded => {
                let earlier = stack.rules[..index].iter();
                let ordinal = earlier.filter(|r| r.role() == Some(Role::Password)).count();
                facts.password.get_or_insert(ordinal);
            }
            Role::Marker => self.password_failed = true,
            Role::Factor if self.password_failed => {}
            Role::Factor => {
                let needs_key = call.has(REQUIRE_SSH_KEY);
                facts.asked = (facts.asked + 1).min(2);
                facts.early |= facts.password.is_none() && !needs_key;
                facts.proven |= succeeded;
                facts.exempt |= status == Status::IGNORE;
                facts.key |= needs_key && (succeeded || status == Status::IGNORE);
            }
            Role::Condition if stack.skips_module(index, call.control.action(status)) => {
                facts.excused_by.get_or_insert(index);
            }
            Role::Privilege if succeeded => facts.privileged = true,
            Role::Unknown if succeeded || status == Status::IGNORE => {
                _ = facts.unknown.get_or_insert(index)
            }
            _ => {}
        }
    }

    fn obey(&mut self, stack: &Stack, action: Action, status: Status) {
        use Impression::{Failure, Spoiled, Success, Undecided};
        let index = self.next;
        self.impression = match (action, self.impression) {
            (Action::Ok | Action::Done, Undecided | Success) if status == Status::SUCCESS => {
                Success
            }
            (Action::Ok | Action::Done, Undecided | Success) => Spoiled,
            (Action::Bad | Action::Die, _) => Failure,
            (Action::Reset, _) => self.entered.last().copied().unwrap_or_default(),
            (_, unchanged) => unchanged,
        };
        self.next = match action {
            Action::Done if self.impression != Failure => stack.end(index),
            Action::Die => stack.end(index),
            Action::Jump(count) => stack.jump(index, count).unwrap_or_else(|| {
                self.impression = Failure;
                stack.end(index)
            }),
            _ => index + 1,
        };
    }
}
