//! The calling end: finds the daemon, checks who answers, and makes one call at a time.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::unistd::{User, geteuid};
use serde::Serialize;
use zbus::Message;
use zbus::message::{Flags, Type};
use zbus::wire::DynamicType;
use zeroize::Zeroizing;

use crate::login::{self, Claims, Step, WireStep};
use crate::wire::{Received, Wire, invalid};
use crate::{BUS_NAME, DAEMON_USER, OBJECT_PATH, limits, paths};

/// The message bus's own name, which is also its interface.
pub const DBUS: &str = "org.freedesktop.DBus";
const DBUS_PATH: &str = "/org/freedesktop/DBus";
pub const LIMITS_EXCEEDED: &str = "org.freedesktop.DBus.Error.LimitsExceeded";

/// The D-Bus handshake. It is sent ahead of the first call, without waiting for the replies. It
/// claims no identity, so the other end uses the socket's credentials.
const HANDSHAKE: &[u8] = b"\0AUTH EXTERNAL\r\nDATA\r\nBEGIN\r\n";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Each place that was tried, and what happened there.
    #[error("cannot reach tfad: {0}")]
    Unreachable(String),
    #[error("lost the connection to tfad: {0}")]
    Broken(#[from] io::Error),
    /// A D-Bus error reply.
    #[error("{message}")]
    Reply { name: String, message: String },
}

/// Where to look for the daemon.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoints {
    pub socket: Option<PathBuf>,
    pub bus: Option<PathBuf>,
}

impl Endpoints {
    /// Uses the default socket and the default bus. If either is named, it uses only what is named.
    pub fn new(socket: Option<PathBuf>, bus: Option<PathBuf>) -> Self {
        if socket.is_some() || bus.is_some() {
            return Self { socket, bus };
        }
        Self { socket: Some(paths::SOCKET.into()), bus: Some(paths::SYSTEM_BUS.into()) }
    }
}

/// A connection to a bus or to a peer.
pub struct Connection {
    wire: Wire,
    greeted: bool,
}

impl Connection {
    fn open(path: &Path, deadline: Instant) -> io::Result<Self> {
        let wire = Wire::connect(path, deadline)?;
        let greeted = false;
        Ok(Self { wire, greeted })
    }

    pub fn to_bus(path: &Path, deadline: Instant) -> Result<Self, Error> {
        let mut bus = Self::open(path, deadline)?;
        bus.ask_bus("Hello", &(), deadline)?;
        Ok(bus)
    }

    pub fn into_wire(self) -> Wire {
        self.wire
    }

    /// Calls a method of the bus itself.
    pub fn ask_bus<B>(&mut self, method: &str, body: &B, by: Instant) -> Result<Message, Error>
    where
        B: Serialize + DynamicType,
    {
        self.call(&bus_call(method, body)?, by)
    }

    /// The unique name of the service `name`, which the bus starts if it can.
    pub fn find_owner(&mut self, name: &str, deadline: Instant) -> Result<String, Error> {
        let reply = match self.ask_bus("GetNameOwner", &name, deadline) {
            Err(Error::Reply { .. }) => {
                self.ask_bus("StartServiceByName", &(name, 0u32), deadline)?;
                self.ask_bus("GetNameOwner", &name, deadline)?
            }
            reply => reply?,
        };
        Ok(reply.body().deserialize().map_err(invalid)?)
    }

    /// Sends `call` and waits for its reply. Whatever else arrives is dropped.
    pub fn call(&mut self, call: &Message, deadline: Instant) -> Result<Message, Error> {
        let (bytes, most) = (call.data().bytes(), limits::ADMIN_MESSAGE);
        if bytes.len() > most {
            let name = LIMITS_EXCEEDED.into();
            let message = format!("the call is larger than {most} bytes");
            return Err(Error::Reply { name, message });
        }
        self.send(bytes, deadline)?;
        let serial = call.primary_header().serial_num();
        loop {
            let reply = match self.wire.receive(limits::ADMIN_MESSAGE, deadline)? {
                Received::Message(reply) => reply,
                // The system bus passes on only the replies that were asked for. A stranger can
                // send a signal, and that must not end the call.
                Received::Oversized(length) if self.wire.oversized_is_reply() => {
                    let cause = format!("its reply has {length} bytes, and the limit is {most}");
                    return Err(invalid(cause).into());
                }
                Received::Oversized(length) => {
                    self.wire.skip(length, deadline)?;
                    continue;
                }
                Received::Malformed => continue,
            };
            if !answers(&reply, call) || reply.header().reply_serial() != Some(serial) {
                continue;
            }
            let header = reply.header();
            let Some(name) = header.error_name() else {
                return Ok(reply.clone());
            };
            let body = reply.body();
            let message = body.deserialize::<&str>().unwrap_or(name.as_str()).into();
            let name = name.to_string();
            return Err(Error::Reply { name, message });
        }
    }

    fn send(&mut self, bytes: &[u8], deadline: Instant) -> io::Result<()> {
        if std::mem::replace(&mut self.greeted, true) {
            return self.wire.send(bytes, deadline);
        }
        let together = Zeroizing::new([HANDSHAKE, bytes].concat());
        self.wire.send(&together, deadline)?;
        for expected in [b"DATA".as_slice(), b"OK "] {
            if !self.wire.receive_line(deadline)?.starts_with(expected) {
                return Err(invalid("it refused the handshake"));
            }
        }
        Ok(())
    }
}

