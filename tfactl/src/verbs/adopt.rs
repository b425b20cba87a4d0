use tfad_api::admin::{Adopt, Who};

use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::escape;

/// Say that an account whose uid has changed is still the same person's
///
/// Records the uid that the name has now, which ends the warning `reused-name`. If the name has
/// gone to another person, use tfactl delete.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  usermod --uid 2001 alice && tfactl adopt alice")]
pub struct Args {
    /// The Unix account
    #[arg(value_hint = clap::ValueHint::Username)]
    user: String,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let who = Who { user: self.user, is_virtual: false };
        let account = context.call(&Adopt { who })?;
        let user = escape(&account.who.user);
        let text = match account.uid {
            Some(uid) => {
                format!("The devices, codes and attributes of {user} belong to uid {uid}.")
            }
            None => format!("{user} has no devices, codes or attributes to adopt."),
        };
        context.out.done(&account, text)
    }
}
