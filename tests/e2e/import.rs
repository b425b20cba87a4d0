//! `tfactl import`, and the devices that it brings.

mod again;
mod differential;
mod homes;
mod pskc;
mod tokens;
mod vendors;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;
use tfa_tests::{Device, Rig, Run, Status, run};
use tfad_api::admin::IMPORT_BATCH;

/// The secret of RFC 4226, and its codes there for the counters 0 to 9.
pub const HEX: &str = "3132333435363738393031323334353637383930";
pub const BASE32: &str = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";
pub const CODES: [&str; 10] = [
    "755224", "287082", "359152", "969429", "338314", "254676", "287922", "162583", "399871",
    "520489",
];

/// `tfactl import FORMAT FILE FLAGS…`, where `words` has the format and the flags.
pub fn import(rig: &Rig, words: &str, content: impl AsRef<[u8]>) -> Run {
    let file = rig.write("import", content);
    fs::set_permissions(&file, Permissions::from_mode(0o600)).unwrap();
    let mut arguments = vec!["import"];
    arguments.extend(words.split(' '));
    arguments.insert(2, file.to_str().unwrap());
    rig.tfactl(&arguments)
}

/// The codes of `count` counters or steps in a row. `key` ends in the secret.
fn oathtool(key: &[&str], first: u64, count: u64) -> Vec<String> {
    let mut command = Command::new("oathtool");
    command.args([format!("--counter={first}"), format!("--window={}", count - 1)]);
    command.args(key);
    run(command, "").ok().stdout.lines().map(Into::into).collect()
}

fn outcomes(report: &Value) -> Vec<&str> {
    let entries = report["entries"].as_array().unwrap().iter();
    entries.map(|it| it["outcome"].as_str().unwrap()).collect()
}

#[test]
fn the_codes_of_rfc_4226_pass_in_order_and_once() {
    let rig = Rig::new();
    import(&rig, "oath", format!("HOTP alice - {HEX}")).ok();
    for code in CODES {
        assert_eq!(rig.login("alice", code), Status::Success);
        assert_eq!(rig.login("alice", code), Status::AuthErr);
    }
}

#[test]
fn a_failure_leaves_a_counter_and_resync_finds_one_that_ran_ahead() {
    let rig = Rig::new();
    import(&rig, "oath --window 2", format!("HOTP alice - {HEX}")).ok();
    assert_eq!(rig.login("alice", CODES[3]), Status::AuthErr);
    assert_eq!(rig.account("alice").devices[0].counter, Some(0));

    let far = oathtool(&[HEX], 500, 3);
    let resync = |a, b| rig.tfactl(&["resync", "alice", "--device", "oath", a, b]);
    resync(&far[0], &far[2]).exits(3);
    resync(&far[0], &far[1]).ok();
    resync(CODES[4], CODES[5]).exits(3);
    assert_eq!(rig.login("alice", &far[1]), Status::AuthErr);
    assert_eq!(rig.login("alice", &far[2]), Status::Success);
}

#[test]
fn a_pin_is_typed_before_the_code_and_never_shown() {
    let rig = Rig::new();
    let report = import(&rig, "oath", format!("HOTP alice s3-Same {HEX}")).ok();
    for pin in ["", "s3-same", "s3Same"] {
        assert_eq!(rig.login("alice", &format!("{pin}{}", CODES[0])), Status::AuthErr);
    }
    assert_eq!(rig.login("alice", &format!("s3-Same{}", CODES[0])), Status::Success);
    let shown = format!("{report}{}{}", rig.tfactl(&["list", "alice"]), rig.log());
    assert!(!shown.contains("s3-Same") && !shown.contains(HEX), "{shown}");
}

#[test]
fn a_uri_keeps_its_algorithm_digits_and_period() {
    let rig = Rig::new();
    let uri = format!(
        "otpauth://totp/Shop:alice%40web01?secret={BASE32}&algorithm=SHA512&digits=8&period=60"
    );
    import(&rig, "uri", &uri).exits(3).says("--strip-domain");
    import(&rig, "uri --strip-domain", &uri).ok();
    import(&rig, "uri --user bob --name phone", &uri).ok();
    for user in ["alice", "bob"] {
        assert_eq!(rig.login(user, &Device::from_uri(&uri).code()), Status::Success);
    }
    assert_eq!(rig.account("bob").devices[0].name, "phone");
}

