//! Who could not log in to a service, and who could without a code.

use std::collections::BTreeMap;

use tfad_api::admin::{Explain, Explanation, Outcome};
use tfad_api::audit::Reason;

use super::Finding;
use super::accounts::ShellUser;
use super::matches::Matches;
use crate::context::Context;
use crate::error::Result;
use crate::system::pam::REQUIRE_SSH_KEY;
use crate::system::pam::control::Status;
use crate::system::pam::evaluate::Analysis;
use crate::system::pam::programs::{self, takes_one_prompt};
use crate::system::pam::role::Role;
use crate::system::pam::stack::Stack;
use crate::system::pam::syntax::Call;
use crate::system::sshd::Sshd;
use crate::system::sshd::settings::{Settings, Way};

/// What happens when a user tries one way of logging in.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    /// This variant and the next hold the cause, in the words of `tfactl explain`.
    NoDevice(String),
    Refused(String),
    NoKey,
    RootCannotType,
    KeyAlone,
    Exempt,
    Registers,
    Invited,
    /// The user is asked for a code, or is in a group that skips the module.
    AsMeant,
}

impl Fate {
    fn of(explanation: &Explanation) -> Self {
        let detail = explanation.detail.as_str();
        let cause = detail.split_once(": ").map_or(detail, |(_, cause)| cause);
        match explanation.outcome {
            Outcome::Ask => Self::AsMeant,
            Outcome::Register => Self::Registers,
            Outcome::Invited => Self::Invited,
            Outcome::Exempt => Self::Exempt,
            Outcome::Refuse if explanation.reason == Some(Reason::NoDevice) => {
                Self::NoDevice(cause.into())
            }
            Outcome::Refuse => Self::Refused(cause.into()),
        }
    }

    fn is_shut(&self) -> bool {
        matches!(self, Self::NoDevice(_) | Self::Refused(_) | Self::NoKey | Self::RootCannotType)
    }

    fn finding(self) -> Option<Finding> {
        Some(match self {
            Self::AsMeant => return None,
            Self::NoDevice(cause) => Finding::problem(
                "locked-out",
                format!("locked out ({cause})"),
                "Run tfactl enroll USER. Or tfactl invite USER, to register at a login such as ssh.",
            ),
            Self::Refused(cause) => Finding::problem(
                "locked-out",
                format!("locked out ({cause})"),
                "If that is not meant, tfactl explain USER --service SERVICE shows the handlers.",
            ),
            // Only a warning, since giving an account no key is the usual way to keep it off SSH.
            Self::NoKey => Finding::warning(
                "locked-out",
                "locked out, for want of an SSH key",
                "That may be meant. Add a key to ~/.ssh/authorized_keys of those who should log in.",
            ),
            Self::RootCannotType => Finding::problem(
                "locked-out",
                "locked out, since PermitRootLogin allows no prompt",
                "Set `PermitRootLogin yes`, or add --except-group root to tfactl protect.",
            ),
            Self::KeyAlone => Finding::warning(
                "key-alone",
                "can log in with a key alone",
                "That suits automation. Other accounts need --with-key, and no exemption.",
            ),
            Self::Exempt => Finding::warning(
                "exempt",
                "not asked for a code, by a handler or for want of a device",
                "If that is not meant, tfactl explain USER says why.",
            ),
            Self::Registers => Finding::warning(
                "registers",
                "will register a device at the next login, as could anyone who has their password",
                "To close that gap, run tfactl enroll USER or tfactl invite USER.",
            ),
            Self::Invited => Finding::warning(
                "invited",
                "invited, and can log in only with the invitation's code until they have a device",
                "See that they have the code, and use it before it expires.",
            ),
        })
    }
}

/// The users of one service, grouped by what happens when they log in.
#[derive(Default)]
pub struct Fates {
    accounts: BTreeMap<Fate, Vec<String>>,
    /// Whether the stack branches, and it is not known which user takes which branch.
    in_doubt: bool,
}

impl Fates {
    /// Whether someone is locked out, and nobody gets in.
    pub fn shut_everyone_out(&self) -> bool {
        !self.accounts.is_empty() && self.accounts.keys().all(Fate::is_shut)
    }

    pub fn findings(self) -> impl Iterator<Item = Finding> {
        self.accounts.into_iter().filter_map(move |(fate, users)| {
            let in_doubt = self.in_doubt && matches!(fate, Fate::NoDevice(_) | Fate::Refused(_));
            let mut finding = fate.finding()?;
            if in_doubt {
                let message = format!(
                    "may be {}, by conditions in the stack that tfactl does not evaluate",
                    finding.message
                );
                finding = Finding::warning(finding.check, message, finding.fix);
            }
            Some(finding.about(users))
        })
    }
}

