//! Tokens, removing a host, and changing the verifier's key.

use std::fs;

use tfa_tests::{Rig, Status};

use super::wire::{self, Wire};
use super::{Verifier, join, tfactl};

#[test]
fn a_damaged_used_expired_or_withdrawn_token_is_refused_with_the_cause_and_changes_nothing() {
    let verifier = Verifier::with("", |config| Rig::builder().config(config).fake_clock().start());
    let (host, address) = (Rig::new(), verifier.address());
    let phone = host.enroll("alice");
    let [used, expired, withdrawn] = ["a", "b --expires 1m", "c"].map(|it| verifier.token(it));
    join(&Rig::new(), &address, &used).ok();
    tfactl(&verifier, "host remove c").ok().says("is withdrawn");
    verifier.set_clock(61);

    for (token, cause) in [
        ("", "no token"),
        (&used[..used.len() - 3], "cut off or mistyped"),
        (&used, "already used"),
        (&expired, "expired at"),
        (&withdrawn, "unknown, or was withdrawn"),
    ] {
        let refused = join(&host, &address, token).says(cause);
        assert!(refused.status > 1, "{refused}");
    }
    join(&host, "nowhere", &used).says("not an address with a port");
    assert_eq!(host.login("alice", &phone.code()), Status::Success);
    assert!(!verifier.log().contains(&used[5..]));
}

#[test]
fn an_impostor_gets_neither_the_token_nor_a_login() {
    let (verifier, impostor) = (Verifier::new(""), Verifier::new("unenrolled = 'allow'"));
    impostor.token("web01");
    let (host, token) = (Rig::new(), verifier.token("web01"));
    join(&host, &impostor.address(), &token).exits(3).says("it is an impostor");
    join(&host, &verifier.address(), &token).ok();

    verifier.stop();
    impostor.write_config(&super::listening("unenrolled = 'allow'", &verifier.port));
    tfactl(&impostor, "reload").ok();
    assert_eq!(host.pam("alice").answers(&[]).status, Status::AuthinfoUnavail);
    tfactl(&host, "status").exits(3).says("it is an impostor");
    assert!(!impostor.log().contains("calls itself"));
}

#[test]
fn a_token_for_several_hosts_holds_that_often_and_displaces_none() {
    let verifier = Verifier::new("");
    let (bastion, token) = (verifier.host("bastion"), verifier.token("--uses 2 --label web"));
    let join_as =
        |name| join(&Rig::new(), &format!("{} --name {name}", verifier.address()), &token);
    join_as("BASTION").exits(3).says("displaces none");
    join_as("web01").ok().says("web01 (web)");
    join_as("web02").ok();
    join_as("web03").exits(3).says("already used");
    tfactl(&bastion, "status").ok();
}

#[test]
fn a_removed_or_replaced_host_loses_even_the_login_that_is_at_its_prompt() {
    let verifier = Verifier::new("unenrolled = 'allow'");
    let phone = verifier.enroll("alice");
    for is_replaced in [false, true] {
        let host = verifier.host("web01");
        let mut login = host.pam("alice").begin();
        login.prompt();
        if is_replaced {
            verifier.host("web01");
        } else {
            tfactl(&verifier, "host remove web01").ok();
        }
        login.answer(&phone.recovery_codes[0]);
        assert_eq!(login.finish().status, Status::AuthinfoUnavail);
        assert_eq!(host.pam("bob").answers(&[]).status, Status::AuthinfoUnavail);
        tfactl(&host, "status").exits(3).says("was removed");

        join(&host, &verifier.address(), &verifier.token("web02")).ok();
        assert_eq!(host.pam("bob").answers(&[]).status, Status::Ignore);
    }
    assert_eq!(verifier.login("alice", &phone.recovery_codes[0]), Status::Success);
}

#[test]
fn hosts_learn_a_new_key_of_the_verifier_by_themselves_even_one_that_was_away() {
    let verifier = Verifier::new("unenrolled = 'allow'");
    let hosts = ["here", "away"].map(|name| verifier.host(name));
    let old_token = verifier.token("late");
    hosts[1].stop();
    tfactl(&verifier, "host rekey").ok();
    tfactl(&hosts[0], "status").ok();
    tfactl(&verifier, "host rekey --finish").says("away has not learned the new key");

    hosts[1].start();
    tfactl(&hosts[1], "status").ok();
    tfactl(&verifier, "host rekey --finish").ok();
    // The sealing key is another matter, and changes nothing for the hosts.
    tfactl(&verifier, "rekey").ok();
    verifier.restart();
    for host in &hosts {
        host.restart();
        assert_eq!(host.pam("bob").answers(&[]).status, Status::Ignore);
    }
    join(&Rig::new(), &verifier.address(), &old_token).exits(3).says("another key");
}

#[test]
fn a_host_that_loses_any_of_its_files_never_looks_like_a_new_one() {
    let verifier = Verifier::new("");
    for lost in ["joined/membership", "joined/key", "joined/registry.db", "joined"] {
        let host = verifier.admit(Rig::with_config("unenrolled = 'allow'"), "web01");
        host.enroll("root");
        host.stop();
        let path = host.path("state").join(lost);
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
        host.start();
        assert_eq!(host.login("alice", "000000"), Status::AuthinfoUnavail, "{lost}");
        assert_ne!(host.login("root", "000000"), Status::Ignore, "{lost}");
        tfactl(&host, "status").exits(3);
    }
}

#[test]
fn a_host_of_a_later_release_is_served_while_it_still_speaks_this_protocol() {
    let verifier = Verifier::new("");
    let context = super::hostile::context_of(&verifier.host("web01"));
    let greet = |protocols: &[u32]| {
        let mut hello = wire::hello("web01");
        (hello["protocols"], hello["later_field"]) = (protocols.into(), true.into());
        Wire::connect(&verifier.address(), &context).ask(&hello)
    };
    assert_eq!(greet(&[1, 2]), "done");
    assert!(greet(&[2, 3])["out_of_order"].as_str().unwrap().contains("upgrade the older"));
}
