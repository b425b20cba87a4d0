use tfad_api::admin::Unlock;

use crate::arguments::NamedUserArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::escape;

/// End a throttle wait and forget the wrong codes
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl unlock alice")]
pub struct Args {
    #[command(flatten)]
    account: NamedUserArgs,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let who = self.account.who();
        let account = context.call(&Unlock { who })?;
        let text = format!("Unlocked {}.", escape(&account.who.user));
        context.out.done(&account, text)
    }
}
