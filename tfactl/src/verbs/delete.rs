use tfad_api::admin::{Delete, Deleted};

use crate::arguments::NamedUserArgs;
use crate::context::Context;
use crate::error::{Answer, Error, Result};
use crate::ui::output::{count, escape};
use crate::ui::terminal::{self, Echo};

/// End an account, so that the next holder of its name inherits nothing
///
/// Ends the devices, recovery codes, attributes, invitation, remembered logins and throttle, and
/// the override on this host. No restore or import brings them back. The Unix account may be gone
/// already; if it is not, it stays, and counts as not enrolled. Only root may do this.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  userdel --remove alice && tfactl delete alice --yes")]
pub struct Args {
    #[command(flatten)]
    account: NamedUserArgs,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let out = context.out;
        if !self.yes && !self.confirm(context)? {
            let value = serde_json::json!({ "deleted": false });
            out.result(&value, "Nothing was deleted.")?;
            return Ok(Answer::No);
        }
        let deleted = context.call(&Delete { who: self.account.who(), dry_run: false })?;
        let text = format!("Deleted {}, with {}.", escape(&deleted.who.user), contents(&deleted));
        let mut value = serde_json::to_value(deleted).map_err(Error::failure)?;
        value["deleted"] = true.into();
        out.done(&value, text)
    }

    fn confirm(&self, context: &mut Context) -> Result<bool> {
        let found = context.call(&Delete { who: self.account.who(), dry_run: true })?;
        let user = escape(&found.who.user);
        let mut question = format!("{user} has {}.\n", contents(&found));
        if !found.serials.is_empty() {
            question += "To give a hardware token to someone else, first run: tfactl unassign SERIAL USER\n";
        }
        question += &format!("Delete {user}? No restore undoes this. [y/N] ");
        let unanswered =
            || Error::usage("nothing was deleted, since nobody answered\nIn a script, add --yes.");
        let answer = terminal::ask(&question, Echo::On)?.ok_or_else(unanswered)?;
        Ok(matches!(answer.expose().trim().to_lowercase().as_str(), "y" | "yes"))
    }
}

/// Lists what was deleted, as in `1 device (phone), 10 recovery codes, 1 attribute (email)`.
fn contents(account: &Deleted) -> String {
    let named = |names: &[String], noun| {
        (!names.is_empty()).then(|| format!("{} ({})", count(names.len(), noun), names.join(", ")))
    };
    let parts = [
        named(&account.devices, "device").or_else(|| Some("no device".into())),
        (account.recovery_codes > 0).then(|| count(account.recovery_codes, "recovery code")),
        named(&account.attributes, "attribute"),
        account.invitation.then(|| "an invitation".into()),
        account.override_revoked.then(|| "an override".into()),
    ];
    escape(&parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
}
