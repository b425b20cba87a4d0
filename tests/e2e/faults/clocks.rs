//! A wrong clock on the phone or on the host, and a clock that jumps.

use tfa_tests::{Rig, Status, unix_time};

const HOUR: i64 = 3600;

#[test]
fn a_wrong_clock_is_named_with_its_offset_and_resync_mends_it() {
    // The minutes keep the hours in the log the same, wherever a step ends.
    let wrong = 2 * HOUR + 300;
    for (phone_offset, host_offset, side) in [
        (wrong, 0, "ahead of this host's"),
        (-wrong, 0, "behind this host's"),
        (0, wrong, "behind this host's"),
        (0, -wrong, "ahead of this host's"),
    ] {
        let rig = Rig::builder().fake_clock().start();
        let phone = rig.enroll("alice");
        rig.set_clock(host_offset);
        let codes = phone.codes_from(unix_time() + phone_offset - 30, 3);

        assert_eq!(rig.login("alice", &codes[1]), Status::AuthErr);
        let line = rig.expect_log("reason=wrong-code");
        for text in ["a clock that is 2h ", side, "tfactl resync"] {
            assert!(line.contains(text), "{line}");
        }

        let resync = ["resync", "alice", "--device", "phone", &codes[0], &codes[1]];
        rig.tfactl(&resync).ok().says(side);
        assert_eq!(rig.login("alice", &codes[1]), Status::AuthErr);
        assert_eq!(rig.login("alice", &codes[2]), Status::Success);
    }
}

#[test]
fn a_phone_that_was_ahead_and_is_put_right_is_named_and_resync_mends_it() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let resync = |codes: &[String]| {
        rig.tfactl(&["resync", "alice", "--device", "phone", &codes[0], &codes[1]]).ok()
    };
    resync(&phone.codes_from(unix_time() + 2 * HOUR + 300, 2));

    let codes = phone.codes_from(unix_time() - 30, 3);
    let outcome = rig.pam("alice").answers(&[&codes[1]]);
    assert_eq!(outcome.status, Status::AuthErr);
    assert!(outcome.told("tfactl resync"), "{outcome:?}");
    let line = rig.expect_log("reason=future-mark");
    assert!(line.contains("code 2h "), "{line}");
    resync(&codes);
    assert_eq!(rig.login("alice", &codes[2]), Status::Success);
}

#[test]
fn a_jump_of_the_clock_neither_ends_a_wait_nor_stretches_it() {
    let config = "throttle = { free_attempts = 1, first_wait = '1h', max_wait = '1h' }";
    let rig = Rig::builder().config(config).fake_clock().start();
    let phone = rig.enroll("alice");
    rig.login("alice", &phone.wrong_code());

    for offset in [2 * HOUR, -2 * HOUR, 10_000 * HOUR, -10_000 * HOUR, 0] {
        rig.set_clock(offset);
        for restarts in [false, true] {
            if restarts {
                rig.restart();
            }
            let code = phone.code_at(unix_time() + offset);
            let outcome = rig.pam("alice").answers(&[&code]);
            assert!(outcome.told("Too many wrong answers"), "{outcome:?}");
            let wait = rig.account("alice").wait_seconds;
            assert!((3000..=3600).contains(&wait), "{wait} s at {offset}");
        }
    }
}

#[test]
fn a_wait_ends_on_time_although_the_clock_was_set_back() {
    let config = "throttle = { free_attempts = 1, first_wait = '2s', max_wait = '2s' }";
    let rig = Rig::builder().config(config).fake_clock().start();
    let phone = rig.enroll("alice");
    rig.login("alice", &phone.wrong_code());
    rig.set_clock(-HOUR);
    tfa_tests::wait_until("the wait is over", || rig.account("alice").wait_seconds == 0);
    let code = phone.code_at(unix_time() - HOUR);
    assert_eq!(rig.login("alice", &code), Status::Success);
}
