//! Many logins at once, and a local user who misbehaves.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tfa_tests::{Device, Login, PATIENCE, Rig, Status, wait_until};
use tfad_api::admin::{self, Log};
use tfad_api::client::Connection;
use tfad_api::{BUS_NAME, OBJECT_PATH, limits, login};
use zbus::Message;

use super::{SECRET, as_uid, on_each_route, peak_megabytes, request};

const HANDSHAKE: &[u8] = b"\0AUTH EXTERNAL\r\nDATA\r\nBEGIN\r\n";

fn allow_many_descriptors() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most.min(16 << 10), most).unwrap();
}

#[test]
fn hundreds_of_logins_at_the_same_moment_all_pass() {
    allow_many_descriptors();
    // A stock bus gives one user 256 connections.
    for (rig, count) in on_each_route("virtual_services = ['vpn']").iter().zip([300, 200]) {
        let users: Vec<String> = (0..count).map(|number| format!("user{number}")).collect();
        let uri = |user| format!("otpauth://totp/{user}?secret={SECRET}\n");
        rig.write("accounts", users.iter().map(uri).collect::<String>());
        rig.tfactl(&["import", "uri", "accounts", "--virtual"]).ok();

        let open = |user| rig.pam(user).service("vpn").open();
        let mut logins: Vec<Login> = users.iter().map(open).collect();
        logins.iter_mut().for_each(Login::authenticate);
        logins.iter_mut().for_each(|login| drop(login.prompt()));
        let code = Device::new(SECRET).next_code();
        logins.iter_mut().for_each(|login| login.answer(&code));
        for login in &mut logins {
            assert_eq!(login.finish().status, Status::Success);
        }
    }
}

/// Alice, whose prompt was open all along, and then a new login of hers both pass.
fn expect_no_harm(rig: &Rig, mischief: impl FnOnce(&dyn Fn())) {
    let phone = rig.enroll("alice");
    let mut earlier = rig.pam("alice").begin();
    earlier.prompt();
    mischief(&|| assert_eq!(rig.login("alice", &phone.code()), Status::Success));
    earlier.answer(phone.next_code());
    assert_eq!(earlier.finish().status, Status::Success);
    assert!(peak_megabytes(rig) < 100);
}

fn begin_call(user: &str) -> Message {
    let call = Message::method_call(OBJECT_PATH, login::BEGIN).interface(login::INTERFACE);
    let request = request(user, "test");
    call.destination(BUS_NAME).build(&request.to_fields()).unwrap()
}

#[test]
#[ignore = "needs root"]
fn users_who_hold_every_connection_they_can_get_do_not_keep_root_out() {
    allow_many_descriptors();
    let rig = Rig::new();
    let half_a_call = [HANDSHAKE, &begin_call("bob").data().bytes()[..40]].concat();
    let hold = |number: usize| {
        let mut stream = UnixStream::connect(rig.socket()).unwrap();
        let _ = stream.write_all([b"".as_slice(), b"\0AUTH", &half_a_call][number % 3]);
        stream
    };
    let connections = || rig.call(&admin::Status {}).connections;
    expect_no_harm(&rig, |log_in| {
        let mut held: Vec<_> = as_uid(70_000, || (0..200).map(hold).collect());
        // Two are root's: the open prompt, and the one that asks.
        wait_until("one user has 64 connections", || connections() == 64 + 2);
        for uid in 70_001..70_020 {
            held.extend(as_uid(uid, || Vec::from_iter((0..64).map(hold))));
        }
        wait_until("all users have 1,024", || connections() == 1024 + 2);
        log_in();
    });
    wait_until("the daemon has let go of them", || connections() == 1);
}

#[test]
#[ignore = "needs root"]
fn junk_on_the_socket_ends_only_its_own_connection() {
    let rig = Rig::new();
    let call = begin_call("bob").data().bytes().to_vec();
    let with = |at: usize, bytes: &[u8]| {
        let mut call = call.clone();
        call[at..at + bytes.len()].copy_from_slice(bytes);
        [HANDSHAKE, &call].concat()
    };
    let junk = [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        vec![b'A'; 1 << 20],
        [b"\0".as_slice(), &b"AUTH\r\n".repeat(100)].concat(),
        b"\0BEGIN\r\n".to_vec(),
        // A claim to be root.
        b"\0AUTH EXTERNAL 30\r\nBEGIN\r\n".to_vec(),
        [HANDSHAKE, &[0xff; 1000]].concat(),
        // The body's length, the header's length, and the header's first field.
        with(4, &u32::MAX.to_ne_bytes()),
        with(4, &(limits::MESSAGE as u32).to_ne_bytes()),
        with(12, &(64u32 << 20).to_ne_bytes()),
        with(16, &[0xff; 8]),
    ];
    expect_no_harm(&rig, |log_in| {
        for (number, bytes) in junk.iter().enumerate() {
            let mut stream = as_uid(rig.uid("bob"), || UnixStream::connect(rig.socket())).unwrap();
            stream.set_read_timeout(Some(PATIENCE / 4)).unwrap();
            let _ = stream.write_all(bytes);
            let end = stream.read_to_end(&mut Vec::new()).map_err(|it| it.kind());
            assert_ne!(end, Err(std::io::ErrorKind::WouldBlock), "case {number}");
        }
        log_in();
    });
}

#[test]
#[ignore = "needs root"]
fn odd_and_oversized_messages_on_the_bus_do_not_put_the_daemon_off_it() {
    let rig = Rig::builder().bus_only().start();
    let deadline = Instant::now() + PATIENCE;
    let connect = || as_uid(rig.uid("bob"), || Connection::to_bus(&rig.bus_socket(), deadline));
    expect_no_harm(&rig, |log_in| {
        let mut bus = connect().unwrap();
        let large = begin_call(&"x".repeat(limits::MESSAGE));
        let refusal = bus.call(&large, deadline).unwrap_err();
        assert_eq!(refusal.to_string(), "the message is too large");
        let huge = begin_call(&"x".repeat(30 << 20));
        bus.into_wire().send(huge.data().bytes(), deadline).unwrap();

        // The bus passes on some of these, and hangs up on the sender of the others.
        let call = begin_call("bob").data().bytes().to_vec();
        for (at, value) in (0..call.len()).flat_map(|at| [(at, 0x09), (at, 0x80)]) {
            let mut odd = call.clone();
            odd[at] = value;
            let _ = connect().unwrap().into_wire().send(&odd, deadline);
        }
        log_in();
    });
    assert!(!rig.log().contains("not on the bus"));
}

#[test]
#[ignore = "needs root"]
fn a_user_who_calls_without_pause_neither_keeps_root_out_nor_floods_the_log() {
    for rig in on_each_route("") {
        let done = AtomicBool::new(false);
        let pester = || {
            let mut client = as_uid(rig.uid("bob"), || rig.client());
            let account = Some(Rig::who("bob"));
            let own_log = Log { account, ..Log::default() };
            for _ in (0..2000).take_while(|_| !done.load(SeqCst)) {
                client.begin(&request("alice", "test")).unwrap();
                client.admin(&own_log).unwrap();
            }
        };
        expect_no_harm(&rig, |log_in| {
            thread::scope(|scope| {
                (0..8).for_each(|_| drop(scope.spawn(pester)));
                wait_until("bob has had his share of the log", || refusals(&rig) >= 60);
                log_in();
                done.store(true, SeqCst);
            });
        });
        assert!(refusals(&rig) <= 120);
    }
}

fn refusals(rig: &Rig) -> usize {
    rig.log().matches("reason=not-permitted").count()
}
