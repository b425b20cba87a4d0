//! Screen lockers, display managers and polkit.

use tfa_tests::{Host, PASSWORD, Status};

use super::snapshot;

const SWAYLOCK: &str = "/etc/pam.d/swaylock";

/// The file that an error dictates.
fn dictated(error: &str) -> String {
    let lines = error.lines().filter_map(|line| line.strip_prefix("    "));
    lines.map(|line| format!("{line}\n")).collect()
}

#[test]
#[ignore = "needs root"]
fn a_locker_that_asks_once_is_never_shut_and_is_given_a_file_that_works() {
    let host = Host::builder().start();
    let phone = host.enroll("alice");
    let mut advice = String::new();
    for (locker, arguments) in [
        ("# Stock\nauth include login\n", "swaylock --yes"),
        ("auth include login\n", "login"),
        ("auth include login\n", "login swaylock --yes"),
        ("auth requisite pam_tfa.so forward_pass\nauth include login\n", "login --yes"),
    ] {
        host.write(SWAYLOCK, locker);
        let before = snapshot(&host);
        let refusal = host.sh(&format!("tfactl protect {arguments}")).exits(3);
        advice = dictated(&refusal.says("can ask only once").stderr);
        assert_eq!(advice, "auth requisite pam_tfa.so forward_pass\n@include common-auth\n");
        assert_eq!(snapshot(&host), before);
    }

    host.write(SWAYLOCK, advice);
    host.sh("tfactl protect login swaylock --yes").ok();
    let unlock = host.pam("alice").uid(host.uid("alice")).service("swaylock");
    let typed = format!("{PASSWORD}{}", phone.code());
    assert_eq!(unlock.installed_stack().answers(&[&typed]).status, Status::Success);
}

#[test]
#[ignore = "needs root"]
fn the_file_for_a_program_that_asks_once_keeps_its_other_rules() {
    let host = Host::builder().start();
    let rules = "auth required pam_shells.so\n@include common-auth\n@include common-account\n";
    host.write("/etc/pam.d/vsftpd", rules);
    let advice = dictated(&host.sh("tfactl protect vsftpd").exits(3).stderr);
    assert_eq!(advice, format!("auth requisite pam_tfa.so forward_pass\n{rules}"));
}

#[test]
#[ignore = "needs root"]
fn polkit_is_named_while_it_leads_to_root_without_a_code() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.enroll("bob");
    let warns = |command: &str| host.sh(command).ok().stdout.contains("warning: polkit-1");
    assert!(!warns("tfactl protect sshd --yes; tfactl doctor"));
    assert!(!warns("tfactl protect sudo polkit-1 --dry-run"));
    assert!(warns("tfactl protect sudo --yes"));
    assert!(warns("tfactl doctor"));
    assert!(!warns("tfactl protect polkit-1 --yes; tfactl doctor"));
}

#[test]
#[ignore = "needs root"]
fn an_invited_user_can_register_at_a_login_but_is_locked_out_of_a_locker() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.write("/etc/pam.d/xscreensaver", "@include common-auth\n");
    let report = host.sh("tfactl invite bob; tfactl protect login --yes; tfactl doctor");
    let report = report.ok().says("until they have a device: bob");
    assert!(!report.stdout.contains("anyone who has their password"));
    host.sh("tfactl protect xscreensaver --dry-run")
        .ok()
        .says("none can be registered at this service): bob");
    for (arguments, outcome) in
        [("", "invited"), ("--nullok", "exempt"), ("--service xscreensaver", "refuse")]
    {
        let explained = host.sh(&format!("tfactl explain bob --json {arguments}"));
        assert_eq!(explained.ok().json()["outcome"], outcome);
    }
}

#[test]
#[ignore = "needs root"]
fn a_service_that_is_missing_or_asks_for_no_password_leads_to_the_right_one() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.write("/etc/pam.d/lightdm", "@include common-auth\n");
    for service in ["lightdm-greeter", "lightdm-autologin"] {
        host.write(&format!("/etc/pam.d/{service}"), "auth required pam_permit.so\n");
        host.sh(&format!("tfactl protect {service}"))
            .exits(3)
            .says("Run: tfactl protect lightdm\n");
    }
    host.sh("tfactl protect ssh").exits(3).says("Did you mean sshd?");
    let advice = dictated(&host.sh("tfactl protect vlock").exits(3).stderr);
    assert_eq!(advice, "@include common-auth\n@include common-account\n");
    host.write("/etc/pam.d/vlock", advice);
    host.sh("tfactl protect vlock --yes").ok();
}
