//! `tfactl backup`, `restore` and `rekey`.

pub mod large;

use std::fs;
use std::path::Path;

use tfa_tests::{Rig, Run, Status, run};

/// An age key pair, made by the age tool.
pub struct Keys {
    identity: String,
    recipient: String,
}

fn text(path: &Path) -> String {
    path.display().to_string()
}

fn tool(rig: &Rig, words: &[&str]) -> Run {
    let mut command = rig.command(words[0]);
    command.args(&words[1..]);
    run(command, "").ok()
}

impl Keys {
    pub fn new(rig: &Rig, name: &str) -> Self {
        let identity = text(&rig.path(name));
        tool(rig, &["age-keygen", "-o", &identity]);
        let recipient = tool(rig, &["age-keygen", "-y", &identity]).stdout.trim().into();
        Self { identity, recipient }
    }

    pub fn backup(&self, rig: &Rig) -> String {
        let file = text(&rig.path("backup.age"));
        rig.tfactl(&["backup", &file, "--recipient", &self.recipient]).ok();
        file
    }

    pub fn restore(&self, rig: &Rig, file: &str, flags: &[&str]) -> Run {
        rig.tfactl(&[&["restore", file, "--identity", &self.identity], flags].concat())
    }
}

/// The text of a new backup, which is left in `backup.age` for the key in `plain-identity`.
pub fn plain_backup(rig: &Rig) -> String {
    let _ = fs::remove_file(rig.path("plain-identity"));
    let keys = Keys::new(rig, "plain-identity");
    let file = keys.backup(rig);
    tool(rig, &["age", "--decrypt", "-i", &keys.identity, &file]).stdout
}

fn recovery_codes(rig: &Rig, user: &str) -> Vec<String> {
    let reply = rig.tfactl(&["recovery", user, "--json"]).ok().json();
    serde_json::from_value(reply["recovery_codes"].clone()).unwrap()
}

#[test]
fn a_backup_with_a_passphrase_rebuilds_an_empty_host() {
    let (old, new) = (Rig::new(), Rig::new());
    let (phone, spare) = (old.enroll("alice"), old.enroll_device("alice", "spare", None));
    let codes = recovery_codes(&old, "alice");
    old.tfactl(&["set", "bob", "email=bob@example.org"]).ok();
    let used = phone.code();
    assert_eq!(old.login("alice", &used), Status::Success);

    let file = text(&old.path("backup.age"));
    let unix = text(&old.write("unix", "größer\n"));
    let windows = text(&old.write("windows", "\u{feff}größer\r\n"));
    let wrong = text(&old.write("wrong", "grosser\n"));
    old.tfactl(&["backup", &file, "--passphrase-file", &unix])
        .ok()
        .says("1 account with 2 devices");
    new.tfactl(&["restore", &file, "--passphrase-file", &wrong]).exits(3).says("does not open");
    assert!(new.account("alice").devices.is_empty());
    new.tfactl(&["restore", &file, "--passphrase-file", &windows]).ok().says("2 devices added");

    assert_eq!(new.login("alice", &used), Status::AuthErr);
    for code in [phone.next_code(), spare.code(), codes[0].clone()] {
        assert_eq!(new.login("alice", &code), Status::Success);
    }
    assert_eq!(new.account("bob").attributes["email"], "bob@example.org");
}

