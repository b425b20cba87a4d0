//! `tfactl doctor`: its verdicts beside libpam's, and what it finds on a host.

mod advice;
mod many_accounts;
mod selinux;
mod shared_files;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::Value;
use tempfile::TempDir;
use tfa_tests::{Host, Rig, Run, Status, product, run};

/// `TFA_STACKS=5000` makes a longer run.
const STACKS: usize = 120;

fn doctor_on(directory: &Path) -> Run {
    let mut doctor = Command::new(product::tfactl());
    doctor.args(["doctor", "--json", "--pam-dir"]).arg(directory);
    run(doctor, "")
}

/// The files of one stack, of which each may include the next. `PASSWORD`, `FACTOR` and `NEXT`
/// stand for the two modules and that file.
fn any_stack() -> impl Strategy<Value = Vec<String>> {
    let action = "(ok|ok|done|bad|die|ignore|reset|1|1|2|3)";
    let control = format!(
        "(required|requisite|sufficient|optional|\\[(success={action} )?(ignore={action} )?\
         (auth_err={action} )?(default={action})?\\])"
    );
    let text = |pattern: String| prop::string::string_regex(&pattern).unwrap();
    let fixed = "pam_debug\\.so auth=(success|success|success|ignore|auth_err|new_authtok_reqd)";
    let files = prop::collection::vec(
        prop::collection::vec(text(format!("auth {control} {fixed}")), 0..3),
        1..4,
    );
    let placed =
        |line: String| (text(line), any::<prop::sample::Index>(), any::<prop::sample::Index>());
    let modules =
        ["PASSWORD", "FACTOR"].map(|name| placed(format!("-?auth\t{control} (\\\\\n )?{name}")));
    let includes = [(); 2].map(|()| placed("auth (include|substack) NEXT".into()));
    (files, modules, includes).prop_map(|(mut files, modules, includes)| {
        for (line, file, at) in modules {
            let file = file.get_mut(&mut files);
            file.insert(at.index(file.len() + 1), line);
        }
        for (file, (line, _, at)) in files.split_last_mut().unwrap().1.iter_mut().zip(includes) {
            file.insert(at.index(file.len() + 1), line);
        }
        files.iter().map(|lines| lines.join("\n") + "\n").collect()
    })
}

/// Writes the stack as the service `name`, and returns the text of that service's own file.
fn write_stack(directory: &Path, name: &str, files: &[String], modules: [&str; 2]) -> String {
    let path = |index: usize| directory.join(format!("{name}{}", "-inner".repeat(index)));
    for (index, file) in files.iter().enumerate() {
        let text = file.replace("PASSWORD", modules[0]).replace("FACTOR", modules[1]);
        fs::write(path(index), text.replace("NEXT", path(index + 1).to_str().unwrap())).unwrap();
    }
    fs::read_to_string(path(0)).unwrap()
}

#[test]
fn doctors_verdicts_agree_with_libpam_on_random_stacks() {
    let count = std::env::var("TFA_STACKS").map_or(STACKS, |count| count.parse().unwrap());
    let (mut runner, strategy) = (TestRunner::deterministic(), any_stack());
    let stacks: Vec<_> =
        (0..count).map(|_| strategy.new_tree(&mut runner).unwrap().current()).collect();
    let [for_doctor, for_libpam] = [(); 2].map(|()| TempDir::new().unwrap());
    for (index, files) in stacks.iter().enumerate() {
        write_stack(for_doctor.path(), &format!("s{index}"), files, ["pam_unix.so", "pam_tfa.so"]);
    }
    let report = doctor_on(for_doctor.path()).exits(1).json();
    let verdicts = report["stacks"].as_array().unwrap();
    assert_eq!(verdicts.len(), count);

    let (rig, mut kinds) = (Rig::builder().build(), BTreeSet::new());
    for verdict in verdicts {
        let files = &stacks[verdict["service"].as_str().unwrap()[1..].parse::<usize>().unwrap()];
        let passes = |passwords: &[&str], factors: &[&str]| {
            let mut pairs = passwords.iter().flat_map(|a| factors.iter().map(move |b| [a, b]));
            pairs.any(|pair| {
                let [password, factor] = pair.map(|status| format!("pam_debug.so auth={status}"));
                let stack = write_stack(for_libpam.path(), "s", files, [&password, &factor]);
                rig.pam("alice").stack(&stack).answers(&[]).status == Status::Success
            })
        };
        let failures = ["auth_err", "authinfo_unavail"];
        let libpam = [
            passes(&failures, &["success", "ignore", "auth_err", "authinfo_unavail"]),
            passes(&["success", "auth_err", "authinfo_unavail"], &failures),
        ];
        let doctor =
            ["passes_without_password", "passes_without_factor"].map(|key| verdict[key] == true);
        assert_eq!(doctor, libpam, "{}", files.join("----\n"));
        assert!(verdict["passes_with_both"] == false || passes(&["success"], &["success"]));
        kinds.insert(libpam);
    }
    assert_eq!(kinds.len(), 4, "the stacks are too much alike");
}

