//! The step `key`: runs `tfa-key`, and passes its wishes on to the user.

use std::ffi::{CStr, OsStr};
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use pam::module::PamResult;
use tfad_api::key_helper::{Helper, Options, PIN_PROMPT, TOUCH_MESSAGE, Wish};
use tfad_api::login::Claims;

use crate::arguments::Arguments;
use crate::handle::Handle;
use crate::{message, session};

/// Returns the reply for the daemon, which is empty if the helper has failed. The helper comes
/// along, so that it can end while the daemon works. An error means that the user has cancelled.
pub fn relay(
    pam: &Handle<'_>,
    arguments: &Arguments,
    claims: &Claims,
    request: &str,
) -> PamResult<(Vec<u8>, Option<Helper>)> {
    let is_console = claims.tty.trim_start_matches("/dev/").starts_with("tty");
    let options = Options {
        own_file: &own_file(),
        device: arguments.key_device.as_deref(),
        unless_remote: (!is_console).then(session::users_process),
    };
    let relayed = Helper::start(&options, request).and_then(|helper| {
        Ok(converse(pam, arguments, &helper)?.map(|reply| (reply, Some(helper))))
    });
    relayed.unwrap_or_else(|error| {
        pam.log(libc::LOG_ERR, &error.to_string());
        Ok((Vec::new(), None))
    })
}

fn converse(
    pam: &Handle<'_>,
    arguments: &Arguments,
    helper: &Helper,
) -> io::Result<PamResult<Vec<u8>>> {
    loop {
        match helper.wish()? {
            Wish::Touch if arguments.one_prompt() => {}
            Wish::Touch => pam.instruct(TOUCH_MESSAGE),
            Wish::Pin if arguments.one_prompt() => helper.give_pin(&[])?,
            Wish::Pin => match pam.ask(PIN_PROMPT, false) {
                // Some programs answer every prompt with the password, and would block the key.
                Ok(pin) if !matches!(pam.is_password(&pin), Ok(false)) => {
                    pam.tell(message::PIN_IS_PASSWORD, true);
                    helper.give_pin(&[])?;
                }
                Ok(pin) => helper.give_pin(pin.as_bytes())?,
                Err(status) => return Ok(Err(status)),
            },
            Wish::Done(reply) => return Ok(Ok(reply)),
        }
    }
}

/// The file that libpam has loaded this module from.
#[allow(unsafe_code, reason = "nix lacks this call")]
fn own_file() -> PathBuf {
    let mut info = MaybeUninit::<libc::Dl_info>::uninit();
    // SAFETY: on success dladdr fills `info`, whose name lives as long as the module is loaded.
    unsafe {
        if libc::dladdr(own_file as *const libc::c_void, info.as_mut_ptr()) == 0 {
            return PathBuf::new();
        }
        OsStr::from_bytes(CStr::from_ptr(info.assume_init().dli_fname).to_bytes()).into()
    }
}
