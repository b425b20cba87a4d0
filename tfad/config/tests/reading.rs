//! What loads, and what the errors say.
#![allow(clippy::unwrap_used)]

use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tfad_config::{Unenrolled, load, parse};

fn error(text: &str) -> String {
    parse(text, Path::new("tfad.toml")).unwrap_err().to_string()
}

fn handler_error(lines: &str) -> String {
    error(&format!("[[handler]]\nname = \"h\"\n{lines}"))
}

#[test]
fn an_unknown_key_is_reported_with_its_place_and_the_nearest_name() {
    let error = error("\n[throttle]\n  max_wiat = \"1h\"");
    let expected = "tfad.toml:3:3: unknown key `max_wiat`; did you mean `max_wait`?";
    assert!(error.starts_with(expected), "{error}");
}

#[test]
fn an_unknown_key_in_an_action_is_placed_too() {
    let error = handler_error("prepare = [\n{ action = \"deny\", mesage = \"no\" },\n]");
    let expected = "tfad.toml:4:20: unknown key `mesage`; did you mean `message`?";
    assert!(error.starts_with(expected), "{error}");
}

#[test]
fn a_top_level_key_below_a_section_is_told_where_it_belongs() {
    let listing = error("x = 1");
    let (_, keys) = listing.trim_end_matches(')').split_once("here: ").unwrap();
    let sections = ["throttle", "template", "smtp", "store", "verifier", "web", "handler"];
    let keys = keys.split(", ").filter(|key| !sections.contains(key));
    for key in keys.chain(["unenroled"]) {
        for section in ["[throttle]", "[smtp]", "[[handler]]"] {
            let error = error(&format!("{section}\n{key} = 'allow'"));
            assert!(error.contains("above the first [section]"), "{error}");
        }
    }
}

#[test]
fn only_a_name_that_is_near_is_suggested() {
    let far = error("[throttle]\nlockout = 3");
    assert!(far.contains("`lockout` (valid here: free_attempts"), "{far}");
    assert!(error("[smtp]\npassword = 'x'").contains("did you mean `password_file`?"));
}

#[test]
fn values_out_of_range_are_named() {
    for (text, cause) in [
        ("[[template]]\nname = \"t\"\ndigits = 9", "9 is not between 6 and 8"),
        ("[[template]]\nname = \"t\"\nperiod = 30", "such as \"30s\""),
        ("[[template]]\nname = \"t\"\nalgorithm = \"md5\"", "unknown algorithm"),
        ("default_template = \"t\"", "no template named \"t\""),
        ("[throttle]\nfirst_wait = \"7h\"", "longer than `max_wait`"),
        ("[throttle]\nfirst_wait = \"0s\"", "is not between"),
        ("issuer = \"a:b\"", "no colon"),
        ("unenrolled = \"enrol\"", "did you mean `enroll`?"),
    ] {
        assert!(error(text).contains(cause), "{text}: {}", error(text));
    }
}

#[test]
fn a_handler_that_could_not_work_or_would_be_unsafe_does_not_load() {
    for (lines, cause) in [
        (r#"prepare = [{ action = "ask", message = "?" }]"#, "no check"),
        (r#"prepare = [{ action = "say", message = "!" }]"#, "must end with"),
        (r#"prepare = [{ action = "register" }]"#, "device_registered = false"),
        (
            r#"when = { device_registered = false, for_user = "{ruser}" }
               prepare = [{ action = "register" }]"#,
            "about the same account",
        ),
        (
            r#"prepare = [{ action = "device" }]
               verify = [{ action = "register" }, { action = "device" }]"#,
            "after every check",
        ),
        (
            r#"prepare = [{ action = "device" }]
               verify = [{ action = "device" }, { action = "deregister" }, { action = "device" }]"#,
            "after every check",
        ),
        (
            r#"prepare = [{ action = "device" }]
               verify = [{ action = "allow" }]"#,
            "belongs in Prepare",
        ),
        (
            r#"prepare = [{ action = "ask", message = "?" }]
               verify = [{ action = "compare", field = "code" }]"#,
            "no earlier action writes",
        ),
        (
            r#"prepare = [{ action = "device" }]
               verify = [{ action = "set", field = "f", value = "{response}" }]"#,
            "only for the webhooks",
        ),
        (r#"prepare = [{ action = "allow" }, { action = "deny" }]"#, "never runs"),
        ("when = { user = [] }\nprepare = []", "empty list"),
        ("when = { from = [\"example.org\"] }\nprepare = []", "never resolved"),
    ] {
        let error = handler_error(lines);
        assert!(error.contains(cause), "{lines}: {error}");
    }
}

#[test]
fn no_virtual_user_is_exempt_for_being_in_no_group() {
    let load = |when: &str, action: &str| {
        let text = format!(
            "virtual_services = ['vpn']\n[[handler]]\nname = 'h'\nwhen = {{ {when} }}\n\
             unless = {{ group = 'sudo' }}\nprepare = [{{ action = '{action}' }}]"
        );
        parse(&text, Path::new("f"))
    };
    for when in ["", "service = ['sshd', 'VPN']"] {
        let error = load(when, "allow").unwrap_err().to_string();
        assert!(error.contains("\"vpn\" are in no group"), "{error}");
    }
    assert!(load("service = 'sshd'", "allow").is_ok());
    assert!(load("group = 'staff'", "allow").is_ok());
    assert!(load("", "deny").is_ok());
}

#[test]
fn a_file_loads_however_an_editor_saved_it() {
    let text = "\u{feff}# Büro\r\nunenrolled = \"allow\"\r\n";
    let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes().to_vec(), utf16] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(load(file.path()).unwrap().unenrolled, Unenrolled::Allow);
    }
}

#[test]
fn a_dangling_link_is_not_an_absent_file() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("tfad.toml");
    assert!(load(&path).unwrap_err().is_absent());
    std::os::unix::fs::symlink("nowhere", &path).unwrap();
    assert!(!load(&path).unwrap_err().is_absent());
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_gives_a_place_within_it(at in 0..120usize, junk in "[ -~é\n]{1,6}") {
        let mut text = String::from(
            "[[handler]]\nname = \"h\"\nwhen = { from = \"::1\" }\n\
             prepare = [{ action = \"say\", message = \"{user}\" }, { action = \"allow\" }]\n",
        );
        text.insert_str(at.min(text.len()), &junk);
        if let Err(tfad_config::Error::Invalid { line, .. }) = parse(&text, Path::new("f")) {
            prop_assert!(line <= text.lines().count() + 1);
        }
    }
}
