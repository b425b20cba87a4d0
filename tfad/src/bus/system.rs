//! The system bus: holds the daemon's name, takes it again when the bus returns, and hands each
//! sender's calls to a thread of its own.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender, TrySendError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tfad_api::client::{Connection, DBUS, Error, LIMITS_EXCEEDED, bus_call};
use tfad_api::wire::{self, Received, Wire, invalid};
use tfad_api::{BUS_NAME, limits};
use zbus::Message;
use zbus::message::Type;

use super::{Link, PATIENCE, Replies, SEND_TIMEOUT};
use crate::daemon::Daemon;
use crate::host::caller::Caller;
use crate::locks::lock;

const RETRY: Duration = Duration::from_millis(500);
const BUS_TIMEOUT: Duration = Duration::from_secs(10);
/// Calls of one sender that may wait for its thread.
const BACKLOG: usize = 8;
const DO_NOT_QUEUE: u32 = 4;
const PRIMARY_OWNER: u32 = 1;
const DEPARTURES: &str = "type='signal',sender='org.freedesktop.DBus',\
                          interface='org.freedesktop.DBus',member='NameOwnerChanged',arg2=''";

/// Starts serving the bus. `first_try` hears when the first attempt to take the name is over,
/// however it went.
pub fn start(daemon: Arc<Daemon>, path: PathBuf, first_try: SyncSender<()>) {
    std::thread::spawn(move || {
        let mut reported = String::new();
        loop {
            let Err(cause) = Bus::join(&daemon, &path).and_then(|mut bus| bus.run(&first_try));
            let _ = first_try.try_send(());
            let was_on_bus = daemon.on_bus.swap(false, Ordering::Relaxed);
            let cause = match cause {
                Error::Broken(cause) => cause.to_string(),
                other => other.to_string(),
            };
            if was_on_bus || cause != reported {
                let path = path.display();
                daemon
                    .audit
                    .problem(&format!("not on the bus at {path}, and will keep trying: {cause}"));
                reported = cause;
            }
            std::thread::sleep(RETRY);
        }
    });
}

struct Bus<'a> {
    daemon: &'a Arc<Daemon>,
    path: &'a Path,
    wire: Wire,
    outbox: Outbox,
    /// A second connection, on which a question to the bus meets no incoming call.
    enquiries: Connection,
    senders: HashMap<String, (Caller, SyncSender<Message>)>,
}

#[derive(Clone)]
struct Outbox(Arc<Mutex<UnixStream>>);

impl<'a> Bus<'a> {
    fn join(daemon: &'a Arc<Daemon>, path: &'a Path) -> Result<Self, Error> {
        let deadline = Instant::now() + BUS_TIMEOUT;
        let enquiries = Connection::to_bus(path, deadline)?;
        let mut connection = Connection::to_bus(path, deadline)?;
        connection.ask_bus("AddMatch", &DEPARTURES, deadline)?;
        let wire = connection.into_wire();
        let outbox = Outbox(Arc::new(Mutex::new(wire.stream().try_clone()?)));
        Ok(Self { daemon, path, wire, outbox, enquiries, senders: HashMap::new() })
    }

    fn run(&mut self, first_try: &SyncSender<()>) -> Result<Infallible, Error> {
        // The calls that started the daemon may arrive ahead of this reply.
        let request = bus_call("RequestName", &(BUS_NAME, DO_NOT_QUEUE))?;
        self.outbox.send(&request)?;
        loop {
            let message = match self.wire.receive(limits::ADMIN_MESSAGE, Instant::now() + PATIENCE)
            {
                Ok(Received::Message(message)) => message,
                Ok(Received::Oversized(length)) => {
                    self.wire.skip(length, Instant::now() + BUS_TIMEOUT)?;
                    continue;
                }
                Ok(Received::Malformed) => continue,
                Err(error) if error.kind() == ErrorKind::TimedOut => continue,
                Err(error) => return Err(error.into()),
            };
            let header = message.header();
            let Some(sender) = header.sender().map(|name| name.as_str()) else {
                continue;
            };
            let body = message.body();
            match message.message_type() {
                Type::MethodCall => self.hand_over(sender, &message)?,
                _ if sender != DBUS => {}
                Type::Signal => {
                    if let Ok((name, _, "")) = body.deserialize::<(&str, &str, &str)>() {
                        self.senders.remove(name);
                    }
                }
                _ if header.reply_serial() != Some(request.primary_header().serial_num()) => {}
                _ if body.deserialize::<u32>().is_ok_and(|reply| reply == PRIMARY_OWNER) => {
                    self.daemon.on_bus.store(true, Ordering::Relaxed);
                    self.daemon.audit.note(&format!("on the bus as {BUS_NAME}"));
                    let _ = first_try.try_send(());
                }
                _ => {
                    let cause = body.deserialize::<&str>().unwrap_or("another process holds it");
                    return Err(invalid(format!("cannot take the name {BUS_NAME}: {cause}")).into());
                }
            }
        }
    }

