//! What every store promises. Each test runs on SQLite and on PostgreSQL.

use std::sync::{Arc, Barrier};
use std::thread;

use jiff::Timestamp;
use tfad_api::admin::Who;

use super::*;

const KEY: &str = "key";

macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod on_sqlite {
            $(#[test]
            fn $test() {
                let dir = tempfile::tempdir().unwrap();
                super::$test(&super::Sqlite::new(dir.path()));
            })*
        }
        mod on_postgres {
            $(#[test]
            fn $test() {
                let server = tfa_tests::Postgres::start();
                super::$test(&super::postgres(&server));
            })*
        }
    };
}

on_both_stores![
    tables_are_created_once,
    another_key_neither_reads_nor_writes,
    updates_of_a_name_take_turns_even_while_it_is_absent,
    a_long_list_of_names_is_updated_at_once,
    pages_follow_the_order_of_bytes,
    only_unchanged_records_are_removed,
    batches_are_loaded_all_or_none,
    a_rewrite_replaces_all_records_and_the_key,
    the_log_is_read_in_order_by_account_and_by_time,
];

pub fn settings(server: &tfa_tests::Postgres) -> tfad_config::Store {
    tfad_config::Store { url: Some(server.url().into()), ..tfad_config::Store::default() }
}

fn postgres(server: &tfa_tests::Postgres) -> Postgres {
    Postgres::new(&settings(server), Arc::new(|who| Some(format!("{who:?}"))))
}

fn record(name: &str, sealed: &[u8]) -> Record {
    Record { name: name.into(), sealed: sealed.into(), devices: 2 }
}

fn records(records: impl IntoIterator<Item = Record>) -> Writes {
    Writes { records: records.into_iter().collect(), events: Vec::new() }
}

fn create_with(store: &dyn Store, contents: impl IntoIterator<Item = Record>) {
    store.create(KEY).unwrap();
    put(store, KEY, records(contents));
}

fn put(store: &dyn Store, key: &str, writes: Writes) {
    store.update(key, &[], Box::new(|_| writes)).unwrap();
}

fn event(user: &str, second: i64) -> Event {
    Event {
        time: Timestamp::from_second(second).unwrap(),
        user: Some(user.into()),
        ..Event::default()
    }
}

fn append(store: &dyn Store, events: Vec<Event>) {
    let records = Vec::new();
    store.update(KEY, &[], Box::new(|_| Writes { records, events })).unwrap();
}

fn read_log(store: &dyn Store, query: &mut Log) -> Vec<Event> {
    let mut events = Vec::new();
    loop {
        let page = store.log(KEY, query).unwrap();
        events.extend(page.events);
        query.after = Some(page.next);
        if !page.more {
            return events;
        }
    }
}

/// Adds a byte to each record.
fn grow(store: &dyn Store, names: &[String]) {
    let change = |found: Found| {
        let grown = found.sealed.into_iter().map(|old| [old.unwrap_or_default(), vec![0]].concat());
        records(names.iter().zip(grown).map(|(name, new)| record(name, &new)))
    };
    store.update(KEY, names, Box::new(change)).unwrap();
}

fn together<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, work) = (&Barrier::new(count), &work);
    thread::scope(|scope| {
        let spawn = |index| scope.spawn(move || (start.wait(), work(index)).1);
        let threads: Vec<_> = (0..count).map(spawn).collect();
        threads.into_iter().map(|it| it.join().unwrap()).collect()
    })
}

fn tables_are_created_once(store: &dyn Store) {
    assert_eq!(store.key_id().unwrap(), None);
    assert!(matches!(store.read(KEY, "a"), Err(Error::OtherKey)));
    let contents = records([record("unix:a", b"\0\xff"), record("token:1", b"")]);
    let created = together(4, |index| store.create(&index.to_string()).unwrap());
    assert_eq!(created.iter().filter(|&&did| did).count(), 1);

    let key = created.iter().position(|&did| did).unwrap().to_string();
    assert_eq!(store.key_id().unwrap().unwrap(), key);
    put(store, &key, contents);
    assert_eq!(store.read(&key, "unix:a").unwrap().sealed, [Some(b"\0\xff".into())]);
    assert_eq!(store.read(&key, "unix:b").unwrap().sealed, [None]);
    let status = store.status(&key).unwrap();
    assert_eq!(
        [status.account_count, status.device_count, status.unassigned_token_count],
        [1, 2, 1]
    );
    assert_eq!(store.warnings(), [""; 0]);
}

