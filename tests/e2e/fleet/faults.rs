//! A database that fails. Unenrolled users are exempt here, so "not enrolled" would show.

use tfa_tests::postgres::{Mishap, Proxy};
use tfa_tests::{Device, Postgres, Rig, Status};

use super::{ALLOW, joining, store};

fn host_at(url: &str) -> (Rig, Device) {
    let host = Rig::with_config(&(ALLOW.to_owned() + &store(url)));
    host.wait_until_ready();
    let phone = host.enroll("alice");
    (host, phone)
}

/// The daemon's own verdict, and not the module's after it gave up waiting.
#[track_caller]
fn assert_out_of_order(outcome: &tfa_tests::Outcome) {
    assert_eq!(outcome.status, Status::AuthinfoUnavail);
    assert!(outcome.told("out of order"), "{outcome:?}");
}

#[test]
fn logins_are_unavailable_while_the_database_is_down_and_resume_with_it() {
    let database = Postgres::start();
    let (host, phone) = host_at(&database.url());
    let code = phone.code();
    assert_eq!(host.login("alice", &code), Status::Success);
    database.crash();
    assert_out_of_order(&host.pam("alice").answers(&[]));
    assert_out_of_order(&host.pam("bob").answers(&[]));
    host.tfactl(&["registered", "alice"]).exits(3);
    host.tfactl(&["status"]).exits(3).says("Connection refused");

    database.start_again();
    assert_eq!(host.login("alice", &code), Status::AuthErr);
    // No login pays for finding out that a kept connection is dead.
    database.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'tfad'");
    assert_eq!(host.login("alice", &phone.next_code()), Status::Success);
}

#[test]
fn a_hung_database_ends_every_waiting_login_before_the_module_gives_up() {
    let database = Postgres::start();
    let proxy = Proxy::before(&database);
    let (host, phone) = host_at(&proxy.url());
    let mut at_the_prompt = host.pam("alice").begin();
    at_the_prompt.prompt();
    proxy.cause(Mishap::Hang);
    at_the_prompt.answer(phone.code());
    let crowd: Vec<_> = (0..24).map(|_| host.pam("bob").begin()).collect();
    for mut login in crowd.into_iter().chain([at_the_prompt]) {
        assert_out_of_order(&login.finish());
    }
    host.expect_log("no answer in time");
    proxy.mend();
    assert_eq!(host.login("alice", &phone.code()), Status::Success);
}

#[test]
fn a_read_only_database_decides_no_login() {
    let database = Postgres::start();
    let (host, phone) = host_at(&database.url());
    let mut open = host.pam("alice").begin();
    open.prompt();
    database.set("default_transaction_read_only", "on");
    open.answer(phone.code());
    assert_out_of_order(&open.finish());
    assert_out_of_order(&host.pam("bob").answers(&[]));
    host.tfactl(&["status"]).exits(3).says("read-only");
}

#[test]
fn tables_that_vanish_are_a_lost_registry_and_not_an_empty_one() {
    let database = Postgres::start();
    let (host, _) = host_at(&database.url());
    database.sql("DROP TABLE tfa_registry, tfa_record, tfa_audit");
    assert_out_of_order(&host.pam("alice").answers(&[]));
    host.tfactl(&["status"]).exits(3).says("registry is gone");
    host.tfactl(&["init"]).ok();
    assert_eq!(host.pam("alice").answers(&[]).status, Status::Ignore);
}

#[test]
fn a_commit_of_unknown_outcome_passes_no_login() {
    let database = Postgres::start();
    let proxy = Proxy::before(&database);
    let (cut_off, phone) = host_at(&proxy.url());
    let other = joining(&cut_off, &database.section());
    let mishaps = [
        (Mishap::CutBeforeCommit, Status::Success),
        (Mishap::CutAfterCommit, Status::AuthErr),
        // The server must free the account's lock by itself.
        (Mishap::VanishBeforeCommit, Status::Success),
    ];
    for ((mishap, afterwards), code) in mishaps.into_iter().zip(&phone.recovery_codes) {
        proxy.cause(mishap);
        assert_out_of_order(&cut_off.pam("alice").answers(&[code]));
        assert_eq!(other.login("alice", code), afterwards, "{mishap:?}");
    }
}

#[test]
fn a_commit_that_no_standby_confirmed_passes_no_login() {
    let database = Postgres::start();
    let (host, phone) = host_at(&database.url());
    database.sql("ALTER ROLE tfad SET synchronous_commit = off");
    database.synchronous_standby().crash();
    host.restart();
    let mut login = host.pam("alice").begin();
    login.prompt();
    login.answer(phone.code());
    let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    tfa_tests::wait_until("the commit waits", || database.sql(cancel) == "t");
    assert_out_of_order(&login.finish());
    host.expect_log("the commit is in doubt");
}

#[test]
fn after_a_failover_logins_resume_without_a_restart_and_no_code_passes_twice() {
    let primary = Postgres::start();
    let standby = primary.synchronous_standby();
    let (first, phone) = host_at(&Postgres::url_for(&[primary.port(), standby.port()]));
    let reversed = Postgres::url_for(&[standby.port(), primary.port()]);
    let second = joining(&first, &(ALLOW.to_owned() + &store(&reversed)));
    let spent = [phone.code(), phone.recovery_codes[0].clone()];
    assert_eq!(first.login("alice", &spent[0]), Status::Success);
    assert_eq!(second.login("alice", &spent[1]), Status::Success);
    assert!(!first.tfactl(&["status"]).ok().stdout.contains("Problem"));
    primary.set("synchronous_standby_names", "");
    first.tfactl(&["status"]).ok().says("no synchronous standby");

    primary.crash();
    assert_out_of_order(&second.pam("bob").answers(&[]));
    standby.promote();
    for host in [&first, &second] {
        for code in &spent {
            assert_eq!(host.login("alice", code), Status::AuthErr);
        }
        host.tfactl(&["status"]).ok().says(&format!(":{}/tfad", standby.port()));
    }
    assert_eq!(first.login("alice", &phone.next_code()), Status::Success);
    assert_eq!(second.login("alice", &phone.recovery_codes[1]), Status::Success);
}

#[test]
fn a_hung_server_is_passed_over_for_one_that_answers() {
    let database = Postgres::start();
    let proxy = Proxy::before(&database);
    let url = Postgres::url_for(&[proxy.port(), database.port()]) + "&sslmode=disable";
    let (host, phone) = host_at(&url);
    proxy.cause(Mishap::Hang);
    assert_eq!(host.login("alice", &phone.code()), Status::Success);
}

#[test]
#[ignore = "needs root"]
fn the_daemon_starts_without_its_database_and_the_override_works() {
    let database = Postgres::start();
    let proxy = Proxy::before(&database);
    let (host, _) = host_at(&proxy.url());
    let start_and_get_in = || {
        host.restart();
        let file = host.write("state/backup/skip_tfa_for_alice", "");
        assert_eq!(host.login("alice", "safe-mode"), Status::Success);
        assert!(!file.exists());
    };
    proxy.cause(Mishap::Hang);
    start_and_get_in();
    database.crash();
    start_and_get_in();
    assert_out_of_order(&host.pam("alice").answers(&[]));
    host.expect_log("reason=override");
}
