use jiff::Timestamp;

use super::*;
use crate::clock::Uptime;

const HOUR: u64 = 60 * 60;
const DAY: u64 = 24 * HOUR;

fn moment(boot: &str, uptime: u64, wall: u64) -> Moment {
    Moment {
        wall: Timestamp::from_second(wall.cast_signed()).unwrap(),
        uptime: Some(Uptime { boot: boot.into(), millis: uptime * 1000 }),
    }
}

fn from(rhost: &str) -> Origin {
    Origin {
        host: "host".into(),
        service: "sshd".into(),
        rhost: Some(rhost.into()),
        ruser: None,
        caller: 0,
    }
}

fn advance(throttle: &mut Throttle, seconds: u64) {
    throttle.advance(&moment("boot", seconds, DAY + seconds), &Policy::default());
}

fn after_failures(count: u32) -> Throttle {
    let mut throttle = Throttle::default();
    advance(&mut throttle, 0);
    (0..count).for_each(|_| throttle.fail(&from("thief"), &Policy::default()));
    throttle
}

fn wait(throttle: &Throttle) -> u64 {
    throttle.wait().unwrap_or_default().as_secs()
}

#[test]
fn the_wait_follows_the_free_attempts_and_doubles_up_to_the_cap() {
    let waits = [4, 5, 6, 7, 14, 15, 100].map(|count| wait(&after_failures(count)));
    assert_eq!(waits, [0, 30, 60, 120, 15_360, 6 * HOUR, 6 * HOUR]);
}

#[test]
fn one_failure_fades_for_each_max_wait() {
    let mut throttle = after_failures(3);
    for (time, left) in [(4 * HOUR, 3), (6 * HOUR, 2), (12 * HOUR - 1, 2), (DAY, 0)] {
        advance(&mut throttle, time);
        assert_eq!(throttle.failures(), left, "after {time} s");
    }
}

#[test]
fn a_pass_forgives_only_its_own_recent_typos() {
    let policy = Policy::default();
    let mut throttle = after_failures(2);
    throttle.fail(&from("owner"), &policy);
    advance(&mut throttle, 300);
    throttle.fail(&from("owner"), &policy);
    throttle.pass(&from("owner"), &policy);
    assert_eq!(throttle.failures(), 3);
    assert_eq!((throttle.report(), throttle.report()), (4, 0));

    throttle.fail(&from("owner"), &policy);
    advance(&mut throttle, 599);
    throttle.pass(&from("owner"), &policy);
    assert_eq!(throttle.failures(), 3);
}

#[test]
fn a_retracted_failure_leaves_no_trace_and_ends_no_later_wait() {
    let policy = Policy::default();
    let mut throttle = after_failures(4);
    throttle.fail(&from("owner"), &policy);
    throttle.retract(&from("owner"));
    assert_eq!((throttle.failures(), wait(&throttle)), (4, 0));

    let mut throttle = after_failures(3);
    throttle.fail(&from("owner"), &policy);
    throttle.fail(&from("thief"), &policy);
    throttle.retract(&from("owner"));
    assert_eq!((throttle.report(), wait(&throttle)), (4, 30));
}

#[test]
fn setting_the_clock_neither_ends_nor_stretches_a_wait() {
    for wall in [0, 400 * DAY] {
        let mut throttle = after_failures(5);
        throttle.advance(&moment("boot", 10, wall), &Policy::default());
        assert_eq!((throttle.failures(), wait(&throttle)), (5, 20));
    }
}

#[test]
fn after_a_boot_into_the_past_a_wait_runs_on() {
    let mut throttle = after_failures(5);
    throttle.advance(&moment("next boot", 5, 5), &Policy::default());
    assert_eq!(wait(&throttle), 30);
    throttle.advance(&moment("next boot", 35, 35), &Policy::default());
    assert_eq!(wait(&throttle), 0);
}

#[test]
fn sends_are_limited_by_the_hour() {
    let policy = Policy::default();
    let mut throttle = after_failures(0);
    (0..10).for_each(|_| throttle.send(&policy).unwrap());
    advance(&mut throttle, 600);
    assert_eq!(throttle.send(&policy), Err(Duration::from_secs(3000)));
    throttle.return_sends(1);
    assert!(throttle.send(&policy).is_ok() && throttle.send(&policy).is_err());
    advance(&mut throttle, HOUR);
    assert!(throttle.send(&policy).is_ok());
}

/// The figures of the threat model.
#[test]
fn a_tireless_thief_gets_18_guesses_in_a_day_and_1474_in_a_year() {
    let guesses_within = |span: u64| {
        let mut throttle = after_failures(0);
        let (mut now, mut guesses) = (0, 0);
        while now < span {
            advance(&mut throttle, now);
            throttle.fail(&from("thief"), &Policy::default());
            guesses += 1;
            now += wait(&throttle);
        }
        guesses
    };
    assert_eq!([DAY, 365 * DAY].map(guesses_within), [18, 1474]);
}
