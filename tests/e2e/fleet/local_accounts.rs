//! Accounts that merely share a name across hosts. All hosts here have the same host name.

use std::fs;

use tfa_tests::{Postgres, Status};

use super::{ALLOW, reconfigure, two_hosts};

#[test]
fn each_host_has_a_root_and_a_log_of_root_of_its_own() {
    let (_database, first, second) = two_hosts("");
    let phone = first.enroll_device("root", "of-first", None);
    second.tfactl(&["registered", "root"]).exits(1);
    assert_eq!(second.login("root", &phone.code()), Status::AuthErr);
    let other = second.enroll_device("root", "of-second", None);
    assert_eq!(first.login("root", &other.code()), Status::AuthErr);
    assert_eq!(first.login("root", &phone.code()), Status::Success);
    assert_eq!(second.login("root", &other.code()), Status::Success);
    for verb in ["log", "list"] {
        let shown = first.tfactl(&[verb, "root"]).ok().says("of-first");
        assert!(!shown.stdout.contains("of-second"), "{shown}");
    }
    first.tfactl(&["log", "--all"]).ok().says("of-second");
}

#[test]
fn a_change_of_local_accounts_never_makes_an_enrolled_account_exempt() {
    let database = Postgres::start();
    let host = database.first_host(ALLOW);
    let phones = ["root", "alice"].map(|user| (user, host.enroll(user)));
    let config = ALLOW.to_owned() + &database.section();
    reconfigure(&host, &(config.clone() + "local_accounts = ['alice', 'bob']"));
    host.tfactl(&["status"]).ok().says("alice is in `local_accounts`");
    assert_eq!(host.pam("bob").answers(&[]).status, Status::Ignore);
    for (user, _) in &phones {
        assert_eq!(host.pam(user).answers(&[]).status, Status::AuthinfoUnavail);
        host.expect_log(&format!("tfactl enroll {user}"));
        let enrolled = host.tfactl(&["enroll", user, "--no-confirm", "--json"]).ok();
        let code = tfa_tests::Device::from_json(&enrolled.json()).code();
        assert_eq!(host.login(user, &code), Status::Success);
        host.tfactl(&["remove", user, "--all"]).ok();
        assert_eq!(host.pam(user).answers(&[]).status, Status::AuthinfoUnavail);
    }
    reconfigure(&host, &config);
    for (user, phone) in &phones {
        assert_eq!(host.login(user, &phone.code()), Status::Success);
    }
}

#[test]
fn a_reinstalled_host_is_told_how_to_get_its_root_back() {
    let (_database, old, new) = two_hosts("");
    let phone = old.enroll("root");
    let file = fs::read_to_string(old.path("state/host")).unwrap();
    let id = file.lines().next().unwrap();
    new.tfactl(&["status"]).ok().says(&format!("write {id} into"));
    new.write("state/host", id);
    assert_eq!(new.login("root", &phone.code()), Status::Success);
    assert!(!new.tfactl(&["status"]).ok().stdout.contains("Problem"));
}

#[test]
fn a_damaged_host_file_shuts_out_only_the_accounts_that_it_may_concern() {
    let database = Postgres::start();
    let host = database.first_host(ALLOW);
    let [_, alice] = ["root", "alice"].map(|user| host.enroll(user));
    host.write("state/host", "");
    assert_eq!(host.pam("root").answers(&[]).status, Status::AuthinfoUnavail);
    assert_eq!(host.login("alice", &alice.code()), Status::Success);
    host.tfactl(&["status"]).says("no host's id");
}

#[test]
fn a_change_of_local_accounts_exempts_no_account_that_has_only_an_address_or_an_invitation() {
    let database = Postgres::start();
    let host = database.first_host(ALLOW);
    host.tfactl(&["set", "alice", "email=alice@example.org"]).ok();
    host.tfactl(&["invite", "bob"]).ok();
    let config = ALLOW.to_owned() + &database.section() + "local_accounts = ['alice', 'bob']";
    reconfigure(&host, &config);
    for user in ["alice", "bob"] {
        assert_eq!(host.pam(user).answers(&[]).status, Status::AuthinfoUnavail);
    }
    host.tfactl(&["set", "alice", "email=alice@example.org"]).ok();
    assert_eq!(host.pam("alice").answers(&[]).status, Status::Ignore);
}
