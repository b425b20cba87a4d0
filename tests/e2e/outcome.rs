//! What works once works once, and what a login changes is stored, in real programs that never
//! call `pam_setcred` and in stacks that carry it past the module.

mod gateways;
mod programs;
mod stacks;

const OVERRIDES: &str = "ls -A /var/lib/tfad/backup";

pub const REMEMBER: &str = "
    [[handler]]
    name = 'remembered'
    remember = '1h'
    prepare = [{ action = 'device' }]
    verify = [{ action = 'device' }]";
