//! Whether sshd's settings let the stack do its work, with and without each `Match` block.

use std::fs;
use std::path::Path;

use super::Finding;
use super::accounts::ShellUser;
use crate::system::pam::REQUIRE_SSH_KEY;
use crate::system::pam::programs::takes_one_prompt;
use crate::system::pam::role::Role;
use crate::system::pam::stack::Stack;
use crate::system::sshd::settings::{Settings, Way};
use crate::system::sshd::{Sshd, dropin};

/// Returns sshd's settings outside any `Match` block and in each of the admin's blocks, with words
/// that say where they apply.
fn scopes(sshd: &Sshd) -> impl Iterator<Item = (String, Settings)> {
    let theirs = sshd.blocks.iter().filter(|block| block.place.file != Path::new(dropin::PATH));
    let blocks = theirs.map(|block| {
        let scope = format!(" under `Match {}` ({})", block.criteria, block.place);
        (scope, sshd.settings.within(block))
    });
    [(String::new(), sshd.settings.clone())].into_iter().chain(blocks)
}

/// Whether every login that reaches PAM has also shown a key, or the like.
pub fn key_comes_first(sshd: &Sshd) -> bool {
    let within = sshd.blocks.iter().map(|block| sshd.settings.within(block));
    let mut ways = within.chain([sshd.settings.clone()]).flat_map(|settings| settings.ways());
    ways.all(|way| !way.runs_pam() || way.has_other_proof())
}

pub fn examine(sshd: &Sshd, stack: &Stack) -> Vec<Finding> {
    if !sshd.settings.is_on("UsePAM") {
        let message = "UsePAM is off, so no login is asked for a code";
        let fix = "Run: tfactl protect sshd";
        return vec![Finding::problem("sshd-settings", message, fix)];
    }
    if let Some(other) = sshd.settings.other_service() {
        let message = format!("sshd has `PAMServiceName {other}`, and so does not run this stack");
        let fix = "Remove that setting.";
        return vec![Finding::problem("sshd-settings", message, fix)];
    }
    let mut findings = Vec::new();
    let everywhere = examine_ways(&sshd.settings.ways(), stack, "");
    for (scope, settings) in scopes(sshd).skip(1) {
        if let Some(other) = settings.other_service() {
            let message = format!("sshd has `PAMServiceName {other}`{scope}, and runs that stack");
            let fix = format!("Remove that setting, or run: tfactl protect {other}");
            findings.push(Finding::warning("sshd-bypass", message, fix));
            continue;
        }
        let plain = examine_ways(&settings.ways(), stack, "");
        let scoped = examine_ways(&settings.ways(), stack, &scope);
        let is_new =
            |plain: &Finding| everywhere.iter().all(|known| known.message != plain.message);
        let new = plain.iter().zip(scoped).filter(|(plain, _)| is_new(plain));
        findings.extend(new.map(|(_, finding)| finding));
    }
    everywhere.into_iter().chain(findings).collect()
}

fn examine_ways(ways: &[Way], stack: &Stack, scope: &str) -> Vec<Finding> {
    let module = || stack.calls(Role::Factor).map(|(_, call)| call);
    let fix = |setting: &str| match scope {
        "" => format!("Set `{setting}`, or run: tfactl protect sshd"),
        _ => format!("Set `{setting}` in that block."),
    };
    let mut findings = Vec::new();
    if ways.is_empty() {
        let message = format!("no list of AuthenticationMethods can be met{scope}");
        let fix = fix("AuthenticationMethods publickey,keyboard-interactive");
        findings.push(Finding::problem("sshd-settings", message, fix));
    }
    if ways.iter().any(Way::has_password) && !module().all(takes_one_prompt) {
        let (finding, result): (fn(_, _, _) -> _, _) = if ways.iter().any(Way::has_prompts) {
            (Finding::warning, "clients that choose it fail")
        } else {
            (Finding::problem, "every login with a password fails")
        };
        let message = format!("PasswordAuthentication{scope} cannot ask for a code, so {result}");
        let fix = fix("KbdInteractiveAuthentication yes` and `PasswordAuthentication no");
        findings.push(finding("sshd-settings", message, fix));
    }
    let keyless = |way: &Way| way.runs_pam() && !way.has_key();
    if module().any(|call| call.has(REQUIRE_SSH_KEY)) && ways.iter().any(keyless) {
        let message =
            format!("no key is asked for{scope}, and the stack refuses logins without one");
        let fix = format!("Set `AuthenticationMethods publickey,keyboard-interactive`{scope}.");
        findings.push(Finding::problem("sshd-settings", message, fix));
    }
    for way in ways.iter().filter(|way| !way.runs_pam()) {
        let what = match way.name().as_str() {
            "publickey" => "an SSH key".into(),
            other => other.to_owned(),
        };
        let message = format!("a login with {what}{scope} is not asked for a code");
        let fix = match scope {
            "" => "To demand a key and a code: tfactl protect sshd --with-key".into(),
            _ => fix("AuthenticationMethods publickey,keyboard-interactive"),
        };
        findings.push(Finding::warning("sshd-bypass", message, fix));
    }
    findings
}

/// The finding for an sshd whose stack lacks the module, as after an upgrade has replaced its file.
pub fn examine_unprotected() -> Option<Finding> {
    let text = fs::read(dropin::PATH).ok()?;
    let message = "tfactl protect was run for sshd, but its stack no longer has the module";
    let fix = "Run tfactl protect sshd again, or tfactl unprotect sshd.";
    (dropin::without_settings(&text) != text)
        .then(|| Finding::problem("without-factor", message, fix))
}

/// Reports where turning prompts on would also allow passwords, though only keys were accepted
/// before.
pub fn examine_opened(before: &Sshd, after: &Sshd) -> Vec<Finding> {
    let takes_passwords = |settings: &Settings| {
        settings.ways().iter().any(|way| way.runs_pam() && !way.has_other_proof())
    };
    let scopes = scopes(before).zip(scopes(after));
    let opened =
        scopes.filter(|((_, old), (_, new))| !takes_passwords(old) && takes_passwords(new));
    let mut opened: Vec<String> = opened.map(|(_, (scope, _))| scope).collect();
    if opened.first().is_some_and(String::is_empty) {
        opened.truncate(1);
    }
    let finding = |scope| {
        let message = format!(
            "only keys are taken{scope} now, and a password will be too: with a code, or alone \
             for an account that is exempt or has yet to register"
        );
        let fix = "To keep demanding a key: tfactl protect sshd --with-key";
        Finding::warning("sshd-opened", message, fix)
    };
    opened.into_iter().map(finding).collect()
}

/// Reports locked accounts that could log in once sshd uses PAM. sshd refuses them only while it
/// does not use PAM, and PAM lets their keys pass.
pub fn examine_unlocked(before: &Sshd, accounts: &[ShellUser]) -> Option<Finding> {
    if before.settings.is_on("UsePAM") {
        return None;
    }
    let locked =
        accounts.iter().filter(|it| it.is_locked && before.settings.has_key_file(&it.user));
    let message =
        "with UsePAM on, sshd will take the keys of accounts that are locked with passwd -l";
    let fix = "To keep an account shut: usermod --expiredate 1 USER";
    let finding = Finding::warning("sshd-unlocked", message, fix);
    Some(finding.about(locked.map(|it| it.user.name.clone()).collect()))
}
