use tfad_api::admin::SetEnabled;

use crate::arguments::DeviceArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::escape;

/// Take a disabled device back into use
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl enable alice --device phone")]
pub struct Args {
    #[command(flatten)]
    target: DeviceArgs,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let account = context.call(&SetEnabled {
            who: self.target.account.who(context.out)?,
            device: self.target.device.clone(),
            enabled: true,
        })?;
        let (user, device) = (escape(&account.who.user), escape(&self.target.device));
        context.out.done(&account, format!("Enabled \"{device}\" of {user}."))
    }
}
