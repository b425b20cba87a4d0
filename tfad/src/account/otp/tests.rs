use std::process::Command;

use proptest::prelude::*;
use tfad_config::Template;

use super::*;
use crate::account::device::{Credential, Device};
use crate::testing::seeded;

const RFC_KEY: &[u8] = b"12345678901234567890";
/// The first ten HOTP values of RFC 4226, appendix D. As TOTP, those of the first ten steps.
pub const CODES: [&str; 10] = [
    "755224", "287082", "359152", "969429", "338314", "254676", "287922", "162583", "399871",
    "520489",
];

pub fn at_step(step: u64) -> Timestamp {
    Timestamp::from_second(step.cast_signed() * 30 + 7).unwrap()
}

pub fn rfc_otp() -> Otp {
    let new = Enrolment::new(&Template::built_in());
    Otp { secret: RFC_KEY.to_vec().into(), ..new.unwrap().otp }
}

pub fn rfc_device() -> Device {
    Device::new("phone".into(), Credential::Otp(rfc_otp()), at_step(0))
}

impl Device {
    pub fn otp(&mut self) -> &mut Otp {
        self.as_otp_mut().unwrap()
    }
}

/// The codes of the first `count` steps, from oathtool.
fn oathtool(count: usize) -> Vec<String> {
    let key = data_encoding::HEXLOWER.encode(RFC_KEY);
    let output = Command::new("oathtool").args(["-w", &count.to_string(), &key]).output();
    let output = String::from_utf8(output.expect("oathtool is installed").stdout).unwrap();
    output.lines().map(str::to_owned).collect()
}

fn accepts(device: &mut Otp, code: &str, now: Timestamp) -> bool {
    let Fit::Good { step } = device.fit(code, now) else {
        return false;
    };
    device.spend(step, now);
    true
}

#[test]
fn the_vectors_of_rfc_6238_pass() {
    let vectors = [
        (59, ["94287082", "46119246", "90693936"]),
        (1111111109, ["07081804", "68084774", "25091201"]),
        (1111111111, ["14050471", "67062674", "99943326"]),
        (1234567890, ["89005924", "91819424", "93441116"]),
        (2000000000, ["69279037", "90698825", "38618901"]),
        (20000000000, ["65353130", "77737706", "47863826"]),
    ];
    let keys =
        [(Algorithm::HmacSHA1, 20), (Algorithm::HmacSHA256, 32), (Algorithm::HmacSHA512, 64)];
    for (time, codes) in vectors {
        for ((algorithm, length), code) in keys.into_iter().zip(codes) {
            let secret = RFC_KEY.repeat(4)[..length].to_vec().into();
            let device = Otp { algorithm, secret, digits: 8, ..rfc_otp() };
            let fit = device.fit(code, Timestamp::from_second(time).unwrap());
            assert_eq!(fit, Fit::Good { step: time as u64 / 30 }, "{algorithm} at {time}");
        }
    }
}

#[test]
fn the_vectors_of_rfc_4226_pass() {
    let mut token = Otp { moves_by: MovingFactor::Counter, ahead: 0, ..rfc_otp() };
    for code in CODES {
        assert!(accepts(&mut token, code, at_step(0)));
        assert_eq!(token.fit(code, at_step(0)), Fit::Used);
    }
}

#[test]
fn a_counter_looks_ahead_and_no_further() {
    let mut token = Otp { moves_by: MovingFactor::Counter, ahead: 3, ..rfc_otp() };
    assert!(!accepts(&mut token, CODES[4], at_step(0)));
    assert!(accepts(&mut token, CODES[3], at_step(0)));
    assert!(!accepts(&mut token, CODES[1], at_step(0)));
    assert_eq!(token.next, 4);
}

#[test]
fn exactly_the_window_is_accepted() {
    let fits = |step: &usize| rfc_otp().fit(CODES[*step], at_step(5)) != Fit::No;
    assert_eq!((0..10).filter(fits).collect::<Vec<_>>(), [4, 5, 6]);
}

#[test]
fn an_older_code_is_spent_by_a_newer_one() {
    let mut device = rfc_otp();
    assert!(accepts(&mut device, CODES[6], at_step(5)));
    assert_eq!(device.fit(CODES[5], at_step(5)), Fit::Used);
}

#[test]
fn a_pin_goes_before_the_code() {
    let token = Otp { pin: Some("12 4".into()), ..rfc_otp() };
    assert_eq!(token.fit("12 4755-224", at_step(0)), Fit::Good { step: 0 });
    for wrong in ["755224", "12 5755224", "124755224", "12 é", ""] {
        assert_eq!(token.fit(wrong, at_step(0)), Fit::No, "{wrong}");
    }
}

#[test]
fn drift_is_learned_up_to_a_cap_and_a_mended_clock_still_works() {
    let codes = oathtool(2000);
    let mut device = rfc_otp();
    for lag in 1..=11 {
        assert!(accepts(&mut device, &codes[lag * 100 - lag], at_step(lag as u64 * 100)));
    }
    assert_eq!(device.drift, -MOST_LEARNED_DRIFT);
    assert!(!accepts(&mut device, &codes[1200 - 12], at_step(1200)));
    assert!(accepts(&mut device, &codes[1200], at_step(1200)));
    assert_eq!(device.drift, 0);
}

#[test]
fn resync_clears_a_mark_in_the_future_and_revives_no_used_code() {
    let mut device = rfc_otp();
    assert!(accepts(&mut device, CODES[8], at_step(8)));
    assert_eq!(device.fit(CODES[2], at_step(2)), Fit::FutureMark { seconds: 180 });

    let step = device.find_pair([CODES[1], CODES[2]], at_step(2)).unwrap();
    device.resync(step, at_step(2)).unwrap();
    assert_eq!(device.fit(CODES[2], at_step(2)), Fit::Used);
    assert!(accepts(&mut device, CODES[3], at_step(3)));
    assert_eq!(device.fit(CODES[8], at_step(8)), Fit::Used);
}

