//! Hardware tokens, by serial number.

use serde_json::json;
use tfa_tests::{Rig, Status, unix_time};
use tfad_api::admin::Import;

use super::vendors::code;
use super::{CODES, HEX, import};

fn delivery() -> String {
    format!("007,{HEX},hotp,6,0\n008,{HEX}22,totp,8,60\n")
}

fn unassigned(rig: &Rig) -> Vec<String> {
    let list = rig.tfactl(&["tokens", "--json"]).ok().json();
    let tokens = list["tokens"].as_array().unwrap().iter();
    tokens.map(|it| it["serial"].as_str().unwrap().into()).collect()
}

#[test]
fn a_token_works_once_it_is_assigned_and_has_one_owner() {
    let rig = Rig::new();
    import(&rig, "csv", delivery()).ok();
    assert_eq!(unassigned(&rig), ["007", "008"]);
    assert_eq!(rig.login("alice", CODES[0]), Status::AuthErr);
    rig.tfactl(&["assign", "7", "alice"]).exits(3).says("007");
    rig.tfactl(&["assign", "007", "alicia"]).exits(3);
    rig.tfactl(&["assign", "007", "alice"]).ok();
    assert_eq!(rig.login("alice", CODES[0]), Status::Success);

    rig.tfactl(&["assign", "007", "bob"]).exits(3).says("alice");
    import(&rig, "csv --serial 007 --user bob", delivery()).exits(3).says("alice");
    import(&rig, "csv", delivery()).ok().says("2 unchanged");
    assert_eq!(unassigned(&rig), ["008"]);
}

#[test]
fn assign_refuses_a_code_that_does_not_fit_and_names_the_flags_that_would() {
    let (rig, file) = (Rig::new(), format!("007,{HEX}"));
    import(&rig, "csv --type hotp", &file).ok();
    let shown = code(HEX, "--totp=sha256 -d8 -s60");
    let assign = || rig.tfactl(&["assign", "007", "alice", "--code", &shown]);
    let flags = "--serial 007 --type totp --algorithm sha256 --digits 8 --period 60";
    assign().exits(3).says("would fit TOTP, 60 s, SHA256, 8 digits").says(flags);
    assert_eq!(unassigned(&rig), ["007"]);

    import(&rig, &format!("csv {flags}"), &file).ok();
    assign().ok();
    assert_eq!(rig.login("alice", &shown), Status::AuthErr);
    let next = format!("--totp=sha256 -d8 -s60 --now=@{}", unix_time() + 60);
    assert_eq!(rig.login("alice", &code(HEX, &next)), Status::Success);
}

#[test]
fn assign_tells_a_spent_code_a_far_counter_and_a_wrong_clock_apart() {
    let rig = Rig::new();
    import(&rig, "csv", format!("007,{HEX},hotp,6,2\n008,{HEX}22,totp,8,60")).ok();
    let assign = |serial, code: &str| rig.tfactl(&["assign", serial, "alice", "--code", code]);
    assign("007", CODES[1]).exits(3).says("spent");
    assign("007", &code(HEX, "-c500")).exits(3).says("the counter 500");
    assign("007", &code(HEX, "-d8 -c2")).exits(3).says("--type hotp --algorithm sha1 --digits 8\n");
    assign("007", "12345").exits(3).says("No other type");
    let ahead = format!("--totp -d8 -s60 --now=@{}", unix_time() + 7200);
    assign("008", &code(&format!("{HEX}22"), &ahead)).exits(3).says("would fit a clock");
    assign("007", CODES[2]).ok();
    assert_eq!(rig.login("alice", CODES[3]), Status::Success);
}

#[test]
fn a_token_follows_its_renamed_owner() {
    let rig = Rig::new();
    import(&rig, "csv --serial 007 --user alice", delivery()).ok();
    rig.tfactl(&["rename", "alice", "bob"]).ok();
    import(&rig, "csv --serial 007 --user root", delivery()).exits(3).says("bob has token 007");
}

#[test]
fn a_token_takes_its_counter_to_its_next_owner() {
    let rig = Rig::new();
    import(&rig, "csv --serial 007 --user alice", delivery()).ok();
    assert_eq!(rig.login("alice", CODES[4]), Status::Success);
    rig.tfactl(&["unassign", "007", "bob"]).exits(3);
    rig.tfactl(&["unassign", "007", "alice"]).ok();
    assert_eq!(rig.login("alice", CODES[5]), Status::AuthErr);
    import(&rig, "csv --serial 007 --user bob", delivery()).ok();
    assert_eq!(rig.login("bob", CODES[4]), Status::AuthErr);
    assert_eq!(rig.login("bob", CODES[5]), Status::Success);

    rig.tfactl(&["unassign", "007", "bob"]).ok();
    rig.tfactl(&["assign", "007", "alice"]).ok();
    assert_eq!(rig.login("alice", CODES[6]), Status::Success);
}

#[test]
fn a_removed_token_comes_back_only_for_a_new_owner_who_is_named() {
    let rig = Rig::new();
    import(&rig, "csv", delivery()).ok();
    rig.tfactl(&["assign", "007", "alice"]).ok();
    rig.tfactl(&["remove", "alice", "--all"]).ok();
    rig.tfactl(&["tokens", "--remove", "008"]).ok();
    import(&rig, "csv", delivery()).ok().says("2 skipped");
    assert!(unassigned(&rig).is_empty());
    import(&rig, "csv --serial 007 --user alice", delivery()).ok().says("1 skipped");
    import(&rig, "csv --serial 007 --user bob", delivery()).ok().says("resync");
    assert_eq!(rig.account("bob").devices[0].serial.as_deref(), Some("007"));
}

#[test]
fn another_secret_never_replaces_a_token_silently() {
    let rig = Rig::new();
    import(&rig, "csv", delivery()).ok();
    let reseeded = format!("008,{HEX}11,totp");
    import(&rig, "csv", &reseeded).exits(3).says("tokens --remove");
    rig.tfactl(&["tokens", "--remove", "008"]).ok();
    import(&rig, "csv", &reseeded).ok().says("1 added");
}

#[test]
fn a_reply_that_names_a_user_says_whether_it_is_virtual() {
    let rig = Rig::new();
    import(&rig, "csv", delivery()).ok();
    for line in [
        "invite carol",
        "enroll carol --no-confirm",
        "registered carol",
        "recovery carol",
        "assign 007 carol",
        &format!("resync carol --device 007 {} {}", CODES[3], CODES[4]),
        "unassign 007 carol",
        "remove carol --all",
    ] {
        let words: Vec<_> = line.split(' ').chain(["--virtual", "--json"]).collect();
        let reply = rig.tfactl(&words).ok().json();
        assert!(reply["user"] == "carol" && reply["virtual"] == true, "{line}");
    }
}

#[test]
fn list_shows_that_a_token_has_expired() {
    let rig = Rig::builder().fake_clock().start();
    // Back to about 2001, when tfad would take it.
    rig.set_clock(1_000_000_000 - unix_time());
    let seed = json!({
        "secret": HEX, "kind": "hotp", "algorithm": "HmacSHA1", "digits": 6, "period_seconds": 0,
        "drift_steps": 0, "behind": 0, "ahead": 10, "next": 0, "expires": "2005-06-15T12:00:00Z",
    });
    let call = json!({"entries": [{"user": "alice", "name": "fob", "seed": seed}]});
    rig.call(&serde_json::from_value::<Import>(call).unwrap());
    rig.tfactl(&["list", "alice"]).ok().says("expired 2005-06");
    rig.tfactl(&["list", "--all"]).ok().says("1 expired");
}
