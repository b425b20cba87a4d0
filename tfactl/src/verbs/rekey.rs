use tfad_api::admin::Rekey;

use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::escape;

/// Seal the registry with a new key
///
/// Devices, recovery codes and backups keep working, and a crash at any point loses nothing.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl rekey")]
pub struct Args {
    /// Only write the new key, to be copied to the other hosts of a fleet first
    #[arg(long)]
    prepare: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let rekeyed = context.call(&Rekey { prepare: self.prepare })?;
        let file = escape(&rekeyed.key_file);
        let text = if rekeyed.in_use {
            format!("The registry is sealed with a new key, which is in {file}.")
        } else {
            format!(
                "The next key is in {file}.\n\
                 Copy it to the same place on every other host, for tfad's user alone to read.\n\
                 Then run here: tfactl rekey"
            )
        };
        context.out.done(&rekeyed, text)
    }
}
