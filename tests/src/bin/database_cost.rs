//! What a login and a connection cost the database, for sizing a fleet. It counts processor time
//! and bytes, which a busy machine distorts less than it does waiting times.

use std::fs;

use nix::unistd::{SysconfVar, sysconf};
use tfa_tests::{Postgres, Rig, Status};

const LOGINS: usize = 500;
const CONNECTIONS: usize = 100;

fn main() {
    let database = Postgres::start();
    let authority = database.certify("IP:127.0.0.1");
    let config = |name: usize| {
        let url = database.url();
        format!("[store]\nurl = '{url}?application_name={name}'\nca_file = {authority:?}")
    };
    let users: Vec<String> = (0..LOGINS).map(|number| format!("user{number}")).collect();
    let with_users = users.iter().fold(Rig::builder(), |rig, user| rig.user(user));
    let host = with_users.config(&config(0)).start();
    let phones: Vec<_> = users.iter().map(|user| host.enroll(user)).collect();
    let number = |select: &str| database.sql(select).parse::<f64>().unwrap();
    let wal = || number("SELECT pg_current_wal_lsn() - '0/0'");
    let audit = || number("SELECT pg_total_relation_size('tfa_audit')");

    let before = (wal(), audit(), processor_millis(&database));
    for (user, phone) in users.iter().zip(&phones) {
        assert_eq!(host.login(user, &phone.code()), Status::Success);
    }
    let each = |total: f64| total / LOGINS as f64;
    println!("A login: {:.2} ms", each(processor_millis(&database) - before.2));
    println!("  {:.0} bytes of write-ahead log", each(wal() - before.0));
    println!("  {:.0} bytes of audit log", each(audit() - before.1));
    let record = number("SELECT avg(pg_column_size(r.*)) FROM tfa_record r");
    println!("An account: {record:.0} bytes");

    // Other settings make the daemon connect anew, and it logs the reload in the database.
    let before = processor_millis(&database);
    for name in 1..=CONNECTIONS {
        host.write_config(&config(name));
        host.call(&tfad_api::admin::Reload {});
    }
    let each = (processor_millis(&database) - before) / CONNECTIONS as f64;
    println!("A connection with TLS and SCRAM, and its first write: {each:.1} ms");
}

/// Of the server and all of its processes, running or ended.
fn processor_millis(database: &Postgres) -> f64 {
    let pid_file = fs::read_to_string(database.dir().join("data/postmaster.pid")).unwrap();
    let server = pid_file.lines().next().unwrap();
    let ticks = |stat: String| {
        let (pid, rest) = stat.split_once(' ')?;
        let fields: Vec<&str> = rest.rsplit_once(") ")?.1.split(' ').collect();
        let times = fields[11..15].iter().map(|it| it.parse::<f64>().unwrap());
        (pid == server || fields[1] == server).then(|| times.sum::<f64>())
    };
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let stats = processes.filter_map(|it| fs::read_to_string(it.path().join("stat")).ok());
    let per_second = sysconf(SysconfVar::CLK_TCK).unwrap().unwrap() as f64;
    stats.filter_map(ticks).sum::<f64>() * 1000.0 / per_second
}