/// Each finding as `severity check services users`.
fn findings(report: &Value) -> Vec<String> {
    let line = |finding: &Value| {
        assert_ne!(finding["fix"], "", "{finding}");
        let names = ["services", "users"].map(|key| finding[key].as_array().unwrap());
        let words = [&finding["severity"], &finding["check"]]
            .into_iter()
            .chain(names.into_iter().flatten());
        words.map(|word| word.as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    report["findings"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn doctor_names_the_mistake_in_a_line_that_was_written_by_hand() {
    let directory = TempDir::new().unwrap();
    let after_password = |rules: &str| format!("auth requisite pam_unix.so\n{rules}\n");
    for (service, text) in [
        ("good", after_password("auth required pam_tfa.so nullok")),
        ("peer", after_password("auth required pam_tfa.so secret=/x")),
        ("twice", after_password("auth required pam_tfa.so\nauth required pam_tfa.so")),
        ("i3lock", "auth include good\n".into()),
        ("dos", "auth required pam_tfa.so\r\n".into()),
        ("typed", "account required pam_tfa.so\n".into()),
        ("su", after_password("auth required pam_tfa.so")),
        ("su-l", after_password("")),
        ("alone", "auth required pam_tfa.so\n".into()),
        ("loose", after_password("auth optional pam_tfa.so")),
    ] {
        fs::write(directory.path().join(service), text).unwrap();
    }
    let report = doctor_on(directory.path()).exits(1).says("tfactl import google").json();
    let mut problems = findings(&report);
    problems.retain(|finding| finding.starts_with("problem"));
    let expected = [
        "problem unreadable-stack dos",
        "problem wrong-type",
        "problem without-factor su-l",
        "problem asks-once i3lock",
        "problem without-password alone",
        "problem without-factor loose",
        "problem bad-argument peer",
        "problem asks-twice twice",
    ];
    assert_eq!(problems, expected);
}

#[test]
#[ignore = "needs root"]
fn a_leftover_pam_deny_is_named_in_place_of_the_modules_line() {
    let host = Host::builder().start();
    let rules = "@include common-auth\nauth required pam_tfa.so\nauth required pam_deny.so\n";
    host.write("/etc/pam.d/app", rules);
    let cause = "because of pam_deny.so at /etc/pam.d/app:3";
    host.sh("tfactl doctor").exits(1).says(cause);
    host.sh("tfactl protect app").exits(3).says(cause).says("Delete the line at /etc/pam.d/app:3");
}

#[test]
#[ignore = "needs root"]
fn doctor_lists_the_login_services_that_are_left_unprotected() {
    let host = Host::builder().start();
    host.enroll("alice");
    let audited = "@include common-auth\nsession required pam_loginuid.so\n";
    for (service, rules) in [
        ("cockpit", "auth substack common-auth\n"),
        ("gdm-fingerprint", "auth required pam_fprintd.so\n"),
        ("homegrown", audited),
        ("cron", audited),
        ("gdm-autologin", "auth required pam_permit.so\nsession required pam_loginuid.so\n"),
    ] {
        host.write(&format!("/etc/pam.d/{service}"), rules);
    }
    let listed = || {
        let found = findings(&host.sh("tfactl doctor --json").json());
        found.into_iter().find(|it| it.contains("unprotected"))
    };
    assert_eq!(listed(), None);
    host.sh("tfactl protect sshd --yes").ok();
    assert_eq!(listed().unwrap(), "warning unprotected cockpit gdm-fingerprint homegrown login");
}

#[test]
#[ignore = "needs root"]
fn doctor_finds_each_fault_of_a_host_and_no_problem_on_a_sound_one() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.enroll("bob");
    host.sh("tfactl protect sshd --yes; tfactl doctor").ok().says("0 problems");

    let block = r"printf 'Match Address 10.0.0.0/8\nKbdInteractiveAuthentication no\nPasswordAuthentication yes\n'";
    host.add_user("carol");
    for (fault, finding) in [
        ("true", "problem locked-out sshd carol"),
        ("sed -i '/^bob:/d' /etc/passwd", "warning orphan bob"),
        ("touch /var/lib/tfad/backup/skip_tfa_for_alice", "problem override alice"),
        ("tfactl override carol >&2", "warning override carol"),
        ("chmod 644 /var/lib/tfad/key", "problem permissions"),
        ("rm /var/lib/tfad/key", "problem key"),
        ("chmod 666 /etc/pam.d/common-auth", "problem permissions"),
        (&format!("{block} >>/etc/ssh/sshd_config"), "problem sshd-settings sshd"),
        ("rm /usr/lib/*/security/pam_tfa.so", "problem module-missing sshd"),
    ] {
        let found = findings(&host.sh(&format!("{fault}; tfactl doctor --json")).exits(1).json());
        assert!(found.contains(&finding.to_owned()), "{fault}: {found:#?}");
    }
    host.stop_service("tfad", "TERM");
    host.sh("tfactl doctor").exits(1).says("cannot reach tfad").says("Match Address 10.0.0.0/8");
    host.sh("sed -i /pam_tfa/d /etc/pam.d/sshd; tfactl doctor").says("no longer has the module");
}

#[test]
#[ignore = "needs root"]
fn a_lockout_by_a_faulty_handler_is_given_its_cause() {
    let handler =
        "[[handler]]\nname = 'bots'\nwhen = { group = 'robots' }\nprepare = [{ action = 'allow' }]";
    let host = Host::builder().config(handler).prepare("groupadd robots");
    let host = host.protect(&["login"]).start();
    let report = host.sh("groupdel robots; tfactl doctor").exits(1);
    let report = report.says("locked out (a condition of handler \"bots\"");
    assert!(!report.says("robots").stdout.contains("tfactl enroll"));
}

#[test]
#[ignore = "needs root"]
fn what_rests_on_a_branch_of_the_stack_is_only_said_to_be_possible() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.write(
        "/etc/pam.d/login",
        "@include common-auth
         auth [success=ok default=1] pam_succeed_if.so user = bob
         auth required pam_tfa.so nullok
         auth [success=1 default=ignore] pam_succeed_if.so user = bob
         auth required pam_tfa.so\n",
    );
    host.sh("tfactl doctor")
        .ok()
        .says("may be asked for two codes")
        .says("may be locked out")
        .says("may skip");
}

#[test]
#[ignore = "needs root"]
fn a_handlers_missing_program_is_a_problem_although_the_daemon_is_ready() {
    let handler = "[[handler]]\nname = 'h'\nverify = [{ action = 'device' }]\n\
                   prepare = [{ action = 'exec', command = ['/nowhere'] }, { action = 'device' }]";
    let host = Host::builder().config(handler).start();
    let report = host.sh("tfactl doctor --json").exits(1).json();
    assert!(findings(&report).contains(&"problem daemon".into()), "{report}");
}
