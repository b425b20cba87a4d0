//! The actions that change the registry. They only promise: see [`super::tickets`].

use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};
use tfad_api::registry::Secret;
use tfad_config::{Action, Text, Unenrolled};

use super::dialogue::inline;
use super::effects::{Effect, void};
use super::handler::{NOTHING_REGISTERED, Prepared, Run};
use super::select::{self, no_such_for_user};
use super::stop::{Flow, Stop};
use crate::account::codes::{CodeSet, RECOVERY_CODES};
use crate::account::enrolment::{DEFAULT_NAME, Enrolment};
use crate::account::{Account, AccountId};

const CONFIRMATION_TRIES: u32 = 3;

/// The limit is the program's own (sshd's `LoginGraceTime`, login's `LOGIN_TIMEOUT`), and no module
/// can learn or extend it.
const TIME_LIMIT: &str = "Nothing counts until this login ends. It usually has 2 minutes over SSH, and 1 at a console.\n\
    If it is cut off, delete the new entry in your app and log in again.\n";

impl Run<'_, '_> {
    /// `register` in Prepare: the first device, on the strength of the password and of the
    /// invitation, if there is one.
    pub(super) fn register_first(
        &mut self,
        template: Option<&str>,
        for_user: Option<&Text>,
    ) -> Flow<Prepared> {
        if !self.login.request.may_register() {
            let detail = "this caller cannot register a device";
            return Err(Stop::refuse("not-permitted").because(detail));
        }
        let (id, account) = self.account_for(for_user)?.ok_or_else(no_such_for_user)?;
        if account.has_device() {
            return Err(void("the account gained a device meanwhile"));
        }
        if let Some(invitation) = &account.invitation {
            // Whoever was invited was not meant to register with the password alone.
            if account.open_invitation(self.subject.now.wall).is_none()
                || invitation.code.left() == 0
            {
                self.login.dialogue.say(
                    "Your invitation has expired or was used. Ask an administrator for a new one.",
                );
                return Err(Stop::refuse("invitation-ended").because("run `tfactl invite` again"));
            }
            let policy = select::unenrolled(self.running, &self.login.request);
            let may_decline = self.is_built_in() && policy == Unenrolled::Allow;
            let hint = if may_decline {
                " (or press Enter to register later)"
            } else {
                ""
            };
            let code = self
                .login
                .dialogue
                .ask(&format!("Invitation code{hint}: "), false)?;
            if may_decline && code.expose().is_empty() {
                return Ok(Prepared::Exempt("unenrolled"));
            }
            self.check_invitation(&id, &code)?;
            self.effects.use_invitation(&id, invitation.clone());
        }
        self.register(id, &account, template)?;
        Ok(Prepared::Registered)
    }

    /// `register` or `deregister` in Verify.
    pub(super) fn change(&mut self, action: &Action) -> Flow<()> {
        self.require_verified()?;
        // Such a login passes without either: half of "deregister, register" would leave nothing.
        if !self.login.request.may_register() {
            return Ok(());
        }
        match action {
            Action::Register { template, for_user } => {
                let (id, account) = self
                    .account_for(for_user.as_ref())?
                    .ok_or_else(no_such_for_user)?;
                self.register(id, &account, template.as_deref())
            }
            Action::Deregister { device, for_user } => {
                let (id, account) = self
                    .account_for(for_user.as_ref())?
                    .ok_or_else(no_such_for_user)?;
                let device = device
                    .as_ref()
                    .map(|name| self.values().expand(name))
                    .transpose()?;
                self.effects
                    .rely_on(&id, account.snapshot(self.subject.now.wall));
                self.effects.push(id, Effect::Deregister { device });
                Ok(())
            }
            _ => Err(Stop::handler_failed("it changes nothing")),
        }
    }

    fn register(&mut self, id: AccountId, account: &Account, template: Option<&str>) -> Flow<()> {
        let template = self
            .running
            .config
            .template(template)
            .map_err(Stop::handler_failed)?;
        let mut enrolment = Enrolment::new(&template, DEFAULT_NAME.into(), self.subject.now.wall)?;
        let key = in_groups(&enrolment.key());
        let mut preamble = self.introduce(&enrolment, &id, &key)?;

        let snapshot = account.snapshot(self.subject.now.wall);
        for tries_left in (0..CONFIRMATION_TRIES).rev() {
            let code = self.login.dialogue.ask_for_code_after(&preamble)?;
            let (current, now) = self.running.registry.read(&id)?;
            if let Err(cause) = snapshot.check(&current, now.wall) {
                self.login.dialogue.say(NOTHING_REGISTERED);
                return Err(void(cause));
            }
            match enrolment.confirm(code.expose(), now.wall) {
                Ok(()) => break,
                Err(cause) if tries_left > 0 => {
                    preamble = format!("{cause}\nKey: {}\n", key.expose())
                }
                Err(cause) => {
                    self.login.dialogue.say(&cause);
                    return Err(void(cause));
                }
            }
        }

        let recovery = match account.wants_recovery_codes() {
            true => Some(self.hand_out_recovery_codes()?),
            false => None,
        };
        let device = Box::new(enrolment.device);
        self.effects.rely_on(&id, snapshot);
        self.effects.push(id, Effect::Register { device, recovery });
        Ok(())
    }

    fn introduce(&self, enrolment: &Enrolment, id: &AccountId, key: &Secret) -> Flow<String> {
        let (user, key, settings) = (inline(id.name()), key.expose(), enrolment.settings());
        if self.login.dialogue.is_on_a_display {
            return Ok(format!(
                "Key: {key}\nAdd it to an authenticator app, for {user}.\n{settings}Nothing counts until this login ends.\n"
            ));
        }
        let issuer = self.running.issuer(&self.login.daemon.audit.host);
        let code = qr_code(&enrolment.uri(issuer, id.name()))?;
        // Text comes first, because ssh puts "(user@host) " before the first line.
        Ok(format!(
            "{TIME_LIMIT}\nScan this with an authenticator app to set up the second factor for {user}.\n{}\n\
             Or type the key: {key}\n{settings}",
            code.expose(),
        ))
    }

    fn hand_out_recovery_codes(&mut self) -> Flow<CodeSet> {
        let (set, codes) = CodeSet::generate(RECOVERY_CODES)?;
        let lines: Vec<&str> = codes.iter().map(Secret::expose).collect();
        // A terminal keeps what it has shown, so nobody needs to copy 200 digits against the clock.
        let last_step = if self.login.dialogue.is_on_a_display {
            "Press Enter when you have saved them: "
        } else {
            "They and the key count only if this login ends in time. They stay on the screen.\n\
             Press Enter now, and then copy them: "
        };
        let prompt = Secret::from(format!(
            "Keep these recovery codes somewhere safe. Each works once, in place of a code.\n\n  \
             {}\n\n{last_step}",
            lines.join("\n  ")
        ));
        self.login.dialogue.ask_for_bytes(prompt.expose(), false)?;
        Ok(set)
    }
}

/// No colour survives a prompt, so this is drawn for a dark terminal: the blocks are the light
/// modules.
fn qr_code(uri: &Secret) -> Flow<Secret> {
    let code = QrCode::with_error_correction_level(uri.expose(), EcLevel::L);
    let code = code.map_err(Stop::handler_failed)?;
    let mut drawing = code.render::<Dense1x2>();
    Ok(drawing
        .dark_color(Dense1x2::Light)
        .light_color(Dense1x2::Dark)
        .build()
        .into())
}

fn in_groups(key: &Secret) -> Secret {
    let groups = key
        .expose()
        .as_bytes()
        .chunks(4)
        .map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(" ").into()
}
