use serde_json::json;
use tfad_api::admin::Init;

use crate::context::Context;
use crate::error::{Answer, Result};

/// Start an empty registry where one was lost
///
/// It never replaces a registry. With a backup at hand, use tfactl restore instead.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl init")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        context.call(&Init {})?;
        let text = "Started an empty registry. Everyone must enroll again: tfactl enroll USER";
        context.out.done(&json!({ "initialized": true }), text)
    }
}
