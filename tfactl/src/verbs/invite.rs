use std::time::Duration;

use tfad_api::admin::{Invite, InvitePasskey};

use crate::arguments::NamedUserArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::escape;
use crate::ui::time;

/// Make a one-time code that lets a user register at the next login
///
/// A stolen password alone then registers nothing. A new invitation replaces the one before. Where
/// the web page is set up, the invitation is also a link.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tfactl invite alice --expires 7d\n  tfactl invite alice --passkey"
)]
pub struct Args {
    #[command(flatten)]
    account: NamedUserArgs,
    /// How long the code holds
    #[arg(long, value_name = "DURATION", default_value = "3d", value_parser = time::parse_duration)]
    expires: Duration,
    /// Make a link that adds a passkey, for a user who has a device already
    #[arg(long)]
    passkey: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let (who, expires_seconds) = (self.account.who(), self.expires.as_secs());
        if self.passkey {
            let invitation = context.call(&InvitePasskey { who, expires_seconds })?;
            let text = format!(
                "A link that adds a passkey for {user}, until {expires}:\n\n  {url}\n\n\
                 Open it on the phone. Whoever has it can add theirs, so keep it from others.",
                user = escape(&invitation.who.user),
                expires = time::local(invitation.expires),
                url = invitation.url.expose(),
            );
            return context.out.done(&invitation, text);
        }
        let invitation = context.call(&Invite { who, expires_seconds })?;
        context.out.relay(invitation.warning.as_deref());
        let (user, code) = (escape(&invitation.who.user), invitation.code.expose());
        let how = match &invitation.url {
            Some(url) => format!(
                "  {}\n\nSend the link by another way than the password. It adds a passkey or an app.\n\
                 Or {user} types this code at the next login, and is shown a QR code to scan:\n\n  {code}",
                url.expose()
            ),
            None => format!(
                "  {code}\n\nSend it by another way than the password. At the next login {user} types it,\n\
                 and is shown a QR code to scan."
            ),
        };
        let expires = time::local(invitation.expires);
        context.out.done(&invitation, format!("Invitation for {user}, until {expires}:\n\n{how}"))
    }
}
