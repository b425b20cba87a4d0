//! Runs a handler: Prepare, the user's response, Verify.

use std::sync::Arc;

use tfad_api::registry::{Event, Secret, Verdict};
use tfad_config::{Action, Exec, Handler, Text};

use super::checks::Passed;
use super::dialogue::{inline, only_a_code};
use super::effects::Effects;
use super::select::{self, Subject, no_such_for_user};
use super::stop::{Flow, Stop};
use super::tickets::Promise;
use super::{Admitted, Login};
use crate::account::{Account, AccountId};
use crate::daemon::Running;
use crate::outside::Output;
use crate::random;
use crate::values::{Storage, Values};

pub const NOTHING_REGISTERED: &str =
    "Nothing was changed. A key or recovery codes that this login has shown do not count.";

pub(super) struct Run<'r, 'a> {
    pub login: &'r mut Login<'a>,
    pub running: &'r Arc<Running>,
    pub subject: Subject,
    pub handler: &'r Handler,
    pub storage: Storage,
    /// The fields that `generate` wrote. They are codes, in which spaces do not matter.
    pub generated: Vec<&'r str>,
    /// Whose device Prepare asked for.
    pub owner: AccountId,
    pub response: Option<Secret>,
    /// *verified* is true when this is not empty and no check has failed.
    pub passed: Vec<Passed>,
    /// Whether the last check's transaction has logged the pass already.
    pub settled: bool,
    pub sends: usize,
    /// Changes to the registry, which wait for the outcome of the whole auth stack.
    pub effects: Effects,
}

/// How Prepare ended.
pub(super) enum Prepared {
    Exempt(&'static str),
    Response(Secret),
    Registered,
}

impl<'r, 'a> Run<'r, 'a> {
    pub fn new(
        login: &'r mut Login<'a>,
        running: &'r Arc<Running>,
        subject: Subject,
        handler: &'r Handler,
    ) -> Self {
        Self {
            login,
            running,
            owner: subject.id.clone(),
            subject,
            handler,
            storage: Storage::new(),
            generated: Vec::new(),
            response: None,
            passed: Vec::new(),
            settled: false,
            sends: 0,
            effects: Effects::default(),
        }
    }

    pub fn run(mut self) -> Flow<Admitted> {
        if self.is_remembered()? {
            return self.exempt("remembered");
        }
        self.refuse_early()?;
        match self.prepare()? {
            Prepared::Exempt(reason) => self.exempt(reason),
            Prepared::Registered => self.pass(),
            Prepared::Response(response) => {
                self.verify(response)?;
                self.pass()
            }
        }
    }

    fn prepare(&mut self) -> Flow<Prepared> {
        for action in self.handler.prepare() {
            let ended = self
                .prepare_action(action)
                .map_err(|stop| stop.during(action.name()))?;
            if let Some(prepared) = ended {
                return Ok(prepared);
            }
        }
        Err(Stop::handler_failed("Prepare ended without a question"))
    }

    fn prepare_action(&mut self, action: &'r Action) -> Flow<Option<Prepared>> {
        Ok(Some(match action {
            Action::Allow { message } => {
                self.say(message.as_ref())?;
                Prepared::Exempt(if self.is_built_in() {
                    "unenrolled"
                } else {
                    "allowed"
                })
            }
            Action::Ask { message, echo } => {
                let prompt = self.values().expand_with(message, inline)?;
                Prepared::Response(self.login.dialogue.ask(&prompt, *echo)?)
            }
            Action::Device { for_user } => {
                let Some((owner, account)) = self.account_for(for_user.as_ref())? else {
                    return Err(self.login.decoy(no_such_for_user()));
                };
                self.owner = owner;
                Prepared::Response(self.login.dialogue.ask_for_code(&account)?)
            }
            Action::Exec(exec) => match self.exec(exec)?.message {
                Some(question) => Prepared::Response(self.login.dialogue.ask(&question, false)?),
                None => return Ok(None),
            },
            Action::Register { template, for_user } => {
                self.register_first(template.as_deref(), for_user.as_ref())?
            }
            _ => return self.either_action(action).map(|()| None),
        }))
    }

    fn verify(&mut self, response: Secret) -> Flow<()> {
        self.response = Some(response);
        let count = self.handler.verify().len();
        for (index, action) in self.handler.verify().enumerate() {
            let done = match action {
                _ if action.is_check() => self.check(action, index + 1 == count),
                Action::Register { .. } | Action::Deregister { .. } => self.change(action),
                _ => self.either_action(action),
            };
            done.map_err(|stop| stop.during(action.name()))?;
        }
        self.require_verified()
    }

    pub fn require_verified(&self) -> Flow<()> {
        if self.passed.is_empty() {
            return Err(Stop::handler_failed("Verify has made no check"));
        }
        Ok(())
    }

