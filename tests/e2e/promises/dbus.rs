//! The D-Bus interfaces, called by name as another program would, without the product's types.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tfa_tests::{Device, Rig, run, unix_time};
use tfad_api::admin::dictionary;
use tfad_api::client::{self, Client};
use tfad_api::login::Fields;

use super::{Facts, OFFICE, promised};

const LOGIN: &str = "org.tfad.Daemon1.Login";
const REGISTRY: &str = "org.tfad.Daemon1.Registry";

fn call(client: &mut Client, method: &str, arguments: Value) -> Result<Value, client::Error> {
    let reply = client.call(REGISTRY, method, &dictionary::encode(&arguments)?)?;
    Ok(dictionary::decode(reply.body().deserialize().unwrap())?)
}

/// Each method with its interface and its arguments, on one line.
fn methods(xml: &str) -> Vec<String> {
    let document = roxmltree::Document::parse(xml).unwrap();
    let methods = document.descendants().filter(|node| node.has_tag_name("method"));
    let words = |node: roxmltree::Node<'_, '_>| {
        let values: Vec<&str> = node.attributes().map(|it| it.value()).collect();
        values.join(" ")
    };
    methods
        .map(|method| {
            let parts = method.parent().into_iter().chain(method.descendants());
            let parts: Vec<String> = parts.filter(|it| it.is_element()).map(words).collect();
            parts.join(", ")
        })
        .collect()
}

#[test]
fn introspection_still_has_every_method_with_its_signature() {
    let rig = Rig::builder().bus().start();
    let mut send = rig.command("dbus-send");
    send.arg(format!("--bus=unix:path={}", rig.bus_socket().display()));
    send.args(["--print-reply=literal", "--dest=org.tfad.Daemon1"]);
    send.args(["/org/tfad/Daemon1", "org.freedesktop.DBus.Introspectable.Introspect"]);
    let xml = run(send, "").ok().stdout;
    let served = methods(xml.trim());
    let pinned = methods(&std::fs::read_to_string(promised("introspection.xml")).unwrap());
    assert!(pinned.len() > 30);
    for method in pinned {
        assert!(served.contains(&method), "{method}");
    }
}

#[test]
fn every_registry_method_takes_and_returns_its_fields() {
    let rig = Rig::builder().user("carol").config(OFFICE).start();
    let (mut client, mut facts) = (rig.client(), Facts::default());
    let mut call = |method: &str, arguments: Value| {
        let reply = call(&mut client, method, arguments);
        let reply = reply.unwrap_or_else(|error| panic!("{method}: {error}"));
        facts.add_shape(method, &reply);
        reply
    };
    let alice = || json!({"user": "alice", "virtual": false});

    call("Invite", json!({"user": "alice", "expires_seconds": 60}));
    call("Show", alice());
    call("Enroll", json!({"user": "carol", "virtual": true}));
    let new = call("Enroll", json!({"user": "alice", "name": "phone", "template": "default"}));
    let phone = Device::new(new["secret"].as_str().unwrap());
    call("FinishEnroll", json!({"code": phone.code()}));
    let codes = phone.codes_from(unix_time() + 600, 3);
    call(
        "Resync",
        json!({"user": "alice", "device": "phone", "first": codes[0], "second": codes[1]}),
    );
    let login = rig.pam("alice").rhost("192.0.2.1").ruser("bob").tty("ssh");
    login.answers(&[&codes[2]]);
    call("SetAttributes", json!({"user": "alice", "attributes": {"email": "a@example.org"}}));
    call("SetEnabled", json!({"user": "alice", "device": "phone", "enabled": true}));
    for method in ["Show", "ReplaceRecoveryCodes", "Unlock", "Forget"] {
        call(method, alice());
    }
    call("List", json!({"after": ""}));
    call("Log", json!({"account": alice(), "since": "2020-01-01T00:00:00Z", "after": 0}));
    for rhost in ["10.0.0.1", "192.0.2.1"] {
        call(
            "Explain",
            json!({
                "user": "alice", "service": "sshd", "rhost": rhost, "ruser": "bob", "tty": "ssh", "nullok": true,
                "one_prompt": false, "unprivileged": false,
            }),
        );
    }
    call("Reload", json!({}));
    call("Status", json!({}));

    let seed = json!({
        "secret": "3132333435363738393031323334353637383930", "kind": "hotp",
        "algorithm": "HmacSHA1", "digits": 6, "period_seconds": 0, "drift_steps": 0,
        "behind": 0, "ahead": 10, "default_window": false,
        "next": 0, "pin": "1234", "expires": "2999-01-01T00:00:00Z",
    });
    let entries = json!([{"serial": "007", "name": "token", "seed": seed}]);
    call("Import", json!({"entries": entries, "virtual": false, "dry_run": false}));
    let entries = json!([{"user": "bob", "serial": "007", "name": "token", "seed": seed}]);
    call("Import", json!({"entries": entries, "dry_run": true}));
    call("ListTokens", json!({"after": ""}));
    call("Assign", json!({"user": "bob", "serial": "007", "name": "fob"}));
    call("Unassign", json!({"user": "bob", "serial": "007"}));
    call("RemoveToken", json!({"serial": "007"}));

    call("Backup", json!({"passphrase": "open sesame", "recipients": []}));
    let piece = call("ReadBackup", json!({"offset": 0}));
    call("SetAttributes", json!({"user": "alice", "attributes": {"email": "b@example.org"}}));
    call("WriteBackup", json!({"offset": 0, "data": piece["data"]}));
    call("Restore", json!({"passphrase": "open sesame", "key_lost": false, "dry_run": false}));
    call("Rekey", json!({"prepare": false}));
    call("Rename", json!({"user": "alice", "to": "carol"}));
    call("Remove", json!({"user": "carol", "device": "phone", "all": false}));
    facts.keep("registry-replies.txt");
}

