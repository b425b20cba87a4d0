//! Each limit is reached and passed, with the daemon's memory and processor time capped.

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::resource::{Resource, setrlimit};
use tfa_tests::{Rig, Run, Status, run};
use tfad_api::admin::{self, Log};
use tfad_api::client::Error;
use tfad_api::limits;
use tfad_api::login::Claims;

use super::{passes, peak_megabytes, request};

const CONFIG_BYTES: usize = 1 << 20;

fn capped(mut command: Command) -> Command {
    let cap = || {
        setrlimit(Resource::RLIMIT_DATA, 128 << 20, 128 << 20)?;
        Ok(setrlimit(Resource::RLIMIT_CPU, 30, 30)?)
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(cap) };
    command
}

fn capped_rig(config: &str) -> Rig {
    let rig = Rig::builder().config(config).build();
    rig.start_with(capped(rig.tfad_command()));
    rig
}

#[track_caller]
fn tfactl(rig: &Rig, arguments: &[&str]) -> Run {
    run(capped(rig.tfactl_command(arguments)), "")
}

#[test]
fn an_answer_may_have_1024_bytes() {
    let rig = capped_rig("");
    let code = rig.enroll("alice").next_code();
    let padded = |length: usize| code.clone() + &" ".repeat(length - code.len());
    for length in [limits::ANSWER + 1, 1 << 20] {
        assert_eq!(rig.login("alice", &padded(length)), Status::AuthErr);
    }
    rig.expect_log("the answer is too long");
    assert_eq!(rig.login("alice", &padded(limits::ANSWER)), Status::Success);
}

#[test]
fn a_name_may_have_255_bytes() {
    let rig = capped_rig("unenrolled = 'allow'");
    let longest = "x".repeat(limits::NAME);
    let attempt = rig.pam("alice").rhost(&longest).ruser(&longest);
    assert_eq!(attempt.tty(&longest).answers(&[]).status, Status::Ignore);

    for name in ["x".repeat(limits::NAME + 1), "é".repeat(1000)] {
        let alice = || rig.pam("alice");
        let (user, rhost) = (rig.pam(&name), alice().rhost(&name));
        for attempt in [user, rhost, alice().ruser(&name), alice().tty(&name)] {
            assert_eq!(attempt.answers(&[]).status, Status::AuthErr);
        }
    }
    rig.expect_log("a name is longer than 255 bytes");
    assert!(rig.log().lines().all(|line| line.len() < 2000));
}

#[test]
fn roots_message_may_have_8_megabytes() {
    let rig = capped_rig("");
    let phone = rig.enroll("alice");
    let of_size =
        |size: usize| Claims { ssh_auth_info: "x".repeat(size), ..request("alice", "test") };
    let (within, over) = (limits::ADMIN_MESSAGE - 1000, limits::ADMIN_MESSAGE);
    assert!(passes(&mut rig.client(), &of_size(within), &phone.code()).unwrap());

    let mut client = rig.client();
    let refusal = passes(&mut client, &of_size(over), "").unwrap_err();
    assert!(matches!(refusal, Error::Reply { .. }), "{refusal}");
    assert!(refusal.to_string().contains("8388608 bytes"), "{refusal}");
    assert_eq!(rig.login("alice", &phone.next_code()), Status::Success);
}

#[test]
fn a_configuration_may_have_a_megabyte() {
    let rig = capped_rig("");
    let handler = |number| {
        format!(
            "[[handler]]\nname = 'h{number}'\nwhen = {{ service = ['s{number}'] }}\n\
             prepare = [{{ action = 'allow' }}]\n"
        )
    };
    let mut config: String = (0..11_000).map(handler).collect();
    config += &"#".repeat(CONFIG_BYTES - config.len());
    rig.write_config(&config);
    tfactl(&rig, &["reload"]).ok();

    let nested = format!("issuer = {}", "[".repeat(CONFIG_BYTES / 2));
    for (config, cause) in [(config + "#", "larger than"), (nested, "tfad.toml:1:")] {
        rig.write_config(&config);
        assert_ne!(tfactl(&rig, &["check", "tfad.toml"]).says(cause).status, 0);
        tfactl(&rig, &["reload"]).exits(3).says(cause);
    }
    assert_ne!(tfactl(&rig, &["check", "/dev/zero"]).status, 0);
    let outcome = rig.pam("alice").service("s10999").answers(&[]);
    assert_eq!(outcome.status, Status::Ignore);
}

#[test]
fn an_account_may_have_32_devices_and_32_attributes() {
    let rig = capped_rig("");
    let name = |number| format!("{number:x>64}");
    let phones = Vec::from_iter((0..32).map(|at| rig.enroll_device("alice", &name(at), None)));
    let enroll = |user, name| tfactl(&rig, &["enroll", user, "--no-confirm", "--name", name]);
    enroll("alice", "another").exits(3).says("32");
    let long = "x".repeat(65);
    enroll("bob", &long).exits(3).says("64");

    let set = |key: &str, bytes: usize| {
        let assignment = format!("{key}={}", "x".repeat(bytes));
        tfactl(&rig, &["set", "alice", &assignment])
    };
    (0..32).for_each(|at| drop(set(&name(at), 1024).ok()));
    set("another", 1).exits(3).says("32 attributes");
    set(&name(0), 1025).exits(3).says("1024 bytes");

    assert_eq!(rig.login("alice", &phones[31].wrong_code()), Status::AuthErr);
    assert_eq!(rig.login("alice", &phones[31].code()), Status::Success);
}

#[test]
fn a_prompt_is_cut_at_16384_characters() {
    let rig = capped_rig(&format!(
        "[[handler]]\nname = 'wordy'\nprepare = [{{ action = 'deny', message = '{}' }}]",
        "é".repeat(100_000)
    ));
    let outcome = rig.pam("alice").answers(&[]);
    assert_eq!(outcome.messages, ["é".repeat(16_384)]);
}

#[test]
fn a_daemon_that_can_start_no_more_threads_serves_again_when_connections_end() {
    let rig = capped_rig("");
    let phone = rig.enroll("alice");
    let held = Vec::from_iter((0..300).map(|_| rig.client()));
    rig.expect_log("cannot start a thread");
    drop(held);
    assert_eq!(rig.login("alice", &phone.code()), Status::Success);
}

#[test]
fn ever_new_service_names_do_not_grow_the_counters() {
    let rig = capped_rig("unenrolled = 'allow'");
    let mut client = rig.client();
    for number in 0..600 {
        client.begin(&request("alice", &format!("s{number}"))).unwrap();
    }
    assert_eq!(rig.call(&admin::Status {}).logins.len(), 512 + 1);
    assert_eq!(rig.call(&Log::default()).events.len(), 600);
    assert!(peak_megabytes(&rig) < 50);
}
