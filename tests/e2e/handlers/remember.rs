//! `remember`: where an exemption holds, and what ends it.

use tfa_tests::{Attempt, Device, Login, PASSWORD, Rig, Status};
use tfad_api::login::{Claims, Next};

use super::{is_exempt, reconfigure};
use crate::registration::PASSWORD_LAST;

const CONFIG: &str = "
    [[handler]]
    name = 'callers device'
    when.service = 'su'
    remember = '1h'
    prepare = [{ action = 'device', for_user = '{ruser}' }]
    verify = [{ action = 'device' }]

    [[handler]]
    name = 'own device'
    remember = '1h'
    prepare = [{ action = 'device' }]
    verify = [{ action = 'device' }]";

fn setup() -> (Rig, Device) {
    let rig = Rig::builder().config(CONFIG).shim("uptime").start();
    let phone = rig.enroll("alice");
    (rig, phone)
}

fn home(rig: &Rig) -> Attempt {
    rig.pam("alice").rhost("192.0.2.1")
}

#[track_caller]
fn pass(attempt: Attempt, code: &str) {
    assert_eq!(attempt.answers_and_setcred(&[code]).status, Status::Success);
}

/// A login whose code has passed, and which now asks for the password.
#[track_caller]
fn at_the_password(rig: &Rig, code: &str) -> Login {
    let mut login = home(rig).stack(PASSWORD_LAST).begin();
    login.prompt();
    login.answer(code);
    assert_eq!(login.prompt(), "Password: ");
    login
}

#[test]
fn a_pass_exempts_the_same_user_service_and_address_until_the_time_is_up() {
    let (rig, phone) = setup();
    pass(home(&rig), &phone.code());
    assert!(is_exempt(home(&rig)));
    rig.expect_log("reason=remembered");
    assert!(!is_exempt(home(&rig).rhost("192.0.2.2")));
    assert!(!is_exempt(home(&rig).service("other")));
    assert!(!is_exempt(rig.pam("alice")));
    assert!(!is_exempt(rig.pam("bob").rhost("192.0.2.1")));

    rig.restart();
    rig.set_elapsed(3000);
    assert!(is_exempt(home(&rig)));
    rig.set_elapsed(3601);
    assert!(!is_exempt(home(&rig)), "using an exemption renewed it");
}

#[test]
fn nothing_is_remembered_without_a_right_code_and_password() {
    let (rig, phone) = setup();
    home(&rig).answers_and_setcred(&["12"]);
    let mut login = at_the_password(&rig, &phone.code());
    login.answer("a guess");
    assert_ne!(login.finish().status, Status::Success);
    assert!(!is_exempt(home(&rig)));
}

/// A test cannot return to a session, so this one speaks for the module.
#[test]
fn without_an_address_it_holds_in_one_session_on_one_terminal_and_without_those_nowhere() {
    let (rig, phone) = setup();
    let mut module = rig.client();
    let at = |session: &str, tty: &str| Claims {
        user: "alice".into(),
        service: "sudo".into(),
        session: session.into(),
        tty: tty.into(),
        ..Claims::default()
    };
    module.begin(&at("1@1", "pts/7")).unwrap();
    let Next::Pass { ticket, .. } = module.answer(phone.code().as_bytes()).unwrap().next else {
        panic!("the code did not pass")
    };
    let ticket = ticket.unwrap();
    module.confirm(&Claims { ticket, ..at("", "") }).unwrap();
    let holds = |request| rig.client().begin(&request).unwrap().next == Next::Exempt;
    assert!(holds(at("1@1", "pts/7")));
    assert!(!holds(at("1@1", "pts/8")));
    assert!(!holds(at("1@2", "pts/7")));

    pass(rig.pam("alice"), &phone.next_code());
    assert!(!is_exempt(rig.pam("alice")));
}

#[test]
fn a_terminal_that_a_server_makes_up_is_no_place() {
    let (rig, phone) = setup();
    let mut server = rig.pam("alice").tty("vpn").begin();
    assert_eq!(server.answers(&[&phone.code()]).status, Status::Success);
    server.authenticate();
    assert_eq!(server.answers(&[""]).status, Status::AuthErr);
}

#[test]
fn a_remote_host_name_is_not_an_address() {
    let (rig, phone) = setup();
    let named = || rig.pam("alice").rhost("home.example.org").tty("ssh");
    pass(named(), &phone.code());
    assert!(!is_exempt(named()));
}

#[test]
fn forget_remove_and_disable_end_it_also_where_the_device_vouched_for_another_account() {
    for verb in [
        &["forget", "alice"][..],
        &["remove", "alice", "--device", "phone"],
        &["disable", "alice", "--device", "phone"],
    ] {
        let (rig, phone) = setup();
        rig.enroll_device("alice", "spare", None);
        let su = |ruser| rig.pam("root").service("su").ruser(ruser).rhost("::1");
        pass(home(&rig), &phone.code());
        pass(su("alice"), &phone.next_code());
        assert!(is_exempt(home(&rig)) && is_exempt(su("alice")));
        assert!(!is_exempt(su("bob")));

        rig.tfactl(verb).ok();
        assert!(!is_exempt(home(&rig)), "{verb:?}");
        assert!(!is_exempt(su("alice")), "{verb:?}");
    }
}

#[test]
fn a_device_that_is_disabled_before_the_stack_ends_grants_nothing() {
    let (rig, phone) = setup();
    let mut login = at_the_password(&rig, &phone.code());
    rig.tfactl(&["disable", "alice", "--device", "phone"]).ok();
    login.answer(PASSWORD);
    assert_eq!(login.finish().status, Status::Success);
    assert!(!is_exempt(home(&rig)));
}

#[test]
fn shortening_or_dropping_remember_applies_to_standing_exemptions() {
    let (rig, phone) = setup();
    pass(home(&rig), &phone.code());
    rig.set_elapsed(600);
    for remember in ["remember = '5m'", ""] {
        reconfigure(&rig, &CONFIG.replace("remember = '1h'", remember));
        assert!(!is_exempt(home(&rig)), "{remember}");
    }
}

#[test]
fn the_next_session_on_a_terminal_is_asked_again() {
    let (rig, phone) = setup();
    let at_the_terminal = || rig.pam("alice").tty("pts/7").in_a_new_session();
    let mut login = at_the_terminal().begin();
    assert_eq!(login.answers(&[&phone.code()]).status, Status::Success);
    assert_eq!(login.setcred(), Status::Success);
    login.authenticate();
    assert_eq!(login.answers(&[]).status, Status::Ignore);
    assert_eq!(at_the_terminal().answers(&[""]).status, Status::AuthErr);
}

#[test]
fn setcred_tells_a_lapsed_ticket_from_a_daemon_that_is_gone() {
    let (rig, phone) = setup();
    let [first, second] = [phone.code(), phone.next_code()].map(|it| at_the_password(&rig, &it));
    let setcred_of = |mut login: Login| {
        login.answer(PASSWORD);
        assert_eq!(login.finish().status, Status::Success);
        login.setcred()
    };
    rig.stop();
    assert_eq!(setcred_of(first), Status::CredUnavail);
    rig.start();
    assert_eq!(setcred_of(second), Status::CredErr);
}
