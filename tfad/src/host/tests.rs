//! Verdicts, with the clock and NSS in hand. Real logins are in the end-to-end tests.

mod checks;
mod conditions;
mod overrides;
mod registering;
mod remembering;

use proptest::prelude::*;
use proptest::sample::select;
use tfad_api::admin::Log;
use zeroize::Zeroizing;

use super::caller::Caller;
use super::login::run;
use super::*;
use crate::account::codes::CodeSet;
use crate::account::otp::tests::{CODES, rfc_device};
use crate::account::{Account, AccountId};
use crate::registry;
use crate::testing::{Bench, OUTSIDE_ANSWER, UIDS, seeded};
use crate::verifier::{Cancelled, Conversation, Purpose};
use tfad_api::audit::{EventKind, Verdict};
use tfad_api::login::{Claims, Next, Step};

const ROOT: Caller = Caller { uid: 0, pid: None, bus_name: None };

fn alice() -> Caller {
    Caller { uid: UIDS[0].1, ..ROOT }
}

/// Answers each prompt with what the function makes of it, and keeps all that was shown.
struct Typist<F>(F, Vec<String>);

impl<F: FnMut(&str) -> String> Conversation for Typist<F> {
    fn ask(&mut self, step: Step) -> Result<Zeroizing<Vec<u8>>, Cancelled> {
        let prompt = match step.next {
            Next::Ask { prompt, .. } => prompt,
            _ => String::new(),
        };
        self.1.extend(step.messages);
        self.1.push(prompt.clone());
        Ok(Zeroizing::new(self.0(&prompt).into()))
    }
}

/// A handler for every login, with `extra` among its keys. Each action is the inside of a table.
fn handler(extra: &str, prepare: &[&str], verify: &[&str]) -> String {
    let list =
        |actions: &[&str]| String::from_iter(actions.iter().map(|it| format!("{{ {it} }},")));
    let (prepare, verify) = (list(prepare), list(verify));
    format!("[[handler]]\nname = 'h'\n{extra}\nprepare = [{prepare}]\nverify = [{verify}]\n")
}

const ALLOW: &str = "action = 'allow'";
const ASK: &str = "action = 'ask', message = '?'";
const DEVICE: &str = "action = 'device'";
const SET: &str = "action = 'set', field = 'f', value = 'word'";
const COMPARE: &str = "action = 'compare', field = 'f'";

fn claims(user: &str) -> Claims {
    Claims {
        user: user.into(),
        service: "sshd".into(),
        rhost: "192.0.2.1".into(),
        ..Claims::default()
    }
}

fn is_pass(next: &Next) -> bool {
    matches!(next, Next::Pass { .. })
}

impl Bench {
    fn edit(&self, user: &str, change: impl FnOnce(&mut Account)) {
        let registry = &self.daemon.running().unwrap().registry;
        let done = registry.update(&AccountId::Unix(user.into()), |account, _| {
            change(account);
            Ok::<_, registry::Error>(())
        });
        done.unwrap();
    }

    fn enroll(&self, user: &str) {
        self.edit(user, |account| {
            *account = Account { devices: vec![rfc_device()], ..Account::default() }
        });
    }

    fn account(&self, user: &str) -> Account {
        let registry = &self.daemon.running().unwrap().registry;
        registry.read(&AccountId::Unix(user.into())).unwrap().0
    }

    /// The verdict, and the messages and prompts.
    fn talk(
        &self,
        caller: &Caller,
        claims: Claims,
        typist: impl FnMut(&str) -> String,
    ) -> (Next, String) {
        let mut typist = Typist(typist, Vec::new());
        let last = run(&self.daemon.host, caller, Purpose::Login, claims, &mut typist);
        (last.next, [typist.1, last.messages].concat().join("\n"))
    }

    fn converse(
        &self,
        caller: &Caller,
        claims: Claims,
        typist: impl FnMut(&str) -> String,
    ) -> Next {
        self.talk(caller, claims, typist).0
    }

    fn shown(&self, claims: Claims, answer: &str) -> String {
        self.talk(&ROOT, claims, |_| answer.into()).1
    }

    /// Why alice's login with this answer ends as it does.
    fn reason(&self, answer: &str) -> String {
        self.login("alice", answer);
        self.last_event().reason.unwrap().as_str().into()
    }

    fn give_recovery_codes(&self, user: &str, count: usize) -> Vec<String> {
        let (set, codes) = CodeSet::generate(count).unwrap();
        self.edit(user, |account| account.set_recovery(Some(set)));
        codes.iter().map(|code| code.expose().into()).collect()
    }

