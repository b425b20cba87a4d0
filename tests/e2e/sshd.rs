//! `protect` and `doctor` on the configurations that people give sshd, checked by real logins.

mod advice;
mod debian_13;
mod ways_in;

use tfa_tests::{CODE_PROMPT, Host, PASSWORD, Run};

const MAIN: &str = "/etc/ssh/sshd_config";
const MINE: &str = "/etc/ssh/sshd_config.d/50-mine.conf";
const EARLY: &str = "/etc/ssh/sshd_config.d/00-early.conf";

/// Lets root's key `/root/key` log in as `user`.
fn authorize(host: &Host, user: &str) {
    host.sh(&format!(
        "[ -e /root/key ] || ssh-keygen -q -t ed25519 -N '' -f /root/key
         install -D -m 644 /root/key.pub ~{user}/.ssh/authorized_keys"
    ))
    .ok();
}

/// Runs ssh with `arguments`, and answers what it asks. Returns the questions, and how it ended.
fn log_in(host: &Host, arguments: &str, code: &str) -> (Vec<&'static str>, Run) {
    let once = "-o NumberOfPasswordPrompts=1";
    let mut ssh = host.terminal(
        "root",
        &format!("ssh {once} {arguments} true && s=0 || s=$?; echo ENDED; exit $s"),
    );
    let mut asked = Vec::new();
    loop {
        let (question, answer) = match ssh.expect_any(&["assword: ", CODE_PROMPT, "ENDED"]) {
            "ENDED" => return (asked, ssh.finish()),
            CODE_PROMPT => ("code", code),
            _ => ("password", PASSWORD),
        };
        asked.push(question);
        ssh.send_hidden(answer);
    }
}

#[track_caller]
fn assert_admits(host: &Host, arguments: &str, code: &str, questions: &[&str]) {
    let (asked, run) = log_in(host, arguments, code);
    run.ok();
    assert_eq!(asked, questions);
}

#[track_caller]
fn assert_refuses(host: &Host, arguments: &str, code: &str) {
    log_in(host, arguments, code).1.exits(255);
}

fn files(host: &Host) -> String {
    host.sh("find /etc/pam.d /etc/ssh -type f -exec sha256sum {} + | sort").ok().stdout
}

fn host_with(file: &str, text: &str) -> Host {
    let host = Host::builder().start();
    host.write(file, text);
    host.restart_sshd();
    host
}

#[test]
#[ignore = "needs root"]
fn an_sshd_that_demands_a_key_and_a_password_then_demands_the_code_too() {
    let host = host_with(MINE, "AuthenticationMethods publickey,password\n");
    let (phone, before) = (host.enroll("alice"), files(&host));
    authorize(&host, "alice");
    authorize(&host, "bob");
    host.sh("tfactl protect sshd --except-group bob --yes; tfactl doctor").ok();
    assert_refuses(&host, "alice@localhost", &phone.code());
    assert_refuses(&host, "-i /root/key alice@localhost", &phone.wrong_code());
    assert_admits(&host, "-i /root/key alice@localhost", &phone.code(), &["password", "code"]);
    assert_refuses(&host, "bob@localhost", "");
    assert_admits(&host, "-i /root/key bob@localhost", "", &["password"]);
    host.sh("tfactl protect sshd --except-group bob --yes").ok().says("Already protected");
    host.sh("tfactl unprotect sshd").ok();
    assert_eq!(files(&host), before);
}

#[test]
#[ignore = "needs root"]
fn a_list_that_needs_the_password_method_is_a_problem_since_nobody_can_log_in() {
    let host = Host::builder().protect(&["sshd"]).build();
    let list = "AuthenticationMethods password,keyboard-interactive";
    let by_hand = "/etc/ssh/sshd_config.d/50-by-hand.conf";
    host.write(by_hand, format!("KbdInteractiveAuthentication yes\n{list}\n"));
    host.start_tfad();
    host.start_sshd();
    let phone = host.enroll("alice");
    assert_refuses(&host, "alice@localhost", &phone.code());
    let report = host.sh("tfactl doctor").exits(1);
    report.says("every login with a password fails").says("no method that can pass: alice, bob");
}

#[test]
#[ignore = "needs root"]
fn an_sshd_that_takes_only_keys_is_protected_only_with_key() {
    let host = host_with(MINE, "AuthenticationMethods publickey\n");
    let (phone, before) = (host.enroll("alice"), files(&host));
    authorize(&host, "alice");
    let refusal = host.sh("tfactl protect sshd --yes").exits(3);
    refusal.says("no login would be asked for a code").says("protect sshd --with-key");
    assert_eq!(files(&host), before);
    let said = host.sh("tfactl protect sshd --with-key --yes").ok().stdout;
    assert!(!said.contains("Passwords still work"), "{said}");
    assert_admits(&host, "-i /root/key alice@localhost", &phone.code(), &["code"]);

    host.write(MINE, "PubkeyAuthentication no\n");
    host.sh("tfactl protect sshd --with-key --yes").exits(3).says("`PubkeyAuthentication no`");
}

#[test]
#[ignore = "needs root"]
fn a_drop_in_that_would_be_read_too_late_or_never_is_included_first() {
    let include = "Include /etc/ssh/sshd_config.d/*.conf";
    for (file, text) in [
        (EARLY, "KbdInteractiveAuthentication no\n"),
        (MAIN, "UsePAM yes\nPasswordAuthentication yes\n"),
        (MAIN, &format!("PasswordAuthentication yes\n{include}\nUsePAM yes")),
    ] {
        let host = host_with(file, text);
        let (phone, before) = (host.enroll("alice"), files(&host));
        authorize(&host, "alice");
        host.sh("tfactl protect sshd --trial 1s").exits(3).says("the change is undone");
        assert_eq!(files(&host), before);

        host.sh("tfactl protect sshd --with-key --yes").ok();
        assert_admits(&host, "-i /root/key alice@localhost", &phone.code(), &["code"]);
        let protect = "tfactl protect sshd --except-group bob --yes";
        host.sh(&format!("{protect}; tfactl doctor")).ok().says("Passwords still work");
        host.sh(protect).ok().says("Already protected");
        assert_admits(&host, "alice@localhost", &phone.next_code(), &["password", "code"]);
        assert_admits(&host, "bob@localhost", "", &["password"]);

        host.sh("tfactl unprotect sshd").ok();
        assert_eq!(files(&host), before);
        assert_admits(&host, "alice@localhost", "", &["password"]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_drop_in_that_is_included_at_second_hand_needs_no_edit_of_the_main_file() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.sh(&format!("mv {MAIN} /etc/ssh/inner; echo 'Include inner' >{MAIN}")).ok();
    let protect = "tfactl protect sshd --except-group bob --yes";
    host.sh(&format!("{protect}; {protect}")).ok().says("Already protected");
    assert_eq!(host.read(MAIN), "Include inner\n");
}
