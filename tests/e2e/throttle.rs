//! Guessing gets slower and slower, and the owner still gets in.

use tfa_tests::{Device, Login, Outcome, Rig, Status};

const HOUR: u64 = 3600;

/// Alice's account, under waits so long that only [`Rig::set_elapsed`] ends them.
struct Guarded {
    rig: Rig,
    phone: Device,
    wrong: String,
}

impl Guarded {
    fn new() -> Self {
        let config = r#"
            throttle = { free_attempts = 3, first_wait = "1h", max_wait = "100h" }
            [[handler]]
            name = "the caller's device"
            when = { service = ["su"] }
            prepare = [{ action = "device", for_user = "{ruser}" }]
            verify = [{ action = "device" }]"#;
        let rig = Rig::builder().config(config).shim("uptime").start();
        let phone = rig.enroll("alice");
        let wrong = phone.wrong_code();
        Self { rig, phone, wrong }
    }

    fn from(&self, service: &str, rhost: &str, answer: &str) -> Outcome {
        self.rig.pam("alice").service(service).rhost(rhost).answers(&[answer])
    }

    fn guess(&self, times: usize) {
        for _ in 0..times {
            assert_eq!(self.from("sshd", "203.0.113.9", &self.wrong).status, Status::AuthErr);
        }
    }

    fn owner(&self, answer: &str) -> Outcome {
        self.from("sshd", "192.0.2.1", answer)
    }

    /// The failures that count, and the wait in begun hours.
    fn state(&self) -> (u32, u64) {
        let account = self.rig.account("alice");
        (account.failures, account.wait_seconds.div_ceil(HOUR))
    }
}

#[test]
fn by_default_five_wrong_codes_start_a_wait_of_30_seconds() {
    let rig = Rig::new();
    let wrong = rig.enroll("alice").wrong_code();
    for _ in 0..5 {
        assert_eq!(rig.account("alice").wait_seconds, 0);
        rig.login("alice", &wrong);
    }
    assert!((1..=30).contains(&rig.account("alice").wait_seconds));
}

#[test]
fn a_wait_refuses_the_right_code_even_after_kill_9_and_spends_nothing() {
    let alice = Guarded::new();
    let bob = alice.rig.enroll("bob");
    alice.guess(3);
    alice.rig.kill();
    alice.rig.start();

    let code = alice.phone.next_code();
    let (right, wrong) = (alice.owner(&code), alice.owner(&alice.wrong));
    assert_eq!((right.status, wrong.status), (Status::AuthErr, Status::AuthErr));
    alice.rig.expect_log("reason=throttled");
    assert_eq!(alice.rig.login("bob", &bob.code()), Status::Success);

    alice.rig.set_elapsed(HOUR);
    assert_eq!(alice.owner(&code).status, Status::Success);
}

#[test]
fn each_further_failure_doubles_the_wait_and_answers_during_it_add_nothing() {
    let alice = Guarded::new();
    alice.guess(10);
    assert_eq!(alice.state(), (3, 1));
    alice.rig.set_elapsed(HOUR);
    alice.guess(3);
    assert_eq!(alice.state(), (4, 2));
    alice.rig.set_elapsed(3 * HOUR);
    alice.guess(1);
    assert_eq!(alice.state(), (5, 4));
}

#[test]
fn prompts_opened_in_advance_gain_no_guesses() {
    let alice = Guarded::new();
    let mut logins: Vec<Login> = (0..16).map(|_| alice.rig.pam("alice").begin()).collect();
    logins.iter_mut().for_each(|login| drop(login.prompt()));
    let mut last = logins.pop().unwrap();
    logins.iter_mut().for_each(|login| login.answer(&alice.wrong));
    for login in &mut logins {
        assert_eq!(login.finish().status, Status::AuthErr);
    }
    last.answer(alice.phone.code());
    assert_eq!(last.finish().status, Status::AuthErr);
    assert_eq!(alice.state(), (3, 1));
}

#[test]
fn failures_fade_one_for_each_longest_wait() {
    let alice = Guarded::new();
    alice.guess(3);
    for (hours, failures) in [(99, 3), (100, 2), (200, 1), (300, 0)] {
        alice.rig.set_elapsed(hours * HOUR);
        assert_eq!(alice.state(), (failures, 0), "after {hours} hours");
    }
}

#[test]
fn a_pass_forgives_only_its_own_recent_typos() {
    let alice = Guarded::new();
    let mut codes = alice.phone.recovery_codes.iter();
    let mut failures_after_a_pass = || {
        assert_eq!(alice.owner(codes.next().unwrap()).status, Status::Success);
        let (failures, _) = alice.state();
        alice.rig.tfactl(&["unlock", "alice"]).ok();
        failures
    };
    alice.owner(&alice.wrong);
    assert_eq!(failures_after_a_pass(), 0);
    alice.guess(1);
    assert_eq!(failures_after_a_pass(), 1);
    alice.from("sudo", "192.0.2.1", &alice.wrong);
    assert_eq!(failures_after_a_pass(), 1);
    alice.owner(&alice.wrong);
    alice.rig.set_elapsed(HOUR);
    assert_eq!(failures_after_a_pass(), 1);
}

#[test]
fn a_recovery_code_passes_during_a_wait_and_leaves_the_wait_standing() {
    let alice = Guarded::new();
    alice.guess(3);
    assert_eq!(alice.owner(&alice.phone.recovery_codes[0]).status, Status::Success);
    assert_eq!(alice.state(), (3, 1));
}

#[test]
fn a_pass_tells_once_of_the_wrong_codes_since_the_last_login() {
    let alice = Guarded::new();
    alice.guess(2);
    let outcome = alice.owner(&alice.phone.code());
    assert!(outcome.told("2 wrong"), "{outcome:?}");
    assert_eq!(alice.owner(&alice.phone.next_code()).messages, [""; 0]);
}

#[test]
fn failures_count_against_the_account_whose_device_was_asked_for() {
    let alice = Guarded::new();
    alice.rig.enroll("bob");
    alice.rig.pam("bob").service("su").ruser("alice").answers(&[&alice.wrong]);
    assert_eq!((alice.state().0, alice.rig.account("bob").failures), (1, 0));
}