    /// The actions that do the same in Prepare and in Verify.
    fn either_action(&mut self, action: &'r Action) -> Flow<()> {
        let outside = &self.login.daemon.outside;
        match action {
            Action::Deny { message } => {
                self.say(message.as_ref())?;
                return Err(Stop::refuse("denied"));
            }
            Action::Say { message } => self.say(Some(message))?,
            Action::Set { field, value } => {
                let value = self.values().expand(value)?;
                self.generated.retain(|code| code != field);
                self.storage.insert(field.clone(), value.into());
            }
            Action::Generate { field, digits } => {
                self.generated.push(field);
                self.storage
                    .insert(field.clone(), random::digits((*digits).into())?.into());
            }
            Action::Email(email) => {
                let smtp = self.running.config.smtp.as_ref();
                let smtp =
                    smtp.ok_or_else(|| Stop::handler_failed("there is no [smtp] section"))?;
                self.count_send()?;
                outside
                    .email(smtp, email, &self.values())
                    .map_err(Stop::handler_failed)?;
            }
            Action::Webhook(webhook) => {
                self.count_send()?;
                outside
                    .webhook(webhook, &self.values())
                    .map_err(Stop::handler_failed)?;
            }
            _ => return Err(Stop::handler_failed("it does not belong in this event")),
        }
        Ok(())
    }

    pub fn exec(&mut self, exec: &Exec) -> Flow<Output> {
        let output = self.login.daemon.outside.exec(exec, &self.values());
        let mut output = output.map_err(Stop::handler_failed)?;
        self.storage.append(&mut output.storage);
        Ok(output)
    }

    /// Nothing is sent for a login that could not pass anyway.
    fn refuse_early(&mut self) -> Flow<()> {
        let is_code = |action: &Action| matches!(action, Action::Device { .. });
        let last = self.handler.prepare().next_back();
        if matches!(last, Some(Action::Allow { .. } | Action::Deny { .. })) {
            return Ok(());
        }
        let only_codes = self
            .handler
            .verify()
            .filter(|action| action.is_check())
            .all(is_code);
        if self.login.request.one_prompt && !(last.is_some_and(is_code) && only_codes) {
            return Err(only_a_code());
        }
        let throttle = &mut self.subject.account.throttle;
        throttle.advance(&self.subject.now, &self.running.config.throttle);
        match throttle.wait() {
            Some(wait) if !only_codes => Err(self.throttled(wait, false)),
            _ => Ok(()),
        }
    }

    /// An exemption that cannot be logged is not granted: the store may be a stale copy.
    fn exempt(mut self, reason: &str) -> Flow<Admitted> {
        self.settle(self.event(Verdict::Exempt, reason))?;
        Ok(Admitted::Exempt)
    }

    fn pass(mut self) -> Flow<Admitted> {
        self.remember();
        if !self.effects.is_empty() {
            let Subject {
                id, account, now, ..
            } = &self.subject;
            self.effects.rely_on(id, account.snapshot(now.wall));
            for passed in &self.passed {
                self.effects.rely_on(&passed.id, passed.snapshot.clone());
            }
            if let Err(stop) = self.effects.reserve(&self.running.registry) {
                self.login.dialogue.say(NOTHING_REGISTERED);
                return Err(stop);
            }
        }
        if !self.settled {
            let proof = self.passed.last().map(|passed| (&passed.id, &passed.proof));
            self.settle(self.pass_event(proof))?;
        }
        let digits = self.passed.last().and_then(|passed| passed.proof.length());
        let digits = digits.filter(|_| self.login.request.one_prompt);
        let ticket = match self.effects.is_empty() {
            true => None,
            false => Some(self.login.promise(
                Promise::Changes {
                    running: self.running.clone(),
                    effects: self.effects,
                },
                self.subject.user,
            )?),
        };
        Ok(Admitted::Pass { ticket, digits })
    }

    /// The account that `for_user` names, or the user's own.
    pub fn account_for(&self, for_user: Option<&Text>) -> Flow<Option<(AccountId, Account)>> {
        let Login {
            daemon, request, ..
        } = &*self.login;
        let id = match for_user {
            Some(name) => select::for_user(daemon, request, &self.subject, name, &self.values())?,
            None => Some(self.subject.id.clone()),
        };
        id.map(|id| self.account(&id).map(|account| (id, account)))
            .transpose()
    }

    pub fn account(&self, id: &AccountId) -> Flow<Account> {
        if *id == self.subject.id {
            return Ok(self.subject.account.clone());
        }
        Ok(self.running.registry.read(id)?.0)
    }

    pub fn values(&self) -> Values<'_> {
        let Login {
            daemon, request, ..
        } = &*self.login;
        select::values(
            daemon,
            request,
            &self.subject,
            &self.storage,
            self.response.as_ref(),
        )
    }

    pub fn event(&self, verdict: Verdict, reason: &str) -> Event {
        Event {
            verdict: Some(verdict),
            reason: Some(reason.into()),
            ..self.login.event.clone()
        }
    }

    pub fn is_built_in(&self) -> bool {
        self.handler.name.is_empty()
    }

    fn say(&mut self, message: Option<&Text>) -> Flow<()> {
        if let Some(message) = message {
            let message = self.values().expand_with(message, inline)?;
            self.login.dialogue.say(&message);
        }
        Ok(())
    }
}
