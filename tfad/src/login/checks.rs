//! The checks of Verify. Each goes through the throttle, in the transaction that judges it.

use std::time::Duration;

use jiff::Timestamp;
use tfad_api::registry::Secret;
use tfad_config::{Action, Placeholder, Text};

use super::effects::void;
use super::handler::Run;
use super::select::no_such_for_user;
use super::stop::{Flow, Stop};
use crate::account::check::{Diagnosis, Judgement, Proof, Typed, future_mark_in_words};
use crate::account::codes::{plain, same};
use crate::account::snapshot::Snapshot;
use crate::account::{Account, AccountId};
use crate::clock::in_words;

/// A check that held.
pub struct Passed {
    pub id: AccountId,
    pub proof: Proof,
    /// The account as the check found it.
    pub snapshot: Snapshot,
}

/// What the transaction of a guess came to.
enum Guessed {
    Judged(Judgement),
    Waiting(Duration),
    /// There is nothing to guess at, and so nothing to count.
    NoCodes,
}

impl Run<'_, '_> {
    /// `is_last`: nothing follows this check, so its transaction can log the pass too.
    pub(super) fn check(&mut self, action: &Action, is_last: bool) -> Flow<()> {
        let response = self.response.clone().unwrap_or_default();
        match action {
            Action::Device { for_user } => self.check_code(for_user.as_ref(), &response, is_last),
            Action::Compare { field } => self.compare(field, &response, is_last),
            Action::Exec(exec) => self.check_outside(|run| {
                let output = run.exec(exec)?;
                output
                    .message
                    .iter()
                    .for_each(|message| run.login.dialogue.say(message));
                Ok(output.verified)
            }),
            Action::Webhook(webhook) => self.check_outside(|run| {
                let outside = &run.login.daemon.outside;
                outside
                    .webhook(webhook, &run.values())
                    .map_err(Stop::handler_failed)
            }),
            _ => Err(Stop::handler_failed("it is not a check")),
        }
    }

    fn check_code(&mut self, for_user: Option<&Text>, code: &Secret, is_last: bool) -> Flow<()> {
        let owner = match for_user {
            Some(_) => self.account_for(for_user)?.ok_or_else(no_such_for_user)?.0,
            None => self.owner.clone(),
        };
        require_answer(code)?;
        let typed = match self.login.request.one_prompt {
            true => Typed::Tail(code.expose()),
            false => Typed::Code(code.expose()),
        };
        let mut missed = None;
        let guessed = self.guess(&owner, is_last, Account::has_codes, |account, now| {
            // During a wait, nothing may tell a right device code from a wrong one.
            if account.throttle.wait().is_some() {
                return account.spend_recovery_code(typed);
            }
            let judgement = account.spend_code(typed, now);
            missed = (judgement == Judgement::Wrong).then(|| (account.clone(), now));
            judgement
        })?;

        let (stop, device) = match guessed {
            Guessed::Judged(Judgement::Right(_)) => return Ok(()),
            Guessed::Waiting(wait) => (self.throttled(wait, true), None),
            Guessed::NoCodes => (Stop::refuse("no-device"), None),
            Guessed::Judged(Judgement::Used { device, by_counter }) => {
                self.login.dialogue.say(match device {
                    Some(_) if by_counter => {
                        "That code was already used. Please make the next code."
                    }
                    Some(_) => "That code was already used. Please wait for the next code.",
                    None => "That recovery code was already used, or was replaced.",
                });
                (Stop::refuse("used-code"), device)
            }
            Guessed::Judged(Judgement::FutureMark { device, seconds }) => {
                self.login.dialogue.say(
                    "A later code was already used, so a clock is or was wrong. \
                     Use a recovery code, or ask an administrator to run `tfactl resync`.",
                );
                (
                    Stop::refuse("future-mark").because(future_mark_in_words(seconds)),
                    Some(device),
                )
            }
            Guessed::Judged(Judgement::Wrong) => match missed {
                Some((account, now)) => self.wrong_code(&owner, &account, typed, now)?,
                None => (Stop::refuse("wrong-code"), None),
            },
        };
        self.login.event.device = device;
        Err(match self.whose(&owner) {
            Some(whose) => stop.within(&whose),
            None => stop,
        })
    }

    /// The refusal, and the device that the code seems to be from.
    fn wrong_code(
        &self,
        owner: &AccountId,
        account: &Account,
        typed: Typed<'_>,
        now: Timestamp,
    ) -> Flow<(Stop, Option<String>)> {
        let stop = Stop::refuse("wrong-code");
        let Some((device, diagnosis)) = account.diagnose(typed, now) else {
            return Ok((stop, None));
        };
        let may_tell = match diagnosis {
            Diagnosis::WrongClock { seconds } => {
                self.running.registry.update(owner, |account, _| {
                    let current = account.devices.iter_mut().find(|it| it.id() == device.id());
                    Flow::Ok(current.is_some_and(|current| current.disclose(seconds, now)))
                })?
            }
            Diagnosis::Expired | Diagnosis::Disabled => true,
        };
        Ok(match may_tell {
            true => (stop.because(diagnosis), Some(device.name.clone())),
            false => (stop, None),
        })
    }

