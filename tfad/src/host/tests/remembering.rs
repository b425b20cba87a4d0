//! Tickets, and the exemptions that they confirm.

use super::*;

const REMEMBERING: &str = r#"
    [[handler]]
    name = "remembering"
    remember = "1h"
    prepare = [{ action = "device" }]
    verify = [{ action = "device" }]
"#;

#[test]
fn a_ticket_holds_once_briefly_and_for_its_own_user() {
    let bench = Bench::new(REMEMBERING);
    bench.enroll("alice");
    assert!(!bench.confirm(&bench.login("alice", CODES[0]), "bob"));

    let late = bench.login("alice", CODES[1]);
    bench.clock.advance(120);
    assert!(!bench.confirm(&late, "alice"));

    let timely = bench.login("alice", CODES[4]);
    bench.clock.advance(119);
    assert!(bench.confirm(&timely, "alice"));
    assert!(!bench.confirm(&timely, "alice"));
}

#[test]
fn a_ticket_that_is_never_confirmed_is_logged() {
    let bench = Bench::new(REMEMBERING);
    bench.enroll("alice");
    assert!(is_pass(&bench.login("alice", CODES[0])));
    bench.clock.advance(120);
    bench.daemon.host.tickets.expire(&bench.daemon.host);
    tfa_tests::wait_until("it is stored", || bench.last_event().kind == EventKind::Lapse);
    assert!(bench.last_event().detail.unwrap().contains("never told how the login ended"));
    assert!(bench.login("alice", "") == Next::Refuse);
}

#[test]
fn an_exemption_by_remember_ends_on_time() {
    let bench = Bench::new(REMEMBERING);
    bench.enroll("alice");
    assert!(bench.confirm(&bench.login("alice", CODES[0]), "alice"));
    bench.clock.advance(3599);
    assert!(bench.login("alice", "") == Next::Exempt);
    bench.clock.advance(1);
    assert!(bench.login("alice", "") == Next::Refuse);
}

#[test]
fn forgetting_also_voids_an_exemption_that_still_waits_for_its_outcome() {
    let bench = Bench::new(REMEMBERING);
    bench.enroll("alice");
    let passed = bench.login("alice", CODES[0]);
    bench.edit("alice", Account::forget);
    assert!(bench.confirm(&passed, "alice"));
    assert!(bench.login("alice", "") == Next::Refuse);
}

#[test]
fn a_ticket_holds_only_for_the_caller_that_got_it() {
    let bench = Bench::new(REMEMBERING);
    bench.enroll("alice");
    let Next::Pass { ticket, .. } = bench.login("alice", CODES[0]) else { panic!() };
    let tickets = &bench.daemon.host.tickets;
    assert!(tickets.confirm(&bench.daemon.host, &alice(), &ticket.unwrap(), "alice").is_err());
}

#[test]
fn a_ticket_follows_the_name_that_login_or_sudo_gives_the_first_module() {
    let sudo = Claims { ruser: "alice".into(), ..claims("alice") };
    let su = Claims { ruser: "bob".into(), ..claims("alice") };
    for (claims, user, holds) in [
        (claims("ALICE"), "ALICE", true),
        (claims("ALICE"), "alice", true),
        (sudo, "root", true),
        (su, "root", false),
    ] {
        let bench = Bench::new(REMEMBERING);
        bench.enroll("alice");
        let passed = bench.converse(&ROOT, claims, |_| CODES[0].into());
        assert_eq!(bench.confirm(&passed, user), holds, "{user}");
    }
}

#[test]
fn an_exemption_holds_only_where_it_was_earned() {
    let on_a_terminal = || Claims {
        rhost: String::new(),
        session: "1@1".into(),
        tty: "pts/1".into(),
        ..claims("alice")
    };
    let changes: [fn(&mut Claims); 4] = [
        |it| it.service = "su".into(),
        |it| it.ruser = "bob".into(),
        |it| it.rhost = "192.0.2.2".into(),
        |it| it.is_try = true,
    ];
    for place in [claims("alice"), on_a_terminal()] {
        let bench = Bench::new(REMEMBERING);
        bench.enroll("alice");
        let login = |claims, code: &str| bench.converse(&ROOT, claims, |_| code.into());
        assert!(bench.confirm(&login(place.clone(), CODES[0]), "alice"));
        assert!(login(place.clone(), "") == Next::Exempt);
        for change in changes {
            let mut elsewhere = place.clone();
            change(&mut elsewhere);
            assert!(login(elsewhere, "") == Next::Refuse);
        }
        assert!(login(Claims { tty: "pts/2".into(), ..on_a_terminal() }, "") == Next::Refuse);
        assert!(bench.converse(&alice(), place, |_| String::new()) == Next::Refuse);
    }
}

#[test]
fn an_exemption_lasts_for_the_shorter_of_its_own_time_and_the_handlers() {
    for (now_lasts, ends) in [("10m", 600), ("2h", 3600)] {
        let bench = Bench::new(REMEMBERING);
        bench.enroll("alice");
        assert!(bench.confirm(&bench.login("alice", CODES[0]), "alice"));
        assert!(bench.configure(&REMEMBERING.replace("1h", now_lasts)));
        bench.clock.advance(ends - 1);
        assert!(bench.login("alice", "") == Next::Exempt);
        bench.clock.advance(1);
        assert!(bench.login("alice", "") == Next::Refuse);
    }
}

#[test]
fn an_exemption_ends_with_the_device_of_whoever_vouched_for_it() {
    let bench = Bench::new(&handler(
        "remember = '1h'",
        &["action = 'device', for_user = 'bob'"],
        &[DEVICE],
    ));
    bench.enroll("bob");
    assert!(bench.confirm(&bench.login("alice", CODES[0]), "alice"));
    assert_eq!(bench.reason(""), "remembered");
    bench.edit("bob", |account| drop(account.remove_devices(None)));
    assert!(bench.login("alice", "") == Next::Refuse);
}

#[test]
fn only_a_caller_that_may_verify_anyone_logs_a_session() {
    let bench = Bench::new("");
    assert!(!bench.daemon.host.log_session(&alice(), claims("alice")));
    assert!(!bench.daemon.host.log_session(&ROOT, claims(&"a".repeat(256))));
    assert!(bench.daemon.host.log_session(&ROOT, claims("ALICE")));
    let Event { kind, user, .. } = bench.last_event();
    assert_eq!([kind.as_str(), &user.unwrap()], ["session", "alice"]);
}
