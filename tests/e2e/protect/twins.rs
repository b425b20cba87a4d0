//! Programs with two PAM services, such as sudo with `sudo-i`.

use tfa_tests::{CODE_PROMPT, Device, Host, PASSWORD};

use super::{ON_TRIAL, snapshot};

fn with_a_sudoer() -> (Host, Device) {
    let host = Host::builder().start();
    host.write("/etc/sudoers.d/alice", "alice ALL=(ALL) ALL\n");
    let phone = host.enroll("alice");
    (host, phone)
}

fn sudo(host: &Host, flags: &str, code: &str) {
    let mut sudo = host.terminal("alice", &format!("sudo -k {flags} true"));
    sudo.answer("alice: ", PASSWORD).answer(CODE_PROMPT, code);
    sudo.finish().ok();
}

#[test]
#[ignore = "needs root"]
fn protecting_sudo_covers_sudo_i_with_one_trial_login_and_unprotect_undoes_both() {
    let (host, phone) = with_a_sudoer();
    let before = snapshot(&host);
    let mut admin = host.terminal("root", "exec tfactl protect sudo");
    admin.expect(ON_TRIAL);
    sudo(&host, "", &phone.code());
    admin.finish().ok().says("Protected: sudo, sudo-i");
    sudo(&host, "-i", &phone.next_code());
    host.sh("tfactl unprotect sudo").ok();
    assert_eq!(snapshot(&host), before);

    let mut admin = host.terminal("root", "exec tfactl protect sudo");
    admin.expect(ON_TRIAL);
    host.sh("tfactl unprotect sudo-i").ok();
    admin.finish().exits(3);
    assert_eq!(snapshot(&host), before);
}

#[test]
#[ignore = "needs root"]
fn a_twin_that_was_left_out_is_reported_and_gets_a_trial_of_its_own() {
    let (host, _) = with_a_sudoer();
    host.enroll("bob");
    host.sh("tfactl protect sudo-i --yes")
        .ok()
        .says("problem: sudo: a login can pass without the second factor");
    host.sh("tfactl protect sudo --yes; tfactl unprotect sudo-i").ok();
    host.sh("tfactl doctor")
        .exits(1)
        .says("problem: sudo-i: a login can pass without the second factor");

    let mut admin = host.terminal("root", "exec tfactl protect sudo");
    admin.expect("log in to sudo-i with a code");
    host.sh("tfactl protect sudo --yes; tfactl doctor").ok();
    admin.finish().ok();
}

#[test]
#[ignore = "needs root"]
fn a_twin_is_edited_only_if_it_has_a_stack_of_its_own() {
    let (host, _) = with_a_sudoer();
    for (preparation, service, changes) in [
        ("true", "su", 1),
        ("cp su su-l", "su", 2),
        ("echo 'auth include sudo' >sudo-i", "sudo", 1),
        ("ln -sf sudo sudo-i", "sudo", 1),
        ("rm sudo-i", "sudo", 1),
    ] {
        host.sh(&format!("cd /etc/pam.d; {preparation}")).ok();
        for line in ["protect --yes", "unprotect"] {
            let report = host.sh(&format!("tfactl {line} {service} --json"));
            let report = report.ok().json();
            let changed = report["changes"].as_array().unwrap();
            let wrapper_files = 2;
            assert_eq!(changed.len(), changes + wrapper_files, "{preparation}: {report}");
        }
    }
}
