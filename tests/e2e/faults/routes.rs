//! The direct socket and the bus: either is enough, and the module checks who answers.

use std::fs;

use tfa_tests::{Attempt, Host, Rig, Status, product, run, wait_until};
use tfad_api::admin;
use tfad_api::login::{Claims, Next};

fn over_the_bus(rig: &Rig) -> Attempt {
    let (module, bus) = (product::module(), rig.bus_socket());
    let line = format!("auth [default=ok] {} bus={}", module.display(), bus.display());
    rig.pam("alice").stack(&line)
}

fn expect_on_bus(rig: &Rig, is_on_bus: bool) {
    wait_until("the daemon has noticed", || rig.call(&admin::Status {}).on_bus == is_on_bus);
}

#[test]
fn logins_go_on_while_the_bus_is_dead_and_the_daemon_takes_its_name_again() {
    let rig = Rig::builder().bus().start();
    let phone = rig.enroll("alice");
    for codes in phone.recovery_codes.chunks(2).take(2) {
        let mut cut_off = over_the_bus(&rig).begin();
        cut_off.prompt();
        rig.kill_bus();
        cut_off.answer(&codes[0]);
        assert_eq!(cut_off.finish().status, Status::AuthinfoUnavail);
        expect_on_bus(&rig, false);
        assert_eq!(rig.login("alice", &codes[0]), Status::Success);

        rig.start_bus();
        expect_on_bus(&rig, true);
        let outcome = over_the_bus(&rig).answers(&[&codes[1]]);
        assert_eq!(outcome.status, Status::Success);
    }
    rig.expect_log("not on the bus");
}

#[test]
fn the_daemon_starts_without_a_bus_and_joins_one_that_comes_later() {
    let rig = Rig::builder().bus().build();
    rig.kill_bus();
    fs::remove_file(rig.bus_socket()).unwrap();
    rig.start();
    let phone = rig.enroll("alice");
    assert_eq!(rig.login("alice", &phone.code()), Status::Success);
    rig.tfactl(&["status"]).ok();

    rig.start_bus();
    expect_on_bus(&rig, true);
    let outcome = over_the_bus(&rig).answers(&[&phone.next_code()]);
    assert_eq!(outcome.status, Status::Success);
}

#[test]
fn without_the_socket_the_module_and_tfactl_take_the_bus() {
    let rig = Rig::builder().bus().start();
    let phone = rig.enroll("alice");
    fs::remove_file(rig.socket()).unwrap();
    assert_eq!(rig.login("alice", &phone.code()), Status::Success);
    rig.tfactl(&["registered", "alice"]).ok();
}

#[test]
fn a_stock_client_can_call_over_the_direct_socket() {
    let rig = Rig::new();
    let mut call = rig.command("dbus-send");
    call.arg(format!("--peer=unix:path={}", rig.socket().display()));
    call.args(["--print-reply", "/org/tfad/Daemon1"]);
    call.arg("org.tfad.Daemon1.Login.Begin");
    call.arg("dict:string:string:user,alice,service,test");
    run(call, "").ok().says("Verification code: ");
}

#[test]
#[ignore = "needs root"]
fn another_users_daemon_is_not_believed_on_either_route() {
    let host = Host::builder().build();
    let lax = r#"<busconfig><policy user="bob"><allow own="*"/></policy></busconfig>"#;
    host.write("/etc/dbus-1/system.d/lax.conf", lax);
    host.write("/home/bob/tfad.toml", "unenrolled = 'allow'");
    host.sh("chown bob /run/tfad").ok();
    host.start_bus();
    host.start_service(
        "bobs",
        "setpriv --reuid bob --regid bob --init-groups \
         tfad --config /home/bob/tfad.toml --state-dir /home/bob/state",
    );
    host.expect_log("on the bus as");

    let outcome = host.pam("alice").answers(&[]);
    assert_eq!(outcome.status, Status::AuthinfoUnavail);
    let refusal = format!("uid {} answers there", host.uid("bob"));
    assert_eq!(outcome.syslog.matches(&refusal).count(), 2, "{outcome:?}");
    host.sh("tfactl registered alice").exits(3).says(&refusal);
    assert!(!host.log().contains("login exempt"));
}

#[test]
fn the_standard_calls_and_errors_are_those_of_the_specification() {
    let rig = Rig::builder().bus().start();
    let send = |path: &str, method: &str| {
        let mut send = rig.command("dbus-send");
        send.arg(format!("--bus=unix:path={}", rig.bus_socket().display()));
        send.args(["--print-reply", "--dest=org.tfad.Daemon1", path, method]);
        run(send, "")
    };
    send("/", "org.freedesktop.DBus.Peer.Ping").ok();
    let object = "/org/tfad/Daemon1";
    send("/org", "org.tfad.Daemon1.Registry.Status").says("Error.UnknownObject");
    send(object, "org.tfad.Daemon1.Other.Status").says("Error.UnknownInterface");
    send(object, "org.tfad.Daemon1.Registry.Begin").says("Error.UnknownMethod");

    let mut client = rig.client();
    let user = "alice".into();
    client.begin(&Claims { user, ..Claims::default() }).unwrap();
    client.call("org.freedesktop.DBus.Peer", "Ping", &()).unwrap();
    assert!(client.answer(b"000000").unwrap().next == Next::Refuse);
}
