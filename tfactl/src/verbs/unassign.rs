use tfad_api::admin::Unassign;

use crate::arguments::NamedUserArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::{count, escape};

/// Take a hardware token back, so that another user can have it
///
/// It keeps its counter and its PIN. For a token that is lost, use `tfactl remove`.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl unassign 0012345 alice")]
pub struct Args {
    /// The token's serial number
    serial: String,
    #[command(flatten)]
    account: NamedUserArgs,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let (who, serial) = (self.account.who(), self.serial);
        let done = context.call(&Unassign { who, serial })?;
        let (user, serial) = (escape(&done.who.user), escape(&done.serial));
        let left = count(done.device_count, "device");
        let text = format!("Token {serial} is unassigned. {user} has {left} left.");
        context.out.done(&done, text)
    }
}
