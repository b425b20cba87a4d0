//! What `Introspect` returns.

use tfad_api::{OBJECT_PATH, admin};

use super::methods;

const FIXED_INTERFACES: &str = r#"  <interface name="org.freedesktop.DBus.Introspectable">
    <method name="Introspect">
      <arg name="xml" type="s" direction="out"/>
    </method>
  </interface>
  <interface name="org.freedesktop.DBus.Peer">
    <method name="Ping"/>
    <method name="GetMachineId">
      <arg name="machine_uuid" type="s" direction="out"/>
    </method>
  </interface>
  <interface name="org.tfad.Daemon1.Login">
    <method name="Begin">
      <arg name="request" type="a{ss}" direction="in"/>
      <arg name="messages" type="as" direction="out"/>
      <arg name="step" type="s" direction="out"/>
      <arg name="details" type="a{ss}" direction="out"/>
    </method>
    <method name="Answer">
      <arg name="response" type="ay" direction="in"/>
      <arg name="messages" type="as" direction="out"/>
      <arg name="step" type="s" direction="out"/>
      <arg name="details" type="a{ss}" direction="out"/>
    </method>
    <method name="Cancel">
      <arg name="reason" type="s" direction="in"/>
    </method>
    <method name="Confirm">
      <arg name="request" type="a{ss}" direction="in"/>
    </method>
    <method name="GiveUp">
      <arg name="request" type="a{ss}" direction="in"/>
    </method>
    <method name="LogSession">
      <arg name="request" type="a{ss}" direction="in"/>
    </method>
  </interface>
"#;

const ADMIN_ARGUMENTS: &str = r#"      <arg name="arguments" type="a{sv}" direction="in"/>
      <arg name="reply" type="a{sv}" direction="out"/>
"#;

pub fn of(path: &str) -> String {
    let mut xml = String::from("<node>\n");
    if path == OBJECT_PATH {
        xml += FIXED_INTERFACES;
        xml += &format!("  <interface name=\"{}\">\n", admin::INTERFACE);
        for name in methods::NAMES {
            xml += &format!("    <method name=\"{name}\">\n{ADMIN_ARGUMENTS}    </method>\n");
        }
        xml += "  </interface>\n";
    } else if let Some(below) = OBJECT_PATH.strip_prefix(path.trim_end_matches('/'))
        && let Some(child) = below
            .strip_prefix('/')
            .and_then(|rest| rest.split('/').next())
    {
        xml += &format!("  <node name=\"{child}\"/>\n");
    }
    xml + "</node>\n"
}
