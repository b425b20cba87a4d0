//! Sheds what this program inherits from sudo or login.

use nix::sys::prctl;
use nix::unistd::{Gid, Uid, geteuid, getgid, setgroups, setresgid, setresuid};

/// The kernel's overflow id, which distros call `nobody`.
const NOBODY: u32 = 65534;

#[allow(unsafe_code, reason = "nix lacks this call")]
pub fn close_inherited_files() {
    // SAFETY: this runs first, when nothing in this process owns a descriptor above 2.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
}

/// Gives up root, so that a key which exploits libfido2 gains little. Where the kernel refuses,
/// as in a user namespace with one uid, the login goes on all the same.
pub fn give_up() {
    let (uid, gid) = if geteuid().is_root() {
        let _ = setgroups(&[]);
        (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY))
    } else {
        (geteuid(), getgid())
    };
    let _ = setresgid(gid, gid, gid);
    let _ = setresuid(uid, uid, uid);
    let _ = prctl::set_no_new_privs();
    // The PIN passes through this memory.
    let _ = prctl::set_dumpable(false);
}
