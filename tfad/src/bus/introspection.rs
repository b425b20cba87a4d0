//! What `Introspect` returns.

use tfad_api::{OBJECT_PATH, admin, login};

use super::{methods, web};

pub const INTROSPECTABLE: &str = "org.freedesktop.DBus.Introspectable";
pub const PEER: &str = "org.freedesktop.DBus.Peer";

/// A method's name, its arguments and its results, each of those as `name:type`.
type Method = (&'static str, &'static str, &'static str);

const STEP: &str = "messages:as step:s details:a{ss}";
const LOGIN: [Method; 6] = [
    (login::BEGIN, "request:a{ss}", STEP),
    (login::ANSWER, "response:ay", STEP),
    (login::CANCEL, "reason:s", ""),
    (login::CONFIRM, "request:a{ss}", ""),
    (login::GIVE_UP, "request:a{ss}", ""),
    (login::LOG_SESSION, "request:a{ss}", ""),
];

fn interface(name: &str, methods: impl IntoIterator<Item = Method>) -> String {
    let mut xml = format!("  <interface name=\"{name}\">\n");
    for (name, takes, returns) in methods {
        xml += &format!("    <method name=\"{name}\">\n");
        for (arguments, way) in [(takes, "in"), (returns, "out")] {
            for (name, kind) in arguments.split(' ').filter_map(|it| it.split_once(':')) {
                xml +=
                    &format!("      <arg name=\"{name}\" type=\"{kind}\" direction=\"{way}\"/>\n");
            }
        }
        xml += "    </method>\n";
    }
    xml + "  </interface>\n"
}

pub fn of(path: &str) -> String {
    let mut xml = String::from("<node>\n");
    if path == OBJECT_PATH {
        xml += &interface(INTROSPECTABLE, [("Introspect", "", "xml:s")]);
        xml += &interface(PEER, [("Ping", "", ""), ("GetMachineId", "", "machine_uuid:s")]);
        xml += &interface(login::INTERFACE, LOGIN);
        let method = |&name| (name, "arguments:a{sv}", "reply:a{sv}");
        xml += &interface(admin::INTERFACE, methods::NAMES.iter().map(method));
        xml += &interface(tfad_api::web::INTERFACE, web::NAMES.iter().map(method));
    } else if let Some(below) = OBJECT_PATH.strip_prefix(path.trim_end_matches('/'))
        && let Some(child) = below.strip_prefix('/').and_then(|rest| rest.split('/').next())
    {
        xml += &format!("  <node name=\"{child}\"/>\n");
    }
    xml + "</node>\n"
}
