use serde_json::json;
use tfad_api::admin::{Reload, Status};

use super::status::{problems, state};
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::escape;

/// Make tfad read its configuration again
///
/// If the file is faulty, the running configuration stays. Logins under way finish on the one
/// that they began with.
///
/// It prints what is wrong afterwards. The exit status is 3 if tfad cannot decide logins then.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl check && tfactl reload")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        context.call(&Reload {})?;
        let status = context.call(&Status {})?;
        let mut text = if status.config_absent {
            format!("Reloaded. {} does not exist, so the defaults apply.", escape(&status.config))
        } else {
            "Reloaded the configuration.".into()
        };
        if !status.ready {
            text += &format!("\ntfad {}.", state(&status));
        }
        let value = json!({ "reloaded": true, "ready": status.ready, "problems": status.problems });
        context.out.result(&value, text + &problems(&status))?;
        Ok(if status.ready { Answer::Yes } else { Answer::Failed })
    }
}
