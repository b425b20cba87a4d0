//! Whatever the stack and the caller do, what works once admits once, and a failed stack changes
//! nothing. libpam's own verdict is the judge.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use tfa_tests::{CODE_PROMPT, Device, Login, PASSWORD, Rig, SAFE_MODE_PROMPT, Status};

const CONFIG: &str = "
    unenrolled = 'enroll'

    [[handler]]
    name = 'remembering'
    when.device_registered = true
    remember = '1h'
    prepare = [{ action = 'device' }]
    verify = [{ action = 'device' }]";

const CONTROLS: &[&str] = &[
    "required",
    "required",
    "requisite",
    "sufficient",
    "optional",
    "[success=1 default=ignore]",
    "[success=2 default=bad]",
    "[success=ok default=1]",
];
/// pam_succeed_if passes authentication and ignores setcred, so the two take different paths.
const MODULES: &[&str] = &[
    "{password}",
    "{password}",
    "pam_permit.so",
    "pam_deny.so",
    "pam_succeed_if.so quiet user = bob",
    "pam_succeed_if.so quiet user = alice",
];

/// What a login can use or earn.
#[derive(Clone, Copy, Debug)]
enum Stake {
    Override,
    Invitation,
    Remembering,
}

#[derive(Clone, Debug)]
struct Caller {
    knows_the_password: bool,
    calls_setcred: bool,
    death: Option<Death>,
}

/// Where the caller is killed.
#[derive(Clone, Copy, Debug)]
enum Death {
    AtPrompt(usize),
    /// At a password that is asked for once the module has given its verdict.
    AfterTheModule,
}

/// The module among random rules.
fn stacks() -> impl Strategy<Value = String> {
    let rule = (select(CONTROLS), select(MODULES));
    let rules = || prop::collection::vec(rule.clone(), 0..3);
    (rules(), select(CONTROLS), rules()).prop_map(|(before, control, after)| {
        let rules = [before, vec![(control, "{tfa}")], after].concat();
        let line = |(control, module)| format!("auth {control} {module}\n");
        rules.into_iter().map(line).collect()
    })
}

fn callers() -> impl Strategy<Value = Caller> {
    let at_a_prompt = (0..4usize).prop_map(Death::AtPrompt);
    let killed = prop::option::of(prop_oneof![1 => at_a_prompt, 3 => Just(Death::AfterTheModule)]);
    (any::<bool>(), any::<bool>(), killed).prop_map(|(knows, calls, killed)| Caller {
        knows_the_password: knows,
        calls_setcred: calls,
        death: killed,
    })
}

/// Answers as the user would. Returns the stack's status, or `None` if the caller was killed.
fn log_in(mut login: Login, caller: &Caller, secret: &str) -> Option<Status> {
    let mut prompts = 0;
    while let Some(prompt) = login.next_prompt() {
        match caller.death {
            Some(Death::AtPrompt(number)) if number == prompts => return None,
            Some(Death::AfterTheModule) if prompts > 0 && prompt == "Password: " => return None,
            _ => {}
        }
        prompts += 1;
        match prompt.split_once("key: ") {
            Some((_, rest)) => {
                let key = rest.lines().next().unwrap().replace(' ', "");
                login.answer(Device::new(&key).code());
            }
            None if prompt != "Password: " => login.answer(secret),
            None if caller.knows_the_password => login.answer(PASSWORD),
            None => login.answer("a guess"),
        }
    }
    let status = login.finish().status;
    if caller.calls_setcred && status == Status::Success {
        login.setcred();
    }
    assert_eq!(login.state().environment, [""; 0]);
    Some(status)
}

fn first_prompt(rig: &Rig) -> Option<String> {
    rig.pam("alice").rhost("192.0.2.1").begin().next_prompt()
}

fn check(stake: Stake) {
    let rig = Rig::with_config(CONFIG);
    let seen = Cell::new([0; 3]);
    let config = Config {
        cases: 80,
        rng_seed: RngSeed::Fixed(4226),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    };
    proptest!(config, |(stack in stacks(), caller in callers())| {
        let everything = tfad_api::admin::Remove { who: Rig::who("alice"), device: None, all: true };
        rig.call(&everything);
        let secret = match stake {
            Stake::Override => {
                rig.enroll("alice");
                rig.write("state/backup/skip_tfa_for_alice", "");
                "safe-mode".into()
            }
            Stake::Invitation => {
                let invite = tfad_api::admin::Invite { who: Rig::who("alice"), expires_seconds: 600 };
                rig.call(&invite).code.expose().into()
            }
            Stake::Remembering => rig.enroll("alice").recovery_codes[0].clone(),
        };

        let log_before = rig.log().len();
        let login = rig.pam("alice").rhost("192.0.2.1").stack(&stack).begin();
        let status = log_in(login, &caller, &secret);
        let next = first_prompt(&rig);
        let passed = module_passed(&rig, log_before);

        let admitted = passed && status == Some(Status::Success);
        let may_have_admitted = admitted || (passed && status.is_none());
        match stake {
            Stake::Override => {
                prop_assert_eq!(next.as_deref() == Some(SAFE_MODE_PROMPT), !may_have_admitted);
            }
            Stake::Invitation => {
                let is_open = next.as_deref().is_some_and(|it| it.starts_with("Invitation code"));
                prop_assert_eq!(is_open, !may_have_admitted);
                prop_assert_eq!(next.as_deref() == Some(CODE_PROMPT), admitted);
                prop_assert_eq!(rig.account("alice").devices.len(), usize::from(admitted));
                prop_assert!(!next.unwrap_or_default().contains("key: "));
            }
            Stake::Remembering => prop_assert_eq!(next.is_none(), admitted),
        }
        let mut counts = seen.get();
        counts[usize::from(admitted) + usize::from(may_have_admitted)] += usize::from(passed);
        seen.set(counts);
    });
    let [failed, killed, admitted] = seen.get();
    assert!(failed >= 5 && killed >= 1 && admitted >= 5, "too few cases: {:?}", seen.get());
}

/// Whether the log has a pass of the module after `offset`.
fn module_passed(rig: &Rig, offset: usize) -> bool {
    // The daemon logs in order, so all that came before this refusal is there once it is.
    let marker = format!("nobody-{offset}");
    rig.login(&marker, "");
    rig.expect_log(&marker);
    rig.log()[offset..].contains("login pass")
}

#[test]
#[ignore = "needs root"]
fn an_override_admits_once_and_outlasts_a_failed_stack() {
    check(Stake::Override);
}

#[test]
fn an_invitation_admits_once_and_registers_only_in_a_stack_that_passes() {
    check(Stake::Invitation);
}

#[test]
fn a_login_is_remembered_only_in_a_stack_that_passes() {
    check(Stake::Remembering);
}
