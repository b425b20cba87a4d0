//! What the packages hold. None of this needs root.

use std::collections::BTreeSet;
use std::fs;

use tempfile::TempDir;
use tfa_tests::product;

use super::{deb, make, packages, script, web_deb};

fn unpacked_deb() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    for deb in [deb(), web_deb()] {
        script(r#"dpkg-deb --extract "$1" "$2""#, &[deb, dir.path()]).ok();
    }
    dir
}

#[test]
fn lintian_finds_no_error() {
    script(r#"lintian --allow-root --fail-on error "$@""#, &[deb(), web_deb()]).ok();
}

#[test]
fn the_rpm_holds_the_same_files_as_the_deb() {
    let in_deb = r#"dpkg-deb --contents "$1" | awk '/^-/ { print $1, substr($6, 2) }'"#;
    let in_rpm =
        r#"rpm --dbpath "$2" -qp --qf '[%{FILEMODES:perms} %{FILENAMES}\n]' "$1" | grep ^-"#;
    let database = tempfile::tempdir().unwrap();
    // Each distro has its own places for these, and its own paperwork.
    let comparable = |listing: String| -> BTreeSet<String> {
        let paperwork = ["/changelog", "/copyright", "/lintian/", "/licenses/"];
        listing
            .lines()
            .filter(|line| !paperwork.iter().any(|name| line.contains(name)))
            .map(|line| match line.split_once("/security/") {
                Some((start, module)) => format!("{} {module}", &start[..10]),
                None => line.replace(" /lib/", " /usr/lib/"),
            })
            .map(|line| line.replace("zsh/vendor-completions", "zsh/site-functions"))
            .collect()
    };
    let debs = [(deb(), "-rw-r--r-- pam_tfa.so"), (web_deb(), "-rwxr-xr-x /usr/sbin/tfa-web")];
    for ((deb, file), rpm) in debs.into_iter().zip(packages("rpm")) {
        let in_deb = comparable(script(in_deb, &[deb]).ok().stdout);
        assert_eq!(in_deb, comparable(script(in_rpm, &[&rpm, database.path()]).ok().stdout));
        assert!(in_deb.contains(file), "{in_deb:?}");
    }
}

#[test]
fn systemd_rates_the_exposure_of_the_service_at_two_or_less() {
    let rate =
        r#"systemd-analyze security --offline=yes --threshold=20 $(find "$1" -name tfad.service)"#;
    let rating = script(rate, &[unpacked_deb().path()]);
    rating.ok().says("Overall exposure level");
}

#[test]
fn systemd_rates_the_exposure_of_the_web_page_at_one_and_a_half_or_less() {
    let rate = r#"systemd-analyze security --offline=yes --threshold=15 $(find "$1" -name tfa-web.service)"#;
    script(rate, &[unpacked_deb().path()]).ok().says("Overall exposure level");
}

#[test]
fn the_example_configuration_loads_with_every_setting_turned_on() {
    let check =
        r#"sed -E 's/^#([][a-z]|  \{)/\1/' packaging/tfad.toml | tee "$1"; "$2" check "$1""#;
    let file = tempfile::NamedTempFile::new().unwrap();
    let checked = script(check, &[file.path(), &product::tfactl()]);
    checked.ok().says("\n[[handler]]\n");
}

/// The configuration's types are the list of keys, so a new key fails this until it is described.
#[test]
fn the_manual_page_names_every_key_of_the_configuration() {
    let page = fs::read_to_string(product::source("docs/man/tfad.toml.5.md")).unwrap();
    let words: BTreeSet<_> = page.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
    let fields = r"cd tfad/config/src
        sed -nE 's/^    pub ([a-z_]+): .*/\1/p' lib.rs settings.rs condition.rs action.rs outside.rs web.rs";
    let keys = script(fields, &[]).ok().says("free_attempts").stdout;
    // This one is a part of `url`.
    let missing =
        Vec::from_iter(keys.lines().filter(|key| !words.contains(key) && *key != "is_https"));
    assert!(missing.is_empty(), "tfad.toml(5) lacks {missing:?}");
}

#[test]
fn make_names_missing_build_tools_and_leaves_the_verdict_to_cargo() {
    let apt = "apt install gcc libc6-dev libfido2-dev libpam0g-dev libssl-dev pkgconf";
    let build = |variables: [&str; 2]| {
        let mut make = std::process::Command::new("make");
        make.current_dir(tfa_tests::product::source(""));
        make.env_remove("MAKEFLAGS").args(variables);
        tfa_tests::run(make, "")
    };
    build(["CC=false", "CARGO=false"]).exits(2).says(apt);
    build(["CC=false", "CARGO=true"]).ok().says(apt);
    assert_eq!(build(["CC=cc", "CARGO=true"]).ok().stderr, "");
}

#[test]
fn make_install_says_to_build_first_and_installs_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let [target, destination] = ["CARGO_TARGET_DIR", "DESTDIR"]
        .map(|variable| format!("{variable}={}", dir.path().display()));
    let refusal = make(&["install", "PROFILE=release", &target, &destination]);
    refusal.exits(2).says("Run this first: make\n");
    assert_eq!(fs::read_dir(dir).unwrap().count(), 0);
}
