//! What a caller who is not root may do, without polkit.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tfa_tests::{CODE_PROMPT, Device, Host, Rig, Status};
use tfad_api::admin::{self, FaultKind, dictionary};
use tfad_api::client::{Client, Error};

/// A connection that `user` made.
pub fn connect_as(rig: &Rig, user: &str) -> Client {
    let uid = rig.uid(user);
    let connect = || {
        // SAFETY: the call takes three integers. Unlike libc's, it changes this thread alone.
        let result = unsafe { libc::syscall(libc::SYS_setresuid, -1, uid, -1) };
        assert_eq!(result, 0);
        rig.client()
    };
    std::thread::scope(|scope| scope.spawn(connect).join().unwrap())
}

/// From the daemon itself, so that a new method cannot go untested.
pub fn registry_methods(rig: &Rig) -> BTreeSet<String> {
    let reply = rig.client().call("org.freedesktop.DBus.Introspectable", "Introspect", &());
    let xml: String = reply.unwrap().body().deserialize().unwrap();
    let interface = xml.split(admin::INTERFACE).nth(1).unwrap();
    let methods = interface.split("</interface>").next().unwrap().split("<method name=\"");
    methods.skip(1).map(|rest| rest.split('"').next().unwrap().into()).collect()
}

/// Calls any method with well-formed arguments about `user`.
fn call(client: &mut Client, method: &str, user: &str) -> Result<(), Error> {
    let mut arguments = json!({
        "user": user, "account": { "user": user }, "to": "carol", "service": "sshd",
        "device": "phone", "enabled": false, "first": "000000", "second": "000001",
        "code": "000000", "attributes": { "email": "x@example.org" }, "expires_seconds": 60,
        "offset": 0, "data": "",
        "entries": [], "serial": "007", "name": "web01", "addresses": [],
    });
    loop {
        let encoded = dictionary::encode(&arguments).unwrap();
        let reply = client.call(admin::INTERFACE, method, &encoded).map(drop);
        let refusal = reply.as_ref().err().map_or(String::new(), Error::to_string);
        let Some((_, name)) = refusal.split_once("unknown field ") else {
            return reply;
        };
        let fields = arguments.as_object_mut().unwrap();
        fields.remove(name.trim_matches('"')).unwrap();
    }
}

fn accounts(rig: &Rig) -> Value {
    super::tfactl(rig, "list --all --json").ok().json()
}

#[test]
#[ignore = "needs root"]
fn every_registry_method_is_denied_to_another_user_on_the_socket_and_on_the_bus() {
    for builder in [Rig::builder(), Rig::builder().bus(), Rig::builder().bus_only()] {
        let rig = builder.user("carol").start();
        rig.enroll("alice");
        let before = accounts(&rig);
        let mut bob = connect_as(&rig, "bob");
        let methods = registry_methods(&rig);
        assert!(methods.contains("Enroll") && methods.contains("Init"), "{methods:?}");
        for method in methods {
            let error = call(&mut bob, &method, "alice").expect_err(&method);
            let nothing_to_finish = method.starts_with("Finish") && error.is(FaultKind::Invalid);
            assert!(error.is(FaultKind::Denied) || nothing_to_finish, "{method}: {error}");
        }
        assert_eq!(accounts(&rig), before);
        rig.expect_log("denied user=\"alice\" actor=\"bob\" detail=\"Unlock");
    }
}

#[test]
#[ignore = "needs root"]
fn without_a_code_users_can_only_look_at_their_own_account() {
    for config in ["", "self_service = true"] {
        let rig = Rig::builder().user("carol").config(config).start();
        rig.enroll("alice");
        let before = accounts(&rig);
        let mut alice = connect_as(&rig, "alice");
        let mut methods = registry_methods(&rig);
        methods.remove("Prove");
        methods.retain(|method| call(&mut alice, method, "alice").is_ok());
        assert_eq!(Vec::from_iter(methods), ["Log", "Show"], "{config}");
        assert_eq!(accounts(&rig), before);
    }
}

#[test]
#[ignore = "needs root"]
fn a_proof_opens_only_the_own_devices_and_only_on_its_connection() {
    let rig = Rig::builder().user("carol").config("self_service = true").start();
    let code = rig.enroll("alice").code();
    rig.enroll("bob");
    let mut alice = connect_as(&rig, "alice");
    alice.admin(&admin::Prove { code: code.as_str().into() }).unwrap();

    for method in registry_methods(&rig) {
        assert!(call(&mut alice, &method, "bob").is_err(), "{method}");
    }
    for method in ["Unlock", "Invite", "SetAttributes", "Rename"] {
        assert!(call(&mut alice, method, "alice").unwrap_err().is(FaultKind::Denied), "{method}");
    }
    let elsewhere = call(&mut connect_as(&rig, "alice"), "Remove", "alice");
    assert!(elsewhere.unwrap_err().is(FaultKind::CodeNeeded));
    assert_eq!(rig.login("alice", &code), Status::AuthErr);
    call(&mut alice, "Remove", "alice").unwrap();
}

#[test]
#[ignore = "needs root"]
fn with_self_service_the_first_device_is_free_and_later_changes_ask_for_a_code() {
    let host = Host::builder().config("self_service = true").build();
    host.start_tfad();
    let enrolled = host.sh_as("alice", "tfactl enroll --name phone --no-confirm --json").ok();
    let phone = Device::from_json(&enrolled.json());
    host.sh_as("alice", "tfactl remove --all").exits(3).says("Current code: ");

    let mut terminal = host.terminal("alice", "tfactl enroll --name tablet");
    terminal.answer("Current code: ", &phone.wrong_code());
    terminal.answer("Current code: ", &phone.code());
    terminal.expect("key: ");
    let tablet = Device::new(&terminal.expect("\n").replace([' ', '\n'], ""));
    terminal.expect(CODE_PROMPT);
    terminal.send_line(&tablet.code()).finish().ok();

    let lost = format!("echo {} | tfactl remove --device phone", phone.recovery_codes[0]);
    host.sh_as("alice", &lost).ok().says("1 device and 9 recovery codes left");
    host.sh_as("alice", "tfactl log").ok().says("prove refuse reason=wrong-code");
    host.sh("tfactl log").ok().says("remove user=\"alice\"");
    assert_eq!(host.sh_as("bob", "tfactl log").ok().stdout, "");
}

#[test]
#[ignore = "needs root"]
fn self_service_gets_round_neither_an_invitation_nor_recovery_codes_nor_a_removal() {
    let rig = Rig::with_config("self_service = true");
    let enroll = admin::Enroll { who: Rig::who("alice"), name: None, template: None };
    let mut alice = connect_as(&rig, "alice");
    alice.admin(&enroll).unwrap();

    rig.tfactl(&["invite", "alice"]).ok();
    assert!(connect_as(&rig, "alice").admin(&enroll).unwrap_err().is(FaultKind::Denied));
    rig.enroll_device("alice", "phone", None);
    rig.tfactl(&["remove", "alice", "--device", "phone"]).ok();
    assert!(connect_as(&rig, "alice").admin(&enroll).unwrap_err().is(FaultKind::CodeNeeded));

    let finished = alice.admin(&admin::FinishEnroll { code: None });
    assert!(finished.unwrap_err().is(FaultKind::Denied));
}
