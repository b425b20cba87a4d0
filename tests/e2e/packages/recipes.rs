//! The recipes of the source packages, and how `make` finds its tools.

use std::fs;

use tfa_tests::product;

use super::script;

#[test]
fn every_recipe_has_the_version_of_the_workspace_and_asks_for_its_rust() {
    let (version, rust) = (env!("CARGO_PKG_VERSION"), env!("CARGO_PKG_RUST_VERSION"));
    let version = version.replace('-', "~");
    for (recipe, line) in [
        ("debian/changelog", format!("tfa ({version}-")),
        ("debian/control", format!(" rustc:native (>= {rust}) | rustc-web:native (>= {rust}),")),
        ("tfa.spec", format!("Version:        {version}\n")),
        ("tfa.spec", format!("cargo >= {rust}\n")),
        ("arch/PKGBUILD", format!("pkgver={version}\n")),
    ] {
        let text = fs::read_to_string(product::source("packaging").join(recipe)).unwrap();
        assert!(text.contains(&line), "{recipe} lacks {line:?}");
    }
}

#[test]
fn the_systems_sqlite_is_linked_only_if_it_is_new_enough() {
    for (version, is_linked) in [("3.40.1", false), ("3.45.3", true)] {
        let dir = tempfile::tempdir().unwrap();
        let description = format!("Name: SQLite\nDescription: SQLite\nVersion: {version}\n");
        fs::write(dir.path().join("sqlite3.pc"), description).unwrap();
        let build = r#"PKG_CONFIG_PATH="$1" MAKEFLAGS= make CARGO=true"#;
        let commands = script(build, &[dir.path()]).ok().stdout;
        assert_eq!(commands.contains("LIBSQLITE3_SYS_USE_PKG_CONFIG=1"), is_linked, "{commands}");
    }
}

#[test]
fn a_rust_that_is_not_debians_is_used_if_new_enough_and_never_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let with_cargo = |version: &str| {
        let text = format!(
            r#"printf '#!/bin/sh\necho cargo {version}\n' >"$1/cargo"; chmod +x "$1/cargo"
               PATH="$1:$PATH" CARGO=cargo tests/install-rust"#
        );
        script(&text, &[dir.path()])
    };
    for usable in [concat!(env!("CARGO_PKG_RUST_VERSION"), ".0"), "1.1000.0-nightly"] {
        assert_eq!(with_cargo(usable).ok().stdout, "");
    }
    with_cargo("1.9.0").exits(1).says("cargo is 1.9.0").says("rustup update");
}
