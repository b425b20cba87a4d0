//! The ways in which `protect` can bring the module in.

use super::control::Status;
use super::role::Role;
use super::stack::Stack;
use super::{FORWARD_PASS, MODULE, REQUIRE_SSH_KEY, wrapper};
use crate::ui::output::shell_word;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Options {
    /// An SSH key stands in for the password.
    pub with_key: bool,
    /// The code is typed straight after the password.
    pub one_prompt: bool,
    /// Groups whose members log in as they did before.
    pub except_groups: Vec<String>,
}

impl Options {
    /// The options that would give `stack` the module in the way that it has it.
    pub fn of(stack: &Stack) -> Self {
        let has = |word| stack.calls(Role::Factor).next().is_some_and(|(_, call)| call.has(word));
        let groups = stack.rules.iter().enumerate().filter_map(|(index, rule)| {
            let call = rule.call.as_ref()?;
            let [quiet, _, test, group] = call.arguments.as_slice() else {
                return None;
            };
            let skips = stack.skips_module(index, call.control.action(Status::SUCCESS));
            (skips && quiet == "quiet" && test == "ingroup").then(|| group.clone())
        });
        Self {
            with_key: has(REQUIRE_SSH_KEY),
            one_prompt: has(FORWARD_PASS),
            except_groups: groups.collect(),
        }
    }

    /// Whether the module goes ahead of the password's rules. There it needs no wrapper.
    pub fn module_goes_first(&self) -> bool {
        self.with_key || self.one_prompt
    }

    /// The rules that bring the module in.
    pub fn rules(&self) -> Vec<String> {
        self.rules_after(Some(wrapper::rule()))
    }

    /// The rules for the admin to place. They do without the wrapper, whose files may not exist.
    pub fn rules_by_hand(&self) -> Vec<String> {
        self.rules_after(None)
    }

    fn rules_after(&self, wrapper: Option<String>) -> Vec<String> {
        let mut rules = if self.with_key {
            // Without pam_permit an exempt login would fail, since no rule would have succeeded.
            vec![
                format!("auth requisite {MODULE} {REQUIRE_SSH_KEY}"),
                "auth sufficient pam_permit.so".into(),
            ]
        } else if self.one_prompt {
            vec![format!("auth requisite {MODULE} {FORWARD_PASS}")]
        } else {
            wrapper.into_iter().chain([format!("auth required {MODULE}")]).collect()
        };
        for group in self.except_groups.iter().rev() {
            let group = if group.contains(' ') { format!("[{group}]") } else { group.clone() };
            let control = format!("[success={} default=ignore]", rules.len());
            rules.insert(0, format!("auth {control} pam_succeed_if.so quiet user ingroup {group}"));
        }
        rules
    }

    /// The command that protects `service` with these options, for root to paste.
    pub fn command(&self, service: &str) -> String {
        let mut words = vec!["tfactl", "protect", service];
        words.extend(self.with_key.then_some("--with-key"));
        words.extend(self.one_prompt.then_some("--one-prompt"));
        words.extend(self.except_groups.iter().flat_map(|group| ["--except-group", group]));
        Vec::from_iter(words.into_iter().map(shell_word)).join(" ")
    }
}
