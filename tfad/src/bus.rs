//! D-Bus, on the system bus and on the direct socket. No D-Bus type goes further in than this.
//!
//! Each connection, and on the bus each sender, gets a thread that serves one call at a time. So
//! a slow handler or NSS look-up delays only its own login.

mod gate;
mod introspection;
mod login;
mod methods;
mod polkit;
pub mod socket;
mod standard;
pub mod system;
mod web;

use std::io;
use std::time::{Duration, Instant};

use serde::Serialize;
use tfad_api::admin::dictionary::Dictionary;
use tfad_api::wire::invalid;
use tfad_api::{OBJECT_PATH, admin as admin_api, limits, login as login_api, web as web_api};
use zbus::Message;
use zbus::message::{Flags, Type};
use zbus::wire::DynamicType;

pub use self::methods::serve_guest;
use crate::admin::Session;
use crate::daemon::Daemon;
use crate::host::caller::Caller;
use crate::host::quotas::{Holder, Slot};

/// The longest that a connection may be silent, and that a login may take.
const PATIENCE: Duration = Duration::from_secs(10 * 60);
const SEND_TIMEOUT: Duration = Duration::from_secs(10);

const INVALID_ARGS: &str = "org.freedesktop.DBus.Error.InvalidArgs";

/// The connection to one caller.
trait Link: Replies {
    fn receive(&mut self, deadline: Instant) -> io::Result<Message>;
}

trait Replies {
    fn send(&mut self, message: &Message) -> io::Result<()>;

    fn reply<B: Serialize + DynamicType>(&mut self, call: &Message, body: &B) -> io::Result<()> {
        self.respond(call, Message::method_return(&call.header()).build(body))
    }

    fn fail(&mut self, call: &Message, name: &str, message: &str) -> io::Result<()> {
        self.respond(call, Message::error(&call.header(), name).build(&message))
    }

    fn respond(&mut self, call: &Message, response: zbus::Result<Message>) -> io::Result<()> {
        let flags = call.primary_header().flags();
        if flags.contains(Flags::NO_REPLY_EXPECTED) {
            return Ok(());
        }
        self.send(&response.map_err(invalid)?)
    }
}

/// Counts a connection against its user's quota. Returns `None` if the user holds too many already.
fn slot<'a>(daemon: &'a Daemon, caller: &Caller) -> Option<Slot<'a>> {
    let privileged =
        caller.is_admin() || daemon.host.setup().is_ok_and(|it| it.is_known_to_trust(caller));
    let holder = if privileged { Holder::Privileged } else { Holder::User };
    daemon.host.quotas.slot(holder(caller.uid))
}

fn message_limit(caller: &Caller) -> usize {
    if caller.is_admin() { limits::ADMIN_MESSAGE } else { limits::MESSAGE }
}

/// Serves a caller until it hangs up, falls silent or breaks the protocol.
fn serve(daemon: &Daemon, caller: &Caller, link: &mut impl Link) -> io::Result<()> {
    let mut session = Session::new(daemon, caller);
    let mut invokers_slot = None;
    loop {
        let call = link.receive(Instant::now() + PATIENCE)?;
        if standard::serve(link, &call)? {
            continue;
        }
        let header = call.header();
        let method = header.member().map_or("", |name| name.as_str());
        let of_login = is_call(&call, login_api::INTERFACE, method);
        match method {
            login_api::BEGIN if of_login => {
                login::begin(&mut session, &mut invokers_slot, link, &call)
            }
            login_api::CONFIRM | login_api::GIVE_UP | login_api::LOG_SESSION if of_login => {
                login::report(&daemon.host, caller, link, &call)
            }
            login_api::ANSWER | login_api::CANCEL if of_login => {
                link.fail(&call, INVALID_ARGS, "no login is under way on this connection")
            }
            _ => {
                let of = |interface| is_call(&call, interface, method);
                let of_admin = methods::named(method).filter(|_| of(admin_api::INTERFACE));
                match of_admin.or_else(|| web::named(method).filter(|_| of(web_api::INTERFACE))) {
                    Some(serve) => serve_method(&mut session, link, &call, serve),
                    None => standard::refuse(link, &call),
                }
            }
        }?;
    }
}

fn serve_method(
    session: &mut Session<'_>,
    link: &mut impl Link,
    call: &Message,
    serve: methods::Serve,
) -> io::Result<()> {
    let body = call.body();
    let Ok(arguments) = body.deserialize::<Dictionary<'_>>() else {
        return link.fail(call, INVALID_ARGS, "this method takes one a{sv}");
    };
    session.may_prompt = call.primary_header().flags().contains(Flags::ALLOW_INTERACTIVE_AUTH);
    match serve(session, arguments) {
        Ok(reply) => link.reply(call, &reply),
        Err(fault) => link.fail(call, fault.kind.error_name(), &fault.message),
    }
}

/// Whether this calls that method of the daemon's object. A call need not name its interface.
fn is_call(message: &Message, interface: &str, method: &str) -> bool {
    let header = message.header();
    message.message_type() == Type::MethodCall
        && header.path().is_some_and(|path| path.as_str() == OBJECT_PATH)
        && header.member().is_some_and(|name| name.as_str() == method)
        && header.interface().is_none_or(|name| name.as_str() == interface)
}
