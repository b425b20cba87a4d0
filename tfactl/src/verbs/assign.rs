use tfad_api::admin::Assign;

use crate::arguments::NamedUserArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::{as_arguments, escape};

/// Give an imported hardware token to a user
///
/// `tfactl tokens` lists those that nobody has.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl assign 0012345 alice --code 755224")]
pub struct Args {
    /// The token's serial number
    serial: String,
    #[command(flatten)]
    account: NamedUserArgs,
    /// What to call the device [default: its serial]
    #[arg(long)]
    name: Option<String>,
    /// A code that the token shows now; if it does not fit, the token stays unassigned
    #[arg(long)]
    code: Option<String>,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let (who, serial, name) = (self.account.who(), self.serial, self.name);
        let code = self.code.map(Into::into);
        let done = context.call(&Assign { who, serial, name, code })?;
        context.out.relay(done.warning.as_deref());
        let [user, serial, device] =
            [&done.who.user, &done.serial, &done.device].map(|it| escape(it));
        let mut text = format!("{user} has token {serial} now, as the device \"{device}\".");
        if done.recovery_codes_left == 0 {
            let account = as_arguments(&done.who.user, done.who.is_virtual);
            text +=
                &format!("\n{user} has no recovery codes. Make a set: tfactl recovery {account}");
        }
        context.out.done(&done, text)
    }
}