/// Whether `reply` is of a replying kind and comes from the one who was called. The bus fills in
/// the sender, so that nobody else can answer in the name of a unique name or of the bus.
fn answers(reply: &Message, call: &Message) -> bool {
    let (from, to) = (reply.header(), call.header());
    let from = from.sender().map(|name| name.as_str());
    let genuine = match to.destination().map(|name| name.as_str()) {
        Some(to) if to.starts_with(':') || to == DBUS => from == Some(to),
        _ => true,
    };
    match reply.message_type() {
        Type::MethodReturn => genuine,
        Type::Error => genuine || from == Some(DBUS),
        _ => false,
    }
}

/// A call to a method of the bus itself.
pub fn bus_call<B: Serialize + DynamicType>(method: &str, body: &B) -> io::Result<Message> {
    let call = Message::method_call(DBUS_PATH, method);
    call.interface(DBUS).destination(DBUS).build(body).map_err(invalid)
}

/// A connection to the daemon.
pub struct Client {
    connection: Connection,
    /// On the bus, the daemon's unique name: a restarted daemon is not taken for this one.
    owner: Option<String>,
    /// The longest wait for one reply.
    pub timeout: Duration,
    /// The deadline of the first call, which includes the time that finding the daemon took.
    first_deadline: Option<Instant>,
}

impl Client {
    /// Connects to the daemon. It tries the direct socket first and the bus second.
    pub fn connect(endpoints: &Endpoints, timeout: Duration) -> Result<Self, Error> {
        type Route = fn(&Path, Instant) -> Result<(Connection, Option<String>), Error>;
        let routes: [(_, Route); 2] = [(&endpoints.socket, direct), (&endpoints.bus, by_bus)];
        let deadline = Instant::now() + timeout;
        let mut failures = Vec::new();
        for (path, route) in routes {
            let Some(path) = path else { continue };
            let cause = match route(path, deadline) {
                Ok((connection, owner)) => {
                    return Ok(Self { connection, owner, timeout, first_deadline: Some(deadline) });
                }
                Err(Error::Broken(cause)) => cause.to_string(),
                Err(other) => other.to_string(),
            };
            failures.push(format!("{}: {cause}", path.display()));
        }
        Err(Error::Unreachable(failures.join("; ")))
    }

    pub fn call<B>(&mut self, interface: &str, method: &str, body: &B) -> Result<Message, Error>
    where
        B: Serialize + DynamicType,
    {
        let call = Message::method_call(OBJECT_PATH, method).interface(interface);
        let mut call = call.with_flags(Flags::ALLOW_INTERACTIVE_AUTH);
        if let Some(owner) = &self.owner {
            call = call.destination(owner.as_str());
        }
        let call = call.build(body).map_err(invalid)?;
        let deadline = self.first_deadline.take();
        let deadline = deadline.unwrap_or_else(|| Instant::now() + self.timeout);
        self.connection.call(&call, deadline)
    }

    pub fn begin(&mut self, claims: &Claims) -> Result<Step, Error> {
        step(&self.call(login::INTERFACE, login::BEGIN, &claims.to_fields())?)
    }

    /// Sends the user's answer. An answer over the limit is cut to one byte over it, for the daemon
    /// to refuse and log.
    pub fn answer(&mut self, response: &[u8]) -> Result<Step, Error> {
        let response = &response[..response.len().min(limits::ANSWER + 1)];
        step(&self.call(login::INTERFACE, login::ANSWER, &response)?)
    }

    pub fn cancel(&mut self, reason: &str) -> Result<(), Error> {
        self.call(login::INTERFACE, login::CANCEL, &reason)?;
        Ok(())
    }

    pub fn confirm(&mut self, claims: &Claims) -> Result<(), Error> {
        self.call(login::INTERFACE, login::CONFIRM, &claims.to_fields())?;
        Ok(())
    }

    pub fn give_up(&mut self, claims: &Claims) -> Result<(), Error> {
        self.call(login::INTERFACE, login::GIVE_UP, &claims.to_fields())?;
        Ok(())
    }

    pub fn log_session(&mut self, claims: &Claims) -> Result<(), Error> {
        self.call(login::INTERFACE, login::LOG_SESSION, &claims.to_fields())?;
        Ok(())
    }
}

fn step(reply: &Message) -> Result<Step, Error> {
    let step: WireStep = reply.body().deserialize().map_err(invalid)?;
    Ok(step.try_into().map_err(invalid)?)
}

fn direct(path: &Path, deadline: Instant) -> Result<(Connection, Option<String>), Error> {
    let connection = Connection::open(path, deadline)?;
    trust(connection.wire.peer()?.uid())?;
    Ok((connection, None))
}

fn by_bus(path: &Path, deadline: Instant) -> Result<(Connection, Option<String>), Error> {
    let mut bus = Connection::to_bus(path, deadline)?;
    let owner = bus.find_owner(BUS_NAME, deadline)?;
    let uid = bus.ask_bus("GetConnectionUnixUser", &owner, deadline)?;
    trust(uid.body().deserialize().map_err(invalid)?)?;
    Ok((bus, Some(owner)))
}

/// Fails unless `uid` may be the daemon's: root, the daemon's own user, or the caller, who gains
/// nothing by lying.
fn trust(uid: u32) -> io::Result<()> {
    let is_daemon_user =
        || matches!(User::from_name(DAEMON_USER), Ok(Some(user)) if user.uid.as_raw() == uid);
    if uid == 0 || uid == geteuid().as_raw() || is_daemon_user() {
        return Ok(());
    }
    let cause = format!("uid {uid} answers there, which is neither root nor {DAEMON_USER}");
    Err(io::Error::new(io::ErrorKind::PermissionDenied, cause))
}
