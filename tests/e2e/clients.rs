//! Programs that people run beside tfa, each installed from Debian on a booted machine.

mod ansible;
mod cockpit;
mod ntfy;
mod openvpn;
mod postfix;

use crate::packages::machine::Machine;
use crate::packages::release::{Release, SERVERS};

/// A machine that has all of these programs. `None` if the test is skipped.
fn boot() -> Option<Machine> {
    Machine::boot_release(Release::Debian13, SERVERS)
}
