use tfad_api::admin::Migrate;

use crate::context::Context;
use crate::error::{Answer, Result};

/// Move a PostgreSQL registry to the newest format
///
/// Upgrade tfa on every host of the fleet first: a tfad that does not know the new format refuses
/// every login from then on, except by the override. There is no way back but a backup made
/// before. Run this once, on any host; running it again changes nothing. A SQLite registry
/// migrates by itself.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl migrate")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let migrated = context.call(&Migrate {})?;
        let (from, to) = (migrated.previous_format, migrated.format);
        let text = if migrated.changed {
            format!("Moved the registry from format {from} to format {to}.")
        } else {
            format!("The registry already has format {to}, the newest. Nothing was changed.")
        };
        context.out.result(&migrated, text)?;
        if migrated.changed {
            context.out.warn(format!(
                "a host whose tfad reads only format {from} now refuses logins, until it is upgraded"
            ));
        }
        Ok(Answer::Yes)
    }
}
