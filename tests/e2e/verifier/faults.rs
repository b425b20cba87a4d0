//! Verifiers that fail, and strangers at their port.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use nix::sys::signal::Signal;
use tfa_tests::{PATIENCE, Postgres, Rig, Status, wait_until};

use super::balancer::{Balancer, Mood};
use super::wire::{self, Wire};
use super::{Verifier, join, tfactl};

const ALLOW: &str = "unenrolled = 'allow'";

fn behind_a_balancer() -> (Verifier, Balancer, Rig) {
    let (verifier, host) = (Verifier::new(ALLOW), Rig::with_config(ALLOW));
    let balancer = Balancer::before(verifier.address());
    join(&host, &balancer.address, &verifier.token("web01")).ok();
    (verifier, balancer, host)
}

/// Asserts that the daemon, and not the module's own patience, has ended the login.
#[track_caller]
fn assert_unavailable(outcome: tfa_tests::Outcome) {
    assert!(
        outcome.status == Status::AuthinfoUnavail && outcome.told("out of order"),
        "{outcome:?}"
    );
}

#[test]
fn a_verifier_that_is_down_or_hung_is_unavailable_and_the_host_finds_it_again() {
    let (verifier, _balancer, host) = behind_a_balancer();
    let log_in = || host.pam("bob").answers(&[]);
    verifier.signal(Signal::SIGSTOP);
    assert_unavailable(log_in());
    host.expect_log("it does not answer");
    verifier.kill();
    assert_unavailable(log_in());
    host.restart();
    assert_unavailable(log_in());
    tfactl(&host, "status").exits(3).says("no verifier can be reached");
    tfactl(&host, "metrics").says("tfa_verifier_reachable 0\n");

    verifier.start();
    assert_eq!(log_in().status, Status::Ignore);
}

#[test]
fn a_login_that_is_cut_off_or_whose_reply_is_lost_never_passes() {
    let (verifier, balancer, host) = behind_a_balancer();
    let phone = verifier.enroll("alice");
    for (mood, code) in [Mood::Hung, Mood::LosesReplies].into_iter().zip(&phone.recovery_codes) {
        let mut login = host.pam("alice").begin();
        login.prompt();
        balancer.be(mood);
        login.answer(code);
        assert_unavailable(login.finish());
        balancer.be(Mood::Sound);
    }
    // The verifier got only the second code, and has spent it.
    let again = [0, 1].map(|at| host.login("alice", &phone.recovery_codes[at]));
    assert_eq!(again, [Status::Success, Status::AuthErr]);
}

#[test]
fn a_host_fails_over_from_a_verifier_that_is_hung_dead_or_without_its_database() {
    let database = Postgres::start();
    let [first, second] = Verifier::two_on(&database, "");
    let (host, phone) = (Rig::new(), first.enroll("alice"));
    let addresses = format!("{} {}", first.address(), second.address());
    join(&host, &addresses, &second.token("web01")).ok();
    let mut codes = phone.recovery_codes.iter();
    let mut passes = || assert_eq!(host.login("alice", codes.next().unwrap()), Status::Success);

    first.signal(Signal::SIGSTOP);
    passes();
    first.signal(Signal::SIGCONT);
    second.kill();
    passes();
    second.start();
    first.write_config(&super::listening(
        "[store]\nurl = 'postgresql://tfad@/tfad?host=/none'",
        &first.port,
    ));
    tfactl(&first, "reload").exits(3);
    passes();
}

#[test]
fn a_slow_action_at_the_verifier_is_not_taken_for_a_hang() {
    let verifier = Verifier::new(
        "[[handler]]\nname = 'slow'\nprepare = [
           { action = 'exec', command = ['/bin/sh', '-c', 'sleep 8'], timeout = '60s' },
           { action = 'allow' },
         ]",
    );
    assert_eq!(verifier.host("web01").pam("alice").answers(&[]).status, Status::Ignore);
}

#[test]
fn strangers_at_the_port_are_cut_off_and_bounded_and_keep_no_host_out() {
    let verifier = Verifier::new(ALLOW);
    let (host, address) = (verifier.host("web01"), verifier.address());
    let is_cut_off = |stream: &mut dyn Read| {
        let read = stream.read_to_end(&mut Vec::new());
        !read.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };
    let send = |bytes: &[u8]| {
        let mut stream = TcpStream::connect(&address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let _ = stream.write_all(bytes);
        stream
    };
    assert!(is_cut_off(&mut send(b"GET / HTTP/1.1\r\n\r\n")));

    let stranger = wire::holding(&wire::new_key());
    let mut oversized = Wire::connect(&address, &stranger);
    oversized.0.write_all(&u32::MAX.to_be_bytes()).unwrap();
    assert!(is_cut_off(&mut oversized.0));
    let mut namesake = Wire::connect(&address, &stranger);
    assert!(namesake.ask(&wire::hello("web01"))["rejected"].is_string());
    assert!(namesake.ask(&serde_json::json!({ "ping": { "verifier_key": "" } })).is_null());

    // Half say nothing, and half stop in the first record of their handshake.
    let mut crowd = Vec::from_iter((0..600).map(|at| send(&b"\x16\x03\x01\x02\x00"[..at % 2 * 5])));
    let descriptors = || fs::read_dir(format!("/proc/{}/fd", verifier.pid())).unwrap().count();
    host.restart();
    assert_eq!(host.pam("bob").answers(&[]).status, Status::Ignore);
    wait_until("the crowd is bounded", || descriptors() < 300);
    assert!(crowd.iter_mut().all(|stream| is_cut_off(stream)));
    assert!(!tfactl(&verifier, "log").ok().stdout.contains("refuse"));
}
