//! From format 1 to format 2. Until a fleet is migrated, it stays readable for daemons of format 1.

use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use data_encoding::{BASE64, HEXLOWER};
use serde_json::{Value, json};
use tfa_tests::{Postgres, Rig, Status, unix_time};

use super::stored::{assert_whole, read, rig_with};
use super::tfactl;
use crate::backup::plain_backup;
use crate::strangers::{self, vpn};

/// Each kind of object in a record of format 1, by the field that holds it, with all of its fields.
/// A daemon of format 1 refuses a record with any other.
const FIELDS: &[(&str, &str)] = &[
    (
        "account",
        "devices recovery scratch invitation attributes throttle remembered revocations retired given_to",
    ),
    (
        "devices",
        "name secret algorithm digits period behind ahead drift next used disclosed pin serial expires enabled enrolled last_used",
    ),
    ("recovery scratch code", "key codes"),
    ("codes", "hash spent device"),
    ("invitation", "code expires"),
    ("throttle", "as_of failures fading_millis wait_millis typos unreported sends_millis"),
    ("typos", "origin age_millis"),
    ("origin", "host service rhost ruser caller_uid"),
    ("remembered", "scope granted lasts_seconds vouched_by"),
    ("scope", "host handler service ruser place"),
    ("as_of granted", "wall uptime"),
    ("uptime", "boot millis"),
    ("given_to vouched_by", "unix virtual token"),
];
const REMEMBER: &str = "[[handler]]\nname = 'a day'\nremember = '8h'\nwhen = { user = 'dave' }\n\
                        prepare = [{ action = 'device' }]\nverify = [{ action = 'device' }]\n";

fn has_word(words: &str, word: &str) -> bool {
    words.split(' ').any(|it| it == word)
}

fn assert_has_format_1(holder: &str, value: &Value) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| assert_has_format_1(holder, item)),
        Value::Object(fields) if holder != "attributes" => {
            let known = FIELDS.iter().find(|(holders, _)| has_word(holders, holder));
            for (field, value) in fields {
                assert!(
                    known.is_some_and(|(_, known)| has_word(known, field)),
                    "{holder}.{field} is not of format 1"
                );
                assert_has_format_1(field, value);
            }
        }
        _ => {}
    }
}

/// Reads every record and event as strictly as a daemon of format 1.
fn assert_tables_have_format_1(database: &Postgres) {
    assert_eq!(database.sql("SELECT format FROM tfa_registry"), "1");
    let key = BASE64.decode(read("key")["tfa-key-1 ".len()..].trim_ascii()).unwrap();
    let cipher = XChaCha20Poly1305::new_from_slice(&key).unwrap();
    for row in database.sql("SELECT name, encode(sealed, 'hex') FROM tfa_record").lines() {
        let (name, sealed) = row.rsplit_once('|').unwrap();
        assert!(has_word("unix virtual token local", name.split(':').next().unwrap()));
        let sealed = HEXLOWER.decode(sealed.as_bytes()).unwrap();
        let (nonce, msg) = sealed.split_at(24);
        let aad = name.as_bytes();
        let plain = cipher.decrypt(&XNonce::try_from(nonce).unwrap(), Payload { msg, aad });
        assert_has_format_1("account", &serde_json::from_slice(&plain.unwrap()).unwrap());
    }
    // An event may gain fields and names, but no verdict.
    let verdicts = database.sql("SELECT event::json->>'verdict' FROM tfa_audit");
    assert!(verdicts.split_whitespace().all(|it| has_word("pass exempt refuse unavailable", it)));
}

fn fleet_of_format_1(config: &str) -> (Postgres, Rig) {
    let database = Postgres::start();
    let dump = String::from_utf8(read("postgresql.sql")).unwrap();
    database.sql(&format!("SET ROLE tfad; {dump}"));
    let rig = rig_with(&(config.to_owned() + &database.section()), &["key", "host"]);
    rig.start();
    rig.wait_until_ready();
    (database, rig)
}

fn format(rig: &Rig) -> Value {
    tfactl(rig, "status --json").ok().json()["store"]["format"].clone()
}

fn backup_lines(rig: &Rig) -> Vec<Value> {
    plain_backup(rig).lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn a_fleet_of_format_1_gets_nothing_newer_written_to_it() {
    let (database, rig) = fleet_of_format_1(&(strangers::CONFIG.to_owned() + REMEMBER));
    let phone = rig.enroll("dave");
    assert_eq!(rig.login("dave", &phone.wrong_code()), Status::AuthErr);
    let login = rig.pam("dave").rhost("192.0.2.1");
    assert_eq!(login.answers_and_setcred(&[&phone.code()]).status, Status::Success);
    assert_eq!(vpn(&rig, "made-up", "wrong"), Status::AuthErr);
    assert_eq!(vpn(&rig, "frank", "right"), Status::Success);
    for line in [
        "invite carol",
        "set bob room=7",
        "assign 007 dave",
        "recovery alice",
        "remove bob --all",
        "rename alice bob",
    ] {
        tfactl(&rig, line).ok();
    }
    assert_tables_have_format_1(&database);

    // A lone host has format 2, and so has its backup.
    let alone = Rig::builder().user("carol").start();
    alone.enroll("carol");
    assert_eq!(backup_lines(&alone)[0]["tfa_backup"], 2);
    let [file, identity] =
        ["backup.age", "plain-identity"].map(|it| alone.path(it).display().to_string());
    tfactl(&rig, &format!("restore {file} --identity {identity}")).ok().says("1 device added");
    assert_tables_have_format_1(&database);

    let lines = backup_lines(&rig);
    assert_eq!(lines[0]["tfa_backup"], 1);
    lines[1..].iter().for_each(|entry| assert_has_format_1("account", &entry["account"]));
    database.sql("DROP TABLE tfa_registry, tfa_record, tfa_audit");
    tfactl(&rig, "restore backup.age --identity plain-identity").ok();
    assert_tables_have_format_1(&database);
}

#[test]
fn migrate_moves_a_fleet_to_format_2_once_and_its_running_hosts_follow() {
    let (database, rig) = fleet_of_format_1("virtual_services = ['vpn']\n");
    let other = database.host_joining(&rig, "");
    tfactl(&other, "status").ok().says("format 1").says("tfactl migrate");

    tfactl(&other, "migrate").ok().says("from format 1 to format 2").says("now refuses logins");
    assert_eq!(database.sql("SELECT format FROM tfa_registry"), "2");
    assert_eq!(
        tfactl(&rig, "migrate --json").ok().json(),
        json!({"changed": false, "previous_format": 2, "format": 2})
    );
    let status = tfactl(&rig, "status").ok().says("format 2");
    assert!(!status.stdout.contains("migrate"));
    assert_eq!(tfactl(&rig, "log --all").ok().stdout.matches("migrate").count(), 1);
    assert_eq!(backup_lines(&rig)[0]["tfa_backup"], 2);
    assert_whole(&rig, unix_time());
}

#[test]
fn sqlite_migrates_by_itself() {
    let rig = rig_with("", &["key", "registry.db"]);
    rig.start();
    assert_eq!(format(&rig), 2);
    tfactl(&rig, "migrate").ok().says("Nothing was changed");
}
