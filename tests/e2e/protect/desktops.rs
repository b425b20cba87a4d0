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
fn a_locker_that_asks_once_is_never_shut_and_is_pointed_to_one_prompt() {
    let host = Host::builder().start();
    let phone = host.enroll("alice");
    let advice = "Run: tfactl protect swaylock --one-prompt\n";
    for (locker, arguments, advice) in [
        (
            "auth requisite pam_tfa.so forward_pass\nauth include login\n",
            "login",
            "include no file",
        ),
        ("# Stock\nauth include login\n", "swaylock --yes", advice),
        ("auth include login\n", "login", advice),
        ("auth include login\n", "login swaylock --yes", advice),
    ] {
        host.write(SWAYLOCK, locker);
        let before = snapshot(&host);
        let refusal = host.sh(&format!("tfactl protect {arguments}")).exits(3);
        refusal.says("can ask only once").says(advice);
        assert_eq!(snapshot(&host), before);
    }

    let before = snapshot(&host);
    host.sh("tfactl protect swaylock --one-prompt --yes; tfactl protect login swaylock --yes").ok();
    host.sh("tfactl unprotect swaylock").exits(3).says("Run tfactl unprotect login");
    let unlock = host.pam("alice").uid(host.uid("alice")).service("swaylock");
    let typed = format!("{PASSWORD}{}", phone.code());
    assert_eq!(unlock.installed_stack().answers(&[&typed]).status, Status::Success);
    host.sh("tfactl unprotect swaylock login").ok();
    assert_eq!(snapshot(&host), before);
}

#[test]
#[ignore = "needs root"]
fn a_program_that_answers_every_prompt_alike_gets_one_prompt_and_keeps_its_other_rules() {
    let host = Host::builder().start();
    let rules = "auth required pam_shells.so\n@include common-auth\n@include common-account\n";
    for service in ["sddm", "plasmalogin", "ly"] {
        let (file, user) = (format!("/etc/pam.d/{service}"), format!("{service}-user"));
        host.add_user(&user);
        let phone = host.enroll(&user);
        host.write(&file, rules);
        host.sh(&format!("tfactl protect {service} --yes")).exits(3).says("--one-prompt");
        host.sh(&format!("tfactl protect {service} --one-prompt --yes")).ok();
        let log_in = |typed: &str| {
            host.pam(&user).service(service).installed_stack().answers(&[typed; 3]).status
        };
        assert_ne!(log_in(PASSWORD), Status::Success);
        assert_ne!(log_in(&format!("a guess{}", phone.code())), Status::Success);
        assert_eq!(log_in(&format!("{PASSWORD}{}", phone.next_code())), Status::Success);
        host.sh(&format!("tfactl unprotect {service}")).ok();
        assert_eq!(host.read(&file), rules);
    }
}

#[test]
#[ignore = "needs root"]
fn openvpn_takes_either_form_and_the_later_options_replace_the_earlier() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.enroll("bob");
    host.write("/etc/pam.d/openvpn", "@include common-auth\n");
    host.sh("tfactl protect openvpn --yes; tfactl doctor").ok().says("static-challenge");
    let two_prompts = snapshot(&host);
    host.sh("tfactl protect openvpn --one-prompt --yes; tfactl doctor").ok();
    assert!(host.read("/etc/pam.d/openvpn").starts_with("auth requisite pam_tfa.so forward_pass"));
    host.sh("tfactl protect openvpn --yes").ok();
    assert_eq!(snapshot(&host), two_prompts);
}

#[test]
#[ignore = "needs root"]
fn gdms_second_password_service_is_covered_unless_it_is_turned_off() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.enroll("bob");
    host.sh("mkdir -p /usr/share/pam/pam.d").ok();
    host.write("/usr/share/pam/pam.d/gdm-password", "@include common-auth\n");
    for (rules, covered) in [
        ("@include common-auth\n", "Protected: gdm-password, gdm-switchable-auth."),
        ("auth required pam_debug.so auth=authinfo_unavail\n", "Protected: gdm-password."),
    ] {
        host.write("/etc/pam.d/gdm-switchable-auth", rules);
        let before = snapshot(&host);
        host.sh("tfactl protect gdm-password --yes; tfactl doctor").ok().says(covered);
        host.sh("tfactl unprotect gdm-password").ok();
        assert_eq!(snapshot(&host), before);
    }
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
