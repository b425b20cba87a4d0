//! Who is calling.

use nix::unistd::geteuid;

use crate::host::users::Users;

/// The identity of a caller. It comes from the kernel or the bus, never from the caller.
#[derive(Clone, Debug)]
pub struct Caller {
    pub uid: u32,
    pub pid: Option<u32>,
    /// Its unique name, if it came by the bus.
    pub bus_name: Option<String>,
}

impl Caller {
    /// Whether the caller is root or the daemon's own user, who can read the key and write the
    /// registry anyway.
    pub fn is_admin(&self) -> bool {
        self.uid == 0 || self.uid == geteuid().as_raw()
    }

    /// Names the caller for the audit log: `root`, or `alice as root` after sudo.
    pub fn describe(&self, users: &dyn Users) -> String {
        let name = |uid| match users.by_uid(uid) {
            Ok(Some(user)) => user.name,
            _ => format!("uid {uid}"),
        };
        let login_uid = self
            .pid
            .and_then(|pid| std::fs::read_to_string(format!("/proc/{pid}/loginuid")).ok())
            .and_then(|text| text.trim().parse().ok())
            .filter(|&uid| uid != u32::MAX && uid != self.uid);
        match login_uid {
            Some(login_uid) => format!("{} as {}", name(login_uid), name(self.uid)),
            None => name(self.uid),
        }
    }
}
