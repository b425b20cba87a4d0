//! The override: root's file and the user's `safe-mode` let one login through. Only root can make
//! a file that counts, so nearly all of these need root.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::path::PathBuf;

use nix::sys::stat::Mode;
use nix::unistd::{geteuid, mkfifo};
use tfa_tests::{
    CODE_PROMPT, Host, Login, PASSWORD, Rig, SAFE_MODE_PROMPT, Status, Terminal, race, unix_time,
    wait_until,
};

use crate::registration::PASSWORD_LAST;

const FILE: &str = "state/backup/skip_tfa_for_alice";
const ON_HOST: &str = "/var/lib/tfad/backup/skip_tfa_for_alice";

fn touch(rig: &Rig) -> PathBuf {
    rig.write(FILE, "")
}

fn files_left(rig: &Rig) -> usize {
    fs::read_dir(rig.path("state/backup")).unwrap().count()
}

#[track_caller]
fn assert_not_offered(attempt: tfa_tests::Attempt) {
    let outcome = attempt.answers(&["safe-mode"]);
    assert_eq!(outcome.prompts, [CODE_PROMPT]);
    assert_eq!(outcome.status, Status::AuthErr);
}

#[test]
fn safe_mode_without_a_file_is_a_wrong_code() {
    let rig = Rig::new();
    rig.enroll("alice");
    assert_not_offered(rig.pam("alice"));
    assert_eq!(rig.account("alice").failures, 1);
}

#[test]
#[ignore = "needs root"]
fn the_file_without_safe_mode_changes_nothing() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let file = touch(&rig);
    for first in ["", "yes", "safe-mode!", &phone.code()] {
        let outcome = rig.pam("alice").answers(&[first, ""]);
        assert_eq!(outcome.prompts, [SAFE_MODE_PROMPT, CODE_PROMPT]);
        assert_eq!(outcome.status, Status::AuthErr);
    }
    assert_eq!(rig.pam("alice").answers(&["", "safe-mode"]).status, Status::AuthErr);
    let outcome = rig.pam("alice").answers_and_setcred(&["", &phone.code()]);
    assert_eq!(outcome.status, Status::Success);
    assert!(file.exists());
}

#[test]
#[ignore = "needs root"]
fn an_empty_file_counts_once_whatever_its_mode_and_in_either_directory() {
    let rig = Rig::new();
    for (path, mode) in [(FILE, 0o000), (FILE, 0o666), ("run/backup/skip_tfa_for_alice", 0o600)] {
        let file = rig.write(path, "");
        fs::set_permissions(&file, fs::Permissions::from_mode(mode)).unwrap();
        assert_not_offered(rig.pam("bob"));
        assert_eq!(rig.login("alice", "safe-mode"), Status::Success);
        assert!(!file.exists());
        assert_not_offered(rig.pam("alice"));
    }
}

#[test]
#[ignore = "needs root"]
fn of_16_racing_logins_one_passes() {
    let rig = Rig::new();
    for service in ["sshd", "radiusd"] {
        touch(&rig);
        let mut passed = race((0..16).map(|_| rig.pam("alice").service(service)), "safe-mode");
        assert_eq!(passed.len(), 1);
        passed[0].setcred();
    }
}

#[test]
fn a_link_a_pipe_a_directory_or_anothers_file_never_counts() {
    let rig = Rig::new();
    let file = rig.path(FILE);
    let check_and_remove = || {
        assert_not_offered(rig.pam("alice"));
        fs::remove_file(&file).or_else(|_| fs::remove_dir(&file)).unwrap();
    };
    symlink(rig.write("an-empty-file", ""), &file).unwrap();
    check_and_remove();
    mkfifo(&file, Mode::S_IRWXU).unwrap();
    check_and_remove();
    fs::create_dir(&file).unwrap();
    check_and_remove();
    touch(&rig);
    if geteuid().is_root() {
        chown(&file, Some(rig.uid("alice")), None).unwrap();
    }
    check_and_remove();
}

#[test]
#[ignore = "needs root"]
fn a_hard_link_to_some_empty_file_of_roots_never_counts() {
    let rig = Rig::new();
    fs::hard_link(rig.write("a-lock-file", ""), rig.path(FILE)).unwrap();
    assert_not_offered(rig.pam("alice"));
}

#[test]
#[ignore = "needs root"]
fn a_file_that_is_swapped_or_revoked_while_the_prompt_is_open_does_not_count() {
    let rig = Rig::new();
    for swap in [false, true] {
        let file = touch(&rig);
        let mut login = rig.pam("alice").begin();
        assert_eq!(login.prompt(), SAFE_MODE_PROMPT);
        fs::remove_file(&file).unwrap();
        if swap {
            symlink(rig.write("an-empty-file", ""), &file).unwrap();
        }
        login.answer("safe-mode");
        assert_eq!(login.answers(&[""]).status, Status::AuthErr);
    }
}