#[test]
fn a_bad_entry_is_named_without_its_secret_and_holds_up_no_other() {
    let rig = Rig::new();
    let file = format!("HOTP bob - {HEX}x\n# staff\nHOTP nobody-here - {HEX}\nHOTP alice - {HEX}");
    let report = import(&rig, "oath", file).exits(3);
    let report = report.says("import:1: failed bob").says("import:3: failed nobody-here");
    assert!(!report.to_string().contains(&HEX[..12]), "{report}");
    assert_eq!(rig.login("alice", CODES[0]), Status::Success);
    assert!(rig.account("bob").devices.is_empty());
}

#[test]
fn a_dry_run_prints_what_the_real_one_does_and_changes_nothing() {
    let rig = Rig::new();
    rig.enroll("bob");
    // More than one batch, with alice at both ends.
    let others: String = (0..300).map(|n| format!("u{n},,{HEX},hotp\n")).collect();
    let file = format!(
        "user,serial,secret,type\nalice,,{HEX},hotp\n{others}\
         alice,,{HEX}22,totp\nalice,,{HEX},hotp\nbob,7,{HEX},hotp\ncarol,7,{HEX},hotp"
    );
    let mut dry = import(&rig, "csv --virtual --json --dry-run", &file).exits(3).json();
    rig.tfactl(&["registered", "alice", "--virtual"]).exits(1);
    let real = import(&rig, "csv --virtual --json", &file).exits(3).json();
    dry["dry_run"] = false.into();
    assert_eq!(dry, real);
    assert_eq!(outcomes(&real)[301..], ["added", "skipped", "added", "failed"]);
    assert_eq!(real["entries"][301]["device"], "token-2");
}

#[test]
fn the_accounts_without_strong_recovery_codes_are_named() {
    let rig = Rig::new();
    rig.enroll("bob");
    let file = format!("HOTP alice - {HEX}\nHOTP bob - {HEX}");
    let report = import(&rig, "oath --json", file).ok().json();
    assert_eq!(report["without_recovery_codes"], serde_json::json!(["alice"]));
}

#[test]
fn user_picks_one_account_of_a_file_and_never_gives_away_anothers_token() {
    let rig = Rig::new();
    let file = format!("HOTP alice - {HEX}\nHOTP root - {HEX}");
    import(&rig, "oath --user bob", &file).exits(3).says("no entry for bob");
    let report = import(&rig, "oath --user alice --json", &file).ok().json();
    assert_eq!(outcomes(&report), ["added"]);
    assert!(rig.account("root").devices.is_empty());
}

#[test]
fn a_secret_that_two_owners_share_is_pointed_out() {
    let file = format!("user,serial,secret\nalice,,{HEX}\nbob,,{HEX}\n,7,{HEX}\n,8,{HEX}22");
    let report = import(&Rig::new(), "csv --type hotp --json", file);
    let report = report.ok().json();
    let is_noted = |at: usize| {
        let notes = report["entries"][at]["notes"].to_string();
        notes.contains("alice has the same secret")
    };
    assert_eq!([0, 1, 2, 3].map(is_noted), [false, true, true, false]);
}

#[test]
fn a_period_is_seconds_or_a_duration() {
    let rig = Rig::new();
    let with = |period| {
        let words = format!("csv --user alice --period {period}");
        import(&rig, &words, format!("007,{HEX},totp"))
    };
    for (period, seconds) in [("1m", 60), ("45", 45), ("90s", 90)] {
        with(period).ok();
        let device = &rig.account("alice").devices[0];
        assert_eq!(device.period_seconds, Some(seconds));
    }
    for period in ["0", "1h", "1500ms", "soon"] {
        with(period).exits(2);
    }
}

#[test]
fn an_interrupted_import_reports_what_it_did_beside_the_error() {
    let rig = Rig::new();
    let last = format!("HOTP zoe - {HEX}");
    import(&rig, "oath --virtual", &last).ok();
    rig.stop();
    let mut damage = rig.command("sqlite3");
    damage.arg(rig.path("state/registry.db"));
    run(damage, "UPDATE record SET sealed = x'00'").ok();
    rig.start();

    let batch = (0..IMPORT_BATCH).map(|n| format!("HOTP u{n} - {HEX}\n"));
    let file = batch.collect::<String>() + &last;
    let report = import(&rig, "oath --virtual --json", file).exits(3);
    let report = report.says("Run it again").json();
    assert_eq!(report["added"], IMPORT_BATCH);
    assert_eq!(report["error"]["kind"], "unavailable");
}