#[test]
fn resync_does_not_lower_a_mark_that_is_not_in_the_future() {
    let mut device = rfc_otp();
    assert!(accepts(&mut device, CODES[8], at_step(8)));
    assert_eq!(device.resync(2, at_step(8)), Err(ResyncError::Spent));
    let apart = device.find_pair([CODES[1], CODES[3]], at_step(8));
    assert_eq!(apart, Err(ResyncError::NotFound));
}

#[test]
fn an_older_code_of_a_device_that_runs_ahead_is_just_spent() {
    let codes = oathtool(200);
    let mut device = rfc_otp();
    device.resync(120, at_step(20)).unwrap();
    assert!(accepts(&mut device, &codes[130], at_step(30)));
    assert_eq!(device.fit(&codes[129], at_step(30)), Fit::Used);
    for older in [129, 125, 100] {
        assert_eq!(device.resync(older, at_step(30)), Err(ResyncError::Spent));
    }
}

#[test]
fn resync_clears_a_drift_that_came_from_a_wrong_clock() {
    let codes = oathtool(2000);
    // The drift, the host's step when it was taken, and the device's once all is corrected at 500.
    for (drift, then, corrected) in [(5, 500, 500), (100, 500, 504), (100, 500, 490), (5, 900, 505)]
    {
        let mut device = rfc_otp();
        device.resync(then + drift, at_step(then)).unwrap();
        let fit = device.fit(&codes[500], at_step(500));
        assert!(matches!(fit, Fit::FutureMark { .. }), "{fit:?}");
        device.resync(corrected as u64, at_step(500)).unwrap();
        assert!(accepts(&mut device, &codes[corrected + 1], at_step(501)));
    }
}

#[test]
fn a_wrong_clock_is_measured_and_a_resynced_drift_is_kept() {
    let mut device = rfc_otp();
    assert_eq!(device.wrong_clock(CODES[0], at_step(120)), Some(-3600));
    device.resync(1, at_step(121)).unwrap();
    assert!(accepts(&mut device, CODES[2], at_step(122)));
    assert_eq!(device.drift, -120);
}

#[test]
fn no_code_passes_twice_whatever_the_clock_does() {
    let moves = prop::collection::vec((0..10usize, 0..10u64, any::<bool>()), 0..8);
    proptest!(seeded(256), |(moves in moves)| {
        let mut device = rfc_otp();
        let mut passed = std::collections::HashSet::new();
        for (step, clock, resync) in moves {
            if resync {
                let _ = device.resync(step as u64, at_step(clock));
            } else if accepts(&mut device, CODES[step], at_step(clock)) {
                prop_assert!(passed.insert(step));
            }
        }
    });
}

#[test]
fn a_wrong_clock_is_looked_for_a_day_away_with_the_right_pin_and_resync_looks_a_week() {
    let day = 24 * 120;
    let token = Otp { pin: Some("4711".into()), ..rfc_otp() };
    assert_eq!(token.wrong_clock("4711755224", at_step(day + 120)), Some(-25 * 3600));
    assert_eq!(token.wrong_clock("4711755224", at_step(day + 121)), None);
    assert_eq!(token.wrong_clock("4712755224", at_step(10)), None);
    let find = |step| token.find_pair([CODES[0], CODES[1]], at_step(step));
    assert_eq!([7 * day, 7 * day + 1].map(find), [Ok(1), Err(ResyncError::NotFound)]);
}

#[test]
fn every_disclosed_code_is_void_until_its_time_is_over_and_no_more_are_disclosed_than_fit() {
    let mut device = rfc_otp();
    for step in [2, 2].into_iter().chain(3..66) {
        assert!(device.disclose(step * 30, at_step(0)));
    }
    assert!(!device.disclose(66 * 30, at_step(0)));
    assert_eq!(device.disclosed, Vec::from_iter(2..66));
    assert!(device.disclose(-60, at_step(4)));
    assert_eq!(device.disclosed, Vec::from_iter(3..66));
}

#[test]
fn a_merge_spends_what_either_side_has_spent_and_keeps_the_later_drift() {
    let spent = |next, drift, used: &[u64], disclosed: &[u64]| Otp {
        next,
        drift,
        used: used.into(),
        disclosed: disclosed.into(),
        ..rfc_otp()
    };
    let (early, late) = (spent(3, 1, &[1, 2], &[7, 8]), spent(5, 2, &[2, 4], &[8, 9]));
    for (mut merged, other) in [(early.clone(), &late), (late.clone(), &early)] {
        merged.merge(other);
        merged.merge(&spent(5, 3, &[], &[]));
        merged.used.sort();
        merged.disclosed.sort();
        assert_eq!((merged.next, merged.drift), (5, 2));
        assert_eq!((merged.used, merged.disclosed), (vec![1, 2, 4], vec![7, 8, 9]));
    }
    let mut full = spent(30, 0, &Vec::from_iter(10..26), &[]);
    full.merge(&early);
    assert_eq!(full.used.len(), REMEMBERED_STEPS);
}

#[test]
fn a_guard_is_in_the_future_only_beyond_the_window_and_resync_may_go_on_from_it() {
    let guarded = |next| Otp { next, ..rfc_otp() };
    assert_eq!(guarded(4).fit(CODES[2], at_step(2)), Fit::Used);
    assert_eq!(guarded(5).fit(CODES[2], at_step(2)), Fit::FutureMark { seconds: 60 });
    assert_eq!(guarded(4).resync(4, at_step(4)), Ok(()));
}