#[test]
#[ignore = "needs root"]
fn an_expired_or_garbled_file_does_not_count() {
    let rig = Rig::new();
    for contents in [format!("expires={}\n", unix_time() - 1), "expires=soon\n".into()] {
        rig.write(FILE, contents);
        assert_not_offered(rig.pam("alice"));
    }
    rig.write(FILE, format!("expires={}\n", unix_time() + 3600));
    assert_eq!(rig.login("alice", "safe-mode"), Status::Success);
}

#[test]
#[ignore = "needs root"]
fn the_override_is_only_for_a_known_unix_account_on_a_service_that_offers_it() {
    let rig = Rig::with_config("virtual_services = ['vpn']");
    touch(&rig);
    rig.write("state/backup/skip_tfa_for_ghost", "");
    assert_not_offered(rig.pam("ghost"));
    assert_not_offered(rig.pam("x/../skip_tfa_for_alice"));
    assert_not_offered(rig.pam("alice").args("no_safe_mode"));
    assert_not_offered(rig.pam("alice").service("vpn"));
    assert_not_offered(rig.pam("alice").uid(rig.uid("alice")));
    assert_eq!(files_left(&rig), 2);
}

#[test]
#[ignore = "needs root"]
fn a_stack_that_passes_uses_the_override_up_at_any_service_without_setcred() {
    let rig = Rig::new();
    for service in ["sshd", "login", "su", "sudo", "radiusd"] {
        touch(&rig);
        let outcome = rig.pam("alice").service(service).answers(&["safe-mode"]);
        assert_eq!(outcome.status, Status::Success);
        assert_eq!(files_left(&rig), 0);
    }
}

/// A login that has claimed the override, and now asks for the password.
fn at_the_password(rig: &Rig) -> Login {
    let mut login = rig.pam("alice").service("sshd").stack(PASSWORD_LAST).begin();
    assert_eq!(login.prompt(), SAFE_MODE_PROMPT);
    login.answer("safe-mode");
    assert_eq!(login.prompt(), "Password: ");
    login
}

#[test]
#[ignore = "needs root"]
fn a_claim_that_a_crash_interrupts_stays_spent_and_its_login_fails() {
    let rig = Rig::new();
    touch(&rig);
    let mut login = at_the_password(&rig);
    rig.kill();
    rig.start();
    assert_eq!(files_left(&rig), 0);
    login.answer(PASSWORD);
    login.finish();
    assert_eq!(login.setcred(), Status::CredErr);
}

#[test]
#[ignore = "needs root"]
fn a_claim_whose_caller_falls_silent_stays_spent() {
    let rig = Rig::builder().shim("uptime").start();
    touch(&rig);
    drop(at_the_password(&rig));
    rig.set_elapsed(120);
    rig.expect_log("the override is used up");
    assert_eq!(files_left(&rig), 0);
}

fn safe_mode(terminal: &mut Terminal, password: &str) {
    terminal.expect("assword");
    terminal.answer(": ", password).expect(SAFE_MODE_PROMPT);
    terminal.send_line("safe-mode");
}

fn over_ssh(host: &Host) {
    let mut ssh = host.ssh("alice@localhost 'echo I am $USER'");
    safe_mode(&mut ssh, PASSWORD);
    ssh.finish().ok().says("I am alice");
}

fn at_the_console(host: &Host) {
    let mut console = host.console("alice");
    safe_mode(&mut console, PASSWORD);
    console.expect("alice@testhost");
    console.send_line("exit").finish().ok();
}

