//! A daemon that is frozen, killed or restarted.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use tfa_tests::{Device, PATIENCE, Rig, Status, wait_until};
use tfad_api::admin::{Enroll, FinishEnroll, Show, Who};
use tfad_api::client::{Client, Error};

use super::{on_each_route, passes, request};

#[test]
fn a_daemon_that_freezes_in_mid_prompt_is_given_up_on_and_serves_again_when_it_thaws() {
    for rig in on_each_route("") {
        let phone = rig.enroll("alice");
        let mut login = rig.pam("alice").args("timeout=3").begin();
        login.prompt();
        rig.signal(Signal::SIGSTOP);
        wait_until("every thread has stopped", || is_frozen(&rig));
        login.answer(phone.code());
        let outcome = login.finish();
        assert_eq!(outcome.status, Status::AuthinfoUnavail);
        assert!(outcome.syslog.contains("in time"), "{outcome:?}");

        rig.signal(Signal::SIGCONT);
        assert_eq!(rig.login("alice", &phone.next_code()), Status::Success);
    }
}

fn is_frozen(rig: &Rig) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{}/task", rig.pid())).unwrap();
    threads.flatten().all(|thread| {
        std::fs::read_to_string(thread.path().join("stat")).is_ok_and(|it| it.contains(") T "))
    })
}

#[test]
fn a_killed_daemon_is_unavailable_without_waiting_for_the_timeout() {
    for rig in on_each_route("unenrolled = 'allow'") {
        rig.kill();
        let outcome = rig.pam("alice").args("timeout=3600 nullok").answers(&[]);
        assert_eq!(outcome.status, Status::AuthinfoUnavail);
    }
}

#[test]
fn a_restart_in_mid_prompt_refuses_and_spends_nothing() {
    for rig in on_each_route("") {
        let phone = rig.enroll("alice");
        for (end, code) in [Rig::stop, Rig::kill].iter().zip(&phone.recovery_codes) {
            let mut login = rig.pam("alice").args("timeout=3600").begin();
            login.prompt();
            end(&rig);
            rig.start();
            login.answer(code);
            assert_eq!(login.finish().status, Status::AuthinfoUnavail);
            assert_eq!(login.stray_output(), "");

            login.authenticate();
            assert_eq!(login.answers(&[code]).status, Status::Success);
        }
        assert_eq!(rig.account("alice").failures, 0);
    }
}

/// What the daemon has vouched for.
#[derive(Default)]
struct Promises {
    devices: Vec<String>,
    /// Accounts, each with a code that passed.
    spent: Vec<(String, String)>,
}

fn who(user: &str) -> Who {
    Who { user: user.into(), is_virtual: true }
}

/// Enrols an account and uses up its codes, until the daemon dies.
fn live(rig: &Rig, user: &str, kept: &mut Promises, replies: &AtomicUsize) -> Result<(), Error> {
    let mut client = Client::connect(&rig.endpoints(), PATIENCE)?;
    let enrolment = client.admin(&Enroll { who: who(user), name: None, template: None })?;
    let codes = Device::from_uri(enrolment.uri.expose()).codes_from(tfa_tests::unix_time(), 2);
    let code = Some(codes[0].as_str().into());
    let recovery_codes = client.admin(&FinishEnroll { code })?.recovery_codes;
    kept.devices.push(user.into());
    kept.spent.push((user.into(), codes[0].clone()));
    let recovery_codes = recovery_codes.iter().take(3).map(|code| code.expose());
    for code in recovery_codes.chain([codes[1].as_str()]) {
        assert!(passes(&mut client, &request(user, "vpn"), code)?);
        kept.spent.push((user.into(), code.into()));
        replies.fetch_add(1, SeqCst);
    }
    Ok(())
}

#[test]
fn kill_9_during_logins_and_enrolments_loses_no_device_and_revives_no_code() {
    const KILLS: usize = 30;
    let rig = Rig::with_config("virtual_services = ['vpn']");
    let (replies, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let work = |worker: usize| {
        let mut kept = Promises::default();
        for number in (0..).take_while(|_| !done.load(SeqCst)) {
            match live(&rig, &format!("user{worker}-{number}"), &mut kept, &replies) {
                Ok(()) => {}
                Err(Error::Reply { message, .. }) => panic!("a living daemon refused: {message}"),
                Err(_) => thread::sleep(Duration::from_millis(5)),
            }
        }
        kept
    };
    let promises = thread::scope(|scope| {
        let workers = [0, 1, 2, 3].map(|worker| scope.spawn(move || work(worker)));
        let killer = scope.spawn(|| {
            for kill in 0..KILLS {
                let enough = replies.load(SeqCst) + 1 + kill % 13;
                wait_until("logins pass", || replies.load(SeqCst) >= enough);
                rig.kill();
                // The workers would race nss_wrapper's first look-up, which is not thread-safe.
                let mut tfad = rig.tfad_command();
                tfad.env_remove("LD_PRELOAD");
                rig.start_with(tfad);
            }
        });
        let killed = killer.join();
        done.store(true, SeqCst);
        killed.unwrap();
        workers.map(|worker| worker.join().unwrap())
    });

    rig.kill();
    rig.start();
    let mut client = rig.client();
    for user in promises.iter().flat_map(|kept| &kept.devices) {
        assert_eq!(rig.call(&Show { who: who(user) }).devices.len(), 1, "{user}");
    }
    let spent: Vec<_> = promises.iter().flat_map(|kept| &kept.spent).collect();
    assert!(spent.len() > KILLS);
    for (user, code) in spent {
        let passed = passes(&mut client, &request(user, "vpn"), code).unwrap();
        assert!(!passed, "{user} passed twice with one code");
    }
}
