use serde_json::json;
use tfad_api::admin::Show;

use crate::arguments::UserArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::{count, escape};

/// Tell whether a user has a device
///
/// The exit status is 0 if so, 1 if not, and 3 if that cannot be told. A disabled device counts.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl registered alice")]
pub struct Args {
    #[command(flatten)]
    account: UserArgs,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let who = self.account.who(context.out)?;
        let account = context.call(&Show { who })?;
        let (user, devices) = (&account.who.user, account.devices.len());
        let text = match devices {
            0 => format!("{} has no device.", escape(user)),
            _ => format!("{} has {}.", escape(user), count(devices, "device")),
        };
        let value =
            json!({ "user": user, "virtual": account.who.is_virtual, "registered": devices > 0 });
        context.out.result(&value, text)?;
        Ok((devices > 0).into())
    }
}
