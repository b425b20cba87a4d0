//! `password_failed`: the line that a stack reaches only after a wrong password.
//!
//! It leaves a note for the module's main line, which then refuses without calling the daemon. So a
//! stranger cannot make a user wait, have codes sent, or spend anything.

use std::ffi::CStr;

use pam::module::PamResult;

use crate::handle::Handle;
use crate::outcome;

/// In the PAM environment, which unlike `pam_set_data` can be changed once the stack has ended.
const NOTE: &CStr = c"PAM_TFA_PASSWORD_FAILED";

/// Leaves the note until the stack ends, so that a retry on the same handle starts without it.
pub fn note_failure(pam: &mut Handle<'_>) -> PamResult<()> {
    outcome::watch(pam, |pam, _| drop(pam.set_variable(NOTE, None)))?;
    pam.set_variable(NOTE, Some("1"))
}

pub fn password_has_failed(pam: &mut Handle<'_>) -> bool {
    !pam.variable(NOTE).is_empty()
}