    fn compare(&mut self, field: &str, response: &Secret, is_last: bool) -> Flow<()> {
        let values = self.values();
        let stored = values.get(&Placeholder::Storage(field.into()))?;
        let is_right = match self.generated.contains(&field) {
            true => same(stored, &plain(response.expose())),
            false => same(stored, response.expose()),
        };
        require_answer(response)?;
        let id = self.subject.id.clone();
        // The field may hold an attribute, or a code that was sent to one.
        let began_with = self.subject.account.snapshot(self.subject.now.wall);
        let mut unchanged = Ok(());
        let judge = |account: &mut Account, now| {
            unchanged = began_with.check(account, now);
            right_if(is_right && unchanged.is_ok() && account.throttle.wait().is_none())
        };
        let guessed = self.guess(&id, is_last, |_| true, judge)?;
        unchanged.map_err(void)?;
        match guessed {
            Guessed::Judged(Judgement::Right(_)) => Ok(()),
            Guessed::Waiting(wait) => Err(self.throttled(wait, false)),
            _ => Err(Stop::refuse("wrong-answer")),
        }
    }

    /// No transaction can stay open while a program or a gateway thinks. So the guess counts as
    /// a failure first, or answers sent in parallel would all be judged before any wait began.
    fn check_outside(&mut self, judge: impl FnOnce(&mut Self) -> Flow<bool>) -> Flow<()> {
        let id = self.subject.id.clone();
        if let Guessed::Waiting(wait) = self.guess(&id, false, |_| true, |_, _| Judgement::Wrong)? {
            return Err(self.throttled(wait, false));
        }
        if !judge(self)? {
            return Err(Stop::refuse("wrong-answer"));
        }
        let origin = self.origin();
        let snapshot = self.subject.account.snapshot(self.subject.now.wall);
        self.running
            .registry
            .update(&id, |account, transaction| {
                account.throttle.retract(&origin);
                // The judge was given the attributes that the login began with.
                Flow::Ok(snapshot.check(account, transaction.now.wall))
            })?
            .map_err(void)?;
        self.passed.push(Passed {
            id,
            proof: Proof::Response,
            snapshot,
        });
        Ok(())
    }

    /// The code is too strong to guess, so it passes during a wait.
    pub(super) fn check_invitation(&mut self, id: &AccountId, code: &Secret) -> Flow<()> {
        require_answer(code)?;
        let judge = |account: &mut Account, now| {
            right_if(
                account
                    .open_invitation(now)
                    .is_some_and(|it| it.code.holds(code.expose())),
            )
        };
        match self.guess(id, false, |_| true, judge)? {
            Guessed::Judged(Judgement::Right(_)) => Ok(()),
            _ => Err(Stop::refuse("wrong-answer").because("that is not the invitation's code")),
        }
    }

    /// One transaction: the throttle, the judgement, and the spending or the failure. During a
    /// wait, `judge` must find right only what is too strong to guess.
    fn guess(
        &mut self,
        id: &AccountId,
        is_last: bool,
        can_pass: fn(&Account) -> bool,
        judge: impl FnOnce(&mut Account, Timestamp) -> Judgement,
    ) -> Flow<Guessed> {
        let (origin, policy) = (self.origin(), &self.running.config.throttle);
        let settles = is_last && self.touched().iter().all(|other| other == id);
        let mut notices = Vec::new();
        let (guessed, snapshot) = self.running.registry.update(id, |account, transaction| {
            let snapshot = account.snapshot(transaction.now.wall);
            if !can_pass(account) {
                return Flow::Ok((Guessed::NoCodes, snapshot));
            }
            account.throttle.advance(&transaction.now, policy);
            let judgement = judge(account, transaction.now.wall);
            let guessed = match (judgement, account.throttle.wait()) {
                (Judgement::Right(proof), _) => {
                    if settles {
                        notices = self.forgive(id, account, Some(&proof));
                        transaction.log(self.pass_event(Some((id, &proof))));
                    }
                    Guessed::Judged(Judgement::Right(proof))
                }
                (_, Some(wait)) => Guessed::Waiting(wait),
                (Judgement::Wrong, None) => {
                    account.throttle.fail(&origin, policy);
                    Guessed::Judged(Judgement::Wrong)
                }
                (spent, None) => Guessed::Judged(spent),
            };
            Ok((guessed, snapshot))
        })?;
        if let Guessed::Judged(Judgement::Right(proof)) = &guessed {
            self.passed.push(Passed {
                id: id.clone(),
                proof: proof.clone(),
                snapshot,
            });
            self.settled = settles;
            notices
                .iter()
                .for_each(|notice| self.login.dialogue.say(notice));
        }
        Ok(guessed)
    }

    pub(super) fn count_send(&mut self) -> Flow<()> {
        let policy = &self.running.config.throttle;
        let counted = self
            .running
            .registry
            .update(&self.subject.id, |account, transaction| {
                account.throttle.advance(&transaction.now, policy);
                Flow::Ok(account.throttle.send(policy))
            })?;
        if let Err(wait) = counted {
            let wait = in_words(wait);
            self.login
                .dialogue
                .say(&format!("Too many codes were sent. Try again in {wait}."));
            return Err(Stop::refuse("send-limit").because(format!("for another {wait}")));
        }
        self.sends += 1;
        Ok(())
    }

    pub(super) fn throttled(&mut self, wait: Duration, takes_recovery_codes: bool) -> Stop {
        let wait = in_words(wait);
        let way_out = if takes_recovery_codes {
            ", or use a recovery code"
        } else {
            ""
        };
        self.login
            .dialogue
            .say(&format!("Too many wrong answers. Wait {wait}{way_out}."));
        Stop::refuse("throttled").because(format!("for another {wait}"))
    }
}

fn right_if(is_right: bool) -> Judgement {
    if is_right {
        Judgement::Right(Proof::Response)
    } else {
        Judgement::Wrong
    }
}

/// Pressing Enter is no guess.
fn require_answer(response: &Secret) -> Flow<()> {
    if response.expose().is_empty() {
        return Err(Stop::refuse("empty-answer"));
    }
    Ok(())
}
