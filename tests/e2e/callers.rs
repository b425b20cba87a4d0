//! What a caller may do follows from its uid, and a login belongs to its connection.

use tfa_tests::{Attempt, CODE_PROMPT, Host, Rig, Status};
use tfad_api::login::{Claims, Next};

fn both_transports(config: &str) -> [Rig; 2] {
    [Rig::builder(), Rig::builder().bus_only()].map(|builder| builder.config(config).start())
}

/// A login that `user`'s own screen locker would run.
fn own_login(rig: &Rig, user: &str) -> Attempt {
    rig.pam(user).uid(rig.uid(user))
}

#[test]
#[ignore = "needs root"]
fn a_user_can_verify_themselves_and_no_one_else() {
    for rig in both_transports("unenrolled = 'allow'") {
        let phone = rig.enroll("alice");
        let as_bob = |user, answer: &str| rig.pam(user).uid(rig.uid("bob")).answers(&[answer]);
        let code = phone.code();
        for (user, answer) in [("alice", &code), ("alice", &phone.wrong_code()), ("root", &code)] {
            assert_eq!(as_bob(user, answer).status, Status::AuthErr);
        }
        rig.expect_log("reason=not-permitted");
        assert_eq!(rig.account("alice").failures, 0);
        assert_eq!(own_login(&rig, "alice").answers(&[&code]).status, Status::Success);
    }
}

#[test]
#[ignore = "needs root"]
fn a_trusted_caller_can_verify_anyone() {
    for rig in both_transports("trusted_callers = ['bob']") {
        let code = rig.enroll("alice").code();
        let outcome = rig.pam("alice").uid(rig.uid("bob")).answers(&[&code]);
        assert_eq!(outcome.status, Status::Success);
    }
}

#[test]
#[ignore = "needs root"]
fn what_a_user_claims_about_their_own_login_is_dropped() {
    let rig = Rig::with_config(
        r#"[[handler]]
           name = "office"
           when = { from = ["10.0.0.0/8"] }
           prepare = [{ action = "allow" }]
           [[handler]]
           name = "key"
           when = { ssh_key = "any" }
           prepare = [{ action = "allow" }]"#,
    );
    rig.enroll("alice");
    let key = "publickey ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA\n";
    let claims: [&dyn Fn(Attempt) -> Attempt; 3] = [
        &|attempt| attempt.rhost("10.1.2.3").ruser("claimed"),
        &|attempt| attempt.rhost("pc").pam_env("SSH_CONNECTION", "10.1.2.3 50000 10.0.0.1 22"),
        &|attempt| attempt.pam_env("SSH_AUTH_INFO_0", key),
    ];
    for claim in claims {
        let own = claim(own_login(&rig, "alice").service("locker")).answers(&[""]);
        assert_eq!(own.status, Status::AuthErr);
        assert_eq!(claim(rig.pam("alice").service("sshd")).answers(&[]).status, Status::Ignore);
    }
    let line = rig.expect_log("locker");
    assert!(!line.contains("rhost"), "{line}");
    let log = rig.tfactl(&["log", "--json"]).ok().stdout;
    assert_eq!(log.matches("claimed").count(), 1, "{log}");
}

#[test]
#[ignore = "needs root"]
fn a_users_own_login_changes_nothing_and_reaches_no_other_account() {
    let rig = Rig::with_config(
        r#"unenrolled = "enroll"
           virtual_services = ["vpn"]
           [[handler]]
           name = "approval"
           when = { service = ["approve"] }
           prepare = [{ action = "device", for_user = "root" }]
           verify = [{ action = "device" }]
           [[handler]]
           name = "hand in"
           when = { service = ["hand-in"] }
           prepare = [{ action = "device" }]
           verify = [{ action = "device" }, { action = "deregister" }]
           [[handler]]
           name = "remembering"
           when = { service = ["remembering"] }
           remember = "1h"
           prepare = [{ action = "device" }]
           verify = [{ action = "device" }]"#,
    );
    let (phone, roots) = (rig.enroll("alice"), rig.enroll("root"));
    let vpn = rig.tfactl(&["enroll", "alice", "--virtual", "--no-confirm", "--json"]);
    let vpn = tfa_tests::Device::from_json(&vpn.ok().json());
    let login = |service, code: &str| {
        let attempt = own_login(&rig, "alice").service(service).tty("/dev/pts/9");
        attempt.rhost("192.0.2.1").answers_and_setcred(&[code]).status
    };

    assert_eq!(login("approve", &roots.code()), Status::AuthErr);
    assert_eq!(login("vpn", &vpn.code()), Status::AuthErr);
    login("hand-in", &phone.recovery_codes[0]);
    assert_eq!(login("remembering", &phone.code()), Status::Success);
    let account = rig.account("alice");
    assert_eq!((account.devices.len(), account.remembered), (1, 0));

    let outcome = own_login(&rig, "bob").answers(&["123456"]);
    assert_eq!(outcome.status, Status::AuthErr);
    assert!(outcome.prompts.iter().all(|prompt| prompt == CODE_PROMPT), "{outcome:?}");
}

