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
mod host;
mod import;
mod init;
mod invite;
mod join;
mod leave;
mod list;
mod log;
mod metrics;
mod migrate;
mod r#override;
mod protect;
mod recheck;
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

use clap::CommandFactory;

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
    ($($heading:literal: $($verb:ident($arguments:ty),)+)*) => {
        /// Each heading of `tfactl --help`, with the verbs below it.
        const GROUPS: &[(&str, &[&str])] =
            &[$(($heading, &[$(stringify!($verb)),+]),)* ("Help", &["help"])];

        #[derive(clap::Subcommand)]
        pub enum Verb {
            $($($verb($arguments),)+)*
        }

        impl Verb {
            pub fn run(self, context: &mut Context) -> Result<Answer> {
                match self {
                    $($(Self::$verb(arguments) => arguments.run(context),)+)*
                }
            }
        }
    };
}

// In the order of `tfactl --help`, which hides `generate`.
verbs! {
    "Everyday tasks":
        Enroll(enroll::Args),
        List(list::Args),
        Remove(remove::Args),
        Unlock(unlock::Args),
        Override(r#override::Args),
        Status(status::Args),
        Log(log::Args),
    "Protecting logins":
        Protect(protect::Args),
        Unprotect(unprotect::Args),
        Doctor(doctor::Args),
        Recheck(recheck::Args),
        Try(r#try::Args),
        Explain(explain::Args),
    "Devices and accounts":
        Invite(invite::Args),
        Registered(registered::Args),
        Disable(disable::Args),
        Enable(enable::Args),
        Recovery(recovery::Args),
        Resync(resync::Args),
        Forget(forget::Args),
        Set(set::Args),
        Rename(rename::Args),
        Adopt(adopt::Args),
        Delete(delete::Args),
    "Imports and hardware tokens":
        Import(import::Args),
        Tokens(tokens::Args),
        Assign(assign::Args),
        Unassign(unassign::Args),
    "A fleet with a central verifier":
        Host(host::Args),
        Join(join::Args),
        Leave(leave::Args),
    "The daemon and its configuration":
        Check(check::Args),
        Reload(reload::Args),
        Metrics(metrics::Args),
    "The registry and its backups":
        Backup(backup::Args),
        Restore(restore::Args),
        Rekey(rekey::Args),
        Migrate(migrate::Args),
        Init(init::Args),
        Generate(generate::Args),
}

/// Returns the definition of the command line, with the verbs of its help under their headings.
/// clap has no headings for subcommands, so they are inserted into the help that it renders.
pub fn command() -> clap::Command {
    let command = Arguments::command();
    let (help, style) = (command.clone().render_help(), command.get_styles().get_header());
    let mut grouped = String::new();
    for (plain, styled) in help.to_string().lines().zip(help.ansi().to_string().lines()) {
        let opens = |verb: &str| plain.starts_with(&format!("  {} ", verb.to_lowercase()));
        if let Some((heading, _)) = GROUPS.iter().find(|(_, verbs)| opens(verbs[0])) {
            grouped.extend([format!("\n{style}{heading}:{style:#}\n")]);
        }
        grouped.extend([styled, "\n"]);
    }
    command.override_help(grouped)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_help_lists_every_verb_under_the_heading_of_its_group() {
        let help = command().render_help().to_string();
        for verb in command().get_subcommands().filter(|verb| !verb.is_hide_set()) {
            let name = verb.get_name();
            let is_it = |listed: &&str| listed.eq_ignore_ascii_case(name);
            let group = GROUPS.iter().find(|(_, verbs)| verbs.iter().any(is_it));
            let (heading, _) = group.expect(name);
            let section = help.split("\n\n").find(|it| it.starts_with(heading));
            assert!(section.expect(heading).contains(&format!("\n  {name} ")), "{name}");
        }
    }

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
