//! The verbs. Each has a file with its `Args`, whose doc comment is its help, and their `run`.

mod adopt;
mod assign;
mod backup;
mod check;
mod delete;
mod disable;
mod doctor;
mod enable;
mod enroll;
mod explain;
mod forget;
mod generate;
mod import;
mod init;
mod invite;
mod list;
mod log;
mod metrics;
mod migrate;
mod r#override;
mod protect;
mod recovery;
mod registered;
mod rekey;
mod reload;
mod remove;
mod rename;
mod restore;
mod resync;
mod set;
mod status;
mod tokens;
mod r#try;
mod unassign;
mod unlock;
mod unprotect;

use crate::arguments::Global;
use crate::context::Context;
use crate::error::{Answer, Result};

const EPILOGUE: &str = "\
Example:
  tfactl enroll alice
  tfactl protect sshd

Exit status: 0 yes or done, 1 no, 2 wrong usage, 3 failure.";

/// Manage the second factor for logins
#[derive(clap::Parser)]
#[command(name = "tfactl", version, after_help = EPILOGUE, max_term_width = 100)]
pub struct Arguments {
    #[command(flatten)]
    pub global: Global,
    #[command(subcommand)]
    pub verb: Verb,
}

macro_rules! verbs {
    ($($verb:ident($arguments:ty),)*) => {
        #[derive(clap::Subcommand)]
        pub enum Verb {
            $($verb($arguments),)*
        }

        impl Verb {
            pub fn run(self, context: &mut Context) -> Result<Answer> {
                match self {
                    $(Self::$verb(arguments) => arguments.run(context),)*
                }
            }
        }
    };
}

// In the order of `tfactl --help`.
verbs! {
    // Accounts and their devices.
    Enroll(enroll::Args),
    Invite(invite::Args),
    Remove(remove::Args),
    Registered(registered::Args),
    List(list::Args),
    Disable(disable::Args),
    Enable(enable::Args),
    Recovery(recovery::Args),
    Unlock(unlock::Args),
    Forget(forget::Args),
    Resync(resync::Args),
    Set(set::Args),
    Rename(rename::Args),
    Adopt(adopt::Args),
    Delete(delete::Args),
    Override(r#override::Args),

    // Turning the factor on.
    Protect(protect::Args),
    Unprotect(unprotect::Args),
    Doctor(doctor::Args),

    // Policy and the daemon.
    Try(r#try::Args),
    Explain(explain::Args),
    Check(check::Args),
    Reload(reload::Args),
    Status(status::Args),
    Log(log::Args),
    Metrics(metrics::Args),
    Init(init::Args),

    // Moving the registry.
    Import(import::Args),
    Tokens(tokens::Args),
    Assign(assign::Args),
    Unassign(unassign::Args),
    Backup(backup::Args),
    Restore(restore::Args),
    Rekey(rekey::Args),
    Migrate(migrate::Args),

    // For packages.
    Generate(generate::Args),
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_help_of_every_verb_gives_an_example_of_that_verb() {
        let command = Arguments::command();
        command.clone().debug_assert();
        for verb in command.get_subcommands().filter(|verb| !verb.is_hide_set()) {
            let help = verb.get_after_help().map(ToString::to_string);
            let call = format!("tfactl {}", verb.get_name());
            assert!(help.is_some_and(|help| help.contains(&call)), "{call}");
        }
    }
}