    fn login(&self, user: &str, answer: &str) -> Next {
        self.converse(&ROOT, claims(user), |_| answer.into())
    }

    fn confirm(&self, next: &Next, user: &str) -> bool {
        let Next::Pass { ticket: Some(ticket), .. } = next else {
            panic!("the login got no ticket");
        };
        self.daemon.host.tickets.confirm(&self.daemon.host, &ROOT, ticket, user).is_ok()
    }

    fn last_event(&self) -> Event {
        let registry = &self.daemon.running().unwrap().registry;
        registry.log(&Log::default()).unwrap().events.pop().unwrap()
    }
}

const PREPARE: &[&str] = &[
    r#"action = "allow""#,
    r#"action = "deny""#,
    r#"action = "set", field = "f", value = "word""#,
    r#"action = "set", field = "f", value = """#,
    r#"action = "set", field = "f", value = "{account.missing}""#,
    r#"action = "generate", field = "f", digits = 20"#,
    r#"action = "say", message = "!""#,
    r#"action = "ask", message = "?""#,
    r#"action = "device""#,
    r#"action = "device", for_user = "nobody""#,
    r#"action = "webhook", url = "https://example.org/""#,
    r#"action = "exec", command = ["/ask"]"#,
    r#"action = "exec", command = ["/quiet"]"#,
    r#"action = "exec", command = ["/fail"]"#,
    r#"action = "register""#,
];

