//! PgBouncer in transaction mode.

use std::fs;
use std::net::TcpStream;
use std::process::Stdio;

use super::{DATABASE_PASSWORD, Port, Postgres};
use crate::{Process, wait_until};

pub struct Bouncer {
    port: Port,
    _process: Process,
}

impl Bouncer {
    /// Its clients share two sessions, which they get by turns.
    #[track_caller]
    pub fn before(database: &Postgres) -> Self {
        let port = Port::reserve();
        let settings = format!(
            "[databases]\ntfad = host=127.0.0.1 port={}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nunix_socket_dir =\n\
             pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n\
             auth_type = scram-sha-256\nauth_file = users\n",
            database.port(),
            port.number
        );
        let users = format!("\"tfad\" \"{DATABASE_PASSWORD}\"\n");
        for (name, text) in [("pgbouncer.ini", settings), ("users", users)] {
            let path = database.dir().join(name);
            fs::write(&path, text).unwrap();
            let (uid, gid) = super::stand_in_for_root().unzip();
            std::os::unix::fs::chown(path, uid, gid).unwrap();
        }
        let mut pgbouncer = database.command("pgbouncer");
        pgbouncer.arg("pgbouncer.ini").stdin(Stdio::null());
        pgbouncer.stderr(database.log.writer());
        let mut process = Process::spawn(pgbouncer);
        wait_until("PgBouncer listens", || {
            assert!(process.is_running(), "PgBouncer ended");
            TcpStream::connect(("127.0.0.1", port.number)).is_ok()
        });
        Self { port, _process: process }
    }

    pub fn url(&self) -> String {
        Postgres::url_for(&[self.port.number])
    }
}