fn another_key_neither_reads_nor_writes(store: &dyn Store) {
    create_with(store, [record("a", b"a")]);
    for result in [
        store.read("other", "absent").map(drop),
        store.update("other", &["a".into()], Box::new(|_| unreachable!())),
        store.page("other", "", 1).map(drop),
        store.remove("other", &[record("a", b"a")]),
        store.migrate("other").map(drop),
        store.load("other", &Destination::Existing, 0, &mut Growth(vec![true])),
        store.all("other").map(drop),
        store.rewrite("other", "new", Box::new(|_| unreachable!())),
        store.log("other", &Log::default()).map(drop),
        store.status("other").map(drop),
    ] {
        assert!(matches!(result, Err(Error::OtherKey)), "{result:?}");
    }
    assert_eq!(store.all(KEY).unwrap(), [record("a", b"a")]);
}

fn updates_of_a_name_take_turns_even_while_it_is_absent(store: &dyn Store) {
    store.create(KEY).unwrap();
    together(4, |index| {
        for round in 0..10 {
            // Each thread names them in its own order, and one names too many to lock singly.
            let count = if index == 0 { 100 } else { 4 };
            let mut names: Vec<_> = (0..count).map(|it| format!("{round}-{it}")).collect();
            names.rotate_left(index);
            grow(store, &names);
        }
    });
    let all = store.all(KEY).unwrap();
    assert_eq!(all.iter().filter(|it| it.sealed.len() == 4).count(), 40);
}

fn a_long_list_of_names_is_updated_at_once(store: &dyn Store) {
    create_with(store, [record("7", b"\0")]);
    grow(store, &Vec::from_iter((0..30_000).map(|it| it.to_string())));
    assert_eq!(store.status(KEY).unwrap().account_count, 30_000);
    assert_eq!(store.read(KEY, "7").unwrap().sealed, [Some(vec![0, 0])]);
}

fn pages_follow_the_order_of_bytes(store: &dyn Store) {
    let sorted = ["B", "a", "a b", "a'{\",\\", "ab", "é"].map(|name| record(name, b""));
    create_with(store, sorted.iter().rev().cloned());
    assert_eq!(store.page(KEY, "", 2).unwrap(), sorted[..2]);
    assert_eq!(store.page(KEY, "a", 100).unwrap(), sorted[2..]);
    assert_eq!(store.all(KEY).unwrap(), sorted);
}

fn only_unchanged_records_are_removed(store: &dyn Store) {
    let read = ["a", "b"].map(|name| record(name, b""));
    create_with(store, read.clone());
    grow(store, &["b".into()]);
    store.remove(KEY, &read).unwrap();
    assert_eq!(store.all(KEY).unwrap(), [record("b", b"\0")]);
}

/// Each batch adds a byte to the record `a` if it is true, and fails if not. The last comes first.
struct Growth(Vec<bool>);

impl Batches for Growth {
    fn next_names(&mut self) -> Option<Vec<String>> {
        self.0.last().map(|_| vec!["a".into()])
    }

    fn decide(&mut self, mut found: Found) -> Option<Writes> {
        let grown = [found.sealed.remove(0).unwrap_or_default(), vec![0]].concat();
        self.0.pop()?.then(|| records([record("a", &grown)]))
    }
}

fn batches_are_loaded_all_or_none(store: &dyn Store) {
    let state = || {
        let key = store.key_id().unwrap()?;
        Some((store.all(&key).unwrap()[0].sealed.len(), key))
    };
    for (key, destination, length) in [
        (KEY, Destination::New { format: 1 }, 2),
        (KEY, Destination::Existing, 4),
        ("new", Destination::Replacing { key_id: KEY.into() }, 2),
    ] {
        let before = state();
        let load = |batches| store.load(key, &destination, 0, &mut Growth(batches)).unwrap();
        load(vec![false, true]);
        assert_eq!(state(), before);
        load(vec![true, true]);
        assert_eq!(state(), Some((length, key.into())));
    }
    let again = store.load(KEY, &Destination::New { format: 1 }, 0, &mut Growth(vec![]));
    assert!(matches!(again, Err(Error::OtherKey)));
}

