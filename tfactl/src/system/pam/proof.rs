//! What an edited stack must be shown to do. Each error is a clause that says what could go wrong.

use super::REQUIRE_SSH_KEY;
use super::evaluate::{Analysis, Facts, Pass};
use super::role::Role;
use super::stack::Stack;

/// Proves that a stack demands both factors, once, and can be passed.
pub fn prove(stack: &Stack) -> Result<(), String> {
    let analysis = Analysis::of(stack);
    let way = |what: &str, pass: &Pass<'_>| {
        let unknown = pass.facts.unknown.map(|index| &stack.rules[index]);
        Err(match unknown.and_then(|rule| Some((&rule.place, rule.call.as_ref()?))) {
            Some((place, call)) => {
                let module = &call.module;
                format!("a login may pass {what}: tfactl does not know {module} ({place})")
            }
            None => format!("a login could pass {what} ({})", pass.trace()),
        })
    };
    if let Some(pass) = analysis.without_password() {
        way("without the password", pass)
    } else if let Some(pass) = analysis.without_factor() {
        way("without the second factor", pass)
    } else if analysis.asking_twice().is_some() {
        Err("a login would be asked for two codes".into())
    } else if let Some((place, call)) = analysis.blocker() {
        Err(format!("no login could pass, because of {} at {place}", call.module))
    } else if analysis.with_both().is_none() {
        Err("no login could pass".into())
    } else {
        Ok(())
    }
}

/// Proves that whoever passed before still can, with a code or with an exemption.
pub fn compare(before: &Stack, after: &Stack) -> Result<(), String> {
    let with_key = after.calls(Role::Factor).any(|(_, call)| call.has(REQUIRE_SSH_KEY));
    let (before, after) = (Analysis::of(before), Analysis::of(after));
    for pass in &before.passes {
        let was = pass.facts;
        let same = |now: &Facts| now.password == was.password || (with_key && now.key);
        let still = if was.privileged {
            was.password.is_some() || after.find(|f| f.privileged && f.asked == 0).is_some()
        } else {
            after.find(|now| same(now) && now.proven).is_some()
                && after.find(|now| same(now) && now.exempt).is_some()
        };
        if !still {
            return Err(format!("a login that passes now would fail ({})", pass.trace()));
        }
    }
    Ok(())
}
