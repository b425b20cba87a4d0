//! Made-up names at a virtual service whose check is a program.

use serde_json::json;
use tfa_tests::{Postgres, Rig, Status};

use crate::backup::large::restore_records;

/// Three wrong answers start a wait that outlasts the test. The right answer is `right`.
pub const CONFIG: &str = r#"
virtual_services = ['vpn']
[throttle]
free_attempts = 3
first_wait = '1h'
[[handler]]
name = 'outside'
when = { service = 'vpn' }
prepare = [{ action = 'ask', message = 'Code: ' }]
verify = [{ action = 'exec', command = ['/bin/sh', '-c', 'grep -q right && is=true || is=false; printf "\173$0\175" $is', '"verified": %s'] }]
"#;

pub fn vpn(rig: &Rig, user: &str, answer: &str) -> Status {
    rig.pam(user).service("vpn").answers(&[answer]).status
}

fn guess(rig: &Rig, user: &str, times: usize) {
    for _ in 0..times {
        assert_eq!(vpn(rig, user, "wrong"), Status::AuthErr);
    }
    rig.expect_log(&format!("reason=wrong-answer virtual_user={user:?}"));
}

fn failures(rig: &Rig, user: &str) -> u64 {
    let account = rig.tfactl(&["list", user, "--virtual", "--json"]).json();
    account["failures"].as_u64().unwrap()
}

#[test]
fn a_made_up_name_is_throttled_across_restarts_and_is_in_no_listing() {
    let rig = Rig::with_config(CONFIG);
    guess(&rig, "made-up", 3);
    rig.restart();
    assert_eq!(vpn(&rig, "made-up", "right"), Status::AuthErr);
    rig.expect_log("reason=throttled");
    assert_eq!(vpn(&rig, "erin", "right"), Status::Success);

    let listed = rig.tfactl(&["list", "--all", "--json"]).ok().json();
    assert_eq!(listed["accounts"], json!([]));
    let saved = crate::backup::plain_backup(&rig);
    assert!(saved.contains("virtual:erin") && !saved.contains("made-up"));

    rig.tfactl(&["unlock", "made-up", "--virtual"]).ok();
    assert_eq!(vpn(&rig, "made-up", "right"), Status::Success);
}

/// `records` counts the virtual records, and may restart the daemon.
fn a_spray_is_bounded_and_harms_no_real_user(rig: &Rig, records: impl Fn() -> usize) {
    // Frank is under attack and has never logged in. Erin has, and is guessed at less than the rest.
    guess(rig, "frank", 3);
    assert_eq!(vpn(rig, "erin", "right"), Status::Success);
    guess(rig, "erin", 1);
    rig.tfactl(&["set", "gina", "--virtual", "room=7"]).ok();
    let sprayed =
        |number| (format!("virtual:made-up-{number}"), json!({"throttle": {"failures": 2}}));
    restore_records(rig, (0..10_300).map(sprayed)).ok();

    rig.restart();
    guess(rig, "one-more", 1);
    rig.expect_log("names that never passed were dropped");
    assert_eq!(records(), 10_002, "10,000 strangers, Erin and Gina");
    assert_eq!([failures(rig, "frank"), failures(rig, "erin")], [3, 1]);
    assert_eq!(vpn(rig, "frank", "right"), Status::AuthErr);
    assert_eq!(vpn(rig, "newcomer", "right"), Status::Success);
}

#[test]
fn sqlite_keeps_10_000_made_up_names_and_the_throttles_of_real_users() {
    let rig = Rig::with_config(CONFIG);
    a_spray_is_bounded_and_harms_no_real_user(&rig, || {
        rig.stop();
        let database = rusqlite::Connection::open(rig.path("state/registry.db")).unwrap();
        let count =
            database.query_row("SELECT count(*) FROM record", [], |row| row.get::<_, u32>(0));
        drop(database);
        rig.start();
        count.unwrap() as usize
    });
}

#[test]
fn so_does_a_fleet_of_format_1() {
    let database = Postgres::start();
    let rig = database.first_host(CONFIG);
    database.sql("UPDATE tfa_registry SET format = 1");
    a_spray_is_bounded_and_harms_no_real_user(&rig, || {
        database.sql("SELECT count(*) FROM tfa_record").parse().unwrap()
    });
}
