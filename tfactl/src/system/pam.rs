//! PAM stacks: reading them as libpam does, working out what they let pass, and placing the
//! module in them. Nothing here writes a file.

pub mod control;
pub mod edit;
pub mod evaluate;
mod layout;
pub mod marks;
pub mod programs;
pub mod proof;
pub mod role;
pub mod stack;
pub mod syntax;
#[cfg(test)]
pub(crate) mod tests;
pub mod twins;

use std::fmt;
use std::path::PathBuf;

/// The module's file name.
pub const MODULE: &str = "pam_tfa.so";
/// The module's argument for a stack in which an SSH key stands in for the password.
pub const REQUIRE_SSH_KEY: &str = "require_ssh_key";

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
