//! What a host tells or asks outside a login.

use tfad_api::audit::{Event, Reason};

use super::peer::Visit;
use crate::account::AccountId;
use crate::clock::whole_second;
use crate::net::protocol::FromVerifier;
use crate::verifier::budget::Cost;

const LONGEST_WORD: usize = 32;
const MOST_ASKED_AT_ONCE: usize = 100;

impl Visit<'_> {
    /// Logs a host's events under its true name, and marks them as its own word.
    pub fn take_reports(&self, events: Vec<Event>) -> FromVerifier {
        let daemon = &self.peer.central.daemon;
        let now = daemon.clock.now().wall;
        let taken = events.into_iter().take_while(|_| self.host.budget.take(Cost::Report).is_ok());
        let taken = Vec::from_iter(taken);
        let count = taken.len();
        let believed = Vec::from_iter(taken.into_iter().filter(has_plain_words).map(|claimed| {
            let Event { host, verifier, .. } = self.event(claimed.kind.clone());
            // An event from an outage keeps its time, but none is from the future.
            let time = whole_second(claimed.time).clamp(Default::default(), now);
            daemon.audit.stamp(Event { host, verifier, reported: true, ..claimed }, time)
        }));
        if let Err(error) = self.running.registry.keep(believed.clone()) {
            self.host.budget.give_back(Cost::Report, count);
            return self.out_of_order(error);
        }
        believed.iter().for_each(|event| daemon.audit.emit(event));
        FromVerifier::Taken(count)
    }

    /// Tells a host that has joined which of its accounts it need not keep. To ask about a device,
    /// it must know that device's secret already.
    pub fn holds(&self, accounts: &[(AccountId, Vec<String>)]) -> FromVerifier {
        let held = accounts.iter().take(MOST_ASKED_AT_ONCE).map(|(id, belongings)| {
            if !matches!(id, AccountId::Token(_)) && self.shared_account(id).is_err() {
                return Ok(false);
            }
            let read = self.running.registry.read_to_manage(id);
            read.map(|(account, _)| account.knows(belongings))
        });
        held.collect::<Result<_, _>>().map_or_else(|it| self.out_of_order(it), FromVerifier::Held)
    }
}

/// Whether the words that the log prints without quotes are harmless. A later release may have
/// words that this one does not know.
fn has_plain_words(event: &Event) -> bool {
    let mut words = event.reason.iter().map(Reason::as_str).chain([event.kind.as_str()]);
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte == b'-';
    words.all(|word| (1..=LONGEST_WORD).contains(&word.len()) && word.bytes().all(is_plain))
}
