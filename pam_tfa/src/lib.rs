//! The PAM module: relays the daemon's steps to the conversation, and decides nothing.
//!
//! It is a guest in sshd, su and sudo. It reads nothing from the process environment, starts no
//! thread, writes only to syslog, and closes its sockets and reaps its one child before it returns.

mod arguments;
mod handle;
mod key;
mod marker;
mod message;
mod one_prompt;
mod outcome;
mod relay;
mod session;

use std::ffi::CStr;

use pam::constants::{PAM_DELETE_CRED, PAM_SILENT, PamFlag, PamResultCode};
use pam::module::{PamHandle, PamHooks};

use crate::arguments::Arguments;
use crate::handle::Handle;
use crate::relay::Failure;

struct Tfa;

#[allow(unsafe_code, reason = "the entry points that libpam calls")]
mod entry_points {
    use super::Tfa;
    pam::pam_hooks!(Tfa);
}

impl PamHooks for Tfa {
    fn sm_authenticate(pamh: &mut PamHandle, args: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        run(pamh, &args, flags, relay::authenticate)
    }

    fn sm_setcred(pamh: &mut PamHandle, args: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        if flags & PAM_DELETE_CRED != 0 {
            return PamResultCode::PAM_SUCCESS;
        }
        run(pamh, &args, flags, relay::setcred)
    }

    fn sm_open_session(pamh: &mut PamHandle, args: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        run(pamh, &args, flags, relay::log_session)
    }

    fn sm_close_session(_: &mut PamHandle, _: Vec<&CStr>, _: PamFlag) -> PamResultCode {
        PamResultCode::PAM_SUCCESS
    }
}

fn run(
    pamh: &mut PamHandle,
    args: &[&CStr],
    flags: PamFlag,
    hook: fn(&mut Handle<'_>, &Arguments) -> Result<PamResultCode, Failure>,
) -> PamResultCode {
    // pam-bindings catches a panic, but the default hook would first read RUST_BACKTRACE and
    // write to the host's stderr. This hook belongs to the module's own copy of std.
    std::panic::set_hook(Box::new(|_| {}));

    let mut handle = Handle::new(pamh, flags & PAM_SILENT != 0);
    Arguments::parse(args.iter().map(|arg| arg.to_bytes()))
        .map_err(|cause| Failure::new(PamResultCode::PAM_SERVICE_ERR, cause))
        .and_then(|arguments| hook(&mut handle, &arguments))
        .unwrap_or_else(|failure| {
            handle.log(libc::LOG_ERR, &failure.cause);
            failure.status
        })
}
