use std::fs::File;
use std::path::Path;

use tfad_api::admin::{Explain, Explanation};
use tfad_config::SshKey;

use crate::context::Context;
use crate::error::{Answer, Error, Kind, Result};
use crate::system::pam::programs;
use crate::system::sshd;
use crate::system::sshd::keys;
use crate::ui::output::escape;

/// Tell which handler would take a login, and why the earlier ones would not
///
/// No action runs, and nothing is sent or spent.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tfactl explain alice --service sshd --from 10.1.2.3
  tfactl explain deploy --ssh-key ~alice/.ssh/id_ed25519.pub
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
    /// On a verifier: the joined host that the login is for
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// The SSH key that sshd has accepted: a public key's file, or its SHA256: fingerprint
    #[arg(long, value_name = "FILE_OR_FINGERPRINT", value_hint = clap::ValueHint::FilePath)]
    ssh_key: Option<String>,
    /// The service gives the module the argument nullok
    #[arg(long)]
    nullok: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let Self { user, service, from: rhost, ruser, tty, host, ssh_key, nullok } = self;
        let login = Explain {
            user,
            unprivileged: programs::is_locker(&service),
            one_prompt: false,
            tty: tty.or_else(|| sshd::terminal_of(&service)),
            service,
            rhost,
            ruser,
            host,
            ssh_key: ssh_key.map(read_key).transpose()?,
            nullok,
            listed: None,
        };
        let explanation = context.call(&login)?;
        context.out.done(&explanation, describe(&login, &explanation))
    }
}

/// Returns a fingerprint as it is, and for a file the one public key that it holds.
fn read_key(argument: String) -> Result<String> {
    if argument.starts_with("SHA256:") {
        let cause =
            format!("{argument:?} is not a whole fingerprint, as `ssh-keygen -l` prints it");
        return SshKey::try_from(argument.clone())
            .map(|_| argument)
            .map_err(|_| Error::usage(cause));
    }
    let path = Path::new(&argument);
    let keys = File::open(path).and_then(keys::read);
    let cause = match &keys.map_err(|cause| Error::file("read", path, cause))?[..] {
        [key] => return Ok(key.text.clone()),
        [] => format!("{argument} holds no public SSH key"),
        keys => format!("{argument} holds {} keys", keys.len()),
    };
    let hint = "Give one key's .pub file, or a fingerprint from `ssh-keygen -lf FILE`.";
    Err(Error::new(Kind::Invalid, cause).hint(hint))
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
