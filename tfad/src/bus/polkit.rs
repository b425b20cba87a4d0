//! Asks polkit whether a caller who is not root may do something.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use tfad_api::admin::Who;
use tfad_api::client::{Connection, Error};
use tfad_api::wire::invalid;
use zbus::{Message, Variant};

use crate::host::caller::Caller;

const NAME: &str = "org.freedesktop.PolicyKit1";
const PATH: &str = "/org/freedesktop/PolicyKit1/Authority";
const INTERFACE: &str = "org.freedesktop.PolicyKit1.Authority";

const TO_FIND_POLKIT: Duration = Duration::from_secs(30);
/// How long polkit may take to decide. A rule may have the caller type a password.
const TO_DECIDE: Duration = Duration::from_secs(5 * 60);

/// The actions of `packaging/org.tfad.policy`.
#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    View,
    Enroll,
    Unlock,
    Remove,
    Set,
}

impl Action {
    pub fn id(self) -> &'static str {
        match self {
            Self::View => "org.tfad.view",
            Self::Enroll => "org.tfad.enroll",
            Self::Unlock => "org.tfad.unlock",
            Self::Remove => "org.tfad.remove",
            Self::Set => "org.tfad.set",
        }
    }
}

pub enum Decision {
    Granted,
    Refused,
    /// A password would do, but the call allows no prompt, or the caller has no agent for it.
    AgentNeeded,
}

/// Asks polkit. Each question has a connection of its own, so that one open password prompt delays
/// no other.
pub fn ask(
    bus: &Path,
    caller: &Caller,
    action: Action,
    account: Option<&Who>,
    may_prompt: bool,
) -> Result<Decision, Error> {
    let deadline = Instant::now() + TO_FIND_POLKIT;
    let mut bus = Connection::to_bus(bus, deadline)?;
    let polkit = bus.find_owner(NAME, deadline)?;

    let details: HashMap<&str, &str> = account
        .into_iter()
        .flat_map(|who| {
            [
                ("account", who.user.as_str()),
                ("virtual", if who.is_virtual { "true" } else { "false" }),
            ]
        })
        .collect();
    let no_cancellation = "";
    let question = (
        subject(caller)?,
        action.id(),
        details,
        // The flag AllowUserInteraction.
        u32::from(may_prompt),
        no_cancellation,
    );
    let call = Message::method_call(PATH, "CheckAuthorization").interface(INTERFACE);
    let call = call.destination(polkit.as_str()).build(&question).map_err(invalid)?;

    let body = bus.call(&call, Instant::now() + TO_DECIDE)?.body();
    let (is_authorized, is_challenge, _): (bool, bool, HashMap<&str, &str>) =
        body.deserialize().map_err(invalid)?;
    Ok(match (is_authorized, is_challenge) {
        (true, _) => Decision::Granted,
        (false, true) => Decision::AgentNeeded,
        (false, false) => Decision::Refused,
    })
}

fn subject(caller: &Caller) -> Result<(&'static str, HashMap<&'static str, Variant<'_>>), Error> {
    if let Some(name) = &caller.bus_name {
        return Ok(("system-bus-name", [("name", name.as_str().into())].into()));
    }
    let pid = caller.pid.ok_or_else(|| invalid("the caller's process is in another namespace"))?;
    let process = [
        ("pid", pid.into()),
        // polkit looks this up itself.
        ("start-time", 0u64.into()),
        // The uid that the socket gave. Left to polkit, it would be that of whatever has the pid
        // by now, such as a setuid program that the caller ran.
        ("uid", caller.uid.cast_signed().into()),
    ];
    Ok(("unix-process", process.into()))
}
