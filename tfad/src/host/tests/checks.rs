//! What each check counts, spends, logs and tells.

use super::*;
use crate::account::device::Device;

const WEBHOOK: &str = "action = 'webhook', url = 'https://example.org/'";

fn give_a_scratch_code(account: &mut Account) {
    let codes = account.scratch.insert(CodeSet::empty().unwrap());
    codes.add("11112222");
}

#[test]
fn each_kind_of_answer_has_its_reason_and_only_a_wrong_one_is_a_guess() {
    let bench = Bench::new("");
    assert_eq!(bench.reason("000000"), "no-device");
    bench.enroll("alice");
    let recovery = bench.give_recovery_codes("alice", 1).remove(0);
    bench.edit("alice", give_a_scratch_code);
    for (answer, reason) in [
        ("", "empty-answer"),
        ("1\0", "bad-answer"),
        (CODES[0], "code"),
        (CODES[0], "used-code"),
        (&recovery, "recovery-code"),
        (&recovery, "used-code"),
        ("11112222", "scratch-code"),
        ("11112222", "used-code"),
    ] {
        assert_eq!(bench.reason(answer), reason);
        assert_eq!(bench.account("alice").throttle.failures(), 0, "{reason}");
    }
    bench.edit("alice", |it| it.devices[0].otp().next = 9);
    assert_eq!(bench.reason(CODES[1]), "future-mark");
    assert!(bench.last_event().detail.unwrap().contains("4m in the future"));
    assert_eq!(bench.reason("000000"), "wrong-code");
    assert_eq!(bench.account("alice").throttle.failures(), 1);
}

#[test]
fn the_codes_that_are_left_pass_without_a_device_and_recovery_codes_during_a_wait() {
    let bench = Bench::new("[throttle]\nfree_attempts = 1");
    bench.edit("alice", give_a_scratch_code);
    assert_eq!(bench.reason("000000"), "wrong-code");
    assert_eq!(bench.reason("11112222"), "throttled");
    bench.clock.advance(30);
    assert_eq!(bench.reason("11112222"), "scratch-code");

    let recovery = bench.give_recovery_codes("alice", 1).remove(0);
    assert_eq!(bench.reason("000000"), "wrong-code");
    assert!(bench.shown(claims("alice"), "1").ends_with("Wait 30s, or use a recovery code."));
    assert_eq!(bench.reason(&recovery), "recovery-code");
}

#[test]
fn a_disabled_or_expired_device_passes_nobody_and_the_log_says_which() {
    type Mishap = fn(&mut Device);
    let mishaps: [(Mishap, &str); 2] = [
        (|it| it.enabled = false, "disabled"),
        (|it| it.expires = Some(jiff::Timestamp::UNIX_EPOCH), "expired"),
    ];
    for (mishap, cause) in mishaps {
        let bench = Bench::new("unenrolled = 'allow'");
        bench.enroll("alice");
        bench.edit("alice", |it| mishap(&mut it.devices[0]));
        assert!(bench.login("alice", CODES[0]) == Next::Refuse);
        assert!(bench.last_event().detail.unwrap().contains(cause));
    }
}

#[test]
fn a_device_works_until_it_expires() {
    let bench = Bench::new("");
    bench.enroll("alice");
    bench.edit("alice", |it| it.devices[0].expires = jiff::Timestamp::from_second(1).ok());
    assert_eq!(bench.reason(CODES[0]), "code");
}

#[test]
fn the_user_of_a_counter_is_not_told_to_wait() {
    let bench = Bench::new("");
    bench.enroll("alice");
    assert!(is_pass(&bench.login("alice", CODES[0])));
    assert!(bench.shown(claims("alice"), CODES[0]).contains("wait for the next code"));
    bench.edit("alice", |it| {
        it.devices[0].otp().moves_by = crate::account::otp::MovingFactor::Counter
    });
    assert!(bench.shown(claims("alice"), CODES[0]).contains("make the next code"));
}

