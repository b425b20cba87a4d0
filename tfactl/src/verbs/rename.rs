use tfad_api::admin::{Rename, Show, Who};

use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::{count, escape};

/// Follow a renamed account
///
/// Its devices, recovery codes and attributes move to the new name. Where both names have an
/// attribute, the moved value wins.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  usermod --login asmith ajones && tfactl rename ajones asmith")]
pub struct Args {
    /// The name that the devices are registered under
    old: String,
    /// The account's name now
    #[arg(value_hint = clap::ValueHint::Username)]
    new: String,
    /// The account belongs to the virtual services and has no Unix account
    #[arg(long = "virtual")]
    is_virtual: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let old = escape(&self.old);
        let who = Who { user: self.old, is_virtual: self.is_virtual };
        let before = context.client()?.admin(&Show { who: who.clone() });
        let account = context.call(&Rename { who, to: self.new })?;
        context.out.relay(account.warning.as_deref());
        let (new, devices) = (escape(&account.who.user), count(account.devices.len(), "device"));
        // `usermod --login` keeps the uid, so the admin should hear of another one.
        if let Some((was, is)) = before.ok().and_then(|it| it.uid).zip(account.uid)
            && was != is
        {
            context.out.warn(format!(
                "{old} had uid {was}, and {new} has uid {is}; see that they are the same person"
            ));
        }
        context.out.done(&account, format!("Renamed {old} to {new}, with {devices}."))
    }
}
