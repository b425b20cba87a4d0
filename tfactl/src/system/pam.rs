//! PAM stacks: reading them as libpam does, working out what they let pass, and placing the
//! module in them. Nothing here writes a file.

pub mod advice;
pub mod control;
pub mod edit;
pub mod evaluate;
mod layout;
pub mod marks;
pub mod options;
pub mod programs;
pub mod proof;
pub mod role;
pub mod stack;
pub mod syntax;
#[cfg(test)]
pub(crate) mod tests;
pub mod twins;
pub mod wrapper;

use std::fmt;
use std::path::PathBuf;

/// The module's file name.
pub const MODULE: &str = "pam_tfa.so";
/// The module's argument for a stack in which an SSH key stands in for the password.
pub const REQUIRE_SSH_KEY: &str = "require_ssh_key";
/// The module's argument for a program that can ask only once.
pub const FORWARD_PASS: &str = "forward_pass";
/// The module's argument with which it only notes that the password was wrong.
pub const PASSWORD_FAILED: &str = "password_failed";
/// The names of the files of the [`wrapper`]. The first includes the second.
pub const WRAPPER_FILES: [&str; 2] = ["tfa-wrapper", "tfa-password-failed"];

/// A line of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub file: PathBuf,
    pub line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file.display(), self.line)
    }
}
