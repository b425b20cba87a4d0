//! Handlers: their conditions and actions, and the cookbook's recipes.

mod actions;
mod conditions;
mod cookbook;
pub mod email;
mod exec;
mod limits;
mod reload;
mod remember;
pub mod servers;
mod webhook;

use tfa_tests::{Attempt, Rig, Status};

/// A value that would break out of any place that took it unescaped.
const AWKWARD: &str = "a\"b'c\\ &d=%41+?#{user} é\r\nX-Injected: 1\n.\n$(false)";

/// A handler named `h` that takes every login.
fn handler(prepare: &str, verify: &str) -> String {
    format!("[[handler]]\nname = 'h'\nprepare = [{prepare}]\nverify = [{verify}]\n")
}

#[track_caller]
fn reconfigure(rig: &Rig, config: &str) {
    rig.write_config(config);
    rig.tfactl(&["reload"]).ok();
}

#[track_caller]
fn set(rig: &Rig, user: &str, attribute: &str) {
    rig.tfactl(&["set", user, attribute]).ok();
}

/// Whether a login is let through with no question. Any other is refused or left unanswered.
#[track_caller]
fn is_exempt(attempt: Attempt) -> bool {
    let outcome = attempt.answers(&[]);
    assert_ne!(outcome.status, Status::Success);
    outcome.status == Status::Ignore && outcome.prompts.is_empty()
}

/// Asserts that `action` of the handler `h` refuses the login for `cause`. Returns the log's line.
#[track_caller]
fn assert_fails(rig: &Rig, attempt: Attempt, action: &str, cause: &str) -> String {
    let before = rig.log().len();
    let outcome = attempt.answers(&["the-answer"]);
    assert_eq!(outcome.status, Status::AuthErr, "{cause}: {outcome:?}");
    let mut line = String::new();
    tfa_tests::wait_until("the refusal is logged", || {
        let log = rig.log();
        let found = log[before..].lines().find(|l| l.contains("=handler-failed"));
        found.map(|found| line = found.into()).is_some()
    });
    for part in ["handler=\"h\"", action, cause] {
        assert!(line.contains(part), "no {part:?} in: {line}");
    }
    assert!(!line.contains("the-answer"), "{line}");
    line
}

/// The first run of at least six digits.
#[track_caller]
pub fn code_in(text: &serde_json::Value) -> String {
    let mut runs = text.as_str().unwrap().split(|c: char| !c.is_ascii_digit());
    runs.find(|run| run.len() >= 6).expect("no code").into()
}
