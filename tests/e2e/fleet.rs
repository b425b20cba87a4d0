//! Several daemons on one real PostgreSQL.

mod connections;
mod faults;
mod local_accounts;
mod moving;

use std::thread;

use tfa_tests::postgres::Bouncer;
use tfa_tests::{Postgres, Rig, Status, race, unix_time};

const ALLOW: &str = "unenrolled = 'allow'\n";
const CLOCK_WARNING: &str = "ahead of the database's";

fn store(url: &str) -> String {
    format!("\n[store]\nurl = '{url}'\n")
}

fn two_hosts(config: &str) -> (Postgres, Rig, Rig) {
    let database = Postgres::start();
    let first = database.first_host(config);
    let second = database.host_joining(&first, config);
    (database, first, second)
}

fn one_host_an_hour_ahead() -> (Postgres, Rig, Rig) {
    let database = Postgres::start();
    let right = database.first_host("");
    let wrong = Rig::builder().config(&database.section()).fake_clock().build();
    wrong.copy_state(&right, "key");
    wrong.set_clock(3600);
    wrong.start();
    (database, right, wrong)
}

fn joining(member: &Rig, config: &str) -> Rig {
    let rig = Rig::builder().config(config).build();
    rig.copy_state(member, "key");
    rig.start();
    rig
}

/// The file must load, but may leave the daemon waiting for a registry.
fn reconfigure(rig: &Rig, config: &str) {
    rig.write_config(config);
    let reload = rig.tfactl(&["reload", "--json"]);
    let report = reload.json();
    assert_eq!(report["reloaded"], true, "{report}");
    reload.exits(if report["ready"] == true { 0 } else { 3 });
}

fn contents(database: &Postgres) -> String {
    database.sql("TABLE tfa_registry; TABLE tfa_record; TABLE tfa_audit")
}

fn one_of_32_passes(hosts: [&Rig; 2]) {
    let code = hosts[0].enroll("alice").next_code();
    let attempts = hosts.iter().cycle().take(32).map(|host| host.pam("alice"));
    assert_eq!(race(attempts, &code).len(), 1);
}

#[test]
fn a_user_enrolled_on_one_host_logs_in_on_another_and_the_code_is_spent_on_both() {
    let (database, first, second) = two_hosts("");
    let phone = first.enroll("alice");
    for code in [phone.code(), phone.recovery_codes[0].clone()] {
        assert_eq!(second.login("alice", &code), Status::Success);
        assert_eq!(first.login("alice", &code), Status::AuthErr);
    }

    let log = first.tfactl(&["log", "alice", "--json"]).ok().json();
    let host = nix::unistd::gethostname().unwrap();
    assert_eq!(log["events"][1]["verdict"], "pass");
    assert_eq!(log["events"][1]["host"], host.to_str().unwrap());
    let key = std::fs::read_to_string(first.path("state/key")).unwrap();
    let stored =
        contents(&database) + &database.sql("SELECT encode(sealed, 'escape') FROM tfa_record");
    assert!(!stored.contains(&phone.secret) && !stored.contains(&key[10..40]));
    assert!(!first.path("state/registry.db").exists());
}

#[test]
fn of_32_logins_racing_one_code_across_hosts_one_passes() {
    let (database, first, second) = two_hosts("");
    database.set("default_transaction_isolation", "repeatable read");
    one_of_32_passes([&first, &second]);
}

#[test]
fn the_same_holds_through_pgbouncer_in_transaction_mode() {
    let database = Postgres::start();
    let bouncer = Bouncer::before(&database);
    let first = Rig::with_config(&store(&bouncer.url()));
    first.wait_until_ready();
    let second = joining(&first, &store(&bouncer.url()));
    one_of_32_passes([&first, &second]);
    second.tfactl(&["log", "alice"]).ok().says("used-code");
    second.tfactl(&["list", "alice"]).ok().says("phone");
}

#[test]
fn wrong_guesses_on_different_hosts_add_up_to_one_throttle() {
    let (_database, first, second) = two_hosts("[throttle]\nfree_attempts = 4\nfirst_wait = '1h'");
    let phone = first.enroll("alice");
    let wrong = phone.wrong_code();
    for host in [&first, &second, &first, &second] {
        assert_eq!(host.login("alice", &wrong), Status::AuthErr);
    }
    for host in [&first, &second] {
        assert_eq!(host.login("alice", &phone.code()), Status::AuthErr);
        host.expect_log("reason=throttled");
    }
    first.tfactl(&["unlock", "alice"]).ok();
    assert_eq!(second.login("alice", &phone.code()), Status::Success);
}

