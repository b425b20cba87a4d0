//! The key and the store in every state that a crash or an accident can leave.

use std::fs;
use std::path::Path;

use super::*;
use crate::account::otp::tests::rfc_device;
use crate::testing::Bench;

fn alice() -> AccountId {
    AccountId::Unix("alice".into())
}

fn registry(bench: &Bench) -> Arc<Registry> {
    bench.daemon.running().unwrap().registry.clone()
}

fn with_alice() -> Bench {
    let bench = Bench::new("");
    let added = registry(&bench).update(&alice(), |account, _| {
        account.devices.push(rfc_device());
        Ok::<_, Error>(())
    });
    added.unwrap();
    bench
}

fn is_enrolled(bench: &Bench) -> Result<bool, Error> {
    Ok(registry(bench).read(&alice())?.0.is_enrolled())
}

fn sql(state: &Path, statements: &str) {
    let database = rusqlite::Connection::open(state.join("registry.db")).unwrap();
    database.execute_batch(statements).unwrap();
}

#[test]
fn a_first_start_that_crashed_is_finished_by_the_next() {
    for cut_short in ["", "tfa-key-1 AAAA"] {
        let mut bench = Bench::new("");
        bench.restart(|state| fs::write(state.join("key.new"), cut_short).unwrap());
        assert!(!is_enrolled(&bench).unwrap());
    }
    let mut bench = with_alice();
    bench.restart(|state| fs::rename(state.join("key"), state.join("key.new")).unwrap());
    assert!(is_enrolled(&bench).unwrap());
    assert!(bench.directory.path().join("key").exists());
}

#[test]
fn a_change_of_key_survives_a_crash_before_and_after_its_commit() {
    let mut bench = with_alice();
    let key = bench.directory.path().join("key");
    let old = fs::read(&key).unwrap();
    registry(&bench).prepare_key().unwrap();
    bench.restart(|_| {});
    assert!(is_enrolled(&bench).unwrap());
    assert_eq!(fs::read(&key).unwrap(), old);

    registry(&bench).rekey(Event::default()).unwrap();
    let new = fs::read(&key).unwrap();
    bench.restart(|state| {
        fs::rename(&key, state.join("key.new")).unwrap();
        fs::write(&key, &old).unwrap();
    });
    assert!(is_enrolled(&bench).unwrap());
    assert_eq!(fs::read(&key).unwrap(), new);

    bench.restart(|_| fs::write(&key, &old).unwrap());
    assert!(matches!(is_enrolled(&bench), Err(Error::WrongKey(_))));
}

#[test]
fn nothing_sealed_with_the_old_key_stays_on_disk() {
    let bench = with_alice();
    let registry = registry(&bench);
    let key = registry.open().unwrap();
    let old = registry.store.all(&key.id).unwrap().remove(0).sealed;
    registry.rekey(Event::default()).unwrap();
    for file in ["registry.db", "registry.db-wal"] {
        let bytes = fs::read(bench.directory.path().join(file)).unwrap();
        assert!(!bytes.windows(32).any(|window| window == &old[..32]), "{file}");
    }
}

#[test]
fn a_record_opens_only_under_its_own_name() {
    let mut bench = with_alice();
    bench
        .restart(|state| sql(state, "INSERT INTO record SELECT 'unix:bob', 1, sealed FROM record"));
    let bob = registry(&bench).read(&AccountId::Unix("bob".into()));
    assert!(matches!(bob, Err(Error::Damaged(_))));
    assert!(is_enrolled(&bench).unwrap());
}

#[test]
fn a_registry_that_vanishes_under_a_running_daemon_is_lost_and_not_empty() {
    let bench = with_alice();
    fs::remove_file(bench.directory.path().join("registry.db")).unwrap();
    assert!(matches!(is_enrolled(&bench), Err(Error::Lost)));
    assert!(registry(&bench).init().unwrap());
    assert!(!is_enrolled(&bench).unwrap());
    assert!(!registry(&bench).init().unwrap());
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let mut bench = with_alice();
    bench.restart(|state| sql(state, "PRAGMA user_version = 1000"));
    let file = bench.directory.path().join("registry.db");
    let before = fs::read(&file).unwrap();
    let error = is_enrolled(&bench).unwrap_err().to_string();
    assert!(error.contains("has format 1000"), "{error}");
    assert!(registry(&bench).init().is_err());
    assert!(fs::read(&file).unwrap() == before);
}

#[test]
fn a_change_that_fails_leaves_neither_its_writes_nor_its_events() {
    let bench = with_alice();
    let failed = registry(&bench).update(&alice(), |account, transaction| {
        account.devices.clear();
        transaction.log(Event::default());
        Err::<(), _>(Error::Lost)
    });
    assert!(failed.is_err() && is_enrolled(&bench).unwrap());
    assert!(registry(&bench).log(&Log::default()).unwrap().events.is_empty());
}

#[test]
fn a_next_key_that_is_in_use_already_is_not_taken_for_a_new_one() {
    let bench = with_alice();
    let key = bench.directory.path().join("key");
    let old = fs::read(&key).unwrap();
    fs::copy(&key, key.with_extension("new")).unwrap();
    registry(&bench).rekey(Event::default()).unwrap();
    assert_ne!(fs::read(&key).unwrap(), old);
}

#[test]
fn a_key_that_cannot_be_read_or_is_newer_is_not_lost() {
    type Mishap = fn(&Path);
    let mishaps: [(Mishap, bool); 4] = [
        (|key| fs::create_dir(key).unwrap(), false),
        (|key| fs::create_dir(key.with_extension("new")).unwrap(), false),
        (|key| fs::write(key, "tfa-key-2 AAAA").unwrap(), false),
        (|key| fs::write(key, "tfa-key-1 AAAA").unwrap(), true),
    ];
    for (mishap, is_lost) in mishaps {
        let mut bench = with_alice();
        bench.restart(|state| {
            fs::remove_file(state.join("key")).unwrap();
            mishap(&state.join("key"));
        });
        let registry = registry(&bench);
        let header = r#"{"tfa_backup":1,"host":"a","fleet":false,"made":"2020-01-01T00:00:00Z"}"#;
        let mut empty = backup::Reader::new(io::Cursor::new(header)).unwrap();
        let restored = registry.restore(&mut empty, true, false, Event::default());
        assert_eq!(restored.is_ok(), is_lost, "{restored:?}");
    }
}

#[test]
fn a_login_under_way_does_not_lock_the_database_against_a_reload_that_returns_to_it() {
    let bench = with_alice();
    let _of_an_open_login = registry(&bench);
    assert!(bench.configure("[store]\nurl = 'postgresql:///tfad?host=/nowhere'"));
    assert!(bench.configure(""));
    assert!(is_enrolled(&bench).unwrap());
}
