//! What the D-Bus specification asks of every service.

use std::io;

use tfad_api::client::DBUS;
use tfad_api::{OBJECT_PATH, admin, login};
use zbus::Message;
use zbus::message::Type;

use super::Replies;
use super::introspection::{self, INTROSPECTABLE, PEER};

const INTERFACES: [&str; 4] = [INTROSPECTABLE, PEER, login::INTERFACE, admin::INTERFACE];

/// Answers a call to a standard interface. Returns false for any other call, which is still to be
/// answered.
pub fn serve(link: &mut impl Replies, call: &Message) -> io::Result<bool> {
    if call.message_type() != Type::MethodCall {
        return Ok(true);
    }
    let header = call.header();
    let path = header.path().map_or("", |path| path.as_str());
    let method = header.member().map_or("", |name| name.as_str());
    match (header.interface().map(|name| name.as_str()), method) {
        (None | Some(INTROSPECTABLE), "Introspect") => link.reply(call, &introspection::of(path)),
        (None | Some(PEER), "Ping") => link.reply(call, &()),
        (None | Some(PEER), "GetMachineId") => match std::fs::read_to_string("/etc/machine-id") {
            Ok(id) => link.reply(call, &id.trim()),
            Err(cause) => link.fail(call, &error("Failed"), &format!("/etc/machine-id: {cause}")),
        },
        // Tools such as busctl greet every socket as a bus.
        (Some(DBUS), "Hello") => link.reply(call, &":1.0"),
        _ => return Ok(false),
    }?;
    Ok(true)
}

/// Tells the caller which part of the call names nothing.
pub fn refuse(link: &mut impl Replies, call: &Message) -> io::Result<()> {
    let header = call.header();
    let (name, part) = if header.path().is_none_or(|path| path.as_str() != OBJECT_PATH) {
        ("UnknownObject", "object")
    } else if header.interface().is_some_and(|name| !INTERFACES.contains(&name.as_str())) {
        ("UnknownInterface", "interface")
    } else {
        ("UnknownMethod", "method")
    };
    link.fail(call, &error(name), &format!("tfad has no such {part}"))
}

fn error(name: &str) -> String {
    format!("{DBUS}.Error.{name}")
}
