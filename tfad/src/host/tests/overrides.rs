//! The override. Only root can place its file.

use std::fs;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};

use super::*;
use crate::host::overrides::Standing;
use crate::host::tickets::{Promise, Ticket};

const WORD: &str = "safe-mode";

fn with_override(config: &str) -> (Bench, PathBuf) {
    let bench = Bench::new(config);
    let directory = bench.directory.path().join("backup");
    fs::DirBuilder::new().mode(0o700).create(&directory).unwrap();
    let file = directory.join("skip_tfa_for_alice");
    fs::write(&file, "").unwrap();
    (bench, file)
}

impl Bench {
    fn override_at(&self, service: &str) -> Next {
        let claims = Claims { service: service.into(), ..claims("alice") };
        self.converse(&ROOT, claims, |_| WORD.into())
    }

    fn give_up(&self, next: &Next) {
        if let Next::Pass { ticket, .. } = next {
            let ticket = ticket.as_ref().unwrap();
            self.daemon.host.tickets.give_up(&self.daemon.host, &ROOT, ticket);
        }
    }

    fn wait(&self, seconds: u64) {
        self.clock.advance(seconds);
        self.daemon.host.tickets.expire(&self.daemon.host);
    }
}

fn standing(bench: &Bench) -> Standing {
    let alice = bench.daemon.host.users.by_name("alice").unwrap().unwrap();
    bench.daemon.host.overrides.standing(&alice, jiff::Timestamp::UNIX_EPOCH)
}

fn files_beside(file: &Path) -> usize {
    fs::read_dir(file.parent().unwrap()).unwrap().count()
}

#[test]
#[ignore = "needs root"]
fn the_word_passes_its_user_once_and_anything_else_leaves_the_file() {
    let (bench, file) = with_override("");
    assert!(bench.login("alice", "") == Next::Refuse && bench.login("bob", WORD) == Next::Refuse);
    let passed = bench.login("alice", WORD);
    assert!(bench.shown(claims("alice"), WORD).contains("Another login is using safe mode"));
    assert!(!bench.shown(claims("bob"), WORD).contains("safe mode"));
    assert!(bench.confirm(&passed, "alice"));
    assert_eq!(files_beside(&file), 0);
    assert!(bench.login("alice", WORD) == Next::Refuse);
    let standing = standing(&bench);
    assert!(standing.ignored.is_empty());
}

#[test]
#[ignore = "needs root"]
fn no_number_of_waiting_tickets_keeps_the_override_out() {
    let remembering = handler("remember = '1h'", &[DEVICE], &[DEVICE]);
    let (bench, _) = with_override(&remembering);
    bench.enroll("bob");
    let (host, running) = (&bench.daemon.host, bench.daemon.running().unwrap());
    let ticket = || Ticket {
        promise: Promise::Changes(Box::new(crate::verifier::PendingChanges::new(
            running.registry.clone(),
        ))),
        issued: host.clock.now(),
        caller_uid: 0,
        typed_name: "bob".into(),
        user: None,
        event: Event::default(),
    };
    let promised = std::iter::repeat_with(|| host.tickets.issue(host, ticket()));
    assert_eq!(promised.take(20_000).map_while(Result::ok).count(), 10_000);
    assert!(bench.login("bob", CODES[0]) == Next::Unavailable);
    assert!(is_pass(&bench.login("alice", WORD)));
}

#[test]
#[ignore = "needs root"]
fn the_override_is_only_for_a_real_login_of_a_privileged_caller_that_allows_it() {
    let (bench, file) = with_override("virtual_services = ['vpn']");
    for (caller, claims) in [
        (alice(), claims("alice")),
        (ROOT, Claims { is_try: true, ..claims("alice") }),
        (ROOT, Claims { no_safe_mode: true, ..claims("alice") }),
        (ROOT, Claims { one_prompt: true, ..claims("alice") }),
        (ROOT, Claims { service: "vpn".into(), ..claims("alice") }),
    ] {
        assert!(bench.converse(&caller, claims, |_| WORD.into()) == Next::Refuse);
        assert_eq!(bench.last_event().reason.unwrap().as_str(), "no-device");
    }
    assert!(file.exists());
}

