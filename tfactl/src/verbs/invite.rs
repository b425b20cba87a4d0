use std::time::Duration;

use tfad_api::admin::Invite;

use crate::arguments::NamedUserArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::escape;
use crate::ui::time;

/// Make a one-time code that lets a user register at the next login
///
/// A stolen password alone then registers nothing. A new invitation replaces the one before.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl invite alice --expires 7d")]
pub struct Args {
    #[command(flatten)]
    account: NamedUserArgs,
    /// How long the code holds
    #[arg(long, value_name = "DURATION", default_value = "3d", value_parser = time::parse_duration)]
    expires: Duration,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let invitation = context
            .call(&Invite { who: self.account.who(), expires_seconds: self.expires.as_secs() })?;
        context.out.relay(invitation.warning.as_deref());
        let text = format!(
            "Invitation for {user}, until {expires}:\n\n  {code}\n\n\
             Send it by another way than the password. At the next login {user} types it,\n\
             and is shown a QR code to scan.",
            user = escape(&invitation.who.user),
            expires = time::local(invitation.expires),
            code = invitation.code.expose(),
        );
        context.out.done(&invitation, text)
    }
}