#[test]
fn the_owner_hears_of_wrong_codes_once_at_a_login_that_shows_messages() {
    let bench = Bench::new("");
    bench.enroll("alice");
    let codes = bench.give_recovery_codes("alice", 10);
    bench.login("alice", "000000");
    for (code, unseen) in codes.iter().zip([
        Claims { silent: true, ..claims("alice") },
        Claims { one_prompt: true, ..claims("alice") },
        Claims { is_try: true, ..claims("alice") },
    ]) {
        assert!(!bench.shown(unseen, code).contains("wrong code"));
    }
    let shown = bench.shown(claims("alice"), &codes[3]);
    assert!(shown.contains("1 wrong code since") && shown.ends_with("6 recovery codes left."));
    assert_eq!(bench.shown(claims("alice"), CODES[0]), "Verification code: ");
    bench.give_recovery_codes("alice", 3);
    assert!(bench.shown(claims("alice"), CODES[1]).contains("3 recovery codes left. An admin"));
}

#[test]
fn with_one_prompt_the_code_is_the_end_of_the_answer_and_its_length_is_told() {
    let bench = Bench::new("");
    bench.enroll("alice");
    let recovery = bench.give_recovery_codes("alice", 1).remove(0);
    bench.edit("alice", |it| {
        it.devices[0].otp().pin = Some("4711".into());
        give_a_scratch_code(it);
    });
    assert_eq!(bench.account("alice").code_lengths(), [10, 8, 20]);
    assert_eq!(Account::default().code_lengths(), [6, 20]);
    for (code, length) in [(&*format!("4711{}", CODES[0]), 10), ("11112222", 8), (&recovery, 20)] {
        let claims = Claims { one_prompt: true, ..claims("alice") };
        let next = bench.converse(&ROOT, claims, |_| format!("2024{code}"));
        assert!(next == Next::Pass { ticket: None, digits: Some(length) }, "{code}");
    }
}

#[test]
fn spaces_matter_in_a_word_and_not_in_a_generated_code() {
    let generate = "action = 'generate', field = 'f'";
    let tell = "action = 'ask', message = '{storage.f}'";
    for (prepare, passes) in [(&[generate, tell][..], true), (&[generate, SET, tell], false)] {
        let bench = Bench::new(&handler("", prepare, &[COMPARE]));
        assert_eq!(bench.reason(""), "empty-answer");
        let next = bench.converse(&ROOT, claims("alice"), |code| format!("{code} "));
        assert_eq!(is_pass(&next), passes);
    }
}

#[test]
fn a_pass_is_logged_once_and_only_when_every_check_has_held() {
    let bobs = "action = 'device', for_user = 'bob'";
    let say = "action = 'say', message = 'Welcome'";
    for verify in [&[DEVICE][..], &[DEVICE, say], &[DEVICE, bobs], &[DEVICE, "action = 'deny'"]] {
        let bench = Bench::new(&handler("", &[DEVICE], verify));
        bench.enroll("alice");
        bench.enroll("bob");
        bench.login("alice", "000000");
        let (next, shown) = bench.talk(&ROOT, claims("alice"), |_| CODES[0].into());
        assert_eq!(shown.contains("Welcome"), verify.contains(&say));

        let registry = &bench.daemon.running().unwrap().registry;
        let log = registry.log(&Log::default()).unwrap().events;
        let passed = log[1].verdict == Some(Verdict::Pass);
        assert_eq!((log.len(), passed), (2, is_pass(&next)), "{verify:?}");
        assert_eq!(log[1].detail.as_deref() == Some("for_user bob"), verify.contains(&bobs));
        assert_eq!(bench.account("alice").throttle.failures(), u32::from(!passed));
    }
}

