//! The fields of `tfactl --json`.

use serde_json::Value;
use tfa_tests::{Host, Rig, unix_time};

use super::{Facts, KEY, OFFICE, tfactl};

#[test]
fn the_json_of_the_daemons_verbs_keeps_its_fields() {
    let rig = Rig::with_config(OFFICE);
    let phone = rig.enroll("alice");
    rig.write("faulty.toml", "what = 1");
    rig.write("passphrase", "open sesame");
    rig.write("tokens.csv", format!("serial,secret base32,type\n007,{KEY},hotp\n"));
    let login = rig.pam("alice").rhost("192.0.2.1").ruser("bob").tty("ssh");
    login.answers(&[&phone.code()]);
    let codes = phone.codes_from(unix_time() + 600, 2).join(" ");

    let mut facts = Facts::default();
    let mut add = |name: &str, line: &str| {
        facts.add_shape(name, &tfactl(&rig, &format!("{line} --json")).json());
    };
    add("invite", "invite bob");
    add("account", "list bob");
    add("enroll", "enroll bob --no-confirm");
    add("registered", "registered alice");
    add("account", "set alice email=alice@example.org");
    add("resync", &format!("resync alice --device phone {codes}"));
    add("recovery", "recovery alice");
    add("try", "try alice --from 10.0.0.1");
    add("explain", "explain alice");
    add("explain", "explain root");
    add("explain", "explain alice --from 10.0.0.1");
    add("check", "check faulty.toml");
    add("reload", "reload");
    add("status", "status");
    add("log", "log alice");
    add("metrics", "metrics");
    add("remove", "remove bob --all");
    add("failure", "enroll alice --name phone");
    add("import", "import csv tokens.csv");
    add("tokens", "tokens");
    add("assign", "assign 007 bob");
    add("account", "list bob");
    add("unassign", "unassign 007 bob");
    add("import", "import csv tokens.csv --user bob");
    add("backup", "backup all.age --passphrase-file passphrase");
    add("account", "set alice email=other@example.org");
    add("restore", "restore all.age --passphrase-file passphrase");
    add("unassign", "unassign 007 bob");
    add("tokens-remove", "tokens --remove 007");
    add("rekey", "rekey");
    rig.stop();
    std::fs::remove_file(rig.path("state/registry.db")).unwrap();
    rig.start();
    add("init", "init");

    // Only root is told these.
    facts.0.retain(|fact| !fact.starts_with("try.reason") && !fact.starts_with("try.virtual"));
    facts.keep("json.txt");
}

#[test]
#[ignore = "needs root"]
fn the_json_of_the_hosts_verbs_keeps_its_fields() {
    let host = Host::builder().start();
    host.enroll("alice");
    let mut facts = Facts::default();
    for (name, line) in [
        ("override", "override alice"),
        ("override-revoke", "override alice --revoke"),
        ("protect", "protect sshd --yes"),
        ("doctor", "doctor"),
        ("try", "try alice </dev/null"),
        ("unprotect", "unprotect sshd"),
    ] {
        facts.add_shape(name, &host.sh(&format!("tfactl {line} --json")).json());
    }
    facts.keep("json-as-root.txt");
}

#[test]
fn every_verb_that_prints_an_account_prints_the_same_fields() {
    let rig = Rig::builder().user("carol").start();
    rig.enroll("alice");
    let json = |line: &str| tfactl(&rig, &format!("{line} --json")).ok().json();
    let shape = |account: &Value| {
        let mut facts = Facts::default();
        facts.add_shape("account", account);
        facts.0
    };
    let expected = shape(&json("set alice email=alice@example.org"));
    for line in [
        "list alice",
        "disable alice --device phone",
        "enable alice --device phone",
        "unlock alice",
        "forget alice",
        "rename alice carol",
    ] {
        assert_eq!(shape(&json(line)), expected, "{line}");
    }
    assert_eq!(shape(&json("list --all")["accounts"][0]), expected);
}
