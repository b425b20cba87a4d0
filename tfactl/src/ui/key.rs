//! Takes the user through one request to a security key.

use std::path::Path;

use tfad_api::key_helper::{Helper, Options, PIN_PROMPT, TOUCH_MESSAGE, Wish};

use super::terminal::{self, Echo};
use crate::error::{Error, Result};

/// Runs `tfa-key`, and returns its reply. With `only_if_local`, a remote session uses no key.
pub fn converse(request: &str, device: Option<&Path>, only_if_local: bool) -> Result<Vec<u8>> {
    let own_file = &std::env::current_exe().unwrap_or_default();
    let unless_remote = only_if_local.then(std::process::id);
    let helper = Helper::start(&Options { own_file, device, unless_remote }, request);
    let helper = helper.map_err(Error::failure)?;
    loop {
        match helper.wish().map_err(Error::failure)? {
            Wish::Touch => terminal::instruct(TOUCH_MESSAGE),
            Wish::Pin => {
                let pin = terminal::ask(PIN_PROMPT, Echo::Off)?.unwrap_or_default();
                helper.give_pin(pin.expose().as_bytes()).map_err(Error::failure)?;
            }
            Wish::Done(reply) => return Ok(reply),
        }
    }
}
