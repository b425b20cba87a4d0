//! A network between a daemon and its database that fails when told to. It carries no TLS.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use super::Postgres;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    /// Nothing more reaches the server, and no connection ends.
    Hang,
    /// The connection ends between a write and its COMMIT.
    CutBeforeCommit,
    /// The server gets a write's COMMIT, and the connection ends in place of the answer.
    CutAfterCommit,
    /// The server waits in vain for a write's COMMIT, and never learns that the client is gone.
    VanishBeforeCommit,
}

pub struct Proxy {
    port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    mishap: Mutex<Option<Mishap>>,
    /// Connections that the server must go on believing in.
    abandoned: Mutex<Vec<TcpStream>>,
    ended: AtomicBool,
}

impl Proxy {
    pub fn before(database: &Postgres) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let (state, target) = (proxy.state.clone(), ("127.0.0.1", database.port()));
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if state.ended.load(Ordering::SeqCst) {
                    return;
                }
                let state = state.clone();
                thread::spawn(move || {
                    let _ = TcpStream::connect(target).and_then(|to| relay(&client, &to, &state));
                    client.shutdown(Shutdown::Both)
                });
            }
        });
        proxy
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self) -> String {
        Postgres::url_for(&[self.port]) + "&sslmode=disable"
    }

    pub fn cause(&self, mishap: Mishap) {
        *self.state.mishap.lock().unwrap() = Some(mishap);
    }

    pub fn mend(&self) {
        *self.state.mishap.lock().unwrap() = None;
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.ended.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn relay(mut client: &TcpStream, mut server: &TcpStream, state: &State) -> io::Result<()> {
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut answers, mut back) = (server.try_clone()?, client.try_clone()?);
    thread::spawn(move || {
        let _ = io::copy(&mut answers, &mut back);
        back.shutdown(Shutdown::Both)
    });
    let (mut is_first, mut has_written) = (true, false);
    while let Ok(message) = read_message(client, std::mem::take(&mut is_first)) {
        let holds = |text: &str| message.windows(text.len()).any(|it| it == text.as_bytes());
        has_written |= holds("INSERT INTO");
        let commits_a_write = holds("COMMIT\0") && std::mem::take(&mut has_written);
        let mishap = *state.mishap.lock().unwrap();
        match mishap.filter(|&mishap| commits_a_write || mishap == Mishap::Hang) {
            None => server.write_all(&message)?,
            Some(Mishap::CutBeforeCommit) => break,
            Some(Mishap::CutAfterCommit) => {
                client.shutdown(Shutdown::Both)?;
                server.write_all(&message)?;
                state.abandoned.lock().unwrap().push(server.try_clone()?);
                return Ok(());
            }
            Some(Mishap::VanishBeforeCommit) => {
                state.abandoned.lock().unwrap().push(server.try_clone()?);
                return Ok(());
            }
            Some(Mishap::Hang) => {
                let _ = io::copy(&mut client, &mut io::sink());
            }
        }
    }
    server.shutdown(Shutdown::Both)
}

/// A message is a letter, its length and its body. The first one has no letter.
fn read_message(mut client: &TcpStream, is_first: bool) -> io::Result<Vec<u8>> {
    let head = if is_first { 4 } else { 5 };
    let mut message = vec![0; head];
    client.read_exact(&mut message)?;
    let length = u32::from_be_bytes(*message.last_chunk().unwrap()) as usize;
    message.resize(head + length - 4, 0);
    client.read_exact(&mut message[head..])?;
    Ok(message)
}
