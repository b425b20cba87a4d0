use tfad_api::admin::ReplaceRecoveryCodes;
use tfad_api::secret::Secret;

use crate::arguments::UserArgs;
use crate::context::Context;
use crate::error::{Answer, Error, Result};
use crate::ui::output::escape;

/// Replace a user's recovery codes
///
/// The new codes are shown this once, and the old ones stop working.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl recovery alice")]
pub struct Args {
    #[command(flatten)]
    account: UserArgs,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let who = self.account.who(context.out)?;
        let new = context.call(&ReplaceRecoveryCodes { who })?;
        let (user, sheet) = (escape(&new.who.user), sheet(&new.recovery_codes));
        let text = format!("Any earlier recovery codes of {user} no longer work.\n\n{sheet}");
        context.out.done(&new, text).map_err(|error| {
            Error::failure(error).hint("The old codes no longer work. Run this again for new ones.")
        })
    }
}

pub fn sheet(codes: &[Secret]) -> String {
    let heading = "Recovery codes. Each stands in once for a verification code.\n\
                   They are not shown again: keep them safe, and away from the device.\n";
    let lines = codes.iter().map(|code| format!("\n  {}", code.expose()));
    lines.fold(heading.into(), |sheet, line| sheet + &line)
}
