use tfad_api::admin::{Explain, Explanation};

use crate::context::Context;
use crate::error::{Answer, Result};
use crate::system::pam::programs;
use crate::ui::output::escape;

/// Tell which handler would take a login, and why the earlier ones would not
///
/// No action runs, and nothing is sent or spent.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tfactl explain alice --service sshd --from 10.1.2.3
  tfactl explain root --service su --ruser alice --tty /dev/tty1")]
pub struct Args {
    /// The account
    #[arg(value_hint = clap::ValueHint::Username)]
    user: String,
    /// The PAM service
    #[arg(long, default_value = "sshd")]
    service: String,
    /// The remote host
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    /// The user who asks, as for su and sudo
    #[arg(long, value_name = "USER")]
    ruser: Option<String>,
    /// The terminal or display
    #[arg(long)]
    tty: Option<String>,
    /// The service gives the module the argument nullok
    #[arg(long)]
    nullok: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let Self { user, service, from: rhost, ruser, tty, nullok } = self;
        let login = Explain {
            user,
            unprivileged: programs::is_locker(&service),
            one_prompt: false,
            service,
            rhost,
            ruser,
            tty,
            nullok,
            listed: None,
        };
        let explanation = context.call(&login)?;
        context.out.done(&explanation, describe(&login, &explanation))
    }
}

fn describe(login: &Explain, explanation: &Explanation) -> String {
    let from = login.rhost.as_ref().map(|rhost| format!(" from {rhost}"));
    let (user, service, from) = (&explanation.who.user, &login.service, from.unwrap_or_default());
    let mut lines = vec![format!("A login of {user} to {service}{from}:")];
    for skipped in &explanation.skipped {
        lines.push(format!("  skips \"{}\": {}", skipped.handler, skipped.why));
    }
    lines.push(match &explanation.handler {
        Some(handler) => format!("  goes to \"{handler}\""),
        None => "  goes to the built-in handler".into(),
    });
    lines.push(format!("Outcome: {}", explanation.detail));
    if explanation.override_file {
        lines.push("An override file stands, so safe mode is offered first.".into());
    }
    lines.iter().map(|line| escape(line)).collect::<Vec<_>>().join("\n")
}
