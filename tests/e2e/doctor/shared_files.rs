//! A protected service under random shared files, with the real module. libpam is the judge.

use std::collections::BTreeSet;
use std::fs;

use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;
use tfa_tests::{Host, Status};

use super::any_stack;

/// `TFA_STACKS=5000` makes a longer run.
const STACKS: usize = 40;
/// Any answer of alice's is right, carol is exempt, and bob has no device.
const CONFIG: &str = r#"
    [[handler]]
    name = 'proves'
    when.user = 'alice'
    prepare = [{ action = 'ask', message = 'Code: ' }]
    verify = [{ action = 'exec', command = ['/bin/echo', '{"verified": true}'] }]

    [[handler]]
    name = 'exempts'
    when.user = 'carol'
    prepare = [{ action = 'allow' }]"#;

fn write_shared(host: &Host, files: &[String], password: &str) {
    let name = |index: usize| format!("shared{}", "-inner".repeat(index));
    for (index, file) in files.iter().enumerate() {
        let text = file.replace("PASSWORD", password).replace("FACTOR", "pam_permit.so");
        let path = host.outside(&format!("/etc/pam.d/{}", name(index)));
        fs::write(path, text.replace("NEXT", &name(index + 1))).unwrap();
    }
}

#[test]
#[ignore = "needs root"]
fn no_change_to_a_shared_file_lets_a_protected_service_pass_without_the_factor() {
    let host = Host::builder().user("carol").config(CONFIG).start();
    host.sh("cd /etc/pam.d; cp common-auth shared; echo '@include shared' | tee app >unprotected
         tfactl protect app --yes")
        .ok();
    let passes = |user: &str, service: &str| {
        let attempt = host.pam(user).service(service).installed_stack();
        attempt.answers(&["1"]).status == Status::Success
    };

    let count = std::env::var("TFA_STACKS").map_or(STACKS, |count| count.parse().unwrap());
    let (mut runner, strategy, mut kinds) =
        (TestRunner::deterministic(), any_stack(), BTreeSet::new());
    for _ in 0..count {
        let files = strategy.new_tree(&mut runner).unwrap().current();
        let shown = files.join("----\n");
        let [right, wrong, unavailable] =
            ["success", "auth_err", "authinfo_unavail"].map(|status| {
                write_shared(&host, &files, &format!("pam_debug.so auth={status}"));
                let (before, with_code) = (passes("carol", "unprotected"), passes("alice", "app"));
                assert!(!passes("bob", "app"), "{status}\n{shown}");
                assert_eq!(passes("carol", "app"), before, "{status}\n{shown}");
                assert!(with_code || !before, "{status}\n{shown}");
                with_code
            });

        write_shared(&host, &files, "pam_unix.so");
        let report = host.sh("tfactl doctor --json --pam-dir /etc/pam.d").json();
        let verdict = &report["stacks"][0];
        assert_eq!(verdict["passes_without_factor"], false, "{shown}");
        assert_eq!(verdict["passes_without_password"], wrong || unavailable, "{shown}");
        assert!(verdict["passes_with_both"] == false || right, "{shown}");
        kinds.insert([right, wrong]);
    }
    assert!(kinds.len() >= 3, "the stacks are too much alike");
}
