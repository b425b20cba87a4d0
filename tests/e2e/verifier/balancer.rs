//! A TCP load balancer with one server behind it, which fails when told to.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    Sound,
    /// Nothing passes, and no connection ends.
    Hung,
    /// The server gets what is sent, and the connection ends in place of its reply.
    LosesReplies,
}

pub struct Balancer {
    pub address: String,
    mood: Arc<Mutex<Mood>>,
}

impl Balancer {
    pub fn before(server: String) -> Self {
        Self::at(TcpListener::bind("127.0.0.1:0").unwrap(), server)
    }

    pub fn at(listener: TcpListener, server: String) -> Self {
        let address = listener.local_addr().unwrap().to_string();
        let balancer = Self { address, mood: Arc::new(Mutex::new(Mood::Sound)) };
        let mood = Arc::downgrade(&balancer.mood);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| mood.upgrade().is_some()) {
                let Ok(server) = TcpStream::connect(&server) else { continue };
                let copies = (server.try_clone().unwrap(), client.try_clone().unwrap());
                for ((from, to), are_replies) in [((client, server), false), (copies, true)] {
                    let mood = mood.clone();
                    thread::spawn(move || {
                        let _ = relay(&from, &to, are_replies, &mood);
                        to.shutdown(Shutdown::Both)
                    });
                }
            }
        });
        balancer
    }

    pub fn be(&self, mood: Mood) {
        *self.mood.lock().unwrap() = mood;
    }
}

fn relay(
    mut from: &TcpStream,
    mut to: &TcpStream,
    are_replies: bool,
    mood: &Weak<Mutex<Mood>>,
) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut bytes = [0; 8192];
    while let (count @ 1.., Some(mood)) = (from.read(&mut bytes)?, mood.upgrade()) {
        let mood = *mood.lock().unwrap();
        match mood {
            Mood::Hung => {}
            Mood::LosesReplies if are_replies => break,
            _ => to.write_all(&bytes[..count])?,
        }
    }
    Ok(())
}
