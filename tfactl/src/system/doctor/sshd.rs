//! Whether sshd's settings let the stack do its work, with and without each `Match` block.

use std::fs;

use super::Finding;
use super::accounts::ShellUser;
use super::lockouts::demands::Demands;
use crate::system::pam::stack::Stack;
use crate::system::sshd::settings::{Settings, Way};
use crate::system::sshd::{Sshd, dropin};

/// Returns sshd's settings outside any `Match` block and in each of the admin's blocks, with words
/// that say where they apply.
fn scopes(sshd: &Sshd) -> impl Iterator<Item = (String, Settings)> {
    let blocks = sshd.admins_blocks().map(|block| {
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
    let demands = &Demands::of(stack);
    if !sshd.settings.is_on("UsePAM") {
        let message = "UsePAM is off, so no login is asked for a code";
        let fix = format!("Run: {}", protect_command(demands, demands.key));
        return vec![Finding::problem("sshd-settings", message, fix)];
    }
    if let Some(other) = sshd.settings.other_service() {
        let message = format!("sshd has `PAMServiceName {other}`, and so does not run this stack");
        let fix = "Remove that setting.";
        return vec![Finding::problem("sshd-settings", message, fix)];
    }
    let mut findings = Vec::new();
    let everywhere = examine_ways(&sshd.settings, demands, "");
    for (scope, settings) in scopes(sshd).skip(1) {
        if let Some(other) = settings.other_service() {
            let message = format!("sshd has `PAMServiceName {other}`{scope}, and runs that stack");
            let fix = format!("Remove that setting, or run: tfactl protect {other}");
            findings.push(Finding::warning("sshd-bypass", message, fix));
            continue;
        }
        let plain = examine_ways(&settings, demands, "");
        let scoped = examine_ways(&settings, demands, &scope);
        let is_new =
            |plain: &Finding| everywhere.iter().all(|known| known.message != plain.message);
        let new = plain.iter().zip(scoped).filter(|(plain, _)| is_new(plain));
        findings.extend(new.map(|(_, finding)| finding));
    }
    everywhere.into_iter().chain(findings).collect()
}

fn examine_ways(settings: &Settings, demands: &Demands<'_>, scope: &str) -> Vec<Finding> {
    let ways = settings.ways();
    let fix = |with_key: bool| {
        let lines = remedy(settings, with_key).join(" and ");
        let by_hand = format!("Set {lines} at the top of sshd_config, and reload sshd.");
        match scope {
            // `protect` never turns keys on.
            "" if with_key && !settings.is_on("PubkeyAuthentication") => by_hand,
            "" => format!("{by_hand}\nOr run: {}", protect_command(demands, with_key)),
            _ => format!("Set {lines} in that block, and reload sshd."),
        }
    };
    let mut findings = Vec::new();
    if ways.is_empty() && !settings.refuses_connections() {
        let message = format!("no list of AuthenticationMethods can be met{scope}");
        findings.push(Finding::problem("sshd-settings", message, fix(demands.key)));
    }
    if ways.iter().any(Way::has_password) && !demands.one_prompt {
        let only_prompts = |way: &Way| way.has_prompts() && !way.has_password();
        let (finding, result): (fn(_, _, _) -> _, _) = if ways.iter().any(only_prompts) {
            (Finding::warning, "clients that choose it fail")
        } else {
            (Finding::problem, "every login with a password fails")
        };
        let message = format!("PasswordAuthentication{scope} cannot ask for a code, so {result}");
        findings.push(finding("sshd-settings", message, fix(demands.key)));
    }
    if demands.key && ways.iter().any(|way| way.runs_pam() && !way.has_key()) {
        let message =
            format!("no key is asked for{scope}, and the stack refuses logins without one");
        findings.push(Finding::problem("sshd-settings", message, fix(true)));
    }
    for way in ways.iter().filter(|way| !way.runs_pam()) {
        let what = match way.name().as_str() {
            "publickey" => "an SSH key".into(),
            other => other.to_owned(),
        };
        let message = format!("a login with {what}{scope} is not asked for a code");
        let fix = match scope {
            "" => format!("To demand a key and a code: {}", protect_command(demands, true)),
            _ => fix(true),
        };
        findings.push(Finding::warning("sshd-bypass", message, fix));
    }
    findings
}

/// Returns the lines that `settings` lack for a login with a code. They work only together: sshd
/// does not start if its lists of methods need one that is turned off.
fn remedy(settings: &Settings, with_key: bool) -> Vec<String> {
    let (mut lists, usable) = (settings.listed_ways(), settings.ways());
    lists.retain(|way| usable.is_empty() || usable.contains(way));
    // Turning on what such lists need would open a way that asks for no code.
    let with_key = with_key || !lists.is_empty() && !lists.iter().any(Way::runs_pam);
    let mut wanted =
        vec![("KbdInteractiveAuthentication", "yes"), ("PasswordAuthentication", "no")];
    let prompted = Way::list(lists.iter().map(Way::prompted));
    let methods = [
        ("PubkeyAuthentication", "publickey"),
        ("HostbasedAuthentication", "hostbased"),
        ("GSSAPIAuthentication", "gssapi-with-mic"),
    ];
    let list = if with_key { "publickey,keyboard-interactive" } else { &prompted };
    wanted.extend(methods.iter().filter(|(_, it)| list.contains(it)).map(|(it, _)| (*it, "yes")));
    if with_key || lists.iter().any(Way::has_password) {
        wanted.push(("AuthenticationMethods", list));
    }
    wanted.retain(|(keyword, value)| settings.get(keyword) != *value);
    wanted.iter().map(|(keyword, value)| format!("`{keyword} {value}`")).collect()
}

/// Returns the command that protects sshd and keeps its exempt groups, since other options would
/// replace the earlier ones.
fn protect_command(demands: &Demands<'_>, with_key: bool) -> String {
    let mut command = format!("tfactl protect sshd{}", if with_key { " --with-key" } else { "" });
    for group in &demands.excused_groups {
        let is_plain = group.chars().all(|c| c.is_alphanumeric() || "._-@".contains(c));
        let quoted = format!("'{}'", group.replace('\'', r"'\''"));
        command += &format!(" --except-group {}", if is_plain { group } else { &quoted });
    }
    command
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
    let has_key = |it: &ShellUser| !before.keys_of(&it.user, &before.settings).known.is_empty();
    let locked = accounts.iter().filter(|it| it.is_locked && has_key(it));
    let message =
        "with UsePAM on, sshd will take the keys of accounts that are locked with passwd -l";
    let fix = "To keep an account shut: usermod --expiredate 1 USER";
    let finding = Finding::warning("sshd-unlocked", message, fix);
    Some(finding.about(locked.map(|it| it.user.name.clone()).collect()))
}
