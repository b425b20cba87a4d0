//! The deb, the rpm and `make install`: what they hold, and how they behave under a real systemd.

mod contents;
mod lifecycle;
pub mod machine;
mod recheck;
mod recipes;
pub mod release;
mod service;
mod trial;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tfa_tests::{Run, product, run};

/// Runs a bash script in the source tree, with `arguments` as `$1` and so on.
#[track_caller]
fn script(text: &str, arguments: &[&Path]) -> Run {
    let mut bash = Command::new("bash");
    bash.current_dir(product::source(""));
    bash.args(["-o", "pipefail", "-ec", text, "script"]);
    bash.args(arguments);
    run(bash, "")
}

/// Runs `make` on the build under test, which it must not build again.
#[track_caller]
fn make(arguments: &[&str]) -> Run {
    let target = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(product::dir(), target.path().join("debug")).unwrap();
    let mut make = Command::new("make");
    make.current_dir(product::source(""));
    make.env_remove("MAKEFLAGS");
    make.args(["--assume-old=build", "PROFILE=debug"]);
    make.arg(format!("CARGO_TARGET_DIR={}", target.path().display()));
    make.args(arguments);
    run(make, "")
}

/// A directory that lasts between runs.
fn cache() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR"))
}

/// Makes the packages `tfa` and `tfa-web`. Not in `target/dist`, where they would replace a release.
fn packages(format: &str) -> [PathBuf; 2] {
    let dir = cache().join(format);
    let _ = fs::remove_dir_all(&dir);
    make(&[format, &format!("DISTDIR={}", dir.display())]).ok();
    let mut made = Vec::from_iter(fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()));
    made.sort_by_key(|path| path.as_os_str().len());
    made.try_into().unwrap()
}

static DEBS: LazyLock<[PathBuf; 2]> = LazyLock::new(|| packages("deb"));

fn deb() -> &'static Path {
    &DEBS[0]
}

pub fn web_deb() -> &'static Path {
    &DEBS[1]
}
