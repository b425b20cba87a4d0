//! A login's request for approval. It lives in the registry, so that the login and the page may
//! reach different daemons. Nothing here does I/O.

use std::time::Duration;

use data_encoding::BASE32_DNSCURVE;
use serde::{Deserialize, Serialize};
use tfad_api::secret::Secret;
use tfad_api::web::Login;

use crate::account::codes::{plain, same};
use crate::clock::Moment;
use crate::random;

pub const LASTS: Duration = Duration::from_secs(2 * 60);
/// Wrong numbers and refused passkeys that deny a request.
pub const MOST_MISTAKES: u32 = 3;
const NUMBER_DIGITS: usize = 3;

/// A link is the request's id and then a secret. Each character holds five bits, so the prompt's
/// link has 60, which nobody guesses in two minutes.
const ID_LENGTH: usize = 8;
const SHOWN_SECRET_LENGTH: usize = 4;
const SENT_SECRET_LENGTH: usize = 16;
const GROUP: usize = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Approval {
    pub id: String,
    shown_secret: Secret,
    sent_secret: Secret,
    pub number: Secret,
    pub opened: Moment,
    pub login: Login,
    pub is_virtual: bool,
    /// The record of the account whose passkey approves.
    pub approver_record: String,
    /// That account's name, if it is not the user's own.
    pub approver: Option<String>,
    pub mistakes: u32,
    pub decision: Option<Decision>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "lowercase")]
pub enum Decision {
    Approved {
        device_id: String,
    },
    /// `how` is for the log.
    Denied {
        how: String,
    },
}

/// Which of a request's two links a visitor has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    /// The one in the prompt. Whoever has it has seen the prompt, so it needs no number.
    Shown,
    /// The one that a handler sends.
    Sent,
}

impl Approval {
    pub fn new(
        login: Login,
        is_virtual: bool,
        approver_record: String,
        approver: Option<String>,
        opened: Moment,
    ) -> Result<Self, random::Error> {
        Ok(Self {
            id: characters(ID_LENGTH)?,
            shown_secret: characters(SHOWN_SECRET_LENGTH)?.into(),
            sent_secret: characters(SENT_SECRET_LENGTH)?.into(),
            number: random::digits(NUMBER_DIGITS)?.into(),
            opened,
            login,
            is_virtual,
            approver_record,
            approver,
            mistakes: 0,
            decision: None,
        })
    }

    /// The last segment of a link, in groups for whoever types it.
    pub fn link(&self, link: Link) -> Secret {
        let text = Secret::from(format!("{}{}", self.id, self.secret(link)));
        let groups = text.expose().as_bytes().chunks(GROUP).map(String::from_utf8_lossy);
        Vec::from_iter(groups).join("-").into()
    }

    /// Which link has this secret, if the request still waits for a decision.
    pub fn opened_by(&self, secret: &Secret, now: &Moment) -> Option<Link> {
        let mut links = [Link::Shown, Link::Sent].into_iter();
        let link = links.find(|&link| same(self.secret(link), secret.expose()));
        link.filter(|_| self.is_waiting(now))
    }

    pub fn is_waiting(&self, now: &Moment) -> bool {
        self.decision.is_none() && !self.has_expired(now)
    }

    pub fn has_expired(&self, now: &Moment) -> bool {
        now.since(&self.opened).is_none_or(|age| age >= LASTS)
    }

    pub fn is_its_number(&self, typed: &Secret) -> bool {
        same(self.number.expose(), &plain(typed.expose()))
    }

    fn secret(&self, link: Link) -> &str {
        match link {
            Link::Shown => self.shown_secret.expose(),
            Link::Sent => self.sent_secret.expose(),
        }
    }
}

/// Splits the last segment of a link into the request's id and the secret. Case and hyphens do not
/// matter, and a letter that no link holds stands for the digit that it looks like.
pub fn split_link(typed: &Secret) -> Option<(String, Secret)> {
    let text = Secret::from(plain(typed.expose()).to_ascii_lowercase().replace('o', "0"));
    let text = Secret::from(text.expose().replace(['i', 'l'], "1"));
    let (id, secret) = text.expose().split_at_checked(ID_LENGTH)?;
    id.bytes().all(|byte| byte.is_ascii_alphanumeric()).then(|| (id.into(), secret.into()))
}

/// Random digits and consonants, which spell no words. `a` stands in for `l`, which looks like `1`.
fn characters(count: usize) -> Result<String, random::Error> {
    let mut text = BASE32_DNSCURVE.encode(&random::bytes(count)?);
    text.truncate(count);
    Ok(text.replace('l', "a"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Clock;
    use crate::testing::HandClock;

    fn approval(clock: &HandClock) -> Approval {
        let [user, host, service] = ["alice", "web01", "sshd"].map(String::from);
        let login = Login { user, host, service, rhost: None, ruser: None };
        Approval::new(login, false, "unix:alice".into(), None, clock.now()).unwrap()
    }

    #[test]
    fn a_link_is_read_however_it_is_typed_and_the_sent_one_cannot_be_cut_to_the_shown_one() {
        let clock = HandClock::default();
        for _ in 0..200 {
            let approval = approval(&clock);
            let open = |typed: &str| {
                let (id, secret) =
                    split_link(&typed.into()).filter(|(id, _)| *id == approval.id)?;
                approval.opened_by(&secret, &clock.now()).filter(|_| id.len() == ID_LENGTH)
            };
            let [shown, sent] = [Link::Shown, Link::Sent].map(|link| approval.link(link));
            let (shown, sent) = (shown.expose(), sent.expose());
            let misread = shown.to_uppercase().replace('0', "O").replace('1', "l").replace('-', "");
            assert_eq!([open(shown), open(&misread)], [Some(Link::Shown); 2], "{shown}");
            assert_eq!((open(sent), open(&approval.id)), (Some(Link::Sent), None));
            assert!(open(&sent[..shown.len()]).is_none() || sent.starts_with(shown));
        }
        assert!(
            ["", "short", "abcdefgé", "../../../etc"]
                .iter()
                .all(|it| split_link(&(*it).into()).is_none())
        );
    }

    #[test]
    fn a_request_waits_for_two_minutes_or_until_it_is_decided() {
        let clock = HandClock::default();
        let before = clock.now();
        clock.advance(1);
        let waiting = approval(&clock);
        let denied =
            Approval { decision: Some(Decision::Denied { how: String::new() }), ..waiting.clone() };
        clock.advance(119);
        assert!(waiting.is_waiting(&clock.now()) && !denied.is_waiting(&clock.now()));
        clock.advance(1);
        assert!(!waiting.is_waiting(&clock.now()) && !waiting.is_waiting(&before));
    }
}
