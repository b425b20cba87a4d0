use tfad_api::admin::Remove;

use crate::arguments::UserArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::{as_arguments, count, escape};

/// Deregister a device, or all of a user's devices
#[derive(clap::Args)]
#[command(
    visible_alias = "deregister",
    after_help = "\
Examples:
  tfactl remove alice --device phone
  tfactl remove alice --all"
)]
#[command(group = clap::ArgGroup::new("what").args(["device", "all"]).required(true))]
pub struct Args {
    #[command(flatten)]
    account: UserArgs,
    /// The device, as tfactl list names it
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// Every device, with the recovery codes, any invitation and the remembered logins
    #[arg(long)]
    all: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let who = self.account.who(context.out)?;
        let (device, all) = (self.device, self.all);
        let reply = context.call(&Remove { who, device, all })?;

        let user = escape(&reply.who.user);
        let removed = reply.removed.iter().map(|name| format!("Removed \"{}\".\n", escape(name)));
        let mut text = format!(
            "{}{user} has {} and {} left.",
            removed.collect::<String>(),
            count(reply.devices_left, "device"),
            count(reply.recovery_codes_left, "recovery code"),
        );
        if reply.devices_left == 0 {
            let account = as_arguments(&reply.who.user, reply.who.is_virtual);
            text += &format!("\nTo register a new one: tfactl enroll {account}");
        }
        context.out.done(&reply, text)
    }
}
