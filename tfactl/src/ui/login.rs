//! Carries out the steps of a login at the terminal, as the module does through PAM.

use std::path::Path;

use tfad_api::audit::Verdict;
use tfad_api::client::Client;
use tfad_api::login::{self, Claims, Next};

use super::key;
use super::output::{Output, escape_lines};
use super::terminal::{self, Echo};
use crate::error::Result;

/// A `key_device` that is named is used even in a remote session.
pub fn converse(
    client: &mut Client,
    claims: &Claims,
    key_device: Option<&Path>,
    out: Output,
) -> Result<Verdict> {
    let mut step = client.begin(claims)?;
    loop {
        for message in &step.messages {
            out.say(escape_lines(message))?;
        }
        step = match step.next {
            Next::Ask { prompt, echo } => {
                let echo = if echo { Echo::On } else { Echo::Off };
                let Some(response) = terminal::ask(&escape_lines(&prompt), echo)? else {
                    client.cancel(login::HUNG_UP)?;
                    return Ok(Verdict::Refuse);
                };
                client.answer(response.expose().as_bytes())?
            }
            Next::Key { request } => {
                let reply = key::converse(&request, key_device, key_device.is_none());
                client.answer(&reply.inspect_err(|error| out.warn(error)).unwrap_or_default())?
            }
            Next::Pass { .. } => return Ok(Verdict::Pass),
            Next::Exempt => return Ok(Verdict::Exempt),
            Next::Refuse => return Ok(Verdict::Refuse),
            _ => return Ok(Verdict::Unavailable),
        };
    }
}
