use tfad_api::admin::SetEnabled;

use crate::arguments::DeviceArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::{count, escape};

/// Set a mislaid device aside
///
/// Its codes are refused until it is enabled again. The account still needs a second factor.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl disable alice --device phone")]
pub struct Args {
    #[command(flatten)]
    target: DeviceArgs,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let account = context.call(&SetEnabled {
            who: self.target.account.who(context.out)?,
            device: self.target.device.clone(),
            enabled: false,
        })?;
        let (user, device) = (escape(&account.who.user), escape(&self.target.device));
        let mut text = format!("Disabled \"{device}\" of {user}.");
        if !account.devices.iter().any(|device| device.enabled) {
            let codes = count(account.recovery_codes_left, "recovery code");
            text += &format!("\n{user} has no enabled device now, and {codes}.");
        }
        context.out.done(&account, text)
    }
}
