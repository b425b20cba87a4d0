//! The two files through which the module learns that the password was wrong.
//!
//! `protect` runs each shared file as a substack, so that no `sufficient` rule in it can skip the
//! module. A wrong password then reaches the module too. The action `done` ends a substack only if
//! nothing has failed, so the rule after it runs exactly when something has, and leaves a note on
//! which the module refuses.
//!
//! `done` also records its module's status, and a success there would let in a login for which no
//! rule had succeeded. So it records a failure, and the outer file puts the earlier result back.
//! Neither file can therefore pass a program that opens it as a service.

use std::path::{Path, PathBuf};

use super::stack::Tree;
use super::{MODULE, PASSWORD_FAILED, WRAPPER_FILES};

const HEADING: &str = "# Written by tfactl protect, and removed by unprotect. See pam_tfa(8).";

/// The rule that goes straight ahead of the module's.
pub fn rule() -> String {
    let [outer, _] = WRAPPER_FILES;
    format!("auth substack {outer}")
}

/// Each file with its text, the included one first.
pub fn files(tree: &Tree) -> [(PathBuf, Vec<u8>); 2] {
    let [outer, inner] = WRAPPER_FILES;
    let marker = format!("auth optional {MODULE} {PASSWORD_FAILED}");
    [
        (inner, format!("auth [default=done] pam_deny.so\n{marker}")),
        (outer, format!("auth substack {inner}\nauth [default=reset] pam_deny.so")),
    ]
    .map(|(name, rules)| (tree.own_file(name), format!("{HEADING}\n{rules}\n").into()))
}

/// The tree as it would be with both files in place.
pub fn added_to(tree: &Tree) -> Tree {
    files(tree).into_iter().fold(tree.clone(), |tree, (path, text)| tree.with(&path, text))
}

/// Whether `file` is one of the two, and a service may need it. A stack whose included file is
/// missing refuses everyone.
pub fn is_needed(tree: &Tree, file: &Path) -> bool {
    let named = |name: &&str| !tree.lines_naming(name).is_ok_and(|places| places.is_empty());
    WRAPPER_FILES.iter().any(|name| tree.own_file(name) == file) && WRAPPER_FILES.iter().any(named)
}
