//! `tfactl reload` and SIGHUP.

use nix::sys::signal::Signal;
use tfa_tests::{Rig, Status, wait_until};

use super::{handler, reconfigure};

/// The word is set in Verify, so that only the configuration carries it.
fn word(word: &str) -> String {
    let verify = format!(
        "{{ action = 'set', field = 'w', value = '{word}' }}, {{ action = 'compare', field = 'w' }}"
    );
    handler(&format!("{{ action = 'ask', message = '{word}? ' }}"), &verify)
}

fn problems(rig: &Rig) -> String {
    rig.tfactl(&["status", "--json"]).json()["problems"].to_string()
}

#[test]
fn logins_under_way_finish_on_the_configuration_that_they_began_with() {
    let rig = Rig::with_config(&word("old"));
    let mut logins = [(); 2].map(|()| rig.pam("alice").begin());
    for login in &mut logins {
        assert_eq!(login.prompt(), "old? ");
    }
    reconfigure(&rig, &word("new"));
    assert_eq!(rig.login("alice", "new"), Status::Success);
    for (login, (answer, status)) in
        logins.iter_mut().zip([("old", Status::Success), ("new", Status::AuthErr)])
    {
        login.answer(answer);
        assert_eq!(login.finish().status, status);
    }
}

#[test]
fn a_failed_reload_keeps_the_running_configuration_and_says_so() {
    let rig = Rig::with_config(&word("old"));
    rig.write_config(&(word("new") + "wehn = {}"));
    rig.tfactl(&["reload"]).exits(3).says("tfad.toml:5:1");
    assert_eq!(rig.login("alice", "old"), Status::Success);
    assert!(problems(&rig).contains("wehn"));

    reconfigure(&rig, &word("new"));
    assert_eq!(problems(&rig), "[]");
}

#[test]
fn sighup_reloads_and_a_failure_is_logged() {
    let rig = Rig::with_config(&word("old"));
    rig.write_config("unenroled = 'allow'");
    rig.signal(Signal::SIGHUP);
    rig.expect_log("did you mean `unenrolled`?");
    assert_eq!(rig.login("alice", "old"), Status::Success);

    rig.write_config(&word("new"));
    rig.signal(Signal::SIGHUP);
    wait_until("the new question is asked", || rig.pam("alice").answers(&[]).prompts == ["new? "]);
}

#[test]
fn a_reload_mends_a_daemon_that_started_on_a_faulty_file() {
    let rig = Rig::with_config("[[handler]]");
    assert_eq!(rig.login("alice", "new"), Status::AuthinfoUnavail);
    reconfigure(&rig, &word("new"));
    assert_eq!(rig.login("alice", "new"), Status::Success);
}