#[test]
fn sends_are_limited_and_a_login_that_passes_gets_them_back() {
    let sending = handler("", &[SET, WEBHOOK, ASK], &[COMPARE]);
    let bench = Bench::new(&format!("[throttle]\nsends_per_hour = 1\n{sending}"));
    let reasons = ["word", "word", "wrong", "word"].map(|answer| bench.reason(answer));
    assert_eq!(reasons, ["verified", "verified", "wrong-answer", "send-limit"]);
}

#[test]
fn nothing_is_sent_or_asked_for_a_login_that_could_not_pass() {
    let limits = "[throttle]\nfree_attempts = 1\nsends_per_hour = 2\n";
    let bench = Bench::new(&format!("{limits}{}", handler("", &[SET, WEBHOOK, ASK], &[COMPARE])));
    let one_prompt = || Claims { one_prompt: true, ..claims("alice") };
    for _ in 0..2 {
        assert_eq!(bench.shown(one_prompt(), "word"), "");
    }
    assert_eq!(bench.reason("wrong"), "wrong-answer");
    assert_eq!(bench.shown(claims("alice"), "word"), "Too many wrong answers. Wait 30s.");

    assert!(bench.configure(&format!("{limits}{}", handler("", &[ALLOW], &[]))));
    assert!(bench.converse(&ROOT, one_prompt(), |_| String::new()) == Next::Exempt);
    assert_eq!(bench.reason(""), "allowed");
}

#[test]
fn each_action_does_its_part_and_names_its_outcome() {
    let smtp = "[smtp]\nhost = 'localhost'\nfrom = 'a@example.org'\n";
    let email = "action = 'email', to = 'a@example.org', subject = 's', body = 'b'";
    let (program, gateway) = ("action = 'exec', command = ['/ask']", VERIFY[4].0);
    for (prepare, verify, answer, reason) in [
        (&["action = 'deny'"][..], &[][..], "", "denied"),
        (&[SET, email, ASK], &[COMPARE], "word", "verified"),
        (&[program], &[program], OUTSIDE_ANSWER, "verified"),
        (&[ASK], &[gateway], OUTSIDE_ANSWER, "verified"),
        (&[ASK], &[gateway], "wrong", "wrong-answer"),
    ] {
        let bench = Bench::new(&(smtp.to_owned() + &handler("", prepare, verify)));
        assert_eq!(bench.reason(answer), reason, "{prepare:?}");
    }
}

#[test]
fn with_one_prompt_no_check_but_a_devices_gets_the_end_of_the_password() {
    let bench = Bench::new(&handler("", &[SET, DEVICE], &[COMPARE]));
    let claims = Claims { one_prompt: true, ..claims("alice") };
    assert!(bench.converse(&ROOT, claims, |_| "word".into()) == Next::Refuse);
}

#[test]
fn sends_come_back_to_the_user_when_anothers_device_passes() {
    let sending = handler("", &[WEBHOOK, "action = 'device', for_user = 'bob'"], &[DEVICE]);
    let bench = Bench::new(&format!("[throttle]\nsends_per_hour = 1\n{sending}"));
    bench.enroll("bob");
    assert_eq!([CODES[0], CODES[1]].map(|code| bench.reason(code)), ["code"; 2]);
}

#[test]
fn the_log_has_all_that_is_known_of_a_login() {
    let bench = Bench::new("");
    bench.enroll("alice");
    let su = || Claims { ruser: "bob".into(), tty: "pts/1".into(), ..claims("ALICE") };
    bench.shown(su(), CODES[0]);
    assert_eq!(
        bench.last_event().to_string(),
        r#"login pass reason=code rhost="192.0.2.1" user="alice" service="sshd" ruser="bob" tty="pts/1" device="phone""#
    );
    bench.login("nobody", "");
    assert_eq!(bench.last_event().user.unwrap(), "nobody");
}

#[test]
fn the_codes_that_replace_scratch_codes_end_them() {
    let bench = Bench::new("");
    bench.edit("alice", give_a_scratch_code);
    bench.give_recovery_codes("alice", 1);
    assert_eq!(bench.reason("11112222"), "used-code");
}
