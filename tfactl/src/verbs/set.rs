use tfad_api::admin::SetAttributes;

use crate::arguments::NamedUserArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::escape;

/// Set account attributes for handlers, such as email and phone
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tfactl set alice email=alice@example.org phone=+15550100
  tfactl set alice phone=")]
pub struct Args {
    #[command(flatten)]
    account: NamedUserArgs,
    /// An empty value removes the attribute
    #[arg(required = true, value_name = "KEY=VALUE", value_parser = parse_attribute)]
    attributes: Vec<(String, String)>,
}

fn parse_attribute(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.into(), value.into())),
        _ => Err("write KEY=VALUE, or KEY= to remove it"),
    }
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let account = context.call(&SetAttributes {
            who: self.account.who(),
            attributes: self.attributes.into_iter().collect(),
        })?;
        context.out.relay(account.warning.as_deref());
        let user = escape(&account.who.user);
        let lines: String = account
            .attributes
            .iter()
            .map(|(key, value)| format!("\n  {}={}", escape(key), escape(value)))
            .collect();
        let text = if lines.is_empty() {
            format!("{user} has no attributes.")
        } else {
            format!("Attributes of {user}:{lines}")
        };
        context.out.done(&account, text)
    }
}