    fn hand_over(&mut self, sender: &str, call: &Message) -> Result<(), Error> {
        let caller = match self.senders.get(sender) {
            Some((caller, _)) => caller.clone(),
            None => match self.identify(sender) {
                Ok(caller) => caller,
                // It has left already.
                Err(Error::Reply { .. }) => return Ok(()),
                Err(error) => return Err(error),
            },
        };
        if call.data().len() > super::message_limit(&caller) {
            return Ok(self.outbox.fail(call, LIMITS_EXCEEDED, "the message is too large")?);
        }
        match self.senders.get(sender).map(|(_, calls)| calls.try_send(call.clone())) {
            Some(Ok(())) => {}
            Some(Err(TrySendError::Full(_))) => {
                self.outbox.fail(call, LIMITS_EXCEEDED, "too many calls at once")?;
            }
            Some(Err(TrySendError::Disconnected(_))) | None => {
                let calls = self.start_thread(caller.clone(), call.clone());
                self.senders.insert(sender.into(), (caller, calls));
            }
        }
        Ok(())
    }

    /// Not by `GetConnectionCredentials`, to whose reply dbus-broker attaches a descriptor even on
    /// a connection that takes none.
    fn identify(&mut self, sender: &str) -> Result<Caller, Error> {
        let uid = self.number_of(sender, "GetConnectionUnixUser")?;
        let pid = self.number_of(sender, "GetConnectionUnixProcessID").ok();
        Ok(Caller { uid, pid, bus_name: Some(sender.into()) })
    }

    fn number_of(&mut self, sender: &str, method: &str) -> Result<u32, Error> {
        let deadline = || Instant::now() + BUS_TIMEOUT;
        let ask = |bus: &mut Connection| bus.ask_bus(method, &sender, deadline());
        let reply = match ask(&mut self.enquiries) {
            // Anyone may fill that connection's queue with signals, which must end no login.
            Err(Error::Broken(_)) => {
                self.enquiries = Connection::to_bus(self.path, deadline())?;
                ask(&mut self.enquiries)
            }
            reply => reply,
        }?;
        Ok(reply.body().deserialize().map_err(invalid)?)
    }

    fn start_thread(&self, caller: Caller, first: Message) -> SyncSender<Message> {
        let (queue, calls) = mpsc::sync_channel(BACKLOG);
        let _ = queue.try_send(first.clone());
        let daemon = self.daemon.clone();
        let mut link = Sender { calls, outbox: self.outbox.clone() };
        let _ = std::thread::Builder::new().spawn(move || match super::slot(&daemon, &caller) {
            Some(_slot) => super::serve(&daemon, &caller, &mut link),
            None => link.fail(&first, LIMITS_EXCEEDED, "this user has too many connections"),
        });
        queue
    }
}

impl Drop for Bus<'_> {
    /// Ends the connection, so that threads which still hold the outbox do not keep the name.
    fn drop(&mut self) {
        let _ = self.wire.stream().shutdown(Shutdown::Both);
    }
}

impl Replies for Outbox {
    fn send(&mut self, message: &Message) -> io::Result<()> {
        let stream = lock(&self.0);
        let sent = wire::send(&stream, message.data().bytes(), Instant::now() + SEND_TIMEOUT);
        // Half a message spoils the connection for everyone.
        sent.inspect_err(|_| drop(stream.shutdown(Shutdown::Both)))
    }
}

/// One sender's view of the bus.
struct Sender {
    calls: Receiver<Message>,
    outbox: Outbox,
}

impl Replies for Sender {
    fn send(&mut self, message: &Message) -> io::Result<()> {
        self.outbox.send(message)
    }
}

impl Link for Sender {
    fn receive(&mut self, deadline: Instant) -> io::Result<Message> {
        let left = deadline.saturating_duration_since(Instant::now());
        self.calls.recv_timeout(left).map_err(|error| match error {
            RecvTimeoutError::Timeout => ErrorKind::TimedOut.into(),
            RecvTimeoutError::Disconnected => ErrorKind::UnexpectedEof.into(),
        })
    }
}