#[test]
#[ignore = "needs root"]
fn a_user_can_change_no_registry_entry_and_read_no_others() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.enroll("bob");
    let registry = || host.sh("tfactl list --all --json").ok().stdout;
    let before = registry();
    let changes = [
        "enroll USER --name other --no-confirm",
        "remove USER --all",
        "disable USER --device phone",
        "enable USER --device phone",
        "recovery USER",
        "unlock USER",
        "forget USER",
        "set USER email=bob@example.org",
        "rename USER root",
        "invite USER",
    ];
    let own_and_other = |verb: &str| ["alice", "bob"].map(|user| verb.replace("USER", user));
    let others = ["list alice", "list --all", "log alice", "init", "reload"].map(String::from);
    for verb in changes.into_iter().flat_map(own_and_other).chain(others) {
        for route in ["--socket /run/tfad/socket", "--bus /run/dbus/system_bus_socket"] {
            let refusal = host.sh_as("bob", &format!("tfactl {route} {verb} --json")).exits(3);
            assert_eq!(refusal.json()["error"]["kind"], "denied", "{refusal}");
        }
    }
    assert_eq!(registry(), before);
    host.sh_as("bob", "ls /var/lib/tfad").says("Permission denied");
}

fn request() -> Claims {
    let (user, service) = ("alice".into(), "test".into());
    Claims { user, service, ..Claims::default() }
}

#[test]
fn only_the_connection_that_began_a_login_can_answer_it_and_only_once() {
    for rig in both_transports("") {
        let phone = rig.enroll("alice");
        let (mut owner, mut other) = (rig.client(), rig.client());
        owner.begin(&request()).unwrap();
        let passes = |client: &mut tfad_api::client::Client, code: String| {
            let step = client.answer(code.as_bytes());
            step.is_ok_and(|step| matches!(step.next, Next::Pass { .. }))
        };
        assert!(!passes(&mut other, phone.code()));
        assert!(passes(&mut owner, phone.code()));
        assert!(!passes(&mut owner, phone.next_code()));
    }
}

#[test]
#[ignore = "needs root"]
fn a_users_open_prompts_are_capped_and_do_not_keep_root_out() {
    for rig in both_transports("") {
        let phone = rig.enroll("alice");
        rig.enroll("bob");
        let mut logins = (0..200).map(|_| own_login(&rig, "bob").begin());
        let held = logins.by_ref().map_while(|mut login| login.next_prompt().map(|_| login));
        let held: Vec<_> = held.collect();
        assert!((4..200).contains(&held.len()), "{} prompts", held.len());

        assert_eq!(rig.login("alice", &phone.code()), Status::Success);
        let outcome = own_login(&rig, "alice").answers(&[&phone.next_code()]);
        assert_eq!(outcome.status, Status::Success);
    }
}

#[test]
fn a_prompt_left_open_expires() {
    let rig = Rig::builder().shim("uptime").start();
    let phone = rig.enroll("alice");
    let mut login = rig.pam("alice").begin();
    login.prompt();
    rig.set_elapsed(3600);
    assert!(rig.expect_log("reason=abandoned").contains("no answer came in time"));
    login.answer(phone.code());
    assert_eq!(login.finish().status, Status::AuthinfoUnavail);
}

#[test]
#[ignore = "needs root"]
fn prompts_that_a_user_parks_in_su_do_not_take_roots_share() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let su = |ruser| rig.pam("alice").service("su").ruser(ruser);
    let logins = (0..200).map(|_| su("bob").begin());
    let held: Vec<_> = logins.map_while(|mut login| login.next_prompt().map(|_| login)).collect();
    assert_eq!(held.len(), 64);
    assert_eq!(su("alice").answers(&[&phone.code()]).status, Status::Success);
}

#[test]
#[ignore = "needs root"]
fn uids_without_a_name_count_as_one_user_of_su() {
    let rig = Rig::new();
    let su = |uid: u32| {
        let (mut client, real_uid) = (rig.client(), uid.to_string());
        let begun = client.begin(&Claims { real_uid, ..request() });
        begun.ok().map(|_| client)
    };
    let held: Vec<_> = (100_000..100_200).map_while(su).collect();
    assert_eq!(held.len(), 64);
    assert!(su(rig.uid("bob")).is_some());
}