#[test]
fn the_age_tool_decrypts_a_backup_and_a_newer_format_is_refused() {
    let rig = Rig::new();
    rig.enroll("alice");
    let keys = Keys::new(&rig, "identity");
    let file = keys.backup(&rig);
    let plain = tool(&rig, &["age", "--decrypt", "-i", &keys.identity, &file]).stdout;
    let lines: Vec<serde_json::Value> = plain.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(lines[0]["tfa_backup"], 2);
    assert_eq!(lines[1]["record"], "unix:alice");

    let newer =
        text(&rig.write("newer", plain.replace(r#""tfa_backup":2"#, r#""tfa_backup":1000"#)));
    tool(&rig, &["age", "-r", &keys.recipient, "-o", &file, &newer]);
    keys.restore(&rig, &file, &[]).exits(3).says("format 1000");
}

#[test]
fn a_restore_over_a_live_registry_revives_nothing() {
    let rig = Rig::new();
    let (phone, lost) = (rig.enroll("alice"), rig.enroll_device("alice", "lost", None));
    rig.enroll("bob");
    let (alices, bobs) = (recovery_codes(&rig, "alice"), recovery_codes(&rig, "bob"));
    let keys = Keys::new(&rig, "identity");
    let file = keys.backup(&rig);

    let used = phone.code();
    assert_eq!(rig.login("alice", &used), Status::Success);
    assert_eq!(rig.login("alice", &alices[0]), Status::Success);
    rig.tfactl(&["remove", "alice", "--device", "lost"]).ok();
    recovery_codes(&rig, "bob");

    let report = keys.restore(&rig, &file, &["--json"]).ok().json();
    assert_eq!(
        ["added", "known", "removed"].map(|it| report[format!("devices_{it}")].clone()),
        [0, 2, 1]
    );
    for code in [used, alices[0].clone(), lost.code()] {
        assert_eq!(rig.login("alice", &code), Status::AuthErr);
    }
    assert_eq!(rig.login("bob", &bobs[0]), Status::AuthErr);
    assert_eq!(rig.login("alice", &alices[1]), Status::Success);
}

#[test]
fn a_damaged_backup_a_wrong_key_or_a_dry_run_changes_nothing() {
    let (old, new) = (Rig::new(), Rig::new());
    old.enroll("alice");
    let keys = Keys::new(&old, "identity");
    let file = keys.backup(&old);
    Keys::new(&old, "other").restore(&new, &file, &[]).exits(3).says("does not open");
    keys.restore(&new, &file, &["--dry-run"]).ok().says("1 device added");

    let whole = fs::read(&file).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() - 40] ^= 1;
    for bytes in [&whole[..whole.len() - 1], &whole[..40], &flipped] {
        keys.restore(&new, &text(&new.write("bad", bytes)), &[])
            .exits(3)
            .says("cut off or damaged");
    }
    for bytes in ["", "hello"] {
        keys.restore(&new, &text(&new.write("bad", bytes)), &[]).exits(3).says("not a backup");
    }
    assert!(new.account("alice").devices.is_empty());
}

#[test]
fn a_host_that_lost_its_registry_or_its_key_is_restored_and_admits_nobody_meanwhile() {
    for (lost, flags) in [("state/registry.db", &[][..]), ("state/key", &["--key-lost"])] {
        let rig = Rig::with_config("unenrolled = 'allow'");
        let phone = rig.enroll("alice");
        let keys = Keys::new(&rig, "identity");
        let file = keys.backup(&rig);
        rig.stop();
        fs::remove_file(rig.path(lost)).unwrap();
        rig.start();
        if !flags.is_empty() {
            keys.restore(&rig, &file, &[]).exits(3).says("--key-lost");
        }
        keys.restore(&rig, &file, &[flags, &["--dry-run"]].concat()).ok();
        assert_eq!(rig.pam("alice").answers(&[]).status, Status::AuthinfoUnavail);

        keys.restore(&rig, &file, flags).ok();
        rig.restart();
        assert_eq!(rig.login("alice", &phone.code()), Status::Success, "{lost}");
    }
}

#[test]
fn a_new_key_keeps_devices_recovery_codes_and_backups_working_through_kills() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let codes = recovery_codes(&rig, "alice");
    let keys = Keys::new(&rig, "identity");
    let file = keys.backup(&rig);
    let first_key = fs::read(rig.path("state/key")).unwrap();

    for (round, code) in (1..).zip(&codes) {
        let mut client = rig.client();
        let rekey = tfad_api::admin::Rekey { prepare: false };
        client.admin(&rekey).unwrap();
        let changing = std::thread::spawn(move || while client.admin(&rekey).is_ok() {});
        // Not a wait for anything: it moves the kill through the steps of the change.
        std::thread::sleep(std::time::Duration::from_millis(3 * round));
        rig.kill();
        changing.join().unwrap();
        rig.start();
        assert_eq!(rig.login("alice", code), Status::Success);
    }
    assert_ne!(fs::read(rig.path("state/key")).unwrap(), first_key);
    keys.restore(&rig, &file, &[]).ok().says("1 already here");
    assert_eq!(rig.login("alice", &phone.code()), Status::Success);
}

#[test]
fn a_damaged_record_can_be_discarded_and_restored() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let keys = Keys::new(&rig, "identity");
    let file = keys.backup(&rig);
    rig.stop();
    let database = text(&rig.path("state/registry.db"));
    tool(&rig, &["sqlite3", &database, "UPDATE record SET sealed = x'00'"]);
    rig.start();

    keys.restore(&rig, &file, &[]).exits(3).says("tfactl remove USER --all");
    rig.tfactl(&["remove", "alice", "--all"]).ok();
    keys.restore(&rig, &file, &[]).ok();
    assert_eq!(rig.login("alice", &phone.code()), Status::Success);
}

#[test]
fn a_backup_replaces_only_a_backup_and_never_with_an_empty_one() {
    let (rig, empty) = (Rig::new(), Rig::new());
    let keys = Keys::new(&rig, "identity");
    let back_up = |rig: &Rig, file| rig.tfactl(&["backup", file, "--recipient", &keys.recipient]);
    let file = keys.backup(&rig);
    rig.enroll("alice");
    back_up(&rig, &file).ok();

    back_up(&empty, &file).exits(3).says("holds no device");
    back_up(&rig, &keys.identity).exits(3).says("no backup");
    keys.restore(&empty, &file, &[]).ok().says("1 device added");
    back_up(&rig, &text(&rig.write("from-mktemp", ""))).ok();
}

#[test]
fn a_passphrase_from_a_file_is_the_one_that_would_be_typed() {
    let rig = Rig::new();
    let typed = "\u{a0}open\u{ad}se\u{200b}same\u{3000} ";
    let made = rig.write("passphrase", format!("\u{feff}{typed}\r\nmore"));
    rig.tfactl(&["backup", "all.age", "--passphrase-file", &text(&made)]).ok();
    let restore = rig.tfactl_command(&["restore", "all.age"]);
    run(restore, format!("{typed}\n")).ok();
}

#[test]
fn a_restored_token_still_has_one_owner() {
    let tfactl = |rig: &Rig, line: &str| {
        rig.write("tokens", format!("007,{},hotp", crate::import::HEX));
        rig.tfactl(&line.split(' ').collect::<Vec<_>>())
    };
    let old = Rig::new();
    tfactl(&old, "import csv tokens --user alice").ok();
    let keys = Keys::new(&old, "identity");
    let file = keys.backup(&old);

    for is_imported_first in [false, true] {
        let new = Rig::new();
        if is_imported_first {
            tfactl(&new, "import csv tokens").ok();
        }
        keys.restore(&new, &file, &[]).ok();
        for line in ["import csv tokens --user bob", "assign 007 bob"] {
            tfactl(&new, line).exits(3).says("alice has token 007");
        }
        tfactl(&new, "unassign 007 alice").ok();
        tfactl(&new, "assign 007 bob").ok();
    }
}