#[test]
fn a_misspelt_field_is_refused_and_changes_nothing() {
    let rig = Rig::new();
    rig.enroll("alice");
    let arguments = json!({"user": "alice", "all": true, "virtaul": true});
    let refusal = call(&mut rig.client(), "Remove", arguments).unwrap_err();
    assert!(refusal.to_string().contains("unknown field \"virtaul\""), "{refusal}");
    assert_eq!(rig.account("alice").devices.len(), 1);
}

#[test]
fn a_login_takes_its_fields_and_names_its_steps() {
    let remembering = "[[handler]]\nname = 'h'\nremember = '1h'\nwhen = { user = 'alice' }\n\
                       prepare = [{ action = 'device' }]\nverify = [{ action = 'device' }]";
    let rig = Rig::with_config(remembering);
    let (phone, mut client) = (rig.enroll("alice"), rig.client());
    let step = |reply: Result<zbus::Message, _>| {
        let (_, name, details): (Vec<String>, String, Fields) =
            reply.unwrap().body().deserialize().unwrap();
        (name, details)
    };
    let begin = |client: &mut Client, fields: &[(&str, &str)]| {
        step(client.call(LOGIN, "Begin", &BTreeMap::from_iter(fields.to_vec())))
    };
    let answer =
        |client: &mut Client, text: &str| step(client.call(LOGIN, "Answer", &text.as_bytes()));

    let (name, details) = begin(
        &mut client,
        &[
            ("user", "alice"),
            ("service", "sshd"),
            ("ruser", "bob"),
            ("rhost", "192.0.2.1"),
            ("tty", "ssh"),
            ("session", "1@1"),
            ("real_uid", "1000"),
            ("ssh_connection", "192.0.2.1 1 192.0.2.2 22"),
            ("ssh_auth_info", "password"),
            ("prompt", "Code: "),
            ("ticket", "none"),
            ("silent", "1"),
            ("hint_of_a_later_module", "x"),
            ("no_safe_mode", "1"),
            ("echo", "1"),
        ],
    );
    assert_eq!([&name, &details["prompt"], &details["echo"]], ["ask", "Code: ", "1"]);
    let (name, details) = answer(&mut client, &phone.code());
    assert_eq!(name, "pass");
    let ticket = BTreeMap::from([("ticket", &*details["ticket"]), ("user", "alice")]);
    client.call(LOGIN, "Confirm", &ticket).unwrap();
    let again = client.call(LOGIN, "Confirm", &ticket).unwrap_err();
    assert!(
        matches!(again, client::Error::Reply { name, .. } if name == "org.tfad.Daemon1.Error.Lapsed")
    );
    client.call(LOGIN, "LogSession", &BTreeMap::from([("user", "alice")])).unwrap();
    rig.expect_log("session user=\"alice\"");

    let (name, details) = begin(&mut client, &[("user", "alice"), ("one_prompt", "1")]);
    assert_eq!([&name, &details["lengths"]], ["ask-tail", "6,20"]);
    assert_eq!(answer(&mut client, &phone.next_code()).1["digits"], "6");

    assert_eq!(begin(&mut client, &[("user", "bob"), ("nullok", "1")]).0, "exempt");
    begin(&mut client, &[("user", "bob"), ("trial", "1")]);
    assert_eq!(answer(&mut client, "000000").0, "refuse");
    begin(&mut client, &[("user", "bob")]);
    client.call(LOGIN, "Cancel", &"password-repeated").unwrap();
    rig.expect_log("reason=password-repeated");
}
