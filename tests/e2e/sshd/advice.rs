//! Following doctor's advice on sshd fixes what it names.

use tfa_tests::Host;

use super::{MAIN, assert_admits, authorize};

const BY_HAND: &str = "/etc/ssh/sshd_config.d/50-by-hand.conf";
const PROMPTS: &str = "KbdInteractiveAuthentication yes\nPasswordAuthentication no\n";
const BLOCK: &str = "Match User alice\n";

/// The advice of the finding whose message has `words`.
fn advice(host: &Host, words: &str) -> Option<String> {
    let report = host.sh("tfactl doctor --json").json();
    let mut findings = report["findings"].as_array().unwrap().iter();
    let finding = findings.find(|it| it["message"].as_str().unwrap().contains(words))?;
    Some(finding["fix"].as_str().unwrap().into())
}

/// Follows one line of advice to the letter. Settings are in backquotes, and a command ends it.
fn follow(host: &Host, line: &str) {
    if let Some((_, command)) = line.split_once(": tfactl ") {
        host.sh(&format!("tfactl {command} --yes")).ok();
        return;
    }
    let settings: String = line.split('`').skip(1).step_by(2).map(|it| format!("{it}\n")).collect();
    if line.contains("in that block") {
        host.write(BY_HAND, host.read(BY_HAND).replace(BLOCK, &format!("{BLOCK}{settings}")));
    } else {
        host.write(MAIN, settings + &host.read(MAIN));
    }
    host.restart_sshd();
}

/// Protects sshd with `options`, replaces its settings with each of `faults` in turn, and follows
/// each line of the advice. Then alice must get in with her key at hand, and be asked for a code.
fn assert_advice_works(options: &str, faults: &[(&str, &str)]) {
    let host = Host::builder().start();
    host.sh("passwd --lock bob").ok();
    host.enroll("alice");
    authorize(&host, "alice");
    let protect = format!("tfactl protect sshd --except-group bob {options} --yes");
    host.sh(&format!("cp {MAIN} /root/main; {protect}; cp /etc/pam.d/sshd /root/stack")).ok();
    for (settings, words) in faults {
        let break_it = || {
            host.sh(&format!(
                "cp /root/main {MAIN}; cp /root/stack /etc/pam.d/sshd; rm -f {MAIN}.d/*"
            ))
            .ok();
            host.write(BY_HAND, settings);
        };
        break_it();
        let fix = advice(&host, words).unwrap_or_else(|| panic!("no {words:?} for {settings}"));
        for line in fix.lines() {
            break_it();
            follow(&host, line);
            assert_eq!(advice(&host, words), None, "{settings}{line}");
            host.sh("tfactl doctor; grep 'ingroup bob' /etc/pam.d/sshd").ok();

            host.sh("tfactl delete alice --yes").ok();
            let code = host.enroll("alice").code();
            let settings = host.sh("sshd -T -C user=alice,host=h,addr=::1").ok().stdout;
            let key = if settings.contains("methods publickey,") { "-i /root/key" } else { "" };
            let has_password = !host.read("/etc/pam.d/sshd").contains("require_ssh_key");
            let questions = &["password", "code"][usize::from(!has_password)..];
            assert_admits(&host, &format!("{key} alice@localhost"), &code, questions);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn the_advice_on_sshds_general_settings_fixes_what_it_names() {
    let (fails, both) = ("every login with a password fails", "password,keyboard-interactive");
    assert_advice_works(
        "",
        &[
            ("UsePAM no\n", "UsePAM is off"),
            ("", fails),
            ("KbdInteractiveAuthentication yes\n", "clients that choose it fail"),
            ("AuthenticationMethods publickey,password\n", fails),
            (&format!("KbdInteractiveAuthentication yes\nAuthenticationMethods {both}\n"), fails),
            ("PubkeyAuthentication no\nPasswordAuthentication no\n", "can be met"),
            (PROMPTS, "a login with an SSH key is not asked"),
        ],
    );
}

#[test]
#[ignore = "needs root"]
fn the_advice_on_a_match_block_fixes_what_it_names() {
    let block = |lines: &str| format!("{PROMPTS}{BLOCK}{lines}\n");
    assert_advice_works(
        "",
        &[
            (&block("PasswordAuthentication yes"), "clients that choose it fail"),
            (&block("AuthenticationMethods publickey,password"), "can be met"),
            (&block("AuthenticationMethods publickey\nPubkeyAuthentication no"), "can be met"),
            (
                &block("AuthenticationMethods password\nPasswordAuthentication yes"),
                "password fails",
            ),
        ],
    );
}

#[test]
#[ignore = "needs root"]
fn the_advice_for_a_stack_that_demands_a_key_keeps_demanding_it() {
    let both = "AuthenticationMethods publickey,keyboard-interactive\n";
    let block = |lines: &str| format!("{PROMPTS}{both}{BLOCK}{lines}\n");
    assert_advice_works(
        "--with-key",
        &[
            ("UsePAM no\n", "UsePAM is off"),
            ("", "no key is asked for"),
            (&format!("{PROMPTS}PubkeyAuthentication no\n"), "no key is asked for"),
            (&block("AuthenticationMethods keyboard-interactive"), "no key is asked for"),
            (
                &block("AuthenticationMethods publickey\nKbdInteractiveAuthentication no"),
                "not asked",
            ),
        ],
    );
}

#[test]
#[ignore = "needs root"]
fn root_is_locked_out_by_prohibit_password_and_let_in_by_either_advice() {
    let host = Host::builder().start();
    let phone = host.enroll("root");
    authorize(&host, "root");
    let refusal = host.sh("tfactl protect sshd --with-key --yes").exits(3);
    refusal.says("PermitRootLogin allows no prompt: root").says("nobody could log in");
    host.enroll("alice");
    authorize(&host, "alice");
    host.sh("tfactl protect sshd --with-key --yes").ok();
    super::assert_refuses(&host, "-i /root/key root@localhost", &phone.code());
    let fix = advice(&host, "PermitRootLogin").unwrap();
    assert!(fix.contains("--except-group root"), "{fix}");

    host.sh("tfactl protect sshd --with-key --except-group root --yes; tfactl doctor").ok();
    assert_admits(&host, "-i /root/key root@localhost", "", &[]);
    host.sh("tfactl protect sshd --with-key --yes").ok();
    follow(&host, &fix);
    host.sh("tfactl doctor").ok();
    assert_admits(&host, "-i /root/key root@localhost", &phone.next_code(), &["code"]);
}
