//! TLS, passwords, privileges, and what a host costs its database at rest.

use std::fs;
use std::path::Path;

use tfa_tests::postgres::DATABASE_PASSWORD;
use tfa_tests::{Postgres, Rig, Status, wait_until};

use super::{ALLOW, joining, reconfigure, store};

#[test]
fn sslmode_and_ca_file_decide_which_server_is_believed() {
    let database = Postgres::start();
    let host = database.first_host("");
    let check = |mode: &str, authority: Option<&Path>, refusal: Option<&str>| {
        let mut config = ALLOW.to_owned() + &store(&database.url().replace("sslmode=prefer", mode));
        config.extend(authority.map(|path| format!("ca_file = {path:?}")));
        reconfigure(&host, &config);
        let expected = refusal.map_or(Status::Ignore, |_| Status::AuthinfoUnavail);
        assert_eq!(host.pam("bob").answers(&[]).status, expected, "{config}");
        host.tfactl(&["status"]).says(refusal.unwrap_or("is ready"));
    };
    let distrusted = Some("certificate verify failed");
    check("sslmode=require", None, Some("does not support TLS"));

    check("", None, Some("does not support TLS"));

    let misnamed = database.certify("DNS:db.example");
    check("sslmode=verify-full", Some(&misnamed), distrusted);
    check("sslmode=verify-ca", Some(&misnamed), None);
    check("", Some(&misnamed), distrusted);

    let right = database.certify("IP:127.0.0.1");
    let only_tls = "local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n";
    fs::write(database.dir().join("data/pg_hba.conf"), only_tls).unwrap();
    database.set("log_connections", "on");
    check("sslmode=verify-full", Some(&right), None);
    check("sslmode=verify-full", None, distrusted);
    for mode in ["verify-full", "verify-ca", "require"] {
        check(&format!("sslmode={mode}"), Some(&misnamed), distrusted);
    }
    for mode in ["require", "prefer", "allow"] {
        check(&format!("sslmode={mode}"), None, None);
    }
    check("sslmode=disable", None, Some("no pg_hba.conf entry"));
}

#[test]
fn the_password_comes_from_a_file_and_is_never_shown() {
    let database = Postgres::start();
    let url = format!("postgresql://tfad@127.0.0.1:{}/tfad?sslmode=disable", database.port());
    let host = Rig::with_config(&(store(&url) + "password_file = '{dir}/password'"));
    host.tfactl(&["status"]).exits(3).says("cannot read");
    host.write("password", "hunter2\n");
    let mut said = host.tfactl(&["status"]).exits(3).says("password authentication failed").stdout;
    host.write("password", format!("{DATABASE_PASSWORD}\n"));
    host.tfactl(&["status"]).ok();

    reconfigure(&host, &database.section());
    said += &host.tfactl(&["status", "--json"]).ok().stdout;
    host.write_config(&store("postgresql://tfad:hunter2/x@127.0.0.1/tfad"));
    said += &host.tfactl(&["reload"]).says("`url` in [store]").stderr;
    said += &host.log();
    assert!(!said.contains("hunter2") && !said.contains(DATABASE_PASSWORD), "{said}");
}

#[test]
fn the_documented_privileges_are_enough_for_a_host_on_a_unix_socket() {
    let database = Postgres::start();
    let owner = database.first_host("");
    let page = fs::read_to_string(tfa_tests::product::source("docs/postgresql.md")).unwrap();
    let grants: String = page.lines().filter(|line| line.starts_with("GRANT ")).collect();
    database.sql(&format!("CREATE ROLE tfad_host LOGIN; {grants}"));
    let (dir, port) = (database.dir().display(), database.port());
    let host =
        joining(&owner, &store(&format!("postgresql://tfad_host@/tfad?host={dir}&port={port}")));

    assert_eq!(host.login("alice", &owner.enroll("alice").code()), Status::Success);
    assert_eq!(host.login("bob", &host.enroll("bob").code()), Status::Success);
    for verb in [&["status"][..], &["log"], &["remove", "bob", "--all"]] {
        host.tfactl(verb).ok();
    }
    host.tfactl(&["rekey", "--prepare"]).ok();
    host.tfactl(&["rekey"]).exits(3).says("permission denied");
    host.tfactl(&["registered", "alice"]).ok();
}

#[test]
fn a_host_at_rest_holds_no_connection_and_one_on_sqlite_no_thread() {
    let has_the_thread = |host: &Rig| {
        let mut threads = fs::read_dir(format!("/proc/{}/task", host.pid())).unwrap().flatten();
        threads.any(|it| fs::read(it.path().join("comm")).is_ok_and(|name| name == b"postgres\n"))
    };
    let database = Postgres::start();
    let host = database.first_host("");
    let phone = host.enroll("alice");
    wait_until("the connections close", || {
        database.sql("SELECT count(*) FROM pg_stat_activity WHERE usename = 'tfad'") == "0"
    });
    assert_eq!(host.login("alice", &phone.code()), Status::Success);
    assert!(has_the_thread(&host) && !has_the_thread(&Rig::new()));
}
