//! The command line of tfa. Each verb has a file in [`verbs`]; the other modules are what the
//! verbs share.
#![forbid(unsafe_code)]

pub mod account;
mod agent;
pub mod arguments;
pub mod context;
pub mod doctor;
pub mod error;
pub mod import;
pub mod manual;
pub mod output;
mod overrides;
pub mod pam;
mod passphrase;
mod qr;
mod rights;
mod rollout;
pub mod sshd;
mod systemd;
pub mod terminal;
pub mod time;
mod transit;
pub mod verbs;

use std::process::ExitCode;

use clap::Parser;

use crate::arguments::Arguments;
use crate::context::Context;
use crate::error::{Answer, Error};
use crate::output::Output;

/// Runs the command that the process was given.
pub fn run() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(complaint) => return explain_usage(&complaint),
    };
    let mut context = Context::new(arguments.global);
    match arguments.verb.run(&mut context) {
        Ok(answer) => answer.into(),
        Err(error) => error.report(context.out),
    }
}

/// clap ends in this way for `--help` and `--version` too.
fn explain_usage(complaint: &clap::Error) -> ExitCode {
    let _ = complaint.print();
    if !complaint.use_stderr() {
        return Answer::Yes.into();
    }
    let text = complaint.render().to_string();
    let cause = text.split("\n\n").next().unwrap_or_default();
    let words: Vec<&str> = cause
        .trim_start_matches("error:")
        .split_whitespace()
        .collect();
    let json = std::env::args_os().any(|word| word == "--json");
    Error::usage(words.join(" ")).report_as_json(Output::new(json))
}
