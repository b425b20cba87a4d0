//! The wrapper: a shared file cannot skip the module, and a wrong password does not reach it.

use tfa_tests::{Host, PASSWORD, Status};

use super::{ON_TRIAL, log_in, snapshot};

const WRAPPER: [&str; 2] = ["tfa-wrapper", "tfa-password-failed"];
/// What a hardening guide makes of `common-auth`.
const HARDENED: &str = "auth required pam_faillock.so preauth
auth [success=1 default=ignore] pam_unix.so
auth [default=die] pam_faillock.so authfail
auth sufficient pam_faillock.so authsucc
auth requisite pam_deny.so
";

fn status(host: &Host, user: &str, service: &str, answers: &[&str]) -> Status {
    host.pam(user).service(service).installed_stack().answers(answers).status
}

#[test]
#[ignore = "needs root"]
fn a_sufficient_rule_that_comes_into_the_shared_file_later_does_not_skip_the_code() {
    let host = Host::builder().start();
    let phone = host.enroll("alice");
    host.enroll("bob");
    host.sh("tfactl protect sshd --yes").ok();
    host.write("/etc/pam.d/common-auth", HARDENED);
    log_in(&host, "ssh alice@localhost true", &phone.code()).ok();
    let once = "ssh -o NumberOfPasswordPrompts=1 alice@localhost true";
    log_in(&host, once, &phone.wrong_code()).exits(255);
    host.sh("tfactl doctor").ok();
}

#[test]
#[ignore = "needs root"]
fn on_stacks_of_fedoras_shape_a_strangers_wrong_passwords_do_not_make_the_owner_wait() {
    let host = Host::builder().start();
    let shared = "auth required pam_env.so\nauth sufficient pam_unix.so nodelay\n\
                  auth required pam_deny.so\naccount required pam_unix.so\n";
    host.write("/etc/pam.d/system-auth", shared);
    host.write("/etc/pam.d/postlogin", "session optional pam_umask.so\n");
    for (user, rules) in [
        ("alice", "auth substack system-auth\nauth include postlogin\n"),
        ("bob", "auth include system-auth\n"),
    ] {
        let phone = host.enroll(user);
        host.write("/etc/pam.d/app", rules);
        host.sh("tfactl protect app --yes").ok();
        let mut login = host.pam(user).service("app").installed_stack().open();
        for _ in 0..8 {
            login.authenticate();
            let outcome = login.answers(&["a guess", &phone.wrong_code()]);
            assert_eq!((outcome.status, outcome.prompts.len()), (Status::AuthErr, 1));
        }
        login.authenticate();
        assert_eq!(login.answers(&[PASSWORD, &phone.code()]).status, Status::Success);
        assert_eq!(login.setcred(), Status::Success);
    }
}

#[test]
#[ignore = "needs root"]
fn the_wrapper_admits_nobody_as_a_service_or_after_a_file_that_checks_nothing() {
    let host = Host::builder().config("unenrolled = 'allow'").start();
    host.write("/etc/pam.d/either", "auth sufficient pam_sss.so\n@include common-auth\n");
    host.sh("tfactl protect sudo either --yes").ok();
    for service in WRAPPER {
        assert_ne!(status(&host, "alice", service, &[PASSWORD]), Status::Success);
        host.sh(&format!("tfactl protect {service}")).exits(3).says("no service");
    }
    for service in ["sudo", "either"] {
        assert_eq!(status(&host, "alice", service, &[PASSWORD]), Status::Success);
    }
    for shared in ["", "auth required pam_env.so\n", "auth optional pam_unix.so nodelay\n"] {
        host.write("/etc/pam.d/common-auth", shared);
        for service in ["sudo", "either"] {
            assert_ne!(status(&host, "alice", service, &["a guess"]), Status::Success, "{shared}");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn doctors_advice_converts_the_released_form_and_keeps_its_options() {
    let host = Host::builder().prepare("groupadd robots; usermod -aG robots bob").start();
    host.add_user("carol");
    let phone = host.enroll("alice");
    host.write("/etc/pam.d/app", "@include common-auth\n");
    let before = snapshot(&host);
    let released = "@include common-auth\n\
        auth [success=1 default=ignore] pam_succeed_if.so quiet user ingroup robots # tfactl protect: added\n\
        auth required pam_tfa.so nullok # tfactl protect: added\n";
    let stock = host.read("/etc/pam.d/common-auth");
    let advice = "tfactl protect app --except-group robots";
    for (shared, code) in [(stock.as_str(), phone.code()), (HARDENED, phone.next_code())] {
        host.write("/etc/pam.d/app", released);
        host.write("/etc/pam.d/common-auth", shared);
        host.sh("tfactl doctor").says("has no wrapper").says(&format!("Run: {advice}\n"));

        let unconverted = snapshot(&host);
        host.sh(&format!("echo no | {advice}")).exits(3).says("undone");
        assert_eq!(snapshot(&host), unconverted);
        host.sh(&format!("{advice} --yes")).ok();
        assert!(!host.sh("tfactl doctor").ok().stdout.contains("wrapper"));
        assert_ne!(status(&host, "alice", "app", &[PASSWORD]), Status::Success);
        assert_eq!(status(&host, "alice", "app", &[PASSWORD, &code]), Status::Success);
        for exempt in ["bob", "carol"] {
            assert_eq!(status(&host, exempt, "app", &[PASSWORD]), Status::Success);
        }
        host.sh("tfactl unprotect app").ok();
        host.write("/etc/pam.d/common-auth", &stock);
        assert_eq!(snapshot(&host), before);
    }
}

#[test]
#[ignore = "needs root"]
fn a_shared_file_that_cannot_become_a_substack_is_warned_of() {
    let host = Host::builder().start();
    host.enroll("alice");
    let jumps_into_it = "auth [success=2 default=ignore] pam_krb5.so\n@include common-auth\n";
    host.write("/etc/pam.d/app", jumps_into_it);
    for command in ["protect app --yes", "doctor"] {
        host.sh(&format!("tfactl {command}")).says("/etc/pam.d/common-auth would skip the module");
    }
    host.sh("tfactl unprotect app").ok();
    assert_eq!(host.read("/etc/pam.d/app"), jumps_into_it);
}

#[test]
#[ignore = "needs root"]
fn the_wrappers_files_stay_while_a_service_needs_them_and_protect_restores_them() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.enroll("bob");
    let before = snapshot(&host);
    host.sh("tfactl protect login --yes").ok();
    let protected = snapshot(&host);
    host.sh("tfactl protect su --yes; tfactl unprotect su").ok();
    assert_eq!(snapshot(&host), protected);
    for name in WRAPPER {
        host.sh(&format!("rm /etc/pam.d/{name}; tfactl doctor")).exits(1).says(name);
        host.sh("tfactl protect login --yes").ok();
        assert_eq!(snapshot(&host), protected);
    }
    host.sh("rm /etc/pam.d/tfa-wrapper; tfactl unprotect login").ok();
    assert_eq!(snapshot(&host), before);

    // A trial that cannot restore the service's file leaves it a stack that works.
    let mut admin = host.terminal("root", "exec tfactl protect login");
    admin.expect(ON_TRIAL);
    host.sh("mount --bind /etc/pam.d/login /etc/pam.d/login; tfactl unprotect --trial").exits(3);
    assert!(WRAPPER.iter().all(|name| host.exists(&format!("/etc/pam.d/{name}"))));
    host.sh("umount /etc/pam.d/login; tfactl unprotect --trial").ok();
    assert_eq!(snapshot(&host), before);
}
