use std::iter::once;
use std::time::Duration;

use nix::unistd::gethostname;
use serde_json::json;
use tfad_api::admin::{
    HostInfo, HostInvitationInfo, HostPage, InviteHost, ListHosts, RekeyVerifier, RemoveHost,
};

use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::{count, escape, table};
use crate::ui::time;

/// On a verifier: invite, list and remove the hosts that use it
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tfactl host invite web01 > token\n  tfactl host list")]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Make a token with which a host joins
    ///
    /// The token alone goes to standard output. It also names the verifier's key, so the host
    /// need not trust the network. A host that joins with a NAME replaces any other of that name.
    #[command(after_help = "\
Examples:
  tfactl host invite web01 --label prod > token
  tfactl host invite bastion --may-register
  tfactl host invite --uses 200 --expires 1d")]
    Invite(Invite),
    /// Show the hosts that have joined, and the open invitations
    #[command(after_help = "Example:\n  tfactl host list")]
    List,
    /// End a host's access at once, and withdraw its invitations
    #[command(after_help = "Example:\n  tfactl host remove web01")]
    Remove {
        /// The host, or an invitation's id
        name: String,
    },
    /// Change the key that hosts know the verifier by
    ///
    /// Each host learns the new key at its next contact, and the old one works until --finish.
    #[command(after_help = "Example:\n  tfactl host rekey\n  tfactl host rekey --finish")]
    Rekey {
        /// Drop the old keys, if every host has learned the new one
        #[arg(long)]
        finish: bool,
        /// Drop them anyway; hosts that have not learned the new key must join again
        #[arg(long, requires = "finish")]
        force: bool,
    },
}

#[derive(clap::Args)]
struct Invite {
    /// The name that the host gets
    #[arg(required_unless_present = "uses", conflicts_with = "uses")]
    name: Option<String>,
    /// Let N hosts join, each under its own name; they displace no other
    #[arg(long, value_name = "N")]
    uses: Option<u32>,
    /// A label for the condition `label` of handlers; may be repeated
    #[arg(long = "label", value_name = "LABEL")]
    labels: Vec<String>,
    /// How long the token holds
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = time::parse_duration)]
    expires: Duration,
    /// Let users register and manage devices through the host, whose root then sees their secrets
    #[arg(long)]
    may_register: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let out = context.out;
        match self.verb {
            Verb::Invite(invite) => invite.run(context),
            Verb::List => {
                let HostPage { hosts, invitations, .. } = list(context)?;
                let text = overview(&hosts, &invitations);
                out.done(&json!({ "hosts": hosts, "invitations": invitations }), text)
            }
            Verb::Remove { name } => {
                let done = context.call(&RemoveHost { name })?;
                out.relay(done.warning.as_deref());
                let removed =
                    done.removed.then(|| format!("{} has no access any more.", done.name));
                let withdrawn = done.withdrawn_invitations.iter();
                let withdrawn = withdrawn.map(|id| format!("The invitation {id} is withdrawn."));
                out.done(&done, Vec::from_iter(removed.into_iter().chain(withdrawn)).join("\n"))
            }
            Verb::Rekey { finish, force } => {
                let text = if finish {
                    "Only the newest key works now. Tokens that are older than it are void."
                } else {
                    "The verifier has a new key, which running hosts learn within minutes.\n\
                     Once `tfactl host list` marks no host, drop the old one: tfactl host rekey --finish"
                };
                out.done(&context.call(&RekeyVerifier { finish, force })?, text)
            }
        }
    }
}

impl Invite {
    fn run(self, context: &mut Context) -> Result<Answer> {
        let Self { name, uses, labels, expires, may_register } = self;
        let expires_seconds = expires.as_secs();
        let made =
            context.call(&InviteHost { name, uses, labels, may_register, expires_seconds })?;
        let (out, invitation) = (context.out, &made.invitation);
        out.result(&made, made.token.expose())?;
        let address = match made.listen.rsplit_once(':') {
            Some(("0.0.0.0" | "[::]", port)) => {
                format!("{}:{port}", gethostname().unwrap_or_default().to_string_lossy())
            }
            _ => made.listen.clone(),
        };
        if !out.is_json() {
            out.warn(format!(
                "this token is for {}, until {}\nPut it into a file there, and run: \
                 tfactl join {} --token-file FILE",
                whom(invitation),
                time::local(invitation.expires),
                escape(&address),
            ));
        }
        if made.replaces {
            out.warn("a host has this name now, and loses its access when the token is used");
        }
        Ok(Answer::Yes)
    }
}

/// All hosts and open invitations.
pub fn list(context: &mut Context) -> Result<HostPage> {
    let mut all = context.call(&ListHosts::default())?;
    while let Some(after) = all.next.take() {
        let page = context.call(&ListHosts { after: Some(after) })?;
        all.hosts.extend(page.hosts);
        all.next = page.next;
    }
    Ok(all)
}

/// A host with its labels and its right to register, such as `web01 (prod, may register)`.
pub fn in_words(name: &str, labels: &[String], may_register: bool) -> String {
    let notes = labels.iter().map(String::as_str).chain(may_register.then_some("may register"));
    match Vec::from_iter(notes).join(", ") {
        notes if notes.is_empty() => name.into(),
        notes => format!("{name} ({notes})"),
    }
}

fn whom(invitation: &HostInvitationInfo) -> String {
    let name = invitation.name.clone().unwrap_or_else(|| count(invitation.uses_left, "host"));
    in_words(&name, &invitation.labels, invitation.may_register)
}

fn overview(hosts: &[HostInfo], invitations: &[HostInvitationInfo]) -> String {
    let mut text = if hosts.is_empty() {
        "No host has joined. To invite one: tfactl host invite NAME".into()
    } else {
        let heading = ["HOST", "LABELS", "VERSION", "LAST CONTACT", "NOTES"].map(String::from);
        table(once(heading).chain(hosts.iter().map(row)))
    };
    if !invitations.is_empty() {
        let rows = invitations.iter().map(|it| [it.id.clone(), whom(it), time::local(it.expires)]);
        text += "\n\n";
        text += &table(once(["INVITATION", "FOR", "UNTIL"].map(String::from)).chain(rows));
    }
    text
}

fn row(host: &HostInfo) -> [String; 5] {
    let notes = [
        (host.may_register, "may register"),
        (!host.knows_newest_key, "has an old key of the verifier"),
        (host.seen.over_budget, "over its budget"),
    ];
    let notes = Vec::from_iter(notes.iter().filter(|(holds, _)| *holds).map(|(_, note)| *note));
    let contact = time::local(host.last_contact);
    [host.name.clone(), host.labels.join(","), host.version.clone(), contact, notes.join(", ")]
}
