//! Which handler takes a login, and whom the daemon believes.

use super::*;
use crate::admin::daemon::reload_and_log;

type Edit = fn(&mut Claims);

const KEY: &str = "publickey ssh-ed25519 AAAA";
/// Of the three zero bytes in [`KEY`], from `openssl sha256`.
const FINGERPRINT: &str = "SHA256:cJ6AyISHokEeHuTfufIqhhSS0gxHZRUMDHlKvXD4FHw";

fn is_exempt(bench: &Bench, change: Edit) -> bool {
    let mut claims = claims("alice");
    change(&mut claims);
    bench.converse(&ROOT, claims, |_| String::new()) == Next::Exempt
}

#[test]
fn each_condition_holds_for_its_logins_and_for_no_others() {
    let (usual, bobs): (Edit, Edit) = (|_| {}, |it| it.user = "bob".into());
    let with_key: Edit = |it| it.ssh_auth_info = format!("password\n{KEY}");
    let fingerprint = format!("ssh_key = '{FINGERPRINT}'");
    let cases: [(&str, Edit, Edit); 14] = [
        ("user = ['carol', 'alice']", usual, bobs),
        ("group = 'staff'", usual, bobs),
        ("group = ['staff', 'staff']", usual, bobs),
        ("has = 'email'", usual, bobs),
        ("device_registered = true", usual, bobs),
        ("device_registered = false", bobs, usual),
        (
            "device_registered = true, for_user = '{ruser}'",
            |it| it.ruser = "alice".into(),
            |it| it.ruser = "bob".into(),
        ),
        ("service = 'SSHD'", usual, |it| it.service = "su".into()),
        ("from = '192.0.2.0/24'", usual, |it| it.rhost = "192.0.3.1".into()),
        (
            "from = '10.0.0.0/8'",
            |it| (it.rhost, it.ssh_connection) = ("pc".into(), "::ffff:10.0.0.1 1".into()),
            |it| (it.rhost, it.ssh_connection) = (String::new(), "10.0.0.1 1".into()),
        ),
        (
            "local = true",
            |it| (it.rhost, it.tty) = (String::new(), "tty1".into()),
            |it| it.tty = "tty1".into(),
        ),
        ("ssh_key = 'any'", with_key, usual),
        ("ssh_key = 'hardware'", |it| it.ssh_auth_info = KEY.replace("ssh-", "sk-"), with_key),
        (&fingerprint, with_key, |it| it.ssh_auth_info = KEY.replace("AAAA", "AAAB")),
    ];
    let bench = Bench::new("");
    bench.enroll("alice");
    bench.edit("alice", |it| it.set_attribute("email".into(), "a@example.org".into()));
    for (condition, holds, fails) in cases {
        for (key, exempt, asked) in [("when", holds, fails), ("unless", fails, holds)] {
            let table = format!("{key} = {{ {condition} }}");
            assert!(bench.configure(&handler(&table, &[ALLOW], &[])), "{table}");
            assert!(is_exempt(&bench, exempt) && !is_exempt(&bench, asked), "{table}");
        }
    }
}

#[test]
fn without_a_handler_only_a_user_without_a_device_can_be_exempt() {
    for (policy, nullok, exempt) in
        [("deny", false, false), ("deny", true, true), ("allow", false, true)]
    {
        let bench = Bench::new(&format!("unenrolled = '{policy}'"));
        bench.enroll("bob");
        let login =
            |user| bench.converse(&ROOT, Claims { nullok, ..claims(user) }, |_| String::new());
        assert!(login("bob") == Next::Refuse);
        assert_eq!(login("alice") == Next::Exempt, exempt);
        let event = bench.last_event();
        assert_eq!((event.reason.unwrap().as_str() == "unenrolled", event.handler), (exempt, None));
    }
}

#[test]
fn a_trusted_caller_is_known_before_it_calls_and_may_verify_anyone() {
    let bench = Bench::new("trusted_callers = ['alice']");
    bench.enroll("bob");
    let bob = Caller { uid: UIDS[1].1, ..ROOT };
    reload_and_log(&bench.daemon, Event::default()).unwrap();
    let setup = bench.daemon.host.setup().unwrap();
    assert!(setup.is_known_to_trust(&alice()) && !setup.is_known_to_trust(&bob));
    assert!(is_pass(&bench.converse(&alice(), claims("bob"), |_| CODES[0].into())));
    assert_eq!(bench.last_event().actor.unwrap(), "alice");
    assert!(is_pass(&bench.login("bob", CODES[1])));
    assert_eq!(bench.last_event().actor, None);
}

#[test]
fn a_caller_without_privileges_reaches_no_other_account_and_cannot_flood_the_log() {
    let bench = Bench::new(&handler("", &["action = 'device', for_user = 'bob'"], &[DEVICE]));
    bench.enroll("bob");
    let login = || bench.talk(&alice(), claims("alice"), |_| CODES[0].into());
    for _ in 0..60 {
        assert!(login() == (Next::Refuse, String::new()));
    }
    assert_eq!(bench.last_event().reason.unwrap().as_str(), "not-permitted");
    assert!(login().1.contains("Too many attempts"));
}

#[test]
fn a_name_that_is_too_long_or_is_no_text_is_nobodys() {
    let bench = Bench::new("unenrolled = 'allow'\nvirtual_services = ['sshd']");
    assert!(bench.login(&"a".repeat(255), "") == Next::Exempt);
    for name in ["", "a\nb", &"a".repeat(256)] {
        assert!(bench.login(name, "") == Next::Refuse, "{name:?}");
    }
    assert!(!is_exempt(&bench, |it| it.tty = "a".repeat(256)));
}

#[test]
fn a_proof_is_a_code_of_the_unix_account_whatever_the_handlers_say() {
    let bench = Bench::new(&format!("virtual_services = ['sshd']\n{}", handler("", &[ALLOW], &[])));
    bench.enroll("alice");
    let prove = |code: &str| {
        let mut typist = Typist(|_: &str| code.to_owned(), Vec::new());
        run(&bench.daemon.host, &alice(), Purpose::Proof, claims("alice"), &mut typist).next
    };
    assert!(prove("000000") == Next::Refuse && is_pass(&prove(CODES[0])));
}
