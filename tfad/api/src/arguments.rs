//! The names of the module's arguments, which `tfactl doctor` reads as the module does.

use std::time::Duration;

const LONGEST_TIMEOUT: u64 = 3600;

#[derive(Debug, PartialEq)]
pub enum Argument<'a> {
    Nullok,
    NoSafeMode,
    /// For a stack in which sshd's check of a key stands in for the password.
    RequireSshKey,
    /// Marks the line that a stack reaches only after a wrong password.
    PasswordFailed,
    ForwardPass,
    UseFirstPass,
    TryFirstPass,
    Echo,
    Debug,
    Prompt(&'a str),
    Timeout(Duration),
    Socket(&'a str),
    Bus(&'a str),
    KeyDevice(&'a str),
    /// An argument of pam_google_authenticator or pam_oath that makes no difference here.
    NoEffect,
}

impl<'a> Argument<'a> {
    /// Parses one argument of the module. The error says what to write instead.
    pub fn parse(word: &'a str) -> Result<Self, String> {
        let (name, value) = match word.split_once('=') {
            Some((name, value)) => (name, Some(value)),
            None => (word, None),
        };
        let refused = |advice: &str| Err(format!("argument {word:?} is refused: {advice}"));
        Ok(match (name, value) {
            ("nullok", None) => Self::Nullok,
            ("no_safe_mode", None) => Self::NoSafeMode,
            ("require_ssh_key", None) => Self::RequireSshKey,
            ("password_failed", None) => Self::PasswordFailed,
            ("forward_pass", None) => Self::ForwardPass,
            ("use_first_pass", None) => Self::UseFirstPass,
            ("try_first_pass", None) => Self::TryFirstPass,
            ("echo_verification_code" | "echo-verification-code", None) => Self::Echo,
            ("debug", None) => Self::Debug,
            ("authtok_prompt", Some(text)) => Self::Prompt(text),
            ("timeout", Some(seconds)) => match seconds.parse() {
                Ok(seconds @ 1..=LONGEST_TIMEOUT) => Self::Timeout(Duration::from_secs(seconds)),
                _ => return refused("give whole seconds, from 1 to 3600"),
            },
            ("socket", Some(path)) if path.starts_with('/') => Self::Socket(path),
            ("bus", Some(path)) if path.starts_with('/') => Self::Bus(path),
            ("socket" | "bus", _) => return refused("give the absolute path of a socket"),
            ("key_device", Some(path)) if path.starts_with('/') => Self::KeyDevice(path),
            ("key_device", _) => return refused("give the absolute path of a device"),
            _ => return of_a_peer(name).or_else(refused),
        })
    }
}

fn of_a_peer(name: &str) -> Result<Argument<'static>, &'static str> {
    match name {
        // These concern the peers' own files, or ask for what tfa does anyway.
        "no_strict_owner" | "allowed_perm" | "allow_readonly" | "no_increment_hotp" => {
            Ok(Argument::NoEffect)
        }
        // Each device keeps its own.
        "digits" => Ok(Argument::NoEffect),
        "secret" => Err("run `tfactl import google PATH` and drop it"),
        "usersfile" => Err("run `tfactl import oath FILE` and drop it"),
        "user" => Err("drop it; for users with no Unix account set virtual_services in tfad.toml"),
        "grace_period" => Err("set `remember` on a handler in tfad.toml"),
        "noskewadj" => {
            Err("drop it; a device learns a small drift, and only `tfactl resync` sets a large one")
        }
        "window" => Err("give it to `tfactl import oath --window`, or set it on a template"),
        "no_usersfile_okay" => Err("use nullok"),
        "alwaysok" => Err("use a handler with the action `allow` in tfad.toml"),
        _ => Err("it is unknown; see pam_tfa(8)"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_malformed_argument_is_refused_by_name() {
        for word in ["nulok", "nullok=1", "timeout=0", "timeout=1s", "bus=bus", ""] {
            let error = Argument::parse(word).unwrap_err();
            assert!(error.contains(&format!("{word:?}")), "{error}");
        }
    }
}
