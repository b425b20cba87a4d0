//! Logins that register and deregister devices.

use std::process::Command;

use super::*;
use crate::account::Invitation;

const REGISTER: &str = "action = 'register'";

/// What an app shows at the epoch for the key in a prompt, or else `other`.
fn phone(prompt: &str, other: &str) -> String {
    let key = prompt.lines().find_map(|line| Some(line.split_once("ey: ")?.1));
    let Some(key) = key else {
        return other.into();
    };
    let oathtool = Command::new("oathtool").args(["--base32", key]).output();
    let code = oathtool.expect("oathtool is installed").stdout;
    String::from_utf8(code).unwrap().trim().into()
}

impl Bench {
    fn register(&self, other_answers: &str) -> Next {
        self.converse(&ROOT, claims("alice"), |prompt| phone(prompt, other_answers))
    }

    fn invite(&self) -> String {
        let (code, shown) = CodeSet::generate(1).unwrap();
        let expires = jiff::Timestamp::from_second(20).unwrap();
        self.edit("alice", |it| it.set_invitation(Some(Invitation { code, expires })));
        shown[0].expose().into()
    }
}

#[test]
fn a_device_and_its_recovery_codes_count_once_the_ticket_is_confirmed() {
    let bench = Bench::new("unenrolled = 'enroll'");
    let passed = bench.register("");
    assert_eq!(bench.last_event().reason.unwrap().as_str(), "registered");
    assert!(!bench.account("alice").accepts_codes());
    assert!(bench.confirm(&passed, "alice"));
    let event = bench.last_event().to_string();
    assert!(
        event.starts_with("enroll ")
            && event.ends_with(r#"device="default" actor="alice at login""#)
    );
    let account = bench.account("alice");
    assert_eq!((account.devices.len(), account.recovery_codes_left()), (1, 10));
}

#[test]
fn the_new_key_must_be_confirmed_within_three_tries() {
    for (typos, passes) in [(2, true), (3, false)] {
        let (bench, mut tries) = (Bench::new("unenrolled = 'enroll'"), 0..);
        let next = bench.converse(&ROOT, claims("alice"), |prompt| {
            if tries.next() < Some(typos) { "typo".into() } else { phone(prompt, "") }
        });
        assert_eq!(is_pass(&next), passes);
    }
}

#[test]
fn a_device_that_the_account_gains_meanwhile_voids_a_registration() {
    let bench = Bench::new("unenrolled = 'enroll'");
    let passed = bench.register("");
    let at_the_prompt = bench.converse(&ROOT, claims("alice"), |prompt| {
        bench.enroll("alice");
        phone(prompt, "")
    });
    assert!(at_the_prompt == Next::Refuse && !bench.confirm(&passed, "alice"));
    assert_eq!(bench.account("alice").devices.len(), 1);
}

#[test]
fn an_invited_user_registers_with_the_invitation_and_with_nothing_else() {
    for (policy, on_enter) in
        [("deny", Next::Refuse), ("enroll", Next::Refuse), ("allow", Next::Exempt)]
    {
        let bench = Bench::new(&format!("unenrolled = '{policy}'"));
        let replaced = bench.register(&bench.invite());
        let invitation = bench.invite();
        assert_eq!(bench.last_event().reason.unwrap().as_str(), "registered");
        assert!(!bench.confirm(&replaced, "alice"));
        assert!(bench.register("wrong") == Next::Refuse, "{policy}");
        assert!(bench.register("") == on_enter, "{policy}");
        assert!(bench.confirm(&bench.register(&invitation), "alice"));
    }
}

#[test]
fn an_invitation_ends_on_time_and_no_handlers_can_be_declined() {
    let bench = Bench::new("");
    let invitation = bench.invite();
    let registering = handler("when = { device_registered = false }", &[REGISTER], &[]);
    assert!(bench.configure(&format!("unenrolled = 'allow'\n{registering}")));
    assert!(bench.register("") == Next::Refuse);
    assert!(bench.configure(""));
    bench.clock.advance(20);
    assert!(bench.register(&invitation) == Next::Refuse);
}

#[test]
fn only_a_real_login_of_a_privileged_caller_registers() {
    let by_handler = handler("when = { device_registered = false }", &[REGISTER], &[]);
    for (config, reason) in
        [("unenrolled = 'enroll'", "no-device"), ("", "no-device"), (&by_handler, "not-permitted")]
    {
        let bench = Bench::new(config);
        let invitation = if config.is_empty() { bench.invite() } else { "1".into() };
        let trial = Claims { is_try: true, ..claims("alice") };
        for (caller, claims) in [(alice(), claims("alice")), (ROOT, trial)] {
            assert!(bench.converse(&caller, claims, |it| phone(it, &invitation)) == Next::Refuse);
            assert_eq!(bench.last_event().reason.unwrap().as_str(), reason);
        }
    }
}

#[test]
fn verify_replaces_a_device_only_in_a_login_that_may_register() {
    let verify = [DEVICE, "action = 'deregister', device = 'phone'", REGISTER];
    let bench = Bench::new(&handler("", &[DEVICE], &verify));
    bench.enroll("alice");
    let one_prompt = Claims { one_prompt: true, ..claims("alice") };
    let next = bench.converse(&ROOT, one_prompt, |_| CODES[0].into());
    assert!(matches!(next, Next::Pass { ticket: None, .. }));
    assert!(bench.confirm(&bench.register(CODES[1]), "alice"));
    let names: Vec<String> = bench.account("alice").devices.into_iter().map(|it| it.name).collect();
    assert_eq!(names, ["default"]);
}

#[test]
fn changes_to_several_accounts_each_reach_their_own() {
    let verify = [DEVICE, "action = 'deregister', for_user = 'bob'"];
    let bench = Bench::new(&handler("remember = '1h'", &[DEVICE], &verify));
    bench.enroll("alice");
    bench.enroll("bob");
    assert!(bench.confirm(&bench.login("alice", CODES[0]), "alice"));
    assert!(bench.account("alice").is_enrolled() && !bench.account("bob").is_enrolled());
    assert_eq!(bench.reason(""), "remembered");
    let registry = &bench.daemon.running().unwrap().registry;
    let log = registry.log(&Log::default()).unwrap().events;
    assert_eq!((log[1].kind.as_str(), log[1].user.as_deref()), ("remove", Some("bob")));
}

#[test]
fn a_display_gets_the_key_without_a_qr_code_and_no_text_that_freezes_a_greeter() {
    let on_a_display = || Claims { tty: ":0".into(), ..claims("alice") };
    let bench = Bench::new("unenrolled = 'enroll'");
    assert!(bench.shown(claims("alice"), "").contains('█'));
    let (next, shown) = bench.talk(&ROOT, on_a_display(), |prompt| phone(prompt, ""));
    assert!(is_pass(&next) && shown.is_ascii() && shown.ends_with("saved them: "));

    let long = format!("action = 'allow', message = '{}'", "é".repeat(600));
    assert!(bench.configure(&handler("", &[&long], &[])));
    assert_eq!(bench.shown(on_a_display(), "").len(), 900);
}

#[test]
fn whoever_types_the_key_is_told_of_settings_that_are_not_the_usual_ones() {
    for (template, told) in [("window = 2", false), ("period = '1m'", true)] {
        let bench = Bench::new(&format!(
            "unenrolled = 'enroll'\n[[template]]\nname = 'default'\n{template}"
        ));
        for tty in [":0", "ssh"] {
            let shown = bench.shown(Claims { tty: tty.into(), ..claims("alice") }, "");
            assert_eq!(shown.contains("Set the app to"), told);
            assert_eq!(shown.contains("SHA1, 6 digits and 60 seconds"), told);
        }
    }
}
