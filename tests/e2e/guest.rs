//! The module inside someone else's process.

use std::os::unix::net::UnixListener;

use nix::sys::signal::Signal;
use tfa_tests::{Attempt, Host, PASSWORD, Rig, Status};

#[test]
fn the_module_leaves_the_process_as_it_found_it() {
    for rig in [Rig::new(), Rig::builder().bus_only().start()] {
        let phone = rig.enroll("alice");
        let mut login = rig.pam("alice").args("debug").open();
        let before = login.state();
        let mut expect = |answers: &[&str], status| {
            login.authenticate();
            assert_eq!(login.answers(answers).status, status);
            login.setcred();
            assert_eq!(login.state(), before, "after {status:?}");
            assert_eq!(login.stray_output(), "");
        };
        expect(&[&phone.code()], Status::Success);
        expect(&[&phone.wrong_code()], Status::AuthErr);
        expect(&[], Status::ConvErr);
        rig.kill();
        expect(&[], Status::AuthinfoUnavail);
    }
}

/// Each login leaves something waiting on its outcome, and asks libpam for a delay of 0.2 s.
fn remembered_login(rig: &Rig, modules: usize) -> Attempt {
    let factors = "auth required {tfa}\n".repeat(modules);
    let stack =
        format!("auth optional pam_faildelay.so delay=200000\n{factors}auth required {{password}}");
    rig.pam("alice").rhost("192.0.2.1").stack(&stack)
}

const REMEMBERING: &str = "[[handler]]
    name = 'remembering'
    remember = '1h'
    prepare = [{ action = 'device' }]
    verify = [{ action = 'device' }]";

#[test]
fn the_programs_delay_function_is_called_once_and_put_back() {
    for modules in [1, 2] {
        let rig = Rig::with_config(REMEMBERING);
        let codes = rig.enroll("alice").recovery_codes;
        let mut codes = codes.iter().map(String::as_str);
        let mut login = remembered_login(&rig, modules).open();
        let before = login.state();
        for (password, status) in [("a guess", Status::SystemErr), (PASSWORD, Status::Success)] {
            let answers = Vec::from_iter(codes.by_ref().take(modules).chain([password]));
            login.authenticate();
            assert_eq!(login.answers(&answers).status, status);
            let delays = std::mem::take(&mut login.delays);
            assert!(
                matches!(delays[..], [(told, 100_000..=300_000)] if told == status),
                "{delays:?}"
            );
            assert_eq!(login.state(), before);
        }
        assert_eq!(rig.account("alice").remembered, 1);
    }
}

#[test]
fn a_failed_login_still_waits() {
    let rig = Rig::with_config(REMEMBERING);
    let phone = rig.enroll("alice");
    let mut login = remembered_login(&rig, 1).leaving_the_delay_to_libpam().begin();
    login.prompt();
    login.answer(phone.code());
    assert_eq!(login.prompt(), "Password: ");
    let answered = std::time::Instant::now();
    login.answer("a guess");
    assert_ne!(login.finish().status, Status::Success);
    // libpam varies the delay by up to half.
    assert!(answered.elapsed().as_millis() >= 100);
    assert!(login.state().has_own_delay_function);
    rig.expect_log("the rest of the login failed");
}

#[test]
fn an_answer_to_a_dead_daemon_raises_no_sigpipe() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let mut login = rig.pam("alice").begin();
    login.prompt();
    rig.kill();
    login.answer(phone.code());
    assert_eq!(login.finish().status, Status::AuthinfoUnavail);
}

#[test]
fn the_wait_for_a_first_reply_has_a_deadline() {
    for rig in [Rig::new(), Rig::builder().bus_only().start()] {
        rig.signal(Signal::SIGSTOP);
        let outcome = rig.pam("alice").args("timeout=1").answers(&[]);
        assert_eq!(outcome.status, Status::AuthinfoUnavail);
    }
}

#[test]
fn the_users_typing_has_no_deadline() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let mut login = rig.pam("alice").args("timeout=4").begin();
    login.prompt();
    std::thread::sleep(std::time::Duration::from_millis(4100));
    login.answer(phone.code());
    assert_eq!(login.finish().status, Status::Success);
}

#[test]
fn the_module_starts_no_thread_and_reads_no_variable_of_the_process() {
    let rig = Rig::builder().bus_only().start();
    let phone = rig.enroll("alice");
    let attempt = rig.pam("alice").process_env("LD_PRELOAD", rig.shim("watch"));
    let mut login = attempt.begin();
    assert_eq!(login.answers(&[&phone.code()]).status, Status::Success);
    assert_eq!(login.setcred(), Status::Success);
    assert_eq!(login.stray_output(), "watching\n");
}

#[test]
#[ignore = "needs root"]
fn the_caller_of_su_cannot_choose_the_bus() {
    let host = Host::builder().protect(&["su"]).build();
    let own_bus = UnixListener::bind(host.outside("/tmp/own-bus")).unwrap();
    own_bus.set_nonblocking(true).unwrap();
    host.sh("chmod 666 /tmp/own-bus").ok();

    let su = "DBUS_SYSTEM_BUS_ADDRESS=unix:path=/tmp/own-bus su alice -c true";
    host.terminal("bob", su).answer("Password: ", PASSWORD).finish().exits(1);
    host.expect_log("/run/dbus/system_bus_socket");
    assert!(own_bus.accept().is_err(), "the module called the caller's bus");
}