fn a_rewrite_replaces_all_records_and_the_key(store: &dyn Store) {
    let old = [record("a", b"old"), record("b", b"old")];
    create_with(store, old.clone());
    store.rewrite(KEY, "new", Box::new(|_| None)).unwrap();
    let rewrite = |found: Vec<Record>| {
        assert_eq!(found, old);
        Some(records([record("a", b"new")]))
    };
    store.rewrite(KEY, "new", Box::new(rewrite)).unwrap();
    assert_eq!(store.all("new").unwrap(), [record("a", b"new")]);
    assert!(matches!(store.read(KEY, "a"), Err(Error::OtherKey)));
}

fn the_log_is_read_in_order_by_account_and_by_time(store: &dyn Store) {
    store.create(KEY).unwrap();
    let mut follower = Log::default();
    assert_eq!(read_log(store, &mut follower), []);
    let users = ["alice", "nul\0"].into_iter().cycle();
    let mut events: Vec<_> = users.zip(0..2500).map(|(user, at)| event(user, at)).collect();
    events[2498].is_virtual = true;
    append(store, events.clone());
    assert_eq!(read_log(store, &mut follower), events);
    append(store, vec![event("bob", 0)]);
    assert_eq!(read_log(store, &mut follower), [event("bob", 0)]);

    let mut query = Log {
        account: Some(Who { user: "alice".into(), is_virtual: false }),
        since: Some(events[2494].time),
        after: None,
    };
    assert_eq!(read_log(store, &mut query), [event("alice", 2494), event("alice", 2496)]);
}

#[test]
fn following_the_log_skips_no_event_that_commits_late() {
    let server = tfa_tests::Postgres::start();
    let store = postgres(&server);
    store.create(KEY).unwrap();
    // The slow writer has drawn its id, and commits once it sees a reader waiting for it.
    server.sql(
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             WHILE NOT EXISTS (SELECT FROM pg_stat_activity WHERE query LIKE '%pg_locks%') LOOP
                 PERFORM pg_sleep(0.01), pg_stat_clear_snapshot();
             END LOOP;
             RETURN NULL;
         END $$;
         CREATE TRIGGER dawdle AFTER INSERT ON tfa_audit
             FOR EACH ROW WHEN (NEW.id = 1) EXECUTE FUNCTION dawdle()",
    );
    thread::scope(|scope| {
        scope.spawn(|| append(&store, vec![event("slow", 0)]));
        tfa_tests::wait_until("the id is drawn", || {
            server.sql("SELECT is_called FROM tfa_audit_id_seq") == "t"
        });
        append(&store, vec![event("quick", 0)]);
        let seen = read_log(&store, &mut Log::default());
        assert_eq!(seen, [event("slow", 0), event("quick", 0)]);
    });
}

#[test]
fn a_fleets_log_keeps_its_last_million_events() {
    let server = tfa_tests::Postgres::start();
    let store = postgres(&server);
    store.create(KEY).unwrap();
    append(&store, vec![event("old", 0); 200]);
    server.sql("ALTER TABLE tfa_audit ALTER id RESTART 1000191");
    append(&store, vec![event("new", 0); 2]);
    assert_eq!(server.sql("SELECT min(id), max(id) FROM tfa_audit"), "193|1000192");
    assert_eq!(read_log(&store, &mut Log::default()).len(), 10);
}

#[test]
fn long_work_on_all_records_does_not_look_like_a_host_that_was_cut_off() {
    let server = tfa_tests::Postgres::start();
    let store = postgres(&server);
    store.create(KEY).unwrap();
    let work = || {
        let last_heard =
            || server.sql("SELECT state_change FROM pg_stat_activity WHERE usename = 'tfad'");
        for _ in 0..2 {
            let before = last_heard();
            tfa_tests::wait_until("the server hears from the host", || last_heard() != before);
        }
        records([record("a", b"")])
    };
    store.rewrite(KEY, KEY, Box::new(|_| Some(work()))).unwrap();
    let names = Vec::from_iter((0..100).map(|it| it.to_string()));
    store.update(KEY, &names, Box::new(|_| work())).unwrap();
}
