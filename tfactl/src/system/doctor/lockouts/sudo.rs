//! Who may use sudo. Only sudo knows, since its rules may come from a directory.

use std::process::{Command, Stdio};

/// Whether sudo says that it has no rule for `user`. If it cannot be asked, it may have one.
pub fn has_no_rights(user: &str) -> bool {
    let mut sudo = Command::new("sudo");
    sudo.args(["-n", "-l", "-U", user]).env("LC_ALL", "C").stdin(Stdio::null());
    // The exit status does not tell: it differs between versions, and also stands for errors.
    let denial = format!("User {user} is not allowed to run sudo");
    sudo.output().is_ok_and(|output| {
        let said = [output.stdout, output.stderr].concat();
        String::from_utf8_lossy(&said).lines().any(|line| line.starts_with(&denial))
    })
}
