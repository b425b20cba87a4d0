use std::path::{Path, PathBuf};

use tfad_api::admin::Join;

use super::host;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::system::doctor::selinux;
use crate::ui::output::{count, escape};
use crate::ui::passphrase;

/// Have a central verifier decide this host's logins
///
/// It needs no edit and no restart. The accounts in local_accounts (root) and the override stay on
/// this host. All other accounts are erased here, as far as the verifier has them.
///
/// On a host that has joined, it needs no token, and replaces the addresses.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tfactl join tfa1.example.org:7443 tfa2.example.org:7443 --token-file token
  ssh tfa1 tfactl host invite web01 | tfactl join tfa1:7443 --token-file -")]
pub struct Args {
    /// The verifiers, in the order in which to try them
    #[arg(required = true, value_name = "ADDRESS:PORT")]
    addresses: Vec<String>,
    /// The file with the token from `tfactl host invite`; - is standard input
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The name to join under, if the token is for several hosts [default: the host name]
    #[arg(long, requires = "token_file")]
    name: Option<String>,
    /// Also erase the accounts that the verifier does not have
    #[arg(long)]
    discard: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let Self { addresses, token_file, name, discard } = self;
        let read = |path: PathBuf| {
            passphrase::whole_file(if path == Path::new("-") {
                Path::new("/dev/stdin")
            } else {
                &path
            })
        };
        let token = token_file.map(read).transpose()?;
        let joined =
            context.call(&Join { addresses, token, name, discard }).map_err(|mut error| {
                error.hint = selinux::advice_on_joining().or(error.hint);
                error
            })?;
        let status = &joined.status;
        let name = host::in_words(&status.name, &status.labels, status.may_register);
        let mut lines = vec![format!("This host has joined as {name}.")];
        lines.push(match status.local_accounts.join(", ") {
            names if names.is_empty() => "The verifier decides the logins of all accounts.".into(),
            names => format!("The verifier decides the logins of all accounts but {names}."),
        });
        if joined.erased_count > 0 {
            lines.push(format!(
                "Erased from this host: {}.",
                count(joined.erased_count, "shared account")
            ));
        }
        context
            .out
            .result(&joined, Vec::from_iter(lines.iter().map(|it| escape(it))).join("\n"))?;
        joined.warnings.iter().for_each(|warning| context.out.relay(Some(warning)));
        Ok(Answer::Yes)
    }
}