/// What a stack asks of its users.
struct Demands<'a> {
    nullok: bool,
    one_prompt: bool,
    key: bool,
    password: bool,
    excused_groups: Vec<&'a String>,
    /// Whether anything but those groups decides which rules an account meets.
    branches: bool,
}

impl<'a> Demands<'a> {
    fn of(stack: &'a Stack) -> Self {
        let module = || stack.calls(Role::Factor).map(|(_, call)| call);
        let analysis = Analysis::of(stack);
        let excused_group = |(index, call): (usize, &'a Call)| {
            let skipped = stack.skipped(index, call.control.action(Status::SUCCESS));
            let skipped = skipped.iter().filter(|it| it.role() == Some(Role::Factor));
            let mut words = call.arguments.iter().skip_while(|word| *word != "ingroup");
            words.nth(1).filter(|_| skipped.count() == module().count())
        };
        Self {
            nullok: module().all(|call| call.has("nullok")),
            one_prompt: module().all(takes_one_prompt),
            key: module().any(|call| call.has(REQUIRE_SSH_KEY)),
            password: analysis.find(|facts| facts.proven && facts.password.is_none()).is_none(),
            excused_groups: stack.branches().filter_map(excused_group).collect(),
            branches: stack.branches().any(|it| excused_group(it).is_none()),
        }
    }
}

/// Works out what happens to each user at `service`. `sshd` is given only for sshd's own service.
pub fn examine(
    context: &mut Context,
    service: &str,
    stack: &Stack,
    accounts: &[ShellUser],
    sshd: Option<&Sshd>,
) -> Result<Fates> {
    let demands = Demands::of(stack);
    let mut fates = Fates { in_doubt: demands.branches, ..Fates::default() };
    let mut sshd = sshd.map(Matches::new);
    let groups_matter =
        !demands.excused_groups.is_empty() || sshd.as_ref().is_some_and(Matches::names_groups);
    for account in accounts {
        let name = &account.user.name;
        let explanation = context.call(&Explain {
            user: name.clone(),
            service: service.into(),
            rhost: None,
            ruser: Some(name.clone()),
            tty: None,
            nullok: demands.nullok,
            one_prompt: demands.one_prompt,
            unprivileged: programs::is_locker(service),
            listed: Some(account.as_listed()),
        })?;
        if explanation.who.is_virtual {
            return Ok(Fates::default());
        }
        let groups = if groups_matter { account.groups()? } else { Vec::new() };
        let excused = groups.iter().any(|group| demands.excused_groups.contains(&group));
        let policy = (!excused).then(|| Fate::of(&explanation));
        let own = match &mut sshd {
            Some(sshd) => {
                let settings = sshd.settings_for(name, &groups)?;
                through_sshd(account, &groups, policy, &demands, settings)
            }
            // sudo never asks root.
            None if service.starts_with("sudo") && account.user.uid.is_root() => Vec::new(),
            None => Vec::from_iter(account.has_password.then(|| policy.unwrap_or(Fate::AsMeant))),
        };
        for fate in own {
            fates.accounts.entry(fate).or_default().push(name.clone());
        }
    }
    Ok(fates)
}

/// Works out what happens to a user who logs in through sshd. `policy` is what the daemon decides,
/// or `None` for a user who skips the module.
fn through_sshd(
    account: &ShellUser,
    groups: &[String],
    policy: Option<Fate>,
    demands: &Demands<'_>,
    settings: &Settings,
) -> Vec<Fate> {
    let user = &account.user;
    let (has_key_file, can_type) = (settings.has_key_file(user), settings.lets_type(user));
    if !settings.admits(user, groups)
        || !(has_key_file || account.has_password && can_type)
        || settings.other_service().is_some()
    {
        return Vec::new();
    }
    let mut ways = settings.ways();
    let wants_key = ways.iter().any(Way::has_key);
    ways.retain(|way| !way.has_key() || has_key_file || settings.has_outside_keys());
    let unasked = matches!(policy, None | Some(Fate::Exempt));
    let works = |way: &Way| {
        (way.has_prompts() || way.has_password() && (unasked || demands.one_prompt))
            && (way.has_key() || !demands.key || policy.is_none())
            && (account.has_password || !demands.password)
    };
    let through_pam = match ways.iter().any(works) {
        true if can_type => Some(policy.unwrap_or(Fate::AsMeant)),
        true => Some(Fate::RootCannotType),
        false => (wants_key && ways.is_empty()).then_some(Fate::NoKey),
    };
    let key_alone = has_key_file && ways.iter().any(|way| way.has_key() && !way.runs_pam());
    match through_pam {
        _ if !key_alone => Vec::from_iter(through_pam),
        // A key makes up for a lockout, but does not close a way that needs no code.
        Some(fate @ (Fate::Exempt | Fate::Registers)) => vec![Fate::KeyAlone, fate],
        _ => vec![Fate::KeyAlone],
    }
}
