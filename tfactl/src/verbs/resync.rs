use tfad_api::admin::Resync;

use crate::arguments::UserArgs;
use crate::context::Context;
use crate::error::{Answer, Error, Result};
use crate::ui::output::escape;
use crate::ui::time;

/// Find a drifted clock or counter from two codes in a row
#[derive(clap::Args)]
#[command(
    override_usage = "tfactl resync [OPTIONS] [USER] --device <NAME> <CODE> <CODE>",
    after_help = "Example:\n  tfactl resync alice --device phone 287082 359152"
)]
pub struct Args {
    /// The account [default: the caller], then a code and the one that the device shows next
    #[arg(required = true, value_name = "[USER] CODE CODE")]
    words: Vec<String>,
    /// The device, as tfactl list names it
    #[arg(long, value_name = "NAME")]
    device: String,
    /// USER belongs to the virtual services and has no Unix account
    #[arg(long = "virtual")]
    is_virtual: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let Self { words, device, is_virtual } = self;
        let is_code = |word: &str| word.starts_with(|c: char| c.is_ascii_digit());
        let (user, first, second) = match words.as_slice() {
            [user, first, second] => (Some(user.clone()), first, second),
            [first, second] if is_code(first) && !is_virtual => (None, first, second),
            _ => {
                let error = Error::usage("resync needs two codes in a row, each as one word");
                return Err(
                    error.hint("For example: tfactl resync alice --device phone 287082 359152")
                );
            }
        };
        let who = UserArgs { user, is_virtual }.who(context.out)?;
        let (first, second) = (first.into(), second.into());
        let reply = context.call(&Resync { who, device, first, second })?;

        let found = match (reply.counter, reply.drift_seconds.unwrap_or(0)) {
            (Some(counter), _) => format!("its counter is at {counter}"),
            (None, 0) => "its clock agrees with this host's".into(),
            (None, drift) => {
                let side = if drift > 0 { "ahead of" } else { "behind" };
                format!("its clock is {} {side} this host's", time::span(drift.unsigned_abs()))
            }
        };
        let (user, device) = (escape(&reply.who.user), escape(&reply.device));
        context.out.done(&reply, format!("Resynced \"{device}\" of {user}: {found}."))
    }
}