#[test]
#[ignore = "needs root"]
fn in_every_broken_state_touch_and_safe_mode_let_the_user_in_once() {
    let host = Host::builder().protect(&["sshd", "login"]).start();
    let phone = host.enroll("alice");
    let login = |answer: &str| host.pam("alice").answers(&[answer]);
    let check = |state: &str| {
        for way_in in [over_ssh, at_the_console] {
            let outcome = login(&phone.code());
            assert_ne!(outcome.status, Status::Success, "{state}");
            host.sh(&format!("umask 077; touch {ON_HOST}")).ok();
            way_in(&host);
            assert_eq!(host.sh("ls -A /var/lib/tfad/backup").ok().stdout, "", "{state}");
            assert_ne!(login("safe-mode").status, Status::Success, "{state}");
        }
    };

    while host.sh("tfactl list alice --json").ok().json()["wait_seconds"] == 0 {
        login(&phone.wrong_code());
    }
    check("throttled");
    host.sh("tfactl unlock alice").ok();

    let handler = r#"[[handler]]
        name = "broken"
        prepare = [{ action = "exec", command = ["/bin/false"] }, { action = "device" }]
        verify = [{ action = "device" }]"#;
    for config in [handler, "not = [toml"] {
        host.write("/etc/tfa/tfad.toml", config);
        host.restart_tfad();
        check(config);
    }
    for damage in [
        "rm /etc/tfa/tfad.toml; mv key /root",
        "mv /root/key .; rm -f registry.db-wal; head -c 8192 /dev/urandom >registry.db",
    ] {
        host.stop_service("tfad", "TERM");
        host.sh(&format!("cd /var/lib/tfad; {damage}")).ok();
        host.start_tfad();
        check(damage);
    }

    let log = host.log();
    let uses = log.lines().filter(|line| line.contains("login pass reason=override"));
    // 80 is the facility authpriv, and 4 the level warning.
    let priorities: Vec<u8> = uses.map(|line| line[1..3].parse().unwrap()).collect();
    assert_eq!(priorities.len(), 10);
    assert!(priorities.iter().all(|priority| (80..=84).contains(priority)));
}

#[test]
#[ignore = "needs root"]
fn a_file_that_cannot_be_renamed_does_not_count() {
    let host = Host::builder().start();
    host.sh(&format!("touch {ON_HOST}; mount --bind -o ro /var/lib/tfad/backup{{,}}")).ok();
    let outcome = host.pam("alice").answers(&["safe-mode", ""]);
    assert_eq!(outcome.status, Status::AuthErr);

    host.sh("touch /run/tfad/backup/skip_tfa_for_alice").ok();
    assert_eq!(host.pam("alice").answers(&["safe-mode"]).status, Status::Success);
}

#[test]
#[ignore = "needs root"]
fn a_wrong_password_over_ssh_does_not_use_up_the_override() {
    let host = Host::builder().protect(&["sshd"]).start();
    host.write("/etc/pam.d/common-auth", "auth required pam_unix.so nodelay\n");
    host.sh(&format!("touch {ON_HOST}")).ok();

    let mut ssh = host.ssh("-o NumberOfPasswordPrompts=1 alice@localhost true");
    safe_mode(&mut ssh, "a guess");
    ssh.finish().exits(255);
    host.expect_log("reason=override");
    wait_until("the file is back", || host.exists(ON_HOST));
    over_ssh(&host);
    assert_eq!(host.sh("ls -A /var/lib/tfad/backup").ok().stdout, "");
}

#[test]
#[ignore = "needs root"]
fn the_override_works_for_su_and_sudo() {
    let builder = Host::builder().protect(&["su", "sudo"]);
    let host = builder.prepare("usermod -aG sudo alice").start();
    for (user, command) in [("bob", "su alice -c true"), ("alice", "sudo true")] {
        host.sh("tfactl override alice").ok();
        let mut terminal = host.terminal(user, command);
        safe_mode(&mut terminal, PASSWORD);
        terminal.finish().ok();
        assert_eq!(host.sh("ls -A /var/lib/tfad/backup").ok().stdout, "");
    }
}

#[test]
#[ignore = "needs root"]
fn a_wrong_password_at_sudo_gives_the_override_back_for_the_next_try() {
    let host = Host::builder().protect(&["sudo"]).start();
    host.write("/etc/pam.d/common-auth", "auth required pam_unix.so nodelay\n");
    host.sh(&format!("usermod -aG sudo alice; touch {ON_HOST}")).ok();
    let mut sudo = host.terminal("alice", "sudo id");
    safe_mode(&mut sudo, "a guess");
    safe_mode(&mut sudo, PASSWORD);
    sudo.finish().ok().says("uid=0");
}

#[test]
#[ignore = "needs root"]
fn the_override_works_and_is_logged_while_the_store_hangs() {
    let rig = Rig::builder().shim("flushes").start();
    touch(&rig);
    rig.write("stuck-disk", "");
    let outcome = rig.pam("alice").service("sshd").answers_and_setcred(&["safe-mode"]);
    assert_eq!(outcome.status, Status::Success);
    rig.expect_log("reason=override");
    assert_eq!(files_left(&rig), 0);
}

#[test]
#[ignore = "needs root"]
fn sudo_v_calls_no_setcred_and_still_uses_the_override_up() {
    let builder = Host::builder().protect(&["sudo"]);
    let host = builder.prepare("usermod -aG sudo alice").start();
    host.sh("tfactl override alice").ok();
    let mut sudo = host.terminal("alice", "sudo -v");
    safe_mode(&mut sudo, PASSWORD);
    sudo.finish().ok();

    assert_eq!(host.sh("ls -A /var/lib/tfad/backup").ok().stdout, "");
}
