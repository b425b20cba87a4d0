//! The module's arguments.

use std::path::PathBuf;
use std::time::Duration;

use tfad_api::arguments::Argument;
use tfad_api::client::Endpoints;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// Where the code comes from when the caller can ask only once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FirstPass {
    /// The end of the password that an earlier module asked for.
    Use,
    /// The end of that password, or a prompt if the password holds no code.
    Try,
}

#[derive(Debug, PartialEq)]
pub struct Arguments {
    pub nullok: bool,
    pub no_safe_mode: bool,
    pub require_ssh_key: bool,
    pub password_failed: bool,
    pub forward_pass: bool,
    pub first_pass: Option<FirstPass>,
    pub echo: bool,
    pub debug: bool,
    pub prompt: Option<String>,
    pub key_device: Option<PathBuf>,
    pub timeout: Duration,
    pub endpoints: Endpoints,
}

impl Arguments {
    pub fn parse<'a>(words: impl Iterator<Item = &'a [u8]>) -> Result<Self, String> {
        let (mut socket, mut bus) = (None, None);
        let mut parsed = Self {
            nullok: false,
            no_safe_mode: false,
            require_ssh_key: false,
            password_failed: false,
            forward_pass: false,
            first_pass: None,
            echo: false,
            debug: false,
            prompt: None,
            key_device: None,
            timeout: DEFAULT_TIMEOUT,
            endpoints: Endpoints::new(None, None),
        };
        for word in words {
            let word = str::from_utf8(word).map_err(|_| "an argument is not UTF-8")?;
            match Argument::parse(word)? {
                Argument::Nullok => parsed.nullok = true,
                Argument::NoSafeMode => parsed.no_safe_mode = true,
                Argument::RequireSshKey => parsed.require_ssh_key = true,
                Argument::PasswordFailed => parsed.password_failed = true,
                Argument::ForwardPass => parsed.forward_pass = true,
                Argument::UseFirstPass => parsed.first_pass = Some(FirstPass::Use),
                Argument::TryFirstPass => parsed.first_pass = Some(FirstPass::Try),
                Argument::Echo => parsed.echo = true,
                Argument::Debug => parsed.debug = true,
                Argument::Prompt(text) => parsed.prompt = Some(text.into()),
                Argument::Timeout(timeout) => parsed.timeout = timeout,
                Argument::Socket(path) => socket = Some(path.into()),
                Argument::Bus(path) => bus = Some(path.into()),
                Argument::KeyDevice(path) => parsed.key_device = Some(path.into()),
                Argument::NoEffect => {}
            }
        }
        parsed.endpoints = Endpoints::new(socket, bus);
        Ok(parsed)
    }

    pub fn one_prompt(&self) -> bool {
        self.forward_pass || self.first_pass.is_some()
    }
}
