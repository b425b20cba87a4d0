use tfad_api::admin::Leave;

use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::escape;

/// Leave the verifier, and go back to this host's own registry
///
/// That registry has the local accounts. All others have no device in it, until you enrol them or
/// restore a backup.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl leave")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let left = context.call(&Leave {})?;
        let fate = match left.unenrolled.as_str() {
            "allow" => "log in without a second factor",
            "enroll" => "register one with their password alone",
            _ => "are refused",
        };
        if !left.verifier_told {
            let name = if left.name.is_empty() { "NAME".into() } else { escape(&left.name) };
            context.out.warn(format!(
                "the verifier could not be told that this host is leaving\n\
                 Run this there: tfactl host remove {name}"
            ));
        }
        let text = format!(
            "This host has left the verifier, and decides its logins itself.\n\
             Users who have no device here {fate}. To see who they are: tfactl doctor"
        );
        context.out.done(&left, text)
    }
}