#[test]
#[ignore = "needs root"]
fn with_a_broken_configuration_no_service_that_may_be_virtual_offers_it() {
    for (config, service, passes) in [
        ("virtual_services = ['vpn'", "vpn", false),
        ("virtual_services = ['vpn'", "sshd", true),
        ("broken", "vpn", true),
        ("virtual_servces = [\n  'radius', # not sshd\n  \"VPN\",\n]", "vpn", false),
        ("virtual_services = ['vpn'] # sshd\nbroken = ['sshd']", "sshd", true),
        ("broken", "was-virtual", false),
    ] {
        let (mut bench, _) = with_override("virtual_services = ['was-virtual']");
        bench.restart_with(config);
        assert_eq!(is_pass(&bench.override_at(service)), passes, "{config} {service}");
        assert!(bench.login("nobody", "") == Next::Unavailable);
    }
}

#[test]
#[ignore = "needs root"]
fn a_claim_that_nothing_is_heard_of_stays_spent() {
    for crashes in [false, true] {
        let (bench, file) = with_override("");
        let passed = bench.override_at("sshd");
        if crashes {
            bench.daemon.host.overrides.use_up_old_claims()
        } else {
            bench.wait(120)
        }
        bench.give_up(&passed);
        assert_eq!(files_beside(&file), 0);
    }
}

/// This is how the module of version 0.1 tells of a wrong password.
#[test]
#[ignore = "needs root"]
fn the_next_attempt_on_a_handle_gives_its_claim_back() {
    let (bench, file) = with_override("");
    let Next::Pass { ticket, .. } = bench.override_at("sudo") else { panic!() };
    let ticket = ticket.unwrap();
    bench.daemon.host.tickets.give_up(&bench.daemon.host, &alice(), &ticket);
    assert!(!file.exists());
    bench.shown(Claims { ticket, ..claims("alice") }, "");
    assert!(file.exists());
}

#[test]
#[ignore = "needs root"]
fn only_a_plain_file_of_roots_that_has_not_expired_counts() {
    type Edit = fn(&Path) -> std::io::Result<()>;
    let changes: [(Edit, bool); 13] = [
        (|it| fs::write(it, "expires=1\nuid=61001\n"), true),
        (|it| fs::write(it, "expires=1\nuid=61002\n"), false),
        (|it| fs::write(it, "expires=1\n"), true),
        (|it| fs::write(it, "\n"), true),
        (|it| fs::write(it, "expires=0\n"), false),
        (|it| fs::write(it, "note"), false),
        (|it| fs::write(it, " ".repeat(64)), false),
        (|it| chown(it, Some(UIDS[0].1), None), false),
        (|it| chown(it.parent().unwrap(), Some(UIDS[0].1), None), false),
        (|it| fs::set_permissions(it.parent().unwrap(), PermissionsExt::from_mode(0o720)), false),
        (|it| fs::hard_link(it, it.with_file_name("other")), false),
        (
            |it| fs::rename(it, it.with_file_name("other")).and_then(|()| symlink("other", it)),
            false,
        ),
        (|it| fs::remove_file(it).and_then(|()| fs::create_dir(it)), false),
    ];
    for (number, (change, counts)) in changes.into_iter().enumerate() {
        let (bench, file) = with_override("");
        // It changes while the prompt is open, and then before the next one.
        let at_the_prompt = bench.converse(&ROOT, claims("alice"), |prompt| {
            if prompt.contains(WORD) {
                change(&file).unwrap();
            }
            WORD.into()
        });
        assert_eq!(is_pass(&at_the_prompt), counts, "{number}");
        bench.give_up(&at_the_prompt);
        let standing = standing(&bench);
        assert_eq!(
            (standing.is_offered(), standing.ignored.is_empty()),
            (counts, counts),
            "{number}"
        );
    }
}