/// Each action of Verify and, for a check, the one answer that it could pass.
const VERIFY: &[(&str, Option<&str>)] = &[
    (r#"action = "compare", field = "f""#, Some("word")),
    (r#"action = "device""#, Some(CODES[0])),
    (r#"action = "exec", command = ["/quiet"]"#, Some(OUTSIDE_ANSWER)),
    (r#"action = "exec", command = ["/fail"]"#, Some("nothing")),
    (
        r#"action = "webhook", url = "https://example.org/", expect = { status = 200 }"#,
        Some(OUTSIDE_ANSWER),
    ),
    (r#"action = "webhook", url = "https://example.org/""#, None),
    (r#"action = "say", message = "!""#, None),
    (r#"action = "set", field = "f", value = "word""#, None),
    (r#"action = "deny""#, Some("nothing")),
    (r#"action = "allow""#, None),
    (r#"action = "register""#, None),
    (r#"action = "deregister""#, None),
];

#[test]
fn no_login_is_admitted_without_an_allow_or_a_passed_check() {
    let bench = Bench::new("");
    let seen = std::cell::Cell::new([0; 3]);
    let prepares = prop::collection::vec(select(PREPARE), 0..4);
    let verifies = prop::collection::vec(select(VERIFY), 0..4);
    proptest!(seeded(4000), |(prepare in prepares, verify in verifies, enrolled: bool, one_prompt: bool)| {
        let actions: Vec<&str> = verify.iter().map(|(action, _)| *action).collect();
        let config = handler(&format!("when = {{ device_registered = {enrolled} }}"), &prepare, &actions);
        if !bench.configure(&config) {
            return Ok(());
        }
        let wanted: Vec<&str> = verify.iter().filter_map(|(_, answer)| *answer).collect();
        for answer in ["", "wrong", "word", CODES[0], OUTSIDE_ANSWER] {
            if enrolled {
                bench.enroll("alice");
            } else {
                bench.edit("alice", |account| *account = Account::default());
            }
            let next = bench.converse(&ROOT, Claims { one_prompt, ..claims("alice") }, |_| answer.into());
            let mut counts = seen.get();
            match next {
                Next::Pass { .. } => {
                    prop_assert!(!wanted.is_empty() && wanted.iter().all(|it| *it == answer), "{answer:?}");
                    counts[0] += 1;
                }
                Next::Exempt => {
                    prop_assert_eq!(prepare.last(), PREPARE.first());
                    counts[1] += 1;
                }
                _ => counts[2] += 1,
            }
            seen.set(counts);
        }
    });
    assert!(seen.get().iter().all(|&count| count >= 10), "too few cases: {:?}", seen.get());
}

#[test]
fn what_nss_cannot_tell_is_never_an_exemption() {
    let bench = Bench::new("unenrolled = 'allow'");
    assert!(bench.login("flaky", "") == Next::Unavailable);
    assert!(bench.login("nobody", "") == Next::Refuse);
    let handler = "[[handler]]\nname = 'h'\nprepare = [{ action = 'allow' }]";
    for condition in ["unless = { group = ['typo'] }", "when = { group = ['staff', 'typo'] }"] {
        assert!(bench.configure(&format!("{handler}\n{condition}")));
        assert!(bench.login("alice", "") == Next::Unavailable, "{condition}");
    }
}

#[test]
fn an_account_goes_by_the_name_that_nss_returns() {
    let bench = Bench::new("unenrolled = 'allow'");
    bench.enroll("alice");
    assert!(is_pass(&bench.login("ALICE", CODES[0])));
    assert!(bench.login("Alice", CODES[0]) == Next::Refuse);
}

#[test]
fn during_a_wait_a_right_code_is_neither_admitted_nor_spent_nor_told_apart() {
    let bench = Bench::new("[throttle]\nfree_attempts = 1");
    bench.enroll("alice");
    assert!(is_pass(&bench.login("alice", CODES[0])));
    assert!(bench.login("alice", "000000") == Next::Refuse);
    bench.clock.advance(29);
    for code in [CODES[0], CODES[1], "000000"] {
        assert!(bench.login("alice", code) == Next::Refuse);
        assert_eq!(bench.last_event().reason.unwrap().as_str(), "throttled");
    }
    bench.clock.advance(1);
    assert!(is_pass(&bench.login("alice", CODES[1])));
}

#[test]
fn an_answer_is_throttled_when_it_arrives_whatever_judges_it() {
    for (check, right) in VERIFY[..3].iter().map(|(check, right)| (check, right.unwrap())) {
        let bench = Bench::new(&format!(
            "[throttle]\nfree_attempts = 1\n[[handler]]\nname = 'h'\nverify = [{{ {check} }}]\n\
             prepare = [{{ {} }}, {{ action = 'ask', message = '?' }}]",
            PREPARE[2]
        ));
        bench.enroll("alice");
        let late = bench.converse(&ROOT, claims("alice"), |_| {
            assert!(bench.login("alice", "wrong") == Next::Refuse);
            right.into()
        });
        assert!(late == Next::Refuse, "{check}");
        assert_eq!(bench.last_event().reason.unwrap().as_str(), "throttled");
        bench.clock.advance(30);
        assert!(is_pass(&bench.login("alice", right)), "{check}");
        assert_eq!(bench.account("alice").throttle.failures(), 0, "{check}");
    }
}

#[test]
fn a_caller_without_privileges_is_not_believed() {
    let bench = Bench::new(
        "unenrolled = 'enroll'\n[[handler]]\nname = 'office'\nwhen = { from = ['192.0.2.0/24'] }\n\
         prepare = [{ action = 'allow' }]",
    );
    let alice = alice();
    let only_a_code = |prompt: &str| {
        assert_eq!(prompt, "Verification code: ");
        CODES[0].to_owned()
    };
    assert!(bench.converse(&alice, claims("alice"), only_a_code) == Next::Refuse);
    bench.enroll("alice");
    bench.enroll("bob");
    assert!(bench.converse(&alice, claims("bob"), only_a_code) == Next::Refuse);
    assert!(is_pass(&bench.converse(&alice, claims("alice"), only_a_code)));
}

#[test]
fn a_code_whose_time_the_log_has_named_never_passes() {
    let bench = Bench::new("");
    bench.enroll("alice");
    assert!(bench.login("alice", CODES[8]) == Next::Refuse);
    assert!(bench.last_event().detail.unwrap().contains("4m ahead"));
    bench.clock.advance(240);
    assert!(bench.login("alice", CODES[8]) == Next::Refuse);
    assert!(is_pass(&bench.login("alice", CODES[9])));
}

#[test]
fn an_admins_su_does_not_forgive_another_users_guesses() {
    let bench = Bench::new("");
    bench.enroll("alice");
    let su = |ruser: &str, code: &str| {
        let claims = Claims { ruser: ruser.into(), rhost: String::new(), ..claims("alice") };
        bench.converse(&ROOT, claims, |_| code.into())
    };
    assert!(su("mallory", "000000") == Next::Refuse);
    assert!(is_pass(&su("bob", CODES[0])));
    assert_eq!(bench.account("alice").throttle.failures(), 1);
}

#[test]
fn no_other_spelling_of_a_virtual_name_is_an_account_without_a_device() {
    let bench = Bench::new("unenrolled = 'allow'\nvirtual_services = ['sshd']");
    let registry = &bench.daemon.running().unwrap().registry;
    let added = registry.update(&AccountId::virtual_named("carol ann"), |account, _| {
        account.devices.push(rfc_device());
        Ok::<_, registry::Error>(())
    });
    added.unwrap();
    for name in ["Carol Ann", " carol  ann ", " "] {
        assert!(bench.login(name, "000000") == Next::Refuse, "{name:?}");
    }
    assert!(is_pass(&bench.login("CAROL ANN", CODES[0])));
}
