//! What the well-known modules are for, and what each may return.

use super::control::Status;
use super::syntax::Call;
use super::{MODULE, PASSWORD_FAILED};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Checks the password, or the fingerprint or smart card that stands in for it.
    Password,
    /// This project's module.
    Factor,
    /// This project's module, where it only notes that the password was wrong.
    Marker,
    /// Another second factor.
    Peer,
    /// Lets root, or a kiosk account, in without asking. That is intended, and does not count as a
    /// bypass.
    Privilege,
    /// Tests who the user is, or where they come from.
    Condition,
    /// Proves nothing, but may succeed.
    Helper,
    Fixed(Status),
    Unknown,
}

impl Role {
    pub fn of(call: &Call) -> Self {
        if call.module == MODULE {
            return if call.has(PASSWORD_FAILED) { Self::Marker } else { Self::Factor };
        }
        let name = call.module.strip_prefix("pam_");
        match name.and_then(|name| name.strip_suffix(".so")).unwrap_or("") {
            "unix" | "sss" | "sss_gss" | "ldap" | "krb5" | "winbind" | "systemd_home"
            | "userdb" | "extrausers" | "pwdfile" | "radius_auth" | "tacplus" | "kanidm"
            | "himmelblau" | "authd" | "authd_exec" | "lsass" | "tcb" | "fprintd" | "pkcs11" => {
                Self::Password
            }
            "google_authenticator" | "oath" | "duo" | "u2f" | "yubico" => Self::Peer,
            "rootok" | "selinux_permit" => Self::Privilege,
            "succeed_if" | "access" | "listfile" | "wheel" | "localuser" | "usertype" => {
                Self::Condition
            }
            "nologin" | "shells" | "securetty" | "sepermit" | "faillock" | "tally2" | "cap"
            | "echo" | "issue" | "timestamp" | "gnome_keyring" | "kwallet5" | "ecryptfs"
            | "fscrypt" | "mount" | "reauthorize" => Self::Helper,
            "permit" => Self::Fixed(Status::SUCCESS),
            "deny" => Self::Fixed(Status::AUTH_ERR),
            "env" | "faildelay" | "group" | "warn" => Self::Fixed(Status::IGNORE),
            "debug" => Self::Fixed(debug_status(call)),
            _ => Self::Unknown,
        }
    }
}

fn debug_status(call: &Call) -> Status {
    let name = call.arguments.iter().find_map(|word| word.strip_prefix("auth="));
    name.and_then(Status::named).unwrap_or(Status::SUCCESS)
}

/// What `call` may return to `pam_authenticate`.
pub fn statuses(call: &Call) -> Vec<Status> {
    use Status as S;
    match Role::of(call) {
        Role::Fixed(status) => vec![status],
        Role::Marker => vec![S::IGNORE],
        Role::Factor => vec![S::SUCCESS, S::IGNORE, S::AUTH_ERR, S::AUTHINFO_UNAVAIL],
        Role::Password => {
            let mut statuses = vec![S::SUCCESS, S::AUTH_ERR, S::USER_UNKNOWN, S::AUTHINFO_UNAVAIL];
            let steps_aside = |word: &String| word.starts_with("ignore_") || word == "unknown_ok";
            statuses.extend(call.arguments.iter().any(steps_aside).then_some(S::IGNORE));
            statuses
        }
        _ => vec![S::SUCCESS, S::IGNORE, S::AUTH_ERR, S::PERM_DENIED, S::USER_UNKNOWN],
    }
}