#[test]
fn an_exemption_by_remember_holds_only_on_the_host_that_granted_it() {
    let (_database, first, second) = two_hosts(
        "[[handler]]\nname = 'a day'\nremember = '8h'\n\
         prepare = [{ action = 'device' }]\nverify = [{ action = 'device' }]",
    );
    let phone = first.enroll("alice");
    let from_home = |host: &Rig| host.pam("alice").rhost("192.0.2.1");
    let passed = from_home(&first).answers_and_setcred(&[&phone.code()]);
    assert_eq!(passed.status, Status::Success);
    assert_eq!(from_home(&first).answers(&[]).status, Status::Ignore);
    assert_eq!(from_home(&second).answers(&[""]).status, Status::AuthErr);
}

#[test]
fn a_host_with_a_wrong_clock_is_told_so_and_harms_nobody() {
    let (_database, right, wrong) = one_host_an_hour_ahead();
    let phone = right.enroll("alice");

    assert_eq!(wrong.login("alice", &phone.code_at(unix_time() + 3600)), Status::AuthErr);
    assert_eq!(wrong.login("alice", &phone.code()), Status::Success);
    assert_eq!(right.login("alice", &phone.next_code()), Status::Success);

    let status = wrong.tfactl(&["status", "--json"]).ok().json();
    let offset = status["store"]["clock_offset_seconds"].as_i64().unwrap();
    assert!((3599..3610).contains(&offset), "{offset}");
    wrong.tfactl(&["status"]).ok().says(CLOCK_WARNING);
    assert!(!right.tfactl(&["status"]).ok().stdout.contains("Problem"));
}

#[test]
#[ignore = "needs root"]
fn doctor_names_a_wrong_clock_once_and_a_database_that_is_down() {
    let (database, right, wrong) = one_host_an_hour_ahead();
    let warnings = |host: &Rig| host.tfactl(&["doctor"]).stdout.matches(CLOCK_WARNING).count();
    assert_eq!([&right, &wrong].map(warnings), [0, 1]);
    database.crash();
    right.tfactl(&["doctor"]).exits(1).says("Connection refused");
}

#[test]
fn hosts_that_start_together_create_one_registry_and_one_key() {
    let database = Postgres::start();
    let hosts = [(); 4].map(|()| Rig::builder().config(&database.section()).build());
    thread::scope(|scope| {
        for host in &hosts {
            scope.spawn(|| host.start());
        }
    });
    let (ready, others): (Vec<_>, Vec<_>) =
        hosts.iter().partition(|host| host.tfactl(&["status"]).status == 0);
    assert_eq!(ready.len(), 1);
    for host in others {
        assert!(!host.path("state/key").exists());
        host.copy_state(ready[0], "key");
        host.tfactl(&["status"]).ok();
    }
}

#[test]
fn a_host_with_a_missing_or_different_key_says_so_and_writes_nothing() {
    let database = Postgres::start();
    database.first_host("").enroll("alice");
    let before = contents(&database);
    let config = ALLOW.to_owned() + &database.section();
    let keyless = Rig::with_config(&config);
    let stranger = joining(&Rig::new(), &config);
    for (host, cause) in [(&keyless, "is missing"), (&stranger, "is not the key")] {
        assert_eq!(host.pam("bob").answers(&[]).status, Status::AuthinfoUnavail);
        host.tfactl(&["status"]).exits(3).says(cause).says("copy the key");
        for verb in [&["enroll", "bob", "--no-confirm"][..], &["init"], &["rekey"]] {
            host.tfactl(verb).exits(3);
        }
    }
    assert_eq!(contents(&database), before);
    assert!(!keyless.path("state/key").exists());
}

#[test]
fn a_newer_format_is_refused_untouched_by_running_and_starting_hosts() {
    let (database, running, starting) = two_hosts(ALLOW);
    let phone = running.enroll("alice");
    let mut open = running.pam("alice").begin();
    open.prompt();
    database.sql(
        "UPDATE tfa_registry SET format = 1000; ALTER TABLE tfa_record RENAME sealed TO later",
    );
    let before = contents(&database);

    open.answer(phone.code());
    assert_eq!(open.finish().status, Status::AuthinfoUnavail);
    starting.restart();
    for host in [&running, &starting] {
        assert_eq!(host.pam("bob").answers(&[]).status, Status::AuthinfoUnavail);
        host.tfactl(&["status"]).exits(3).says("has format 1000");
    }
    assert_eq!(contents(&database), before);
}
