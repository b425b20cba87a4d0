//! Registries, logs and backups that fit neither into one reply nor into one batch.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;
use std::{fs, thread};

use serde_json::{Value, json};
use tfa_tests::{PATIENCE, Postgres, Rig};
use tfad_api::admin::{List, Log, SetAttributes, Status, Who};
use tfad_api::client::{Client, Endpoints};
use tfad_api::limits;

use super::{Keys, tool};

/// Restores a backup of format 1 that holds these records.
pub fn restore_records(
    rig: &Rig,
    records: impl Iterator<Item = (String, Value)>,
) -> tfa_tests::Run {
    let header =
        json!({"tfa_backup": 1, "host": "a", "fleet": false, "made": "2026-01-01T00:00:00Z"});
    let entries = records.map(|(record, account)| json!({"record": record, "account": account}));
    let lines = [header].into_iter().chain(entries);
    rig.write("plain", lines.map(|line| format!("{line}\n")).collect::<String>());
    let _ = fs::remove_file(rig.path("identity"));
    let keys = Keys::new(rig, "identity");
    tool(rig, &["age", "-r", &keys.recipient, "-o", "made.age", "plain"]);
    keys.restore(rig, "made.age", &[])
}

fn small_accounts(count: usize) -> impl Iterator<Item = (String, Value)> {
    (0..count).map(|number| (format!("virtual:user{number}"), json!({"attributes": {"room": "7"}})))
}

/// The sizes of the pages of `List`.
fn pages(rig: &Rig) -> Vec<usize> {
    let (mut sizes, mut after) = (Vec::new(), Some(String::new()));
    while after.is_some() {
        let page = rig.call(&List { after });
        sizes.push(page.accounts.len());
        after = page.next;
    }
    sizes
}

fn accounts_at_the_attribute_limit_are_listed(rig: &Rig) {
    let attribute = |key| (format!("{key:064}"), "x".repeat(1024));
    for number in 0..260 {
        rig.call(&SetAttributes {
            who: Who { user: format!("user{number}"), is_virtual: true },
            attributes: (0..32).map(attribute).collect(),
        });
    }
    let listed = rig.tfactl(&["list", "--all", "--json"]).ok().json();
    assert_eq!(listed["accounts"].as_array().unwrap().len(), 260);
}

#[test]
fn sqlite_lists_260_accounts_at_the_attribute_limit() {
    accounts_at_the_attribute_limit_are_listed(&Rig::new());
}

#[test]
fn postgresql_lists_260_accounts_at_the_attribute_limit() {
    accounts_at_the_attribute_limit_are_listed(&Postgres::start().first_host(""));
}

#[test]
fn a_log_of_large_events_comes_in_pages_that_fit() {
    let event = json!({"time": "2026-01-01T00:00:00Z", "host": "a", "event": "large", "detail": "x".repeat(10_000)});
    let thousand =
        "WITH RECURSIVE n (i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 1000)";
    let database = Postgres::start();
    let (shared, alone) = (database.first_host(""), Rig::new());
    database.sql(&format!(
        "{thousand} INSERT INTO tfa_audit (time, host, event) SELECT now(), 'a', '{event}' FROM n"
    ));
    alone.stop();
    let insert = format!(
        "{thousand} INSERT INTO audit (time, virtual, event) SELECT 0, 0, '{event}' FROM n"
    );
    tool(&alone, &["sqlite3", "state/registry.db", &insert]);
    alone.start();

    for rig in [&shared, &alone] {
        let (mut query, mut count, mut more) = (Log::default(), 0, true);
        while more {
            let page = rig.call(&query);
            count += page.events.iter().filter(|it| it.kind.as_str() == "large").count();
            (query.after, more) = (Some(page.next), page.more);
        }
        assert_eq!(count, 1000);
    }
}

#[test]
fn an_oversized_reply_fails_the_call_at_once_and_an_oversized_signal_does_not() {
    const METHOD_RETURN: u8 = 2;
    const SIGNAL: u8 = 4;
    let length = limits::ADMIN_MESSAGE;
    let header = |kind: u8, length: usize| {
        let numbers = [length as u32, 1, 0].map(u32::to_le_bytes);
        [&[b'l', kind, 0, 1][..], numbers.as_flattened()].concat()
    };
    let rig = Rig::builder().build();
    let listener = UnixListener::bind(rig.path("peer")).unwrap();
    let peer = thread::spawn(move || {
        let mut connections = Vec::new();
        for _ in 0..2 {
            let (mut stream, _) = listener.accept().unwrap();
            BufReader::new(&stream).skip_until(b'\n').unwrap();
            let signal = [header(SIGNAL, length), vec![0; length]].concat();
            let reply = header(METHOD_RETURN, length + 1000);
            stream.write_all(&[&b"DATA\r\nOK 0\r\n"[..], &signal, &reply].concat()).unwrap();
            // It stays open, so only the reply's header can end the call.
            connections.push(stream);
        }
        connections
    });

    let says = format!("its reply has {} bytes", length + 1016);
    let mut tfactl = rig.command(tfa_tests::product::tfactl());
    tfactl.args(["--socket=peer", "status"]);
    tfa_tests::run(tfactl, "").exits(3).says(&says);
    let mut client =
        Client::connect(&Endpoints::new(Some(rig.path("peer")), None), PATIENCE).unwrap();
    assert!(client.admin(&Status {}).unwrap_err().to_string().contains(&says));
    peer.join().unwrap();
}

#[test]
fn a_restore_that_fails_in_its_last_batch_leaves_nothing_of_the_others() {
    let database = Postgres::start();
    let rig = database.first_host("");
    database.sql("ALTER TABLE tfa_record ADD CONSTRAINT no_room CHECK (name <> 'virtual:user599')");
    restore_records(&rig, small_accounts(600)).exits(3).says("no_room");
    assert_eq!(pages(&rig), [0]);

    database.sql("ALTER TABLE tfa_record DROP CONSTRAINT no_room");
    let damaged = ("virtual:last".into(), json!({"devices": 1}));
    restore_records(&rig, small_accounts(600).chain([damaged])).exits(3).says("damaged");
    assert_eq!(pages(&rig), [0]);

    restore_records(&rig, small_accounts(600)).ok();
    assert_eq!(pages(&rig), [500, 100]);
    assert_eq!(rig.log().matches("tfad: restore").count(), 1);
}

/// The key of a passphrase takes 256 MiB to make, wherever it is made.
#[test]
fn a_passphrase_costs_the_daemon_no_memory() {
    let (old, new) = (Rig::new(), Rig::new());
    restore_records(&old, small_accounts(600)).ok();
    let [file, passphrase] =
        [old.path("all.age"), old.write("passphrase", "open sesame")].map(|it| super::text(&it));
    for (rig, verb) in [(&old, "backup"), (&new, "restore")] {
        rig.tfactl(&[verb, &file, "--passphrase-file", &passphrase]).ok();
        let status = fs::read_to_string(format!("/proc/{}/status", rig.pid())).unwrap();
        let mut words = status.split_whitespace().skip_while(|word| *word != "VmHWM:");
        let kilobytes: u32 = words.nth(1).unwrap().parse().unwrap();
        assert!(kilobytes < 195_000, "{verb} took tfad to {kilobytes} kB");
    }
    assert_eq!(pages(&new), [500, 100]);
}
