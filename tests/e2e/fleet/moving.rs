//! Into a fleet, out of it, and to a new key.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tfa_tests::{Postgres, Rig, Run, Status, run};

use super::{ALLOW, reconfigure, two_hosts};

fn backup(host: &Rig) -> PathBuf {
    let mut keygen = Command::new("age-keygen");
    keygen.arg("-o").arg(host.path("backup.key"));
    let _ = fs::remove_file(host.path("backup.key"));
    let made = run(keygen, "").ok().stderr;
    let recipient = made.split_whitespace().last().unwrap();
    host.tfactl(&["backup", "backup.age", "--recipient", recipient]).ok();
    host.path("backup.age")
}

fn restore(host: &Rig, file: &Path) -> Run {
    let identity = file.with_extension("key");
    let [file, identity] = [file, &identity].map(|path| path.to_str().unwrap());
    host.tfactl(&["restore", file, "--identity", identity]).ok()
}

#[test]
fn a_host_moves_to_postgresql_and_back_with_its_root_and_its_spent_codes() {
    let host = Rig::with_config(ALLOW);
    let phones = ["root", "alice"].map(|user| (user, host.enroll(user)));
    let spend = |index: usize| {
        for (user, phone) in &phones {
            for spent in &phone.recovery_codes[..index] {
                assert_eq!(host.login(user, spent), Status::AuthErr);
            }
            assert_eq!(host.login(user, &phone.recovery_codes[index]), Status::Success);
        }
    };
    let move_to = |config: &str| {
        let file = backup(&host);
        reconfigure(&host, &(ALLOW.to_owned() + config));
        assert_eq!(host.pam("alice").answers(&[]).status, Status::AuthinfoUnavail);
        restore(&host, &file)
    };
    spend(0);
    let database = Postgres::start();
    move_to(&database.section());
    spend(1);
    let other = database.host_joining(&host, "");
    other.tfactl(&["registered", "root"]).exits(1);
    other.enroll("root");

    assert!(host.path("state/registry.old-1.db").exists());
    move_to("").says("a local account, which stays on its own host");
    spend(2);
    assert_eq!(host.account("root").devices.len(), 1);
    for (user, phone) in &phones {
        assert_eq!(host.login(user, &phone.code()), Status::Success);
    }
}

#[test]
fn two_hosts_merge_with_their_conflicts_reported_and_their_roots_apart() {
    let [first, second] = [(); 2].map(|()| Rig::new());
    let phones = [&first, &second].map(|host| (host.enroll("root"), host.enroll("alice")));
    let files = [&first, &second].map(backup);
    let database = Postgres::start();
    reconfigure(&first, &database.section());
    restore(&first, &files[0]);
    restore(&first, &files[1]).says("conflict").says("alice");
    second.copy_state(&first, "key");
    reconfigure(&second, &database.section());

    let [(first_root, first_alice), (second_root, second_alice)] = phones;
    assert_eq!(first.login("root", &second_root.code()), Status::AuthErr);
    assert_eq!(first.login("root", &first_root.code()), Status::Success);
    assert_eq!(second.login("root", &second_root.code()), Status::Success);
    assert_eq!(second.login("alice", &first_alice.code()), Status::Success);
    assert_eq!(first.login("alice", &second_alice.code()), Status::Success);
}

#[test]
fn the_key_changes_under_running_hosts_and_one_that_was_missed_catches_up() {
    let (database, first, second) = two_hosts(ALLOW);
    let missed = database.host_joining(&first, ALLOW);
    let (root, alice) = (second.enroll("root"), missed.enroll("alice"));
    let key = |host: &Rig| fs::read(host.path("state/key")).unwrap();
    let old_key = key(&first);
    let mut open = second.pam("alice").begin();
    open.prompt();

    first.tfactl(&["rekey", "--prepare"]).ok();
    second.copy_state(&first, "key.new");
    first.tfactl(&["rekey"]).ok();
    open.answer(alice.code());
    assert_eq!(open.finish().status, Status::Success);
    assert_eq!(second.login("root", &root.code()), Status::Success);
    assert!(key(&second) == key(&first) && key(&first) != old_key);

    assert_eq!(missed.pam("alice").answers(&[]).status, Status::AuthinfoUnavail);
    missed.copy_state(&first, "key");
    assert_eq!(missed.login("alice", &alice.next_code()), Status::Success);
}

#[test]
fn a_second_rekey_makes_no_key_that_the_other_hosts_lack() {
    let (_database, first, second) = two_hosts("");
    first.tfactl(&["rekey", "--prepare"]).ok();
    second.copy_state(&first, "key.new");
    first.tfactl(&["rekey"]).ok();
    for host in [&second, &first] {
        host.tfactl(&["rekey"]).exits(3).says("rekey --prepare");
        host.tfactl(&["status"]).ok();
    }
}
