use tfad_api::admin::Forget;

use crate::arguments::UserArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::escape;

/// End the exemptions that a handler's remember granted
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl forget alice")]
pub struct Args {
    #[command(flatten)]
    account: UserArgs,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let who = self.account.who(context.out)?;
        let account = context.call(&Forget { who })?;
        let text = format!("No login of {} is remembered now.", escape(&account.who.user));
        context.out.done(&account, text)
    }
}
