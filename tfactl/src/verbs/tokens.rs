use jiff::Timestamp;
use serde_json::json;
use tfad_api::admin::{ListTokens, RemoveToken, TokenInfo};

use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::{escape, table};
use crate::ui::time;

/// List the imported hardware tokens that nobody has
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl tokens")]
pub struct Args {
    /// Delete this unassigned token instead, such as a broken one
    #[arg(long, value_name = "SERIAL")]
    remove: Option<String>,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        if let Some(serial) = self.remove {
            let (value, text) = (json!({ "serial": serial }), escape(&serial));
            context.call(&RemoveToken { serial })?;
            return context.out.done(&value, format!("Token {text} is removed."));
        }
        let (mut tokens, mut after) = (Vec::new(), None);
        loop {
            let page = context.call(&ListTokens { after })?;
            tokens.extend(page.tokens);
            after = page.next;
            if after.is_none() {
                break;
            }
        }
        tokens.sort_by(|a, b| a.serial.cmp(&b.serial));
        let heading = ["SERIAL", "TYPE", "HASH", "DIGITS", "PIN", "EXPIRES"].map(String::from);
        let text = if tokens.is_empty() {
            "There are no unassigned tokens.".into()
        } else {
            table([heading].into_iter().chain(tokens.iter().map(row)))
        };
        context.out.done(&json!({ "tokens": tokens }), text)
    }
}

fn row(token: &TokenInfo) -> [String; 6] {
    let kind = match token.period_seconds {
        Some(period) => format!("TOTP, {period}s"),
        None => format!("HOTP, counter {}", token.counter.unwrap_or_default()),
    };
    let expires = match token.expires {
        Some(time) if time <= Timestamp::now() => "expired".into(),
        Some(time) => time::local_date(time),
        None => "never".into(),
    };
    [
        token.serial.clone(),
        kind,
        token.algorithm.hash_name().into(),
        token.digits.to_string(),
        if token.has_pin { "yes" } else { "no" }.into(),
        expires,
    ]
}
